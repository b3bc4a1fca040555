"""Turn kernels into plain data and back, so that skops has no kernel class to trust.

Only listed classes are ever built. A user's own kernel is left as it is.
"""

from typing import Any

from sklearn.gaussian_process import kernels as sk

from .. import kernels as ours
from ..kernels._coregion import WeightedCoregion

_KEY = "packed_kernel"  # this and the names below are part of the stored format
_OF_SCIKIT_LEARN = (
    "CompoundKernel", "ConstantKernel", "DotProduct", "ExpSineSquared", "Exponentiation",
    "Matern", "Product", "RBF", "RationalQuadratic", "Sum", "WhiteKernel",
)  # fmt: skip
_CLASSES = {f"sklearn.{name}": getattr(sk, name) for name in _OF_SCIKIT_LEARN} | {
    name: getattr(ours, name) for name in ours.__all__
}
_CLASSES["WeightedCoregion"] = WeightedCoregion
_NAMES = {kind: name for name, kind in _CLASSES.items()}


def packed(value: Any) -> Any:
    """Replace the kernels in nested lists and dictionaries."""
    if type(value) in _NAMES:
        return {_KEY: _NAMES[type(value)], "attributes": packed(vars(value))}
    if type(value) is dict:
        return {key: packed(own) for key, own in value.items()}
    return list(map(packed, value)) if type(value) is list else value


def unpacked(value: Any) -> Any:
    """Undo `packed`."""
    if type(value) is not dict:
        return list(map(unpacked, value)) if type(value) is list else value
    if _KEY not in value:
        return {key: unpacked(own) for key, own in value.items()}
    if value[_KEY] not in _CLASSES:
        raise ValueError(
            f"This model has a kernel, {value[_KEY]!r}, that this version of "
            "sklearn-vecchia does not know. Upgrade sklearn-vecchia."
        )
    kernel = object.__new__(_CLASSES[value[_KEY]])
    vars(kernel).update(unpacked(value["attributes"]))
    return kernel

"""Read a grid's coordinates and layers from xarray, and label the results alike."""

import datetime
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

_MISSING_VALUE_KEYS = ("_FillValue", "missing_value")
# A DataArray's attributes that would be untrue of predictions.
_OF_THE_VALUES = {
    *_MISSING_VALUE_KEYS, "scale_factor", "add_offset", "units", "long_name",
    "standard_name",
}  # fmt: skip


@dataclass(frozen=True)
class Template:
    """The variables that stand for a model's columns, and all that describes them."""

    source: Any  # a Dataset
    layers: list[Any]  # Variables
    sizes: dict[Any, int]  # of the dimensions that those span, in the source's order

    @classmethod
    def of(cls, like: Any, names: list[str], are_names_own: bool) -> Self:
        source = _as_dataset(like)
        if absent := [name for name in names if name not in source.variables]:
            raise ValueError(
                f"like has no coordinate or variable for the model's column(s) {absent}; "
                f"it has {list(source.variables)}. "
                + (
                    "Rename them, or add a layer or a single value for each."
                    if are_names_own
                    else "The model was fitted without names, so its columns are "
                    f"{names}. Rename them so, or fit on a data frame."
                )
            )
        layers = [_decoded(source.variables[name]) for name in names]
        spanned = {dim for layer in layers for dim in layer.dims}
        widest = max(
            (own.dims for own in source.data_vars.values()), key=len, default=()
        )
        others = [dim for own in source.variables.values() for dim in own.dims]
        # Axes that the widest layer lacks, such as time, go in front of its own.
        dims = [*(dim for dim in others if dim not in widest), *widest]
        return cls(source, layers, {d: source.sizes[d] for d in dims if d in spanned})

    @property
    def is_lazy(self) -> bool:
        return any(own.chunks is not None for own in self.source.variables.values())

    def arrays(self) -> list[Any]:
        """Give each layer an axis per dimension. Broadcasting then copies nothing."""
        return [layer.set_dims(list(self.sizes)).data for layer in self.layers]

    def chunks(self) -> tuple[Any, ...]:
        """Cut the dimensions as the source does."""
        known: dict[Any, Any] = {}
        for variable in [*self.source.variables.values(), *self.layers]:
            known |= variable.chunksizes
        return tuple(known.get(dim, (size,)) for dim, size in self.sizes.items())

    def labelled(self, variables: dict[str, Any], coordinates: dict[str, Any]) -> Any:
        """Make a Dataset, with the source's coordinates, attributes and projection."""
        source, spanned = self.source, set(self.sizes)
        mappings = [_named(own, "grid_mapping") for own in source.data_vars.values()]
        mapping = next(filter(None, [*mappings, _named(source, "grid_mapping")]), None)
        kept = {
            name: own.variable
            for name, own in source.coords.items()
            if set(own.dims) <= spanned
        }
        companions = [mapping, *(_named(own, "bounds") for own in kept.values())]
        kept |= {name: source.variables[name] for name in companions if name in source}
        if taken := {*variables, *coordinates} & {*kept, *spanned}:
            raise ValueError(
                f"The result needs the name(s) {sorted(taken)}. Rename yours."
            )
        attributes = {k: v for k, v in source.attrs.items() if k != "grid_mapping"}
        result = type(source)(variables, kept | coordinates, attributes)
        for name in variables if mapping in kept else ():
            result[name].encoding["grid_mapping"] = mapping
        return result


def _as_dataset(like: Any) -> Any:
    try:
        import xarray
    except ImportError as error:
        raise ImportError(
            "predict_grid needs xarray: install sklearn-vecchia with its 'xarray' extra."
        ) from error
    if isinstance(like, xarray.Dataset):
        return like
    if isinstance(like, xarray.DataArray):
        is_layer = like.name is not None and like.name not in like.coords
        attributes = {k: v for k, v in like.attrs.items() if k not in _OF_THE_VALUES}
        return like.to_dataset(name=like.name if is_layer else "").assign_attrs(
            attributes
        )
    if isinstance(like, Mapping):
        return xarray.Dataset(
            coords={name: _plain_times(own) for name, own in like.items()}
        )
    raise TypeError(
        "like must be an xarray Dataset or DataArray, or a dict of coordinates, got "
        f"{type(like).__name__}."
    )


def _plain_times(values: Any) -> Any:
    """Convert dates, and times with a zone, to NumPy's in UTC, which NetCDF can hold."""
    import pandas

    if isinstance(values, tuple) or hasattr(values, "dims"):
        return values
    items = np.asarray(values)
    if not items.size or not isinstance(items.flat[0], datetime.date):
        return values
    times = pandas.to_datetime(items.ravel(), utc=True).tz_localize(None)
    return times.to_numpy().reshape(items.shape)


def _named(owner: Any, key: str) -> Any:
    """Read a reference to another variable, which decoding may have moved."""
    return owner.attrs.get(key, owner.encoding.get(key))


def _decoded(layer: Any) -> Any:
    """Apply the packing and the fill values of a layer that was opened raw."""
    layer = layer.to_base_variable()
    if layer.dtype.kind not in "iuf":
        return layer
    codes = [
        code
        for key in _MISSING_VALUE_KEYS
        for code in np.ravel(layer.attrs.get(key, []))
    ]
    scale, offset = layer.attrs.get("scale_factor", 1), layer.attrs.get("add_offset", 0)
    for code in codes:
        layer = layer.where(layer != code)
    return layer if (scale, offset) == (1, 0) else layer * float(scale) + offset

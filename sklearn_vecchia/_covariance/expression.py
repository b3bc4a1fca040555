"""Read a scikit-learn kernel as a tree of sums, products, powers and leaves.

Dispatch is on the exact class, because a subclass may compute something else.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np
from sklearn.base import clone
from sklearn.gaussian_process import kernels as sk

from .. import kernels as ours
from .._compiled.jit import Floats
from .._input.tables.choice import measured_columns
from ..kernels._coregion import WeightedCoregion
from ..kernels._geometry import Geometry, euclidean

OUR_MATERNS = (ours.Matern, ours.SpaceTimeMatern, ours.AnisotropicMatern)
COREGIONS = (ours.Coregion, WeightedCoregion)
# Classes whose theta is the logarithms of these attributes. scikit-learn searches for the
# names and builds their specifications at every use, which is most of a small pass's cost.
_PLAIN = {
    kind: [
        name.removeprefix("hyperparameter_")
        for name in dir(kind)
        if name.startswith("hyperparameter_")
    ]
    for kind in (
        sk.ConstantKernel,
        sk.WhiteKernel,
        sk.DotProduct,
        sk.RBF,
        sk.Matern,
        sk.RationalQuadratic,
        sk.ExpSineSquared,
        ours.Matern,
        ours.SpaceTimeMatern,
        ours.Categorical,
    )
}


@dataclass(frozen=True, eq=False)
class Leaf:
    """A kernel that holds no other, or that we cannot see into."""

    kernel: sk.Kernel
    columns: list[int]
    slots: dict[str, range]  # where each free hyperparameter lies in the root's theta

    def is_a(self, *classes: type) -> bool:
        return type(self.kernel) in classes

    def geometry(self) -> Geometry | None:
        """Describe the distance that the kernel is a function of, if it is known."""
        return self._geometry

    @cached_property
    def _geometry(self) -> Geometry | None:
        if self.is_a(sk.ConstantKernel, sk.WhiteKernel):
            return None
        kernel, n_columns = self.kernel, len(self.columns)
        if isinstance(kernel, OUR_MATERNS):
            return kernel._geometry(n_columns)
        if isinstance(kernel, ours.Categorical):
            return Geometry(np.ones(n_columns))
        if isinstance(kernel, sk.ExpSineSquared):
            return euclidean(kernel.periodicity, n_columns, "periodicity")
        if isinstance(kernel, sk.RBF | sk.RationalQuadratic):
            return euclidean(kernel.length_scale, n_columns)
        # A user's kernel that has a length scale most likely means the usual thing.
        scale = np.ravel(getattr(kernel, "length_scale", []))
        if scale.dtype.kind in "fi" and len(scale) in (1, n_columns) and all(scale > 0):
            return euclidean(scale, n_columns)
        return None


@dataclass(frozen=True, eq=False)
class Sum:
    """Terms, none of them a sum."""

    parts: list["Node"]


@dataclass(frozen=True, eq=False)
class Product:
    """Factors, none of them a product."""

    parts: list["Node"]


@dataclass(frozen=True, eq=False)
class Power:
    """A single part, to a fixed exponent."""

    parts: list["Node"]
    exponent: float


Node: TypeAlias = Leaf | Sum | Product | Power


def parse(kernel: sk.Kernel, n_columns: int) -> Node:
    """Flatten nested sums and products, and hand each leaf its columns."""
    n_slots = 0

    def visit(kernel: sk.Kernel, columns: list[int]) -> Node:
        nonlocal n_slots
        if type(kernel) is ours.Columns:
            chosen = measured_columns(kernel.columns, len(columns))
            return visit(kernel.kernel, [columns[position] for position in chosen])
        if type(kernel) is sk.Exponentiation:
            base = visit(kernel.kernel, columns)
            return base if kernel.exponent == 1 else Power([base], kernel.exponent)
        if type(kernel) in (sk.Sum, sk.Product):
            kind = Sum if type(kernel) is sk.Sum else Product
            left, right = visit(kernel.k1, columns), visit(kernel.k2, columns)
            return kind(parts(left, kind) + parts(right, kind))
        slots = {}
        for name, size in _free_sizes(kernel).items():
            slots[name] = range(n_slots, n_slots + size)
            n_slots += size
        return Leaf(kernel, columns, slots)

    return visit(kernel, list(range(n_columns)))


def with_theta(kernel: sk.Kernel, theta: Floats) -> sk.Kernel:
    """Do as `clone_with_theta`, without inspecting every subtree at every level."""
    n_used = 0

    def visit(kernel: sk.Kernel) -> sk.Kernel:
        nonlocal n_used
        if type(kernel) in (sk.Sum, sk.Product):
            return type(kernel)(visit(kernel.k1), visit(kernel.k2))
        if type(kernel) is ours.Columns:
            return ours.Columns(visit(kernel.kernel), kernel.columns)
        sizes = _free_sizes(kernel)
        own = theta[n_used : n_used + sum(sizes.values())]
        n_used += len(own)
        if type(kernel) not in _PLAIN:
            kernel = clone(kernel)
            if len(own):
                kernel.theta = own
            return kernel
        result, values = object.__new__(type(kernel)), np.exp(own)
        vars(result).update(vars(kernel))
        for name, size in sizes.items():
            value, values = values[:size], values[size:]
            setattr(result, name, value if len(value) > 1 else value[0])
        return result

    return visit(kernel)


def theta_and_bounds(root: Node) -> tuple[Floats, Floats]:
    """Return a kernel's `theta` and `bounds`, as quickly as `with_theta` sets the first."""
    thetas, bounds = [np.empty(0)], [np.empty((0, 2))]
    for leaf in leaves(root):
        if leaf.is_a(*_PLAIN):
            for name in leaf.slots:
                spec = getattr(leaf.kernel, f"hyperparameter_{name}")
                thetas.append(np.log(np.ravel(getattr(leaf.kernel, name))))
                bounds.append(np.log(spec.bounds))
        elif leaf.slots:
            thetas.append(leaf.kernel.theta)
            bounds.append(leaf.kernel.bounds)
    return np.concatenate(thetas), np.concatenate(bounds)


def _free_sizes(kernel: sk.Kernel) -> dict[str, int]:
    """Count the entries of theta that each free hyperparameter has."""
    if type(kernel) not in _PLAIN:
        specifications = kernel.hyperparameters
        return {spec.name: spec.n_elements for spec in specifications if not spec.fixed}
    sizes = {}
    for name in _PLAIN[type(kernel)]:
        bounds = getattr(kernel, f"{name}_bounds")
        if not (isinstance(bounds, str) and bounds == "fixed"):
            is_number = isinstance(getattr(kernel, name), float)
            sizes[name] = (
                1 if is_number else getattr(kernel, f"hyperparameter_{name}").n_elements
            )
    return sizes


def parts(node: Node, kind: type[Sum] | type[Product]) -> list[Node]:
    """List the terms of a sum or the factors of a product; anything else is one."""
    return node.parts if isinstance(node, kind) else [node]


def descendants(node: Node) -> Iterator[Node]:
    """Yield a node and all under it, left to right."""
    yield node
    if not isinstance(node, Leaf):
        for part in node.parts:
            yield from descendants(part)


def leaves(node: Node) -> list[Leaf]:
    """List the leaves, left to right."""
    if isinstance(node, Leaf):
        return [node]
    return [leaf for part in node.parts for leaf in leaves(part)]


def n_free(node: Node) -> int:
    """Count the entries of theta, far faster than `n_dims` does."""
    return sum(len(slots) for leaf in leaves(node) for slots in leaf.slots.values())


def is_noise(term: Node) -> bool:
    """Tell whether a term is white noise of one level everywhere."""
    factors = parts(term, Product)
    kinds = {type(part.kernel) if isinstance(part, Leaf) else None for part in factors}
    return kinds - {sk.ConstantKernel} == {sk.WhiteKernel}


def has_noise(term: Node) -> bool:
    """Tell whether a term is white noise, of any level."""
    factors = [part for part in parts(term, Product) if isinstance(part, Leaf)]
    return is_noise(term) or any(part.is_a(ours.VaryingNoise) for part in factors)


def signal_terms(root: Node) -> list[Node]:
    """List the terms that are not white noise."""
    return [term for term in parts(root, Sum) if not is_noise(term)]


def fixed(kernel: sk.Kernel) -> sk.Kernel:
    """Copy a kernel, with none of its hyperparameters free."""
    names = [f"{spec.name}_bounds" for spec in kernel.hyperparameters]
    return clone(kernel).set_params(**dict.fromkeys(names, "fixed"))

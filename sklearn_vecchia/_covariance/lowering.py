"""Lower a kernel to the arrays that compiled code reads.

Compiled code differentiates in a few convenient *directions*. The lowering also gives
the matrix that combines them into derivatives by theta.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from sklearn.gaussian_process import kernels as sk

from .. import kernels as ours
from .._compiled.algebra.likelihood import N_DIAGONAL_DIRECTIONS, NUGGET, SIGNAL
from .._compiled.covariance import families
from .._compiled.covariance import program as machine
from .._compiled.covariance.program import UNUSED, Program
from .._compiled.covariance.warped import N_SOURCES
from .._compiled.jit import Floats
from .._compiled.vectors.operations import aligned_zeros
from ..kernels._geometry import Form, Geometry, positive_numbers
from ..kernels._matern import checked_nu
from ..kernels._matern_table import matern_tables
from .expression import (
    OUR_MATERNS,
    Leaf,
    Node,
    Power,
    Product,
    Sum,
    descendants,
    is_noise,
    leaves,
    n_free,
    parse,
    parts,
    signal_terms,
)
from .geometry import Feature, features_of
from .warps import WARPED, Element, warp_of

_CLOSED_FORMS = {
    0.5: families.EXPONENTIAL,
    1.5: families.MATERN_3_2,
    2.5: families.MATERN_5_2,
    math.inf: families.GAUSSIAN,
}
_COMPILED_LEAVES = (
    sk.ConstantKernel,
    sk.WhiteKernel,
    sk.DotProduct,
    sk.RBF,
    sk.Matern,
    sk.RationalQuadratic,
    sk.ExpSineSquared,
    ours.Categorical,
    *OUR_MATERNS,
    *WARPED,
)
# Compiled code rounds far tails to zero, which a smaller power would magnify.
_SMALLEST_EXPONENT = 0.4
_BLANK_STEP: dict[str, float] = dict.fromkeys(machine.STEP.names or (), UNUSED)
_PLANE_FIELDS = (
    "amplitude_plane",
    "shape_plane",
    "first_plane",
    "middle_plane",
    "last_plane",
)


@dataclass(frozen=True)
class LoweredKernel:
    """A program, and what Python needs to feed it and to read its results."""

    program: Program
    features: list[Feature]
    jacobian: Floats  # (n_theta, n_directions)
    fallback: sk.Kernel | None  # called once per block, if the kernel is not compiled
    is_latent: bool
    is_adjoint: bool

    @cached_property
    def operations(self) -> set[int]:
        return set(self.program.steps["operation"].tolist())

    @property
    def is_warped(self) -> bool:
        return max(self.operations) >= machine.GNEITING

    @property
    def is_stationary(self) -> bool:
        """Whether it is known to depend on differences alone."""
        others = {machine.DOT_PRODUCT, machine.SUPPLIED}
        return not self.is_warped and self.operations.isdisjoint(others)


def lower(
    kernel: sk.Kernel,
    n_columns: int,
    *,
    gradient: bool = False,
    latent: bool = False,
    adjoint: bool = False,
    terms: Sequence[int] | None = None,
) -> LoweredKernel:
    """Translate a kernel. A `latent` one leaves out its white noise.

    An `adjoint` gradient lists every direction but the nugget's, and a leaf's scales share
    one plane. `terms` keeps some of a compiled kernel's `signal_terms`.
    """
    root = parse(kernel, n_columns)
    n_theta = n_free(root)
    is_compiled = all(map(_is_compiled, descendants(root)))
    features: list[Feature] = [(column,) for column in range(n_columns)]
    if is_compiled:
        read = (features_of(leaf, leaf.geometry()) for leaf in leaves(root))
        features = sorted(set().union(*read)) or features

    builder = _Builder(features, gradient, latent, adjoint)
    if is_compiled:
        builder.add_root(root, terms)
    else:
        builder.add_supplied(n_theta)
    program = builder.program()
    n_directions = N_DIAGONAL_DIRECTIONS + len(builder.directions) if gradient else 0
    jacobian = np.zeros((n_theta, n_directions))
    for slot, direction, weight in builder.chain_rule:
        jacobian[slot, direction] += weight
    return LoweredKernel(
        program, features, jacobian, None if is_compiled else kernel, latent, adjoint
    )


def uniform_noise(kernel: sk.Kernel, n_columns: int) -> float | None:
    """Return the kernel's white noise, or None if it may vary from place to place."""
    lowered = lower(kernel, n_columns)
    is_nested = lowered.operations & {machine.WHITE, machine.VARYING_NOISE}
    return None if is_nested or lowered.fallback is not None else lowered.program.nugget


def added_noise(kernel: sk.Kernel, n_columns: int) -> tuple[float, Floats]:
    """Return the level of the white noise that is a term of any kernel, and its gradient."""
    root = parse(kernel, n_columns)
    total, gradient = 0.0, np.zeros(n_free(root))
    for term in filter(is_noise, parts(root, Sum)):
        total += (level := math.prod(map(_level, leaves(term))))
        for leaf in leaves(term):
            for slots in leaf.slots.values():
                gradient[slots] = level
    return total, gradient


def _is_compiled(node: Node) -> bool:
    if isinstance(node, Power):
        return node.exponent >= _SMALLEST_EXPONENT
    return not isinstance(node, Leaf) or node.is_a(*_COMPILED_LEAVES)


def _level(leaf: Leaf) -> float:
    name = "noise_level" if leaf.is_a(sk.WhiteKernel) else "constant_value"
    level = np.asarray(getattr(leaf.kernel, name), dtype=float)
    if level.size != 1 or not 0 <= level.item() < math.inf:
        raise ValueError(
            f"{name} must be one non-negative, finite number, got {level}."
        )
    return level.item()


class _Builder:
    """Collects the steps of a stack machine; `target` is the top of the stack."""

    def __init__(
        self, features: list[Feature], gradient: bool, latent: bool, adjoint: bool
    ) -> None:
        self.features, self.gradient, self.latent = features, gradient, latent
        self.adjoint = adjoint
        self.steps: list[dict[str, float]] = []
        self.projections: list[tuple[int, int, float, bool]] = []
        self.forms: list[tuple[int, int, int, int]] = []  # form, source
        self.numbers: list[float] = []
        self.directions: list[tuple[int, int, int, int]] = []  # plane, form
        self.tables: list[Floats] = []
        self.chain_rule: list[tuple[int, int, float]] = []  # slot, direction, weight
        self.n_axes = self.n_derivatives = 0
        self.nugget = 0.0

    def add_root(self, root: Node, kept: Sequence[int] | None) -> None:
        """Add a whole kernel, with shortcuts for its noise and its overall scale."""
        terms = parts(root, Sum)
        noises = [leaves(term) for term in terms if is_noise(term) and not self.latent]
        levels = [math.prod(map(_level, factors)) for factors in noises]
        self.nugget = float(sum(levels))
        for factors, level in zip(noises, levels, strict=True):
            for slot in self._free_slots(factors):
                self.chain_rule.append((slot, NUGGET, level and level / self.nugget))

        signal = signal_terms(root)
        if kept is not None:
            signal = [signal[index] for index in kept]
        if not signal:
            self._step(machine.CONSTANT, 0, amplitude=0.0)
        elif len(signal) == 1:
            self._add_product(signal[0], 0, is_whole_signal=not self.adjoint)
        else:
            self._add(Sum(signal), 0)

    def add_supplied(self, n_theta: int) -> None:
        """Add a kernel that Python evaluates."""
        for slot in range(n_theta if self.gradient else 0):
            self._new_plane([slot])
        self._step(machine.SUPPLIED, 0, first_plane=0, last_plane=self.n_derivatives)

    def program(self) -> Program:
        """Assemble the arrays, with the derivative planes above the stack."""
        stack_size = 1 + max(
            int(step["target"])
            + (N_SOURCES if step["operation"] >= machine.GNEITING else 1)
            for step in self.steps
        )
        records = []
        for step in self.steps:
            record = _BLANK_STEP | step
            for name in _PLANE_FIELDS:
                if record[name] != UNUSED:
                    record[name] += stack_size
            records.append(tuple(record.values()))
        directions = np.array(self.directions, np.int64).reshape(-1, 4)
        directions[:, 0] += stack_size
        tables = aligned_zeros(len(self.tables), 2 * families.TABLE_SIZE)
        for row, table in zip(tables, self.tables, strict=True):
            row[:] = table.ravel()
        return Program(
            steps=np.array(records, machine.STEP),
            projections=np.array(self.projections, machine.PROJECTION),
            forms=np.array(self.forms, np.int64).reshape(-1, 4),
            directions=directions,
            tables=tables,
            numbers=np.array(self.numbers, float),
            nugget=self.nugget,
            n_axes=self.n_axes,
            first_derivative_plane=stack_size,
            n_planes=stack_size + self.n_derivatives,
        )

    def _step(self, operation: int, target: int, **fields: float) -> None:
        self.steps.append({"operation": operation, "target": target, **fields})

    def _free_slots(self, owners: list[Leaf], name: str | None = None) -> list[int]:
        return [
            slot
            for leaf in (owners if self.gradient else [])
            for own_name, slots in leaf.slots.items()
            if name in (None, own_name)
            for slot in slots
        ]

    def _new_plane(self, slots: list[int]) -> int:
        """Reserve a derivative plane, if any hyperparameter needs it."""
        if not slots:
            return UNUSED
        self._new_direction(dict.fromkeys(slots, 1.0), (0, 0, 0))
        self.n_derivatives += 1
        return self.n_derivatives - 1

    def _new_direction(
        self, weights: dict[int, float], form: Form, source: int = 0
    ) -> None:
        """Differentiate in the next plane, or a later source, times any form."""
        direction = N_DIAGONAL_DIRECTIONS + len(self.directions)
        self.chain_rule += [(slot, direction, own) for slot, own in weights.items()]
        self.directions.append((self.n_derivatives + source, *form))

    def _add(self, node: Node, target: int) -> None:
        if isinstance(node, Sum):
            self._add(node.parts[0], target)
            for term in node.parts[1:]:
                self._add(term, target + 1)
                self._step(machine.ADD, target)
        else:
            self._add_product(node, target, is_whole_signal=False)

    def _add_product(self, node: Node, target: int, is_whole_signal: bool) -> None:
        """Fold all constant factors into the amplitude of the first leaf."""
        factors = parts(node, Product)
        direct = [factor for factor in factors if isinstance(factor, Leaf)]
        levels = [
            leaf for leaf in direct if leaf.is_a(sk.ConstantKernel, sk.WhiteKernel)
        ]
        amplitude, slots = math.prod(map(_level, levels)), self._free_slots(levels)
        others = [factor for factor in factors if factor not in levels]
        is_white = any(leaf.is_a(sk.WhiteKernel) for leaf in levels)

        first_plane = self.n_derivatives
        if is_white:
            self._step(
                machine.WHITE, target, amplitude=0.0 if self.latent else amplitude
            )
        elif others and isinstance(head := others[0], Leaf):
            self._add_leaf(head, target, amplitude)
            others = others[1:]
        else:
            self._step(machine.CONSTANT, target, amplitude=amplitude)
        if is_whole_signal:
            self.chain_rule += [(slot, SIGNAL, 1.0) for slot in slots]
        else:
            self.steps[-1]["amplitude_plane"] = self._new_plane(slots)

        for factor in others:
            middle_plane = self.n_derivatives
            if isinstance(factor, Power):
                self._add(factor.parts[0], target + 1)
                planes = {"first_plane": middle_plane, "last_plane": self.n_derivatives}
                self._step(machine.POWER, target + 1, shape=factor.exponent, **planes)
            else:
                self._add(factor, target + 1)
            self._step(
                machine.MULTIPLY,
                target,
                first_plane=first_plane,
                middle_plane=middle_plane,
                last_plane=self.n_derivatives,
            )

    def _add_leaf(self, leaf: Leaf, target: int, amplitude: float) -> None:
        if leaf.is_a(*WARPED):
            self._add_warped(leaf, target, amplitude)
            return
        geometry = leaf.geometry()
        fields: dict[str, Any] = {"amplitude": amplitude, "first_axis": self.n_axes}
        fields["n_axes"] = self._add_axes(leaf, geometry)
        if geometry is None:
            plane = self._new_plane(self._free_slots([leaf]))
            offset = leaf.kernel.sigma_0**2
            self._step(
                machine.DOT_PRODUCT,
                target,
                shape=offset,
                shape_plane=plane,
                **fields,
            )
            return

        shape_name = self._add_family(leaf, fields)
        fields["shape_plane"] = self._new_plane(self._free_slots([leaf], shape_name))

        elements = {
            name: [
                {(0, form): weight for form, weight in own.items()} for own in listed
            ]
            for name, listed in geometry.derivatives.items()
        }
        self._add_forms(leaf, elements, 1, fields)
        self._step(machine.STATIONARY, target, **fields)

    def _add_warped(self, leaf: Leaf, target: int, amplitude: float) -> None:
        warp, is_noise = warp_of(leaf), leaf.is_a(ours.VaryingNoise)
        fields: dict[str, Any] = {
            "amplitude": 0.0
            if is_noise and self.latent
            else amplitude * warp.amplitude,
            "first_axis": self.n_axes,
            "n_axes": warp.n_axes,
            "first_number": len(self.numbers),
        }
        self.numbers += warp.numbers.tolist()
        self._project(leaf, warp.relative, is_centered=True)
        self._project(leaf, warp.absolute, is_centered=False)
        self.n_axes += warp.n_scratch_axes
        if leaf.is_a(ours.Gneiting, ours.NonstationaryMatern):
            self._add_family(leaf, fields)
        self._add_forms(leaf, warp.derivatives, warp.n_sources, fields)
        self._step(warp.operation, target, **fields)

    def _add_family(self, leaf: Leaf, fields: dict[str, Any]) -> str:
        """Fill in a step's family, and return the name of its shape parameter."""
        fields["family"], fields["shape"], name = _family(leaf)
        if fields["family"] == families.TABULATED:
            fields["table_start"] = 2 * families.TABLE_SIZE * len(self.tables)
            self.tables.append(matern_tables(fields["shape"]))
        return name

    def _add_forms(
        self,
        leaf: Leaf,
        elements: dict[str, list[Element]],
        n_sources: int,
        fields: dict[str, Any],
    ) -> None:
        """Give each form in use a plane or, in an adjoint, each of the leaf's sources."""
        users: dict[tuple[int, Form], dict[int, float]] = {}
        for name, listed in elements.items():
            for slot, element in zip(
                self._free_slots([leaf], name), listed, strict=False
            ):
                for key, weight in element.items():
                    users.setdefault(key, {})[slot] = weight
        fields["first_plane"], first_axis = self.n_derivatives, fields["first_axis"]
        if self.adjoint and users:
            # A source is weighted once, for all the directions that follow in a run.
            for (source, (left, right, count)), weights in sorted(users.items()):
                self._new_direction(
                    weights, (first_axis + left, first_axis + right, count), source
                )
            self.n_derivatives += n_sources
        else:
            fields["first_form"] = len(self.forms)
            for (source, form), weights in users.items():
                self.forms.append((*form, source))
                self._new_direction(weights, (0, 0, 0))
                self.n_derivatives += 1
        fields["last_plane"] = self.n_derivatives

    def _add_axes(self, leaf: Leaf, geometry: Geometry | None) -> int:
        matrix = np.eye(len(features_of(leaf, geometry)))
        if geometry is not None:
            matrix = (
                matrix if geometry.rotation is None else geometry.rotation
            ) / geometry.scales
        self._project(leaf, matrix, is_centered=geometry is not None, geometry=geometry)
        return len(matrix)

    def _project(
        self,
        leaf: Leaf,
        matrix: Floats,
        is_centered: bool,
        geometry: Geometry | None = None,
    ) -> None:
        features = [
            self.features.index(item)
            for item in features_of(leaf, geometry or leaf.geometry())
        ]
        for feature, weights in zip(features, matrix.tolist(), strict=False):
            self.projections += [
                (axis, feature, weight, is_centered)
                for axis, weight in enumerate(weights, self.n_axes)
                if weight
            ]
        self.n_axes += matrix.shape[1]


def _family(leaf: Leaf) -> tuple[int, float, str]:
    """Return a stationary leaf's family, its shape parameter and that parameter's name."""
    kernel = leaf.kernel
    if leaf.is_a(ours.Categorical):
        return families.EQUALITY, 0.0, ""
    if leaf.is_a(sk.RationalQuadratic):
        if np.size(kernel.length_scale) > 1:
            raise ValueError("RationalQuadratic takes a single length_scale.")
        return (
            families.RATIONAL_QUADRATIC,
            positive_numbers(kernel.alpha, "alpha").item(),
            "alpha",
        )
    if leaf.is_a(sk.ExpSineSquared):
        shape = positive_numbers(kernel.length_scale, "length_scale")
        if len(shape) > 1:
            raise ValueError("ExpSineSquared takes a single length_scale.")
        return families.PERIODIC, shape.item(), "length_scale"
    if isinstance(kernel, OUR_MATERNS):
        nu = kernel._checked_nu()
    else:
        nu = checked_nu(getattr(kernel, "nu", math.inf))
    if "nu" in leaf.slots or nu not in _CLOSED_FORMS:
        return families.TABULATED, nu, "nu"
    return _CLOSED_FORMS[nu], nu, "nu"

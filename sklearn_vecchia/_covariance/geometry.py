"""The two views of coordinates: features for the kernel, and a metric for the steps."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Self, TypeAlias

import numpy as np
from sklearn.gaussian_process import kernels as sk

from .._compiled.jit import Floats
from ..kernels import Categorical, VaryingNoise
from ..kernels._geometry import Geometry, unit_sphere
from .expression import COREGIONS, Leaf, Node, has_noise, leaves, parse, signal_terms

# (column,) is that column; (longitude, latitude, k) is axis k of the unit sphere.
Feature: TypeAlias = tuple[int, ...]

_BETWEEN_GROUPS = 1e-6  # the scale of a code
_FARTHEST = 1e100  # the most that the steps accept
# Roughly a change of a quarter in the ratio of two length scales.
_TOLERATED_DISTORTION = 0.08
_FAINT = 1e-3
_FEW_AXES = 3  # among more, which points are nearest matters less


def features_of(leaf: Leaf, geometry: Geometry | None) -> list[Feature]:
    """List what a leaf reads, in the order of its axes."""
    if leaf.is_a(sk.ConstantKernel, sk.WhiteKernel):
        return []
    plain: list[Feature] = [(column,) for column in leaf.columns]
    if geometry is None or not geometry.on_sphere:
        return plain
    return [*((*leaf.columns[:2], axis) for axis in range(3)), *plain[2:]]


def embed(coordinates: Floats, features: list[Feature]) -> Floats:
    """Compute features, which no hyperparameter changes."""
    points = coordinates.take([feature[0] for feature in features], axis=1)
    for index, (column, *rest) in enumerate(features):
        if rest and rest[1] == 0:
            sphere = unit_sphere(coordinates[:, column], coordinates[:, rest[0]])
            points[:, index : index + 3] = sphere
    return np.ascontiguousarray(points)


def has_one_scale(root: Node) -> bool:
    """Tell whether hyperparameters can only stretch the metric evenly."""
    geometries = [
        leaf.geometry()
        for leaf in leaves(root)
        if features_of(leaf, None)
        and not leaf.is_a(Categorical, VaryingNoise, *COREGIONS)
    ]
    if len(geometries) != 1 or geometries[0] is None:
        return False
    return sum(map(len, geometries[0].derivatives.values())) == 1


def mean_features(root: Node, n_columns: int) -> list[Feature]:
    """List the coordinates of a linear mean, which must not jump at the date line."""
    read = {
        item for leaf in leaves(root) for item in features_of(leaf, leaf.geometry())
    }
    spherical = {feature for feature in read if len(feature) > 1}
    angles = {column for feature in spherical for column in feature[:2]}
    return sorted(spherical | {(k,) for k in range(n_columns) if k not in angles})


@dataclass(frozen=True)
class Metric:
    """The space in which points are ordered and neighbours found.

    Each feature is divided by the shortest length scale that any leaf gives it, and
    rotated leaves add axes of their own. If no leaf has a scale, columns stay as they are.

    The levels of a `Coregion` share one space, so that each finds the others' rows.
    """

    features: list[Feature]
    scales: Floats
    rotated: list[tuple[list[int], Geometry]]
    mixed: tuple[int, ...] = ()  # the columns of such levels

    @classmethod
    def of(cls, kernel: sk.Kernel, n_columns: int) -> Self:
        return cls.of_root(parse(kernel, n_columns), n_columns)

    @classmethod
    def of_root(cls, root: Node, n_columns: int) -> Self:
        """Keep groups apart only if no term ties them together."""
        owners, terms = (
            leaves(root),
            [term for term in signal_terms(root) if not has_noise(term)],
        )
        grouped = [
            {
                column
                for leaf in leaves(term)
                if leaf.is_a(Categorical)
                for column in leaf.columns
            }
            for term in terms
        ]
        if any(grouped):
            apart = set.intersection(*grouped)
            others = [
                leaf
                for leaf in owners
                if not leaf.is_a(Categorical) or apart.issuperset(leaf.columns)
            ]
            owners = others if any(leaf.geometry() for leaf in others) else owners
        mixed = {leaf.columns[0] for leaf in owners if leaf.is_a(*COREGIONS)}
        return replace(
            cls.of_leaves(owners, range(n_columns)), mixed=tuple(sorted(mixed))
        )

    @classmethod
    def of_leaves(cls, owners: list[Leaf], default_columns: Iterable[int]) -> Self:
        shortest: dict[Feature, float] = {}
        unscaled: set[Feature] = set()
        rotated = []
        for leaf in owners:
            geometry = leaf.geometry()
            features = features_of(leaf, geometry)
            if geometry is None:
                if not leaf.is_a(sk.DotProduct, VaryingNoise, *COREGIONS):
                    unscaled.update(features)
            elif geometry.rotation is not None:
                rotated.append((leaf.columns, geometry))
            else:
                scales = geometry.scales
                if isinstance(leaf.kernel, sk.ExpSineSquared):
                    # It starts out as an RBF of this scale.
                    scales = scales * leaf.kernel.length_scale / (2 * np.pi)
                if leaf.is_a(Categorical):
                    scales = scales * _BETWEEN_GROUPS
                for feature, scale in zip(features, scales, strict=True):
                    shortest[feature] = min(scale, shortest.get(feature, np.inf))
        shortest = dict.fromkeys(unscaled, 1.0) | shortest
        if not shortest and not rotated:
            shortest = {(column,): 1.0 for column in default_columns}
        features = sorted(shortest)
        return cls(features, np.array([shortest[item] for item in features]), rotated)

    @property
    def columns(self) -> set[int]:
        """The columns that it reads."""
        read = [feature[:2] for feature in self.features]
        return set().union(*read, *(columns for columns, _ in self.rotated))

    @property
    def by_level(self) -> Self:
        """The same, but with the levels of any `Coregion` far apart.

        An order in this covers the space evenly with each level. With three targets, that
        lost 1.3 to 8 times less log-likelihood than one order of all their rows.
        """
        features = [*self.features, *((column,) for column in self.mixed)]
        scales = np.r_[self.scales, [_BETWEEN_GROUPS] * len(self.mixed)]
        return replace(self, features=features, scales=scales, mixed=())

    def steadied(self) -> Self:
        """Keep the shape, but not the last digits, which would decide a grid's ties."""
        if self.rotated:
            return self
        shortest_mantissa, _ = np.frexp(self.scales.min())
        mantissas, exponents = np.frexp(self.scales / (2 * shortest_mantissa))
        rounded = mantissas.astype(np.float32).astype(float)
        return replace(self, scales=np.ldexp(rounded, exponents))

    def __call__(self, coordinates: Floats) -> Floats:
        points = embed(coordinates, self.features)
        with np.errstate(over="ignore"):
            points /= self.scales
            if self.rotated:
                turned = [
                    space.axes(coordinates[:, columns])
                    for columns, space in self.rotated
                ]
                points = np.hstack([*turned, points])
        return points.clip(-_FARTHEST, _FARTHEST, out=points)


@dataclass(frozen=True)
class View:
    """The space in which one term of a kernel finds points near. Cycles are circles."""

    metric: Metric
    cycles: list[tuple[int, float, float]]  # column, period and length scale
    tiebreak: Metric | None = None

    @classmethod
    def of_kernel(cls, kernel: sk.Kernel, n_columns: int) -> list[Self]:
        """List the terms' views, and one in which a `Coregion`'s level sees its own rows."""
        whole, views = Metric.of(kernel, n_columns), cls.of_terms(kernel, n_columns)
        return [*views, cls(whole.by_level, [])] if whole.mixed else views

    @classmethod
    def of_terms(cls, kernel: sk.Kernel, n_columns: int) -> list[Self]:
        """List the terms that tie together points which are far apart in the metric."""
        root = parse(kernel, n_columns)
        whole, views = Metric.of_root(root, n_columns), []
        for term in signal_terms(root):
            periodic = [
                leaf
                for leaf in leaves(term)
                if isinstance(leaf.kernel, sk.ExpSineSquared)
            ]
            metric = Metric.of_leaves(
                [leaf for leaf in leaves(term) if leaf not in periodic], []
            )
            cycles = [
                (column, leaf.kernel.periodicity, leaf.kernel.length_scale)
                for leaf in periodic
                for column in leaf.columns
            ]
            if groups := [leaf for leaf in leaves(term) if leaf.is_a(Categorical)]:
                # Among a group's rows, those that share the rest of the field say most.
                within = Metric.of_leaves(groups, [])
                if (
                    not within.columns <= whole.columns
                    or metric.columns < whole.columns
                ):
                    views.append(
                        cls(
                            metric,
                            cycles,
                            None
                            if len(metric.columns) > len(within.columns)
                            else whole,
                        )
                    )
            elif cycles or set() < metric.columns < whole.columns:
                views.append(cls(metric, cycles))
        return views

    def __call__(self, coordinates: Floats) -> Floats:
        axes = [self.metric(coordinates)]
        if self.tiebreak is not None:
            axes.append(_FAINT * self.tiebreak(coordinates))
        for column, period, length_scale in self.cycles:
            angle = 2 * np.pi * (coordinates[:, [column]] / period % 1)
            axes += [np.cos(angle) / length_scale, np.sin(angle) / length_scale]
        return np.hstack(axes)


@dataclass(frozen=True)
class Yardstick:
    """Segments between neighbours, and the metric in which those were chosen."""

    metric: Metric
    starts: Floats
    ends: Floats

    def suits(self, kernel: sk.Kernel) -> bool:
        """Tell whether the kernel's metric stretches all segments about evenly."""
        before, after = (
            np.linalg.norm(metric(self.starts) - metric(self.ends), axis=1)
            for metric in (self.metric, Metric.of(kernel, self.starts.shape[1]))
        )
        has_length = (before > 0) & (after > 0)
        if not has_length.any():
            return True
        distortion = np.std(np.log(after[has_length] / before[has_length]))
        leniency = 1 if len(self.metric.features) <= _FEW_AXES else 2
        return bool(distortion <= leniency * _TOLERATED_DISTORTION)

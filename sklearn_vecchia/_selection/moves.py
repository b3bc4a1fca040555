"""The family of kernels: changes to a sum of terms, from the field to any noise."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from sklearn.base import clone
from sklearn.gaussian_process import kernels as sk

from .._covariance.binding import with_leaves
from .._fitting.starts import default_kernel
from .._model.dataset import Dataset
from ..kernels import (
    AnisotropicMatern,
    Categorical,
    Columns,
    Matern,
    NonstationaryMatern,
    VaryingNoise,
)
from .cycles import Cycle, find_cycles

Terms = list[sk.Kernel]
_FEW_COLUMNS = 4
_LONGER = 8.0
_NEGLIGIBLE = 1e-6  # of a latent variance: the size of the solvers' nugget
# Hurdles, in prices of a parameter. Nearest neighbours show all that a local change gains.
# A wider one need only not spoil them, as a term that imitates the noise does. The last
# changes are local, and no later trial needs their refined value.
_LOCAL, _WIDE, _NEVER = 0.5, -0.5, np.inf
# A term on some columns draws the neighbours to itself, and so can lose and yet be right.
# Simulated effects of stations that were worth keeping lost up to 8.
_PARTIAL = -20.0


class Move(NamedTuple):
    """A change to a kernel's terms."""

    name: str
    apply: Callable[[Terms], Terms]
    is_blind: bool = False  # its start is a mere guess, and others must be tried
    hurdle: float = -np.inf  # the unrefined gain that earns a refinement
    has_optima: bool = False  # if its own start gains, others may gain more


def _added(terms: Terms, term: sk.Kernel) -> Terms:
    """Add a term, so that any noise stays last."""
    if isinstance(terms[-1], sk.WhiteKernel):
        return [*terms[:-1], term, terms[-1]]
    return [*terms, term]


@dataclass(frozen=True)
class Repertoire:
    """What each of a dataset's columns holds."""

    dataset: Dataset
    names: list[str]
    groups: list[int]
    times: list[int]
    places: list[int]  # two, or none
    may_be_overdispersed: bool = False

    @property
    def is_latent(self) -> bool:
        return self.dataset.family is not None

    @property
    def numbers(self) -> list[int]:
        return [k for k in range(self.dataset.n_columns) if k not in self.groups]

    @property
    def is_series(self) -> bool:
        """Whether Gaussian rows lie along one axis, so that no scale moves neighbours."""
        return len(self.numbers) == 1 and not self.is_latent

    def base(self) -> sk.Kernel:
        """Give the default kernel on the numeric columns, if there are any."""
        if self.is_latent and self.numbers:
            return self._field(self.numbers)
        if self.is_latent:  # the mean is then the whole model
            return sk.ConstantKernel(self._level(_NEGLIGIBLE).constant_value, "fixed")
        whole = default_kernel(self.dataset)
        return self._field(self.numbers) + whole.k2 if self.numbers else whole.k2

    def moves(self) -> Iterator[Move]:
        """List the changes, those that gain most where they apply first."""
        numbers, names = self.numbers, self.names
        for column in self.groups:
            yield Move(
                f"a random effect of {names[column]}",
                partial(self._with_effect, column),
            )
        is_blind = True
        for column in self.times[:1]:
            for cycle in self._cycles(column):
                # Beside a cycle, a latent field's search for starts is slow and unsound.
                is_blind = not self.is_latent
                name = f"a cycle of {cycle.period:.4g} in {names[column]}"
                yield Move(name, partial(self._with_cycle, column, cycle))
        if self.may_be_overdispersed:
            # The field has shrunk to follow any such scatter, so it must start afresh.
            yield Move("white noise", self._with_white_noise, is_blind)
        is_map = bool(self.places) and numbers == sorted(self.places)
        # A latent field's unrefined estimate may have had only one step.
        hurdles = [-np.inf] * 3 if self.is_latent else [_LOCAL, _WIDE, _PARTIAL]
        local, wide, of_part = hurdles
        if is_map:
            yield Move("rotation", self._rotated, hurdle=local)
        for columns in (self.places, self.times[:1]):
            if columns and len(columns) < len(numbers):
                name = f"a term for {' and '.join(names[k] for k in columns)}"
                yield Move(name, partial(self._with_own_term, columns), hurdle=of_part)
        if 0 < len(numbers) <= _FEW_COLUMNS:
            # Either term can take the short scale, and only one has a free smoothness.
            yield Move(
                "a second scale",
                self._with_second_scale,
                hurdle=wide,
                has_optima=not self.is_latent,
            )
        if self.is_latent:  # which has too little evidence for parameters that vary
            return
        if where := self.places or self.times[:1]:
            yield Move(
                "varying noise", partial(self._with_varying_noise, where), hurdle=_NEVER
            )
        if is_map:
            yield Move("varying variance and scale", self._nonstationary, hurdle=_NEVER)

    def _cycles(self, column: int) -> list[Cycle]:
        dataset = self.dataset
        # Merged labels show a cycle by their weights alone.
        weights = None if dataset.outcomes is None else dataset.outcomes[:, 1]
        return find_cycles(
            dataset.coordinates[:, column], dataset.residuals[:, 0], weights
        )

    def _on(self, columns: list[int], kernel: sk.Kernel) -> sk.Kernel:
        return (
            kernel
            if columns == list(range(self.dataset.n_columns))
            else Columns(kernel, columns)
        )

    def _field(self, columns: list[int]) -> sk.Kernel:
        part = replace(self.dataset, coordinates=self.dataset.coordinates[:, columns])
        signal = (
            default_kernel(part, True) if self.is_latent else default_kernel(part).k1
        )
        return signal.k1 * self._on(columns, signal.k2)

    def _level(self, share: float) -> sk.ConstantKernel:
        level = default_kernel(self.dataset).k1.k1
        return level.set_params(constant_value=share * level.constant_value)

    def _with_effect(self, column: int, terms: Terms) -> Terms:
        return _added(terms, self._level(0.05) * Columns(Categorical(), column))

    def _with_white_noise(self, terms: Terms) -> Terms:
        return [*terms, default_kernel(self.dataset).k2]

    def _with_cycle(self, column: int, cycle: Cycle, terms: Terms) -> Terms:
        period, span = cycle.period, np.ptp(self.dataset.coordinates[:, column])
        limits = (period * (1 - cycle.slack), period * (1 + cycle.slack))
        shape = sk.ExpSineSquared(1.0, period, (0.05, 20.0), limits)
        fading = sk.RBF(2 * span, (2 * period, 1e4 * span))
        level = self._level(1.0).set_params(constant_value=2 * cycle.variance)
        if self.is_latent:
            terms = [self._slower_than(period, column, terms[0]), *terms[1:]]
        return _added(terms, level * self._on([column], shape * fading))

    def _slower_than(self, period: float, column: int, field: sk.Kernel) -> sk.Kernel:
        """Give a field that has shrunk to follow a cycle its first scale in time again."""
        axis = self.numbers.index(column)
        first = default_kernel(self.dataset, is_latent=True).k2.length_scale[column]

        def slowed(leaf: Matern) -> sk.Kernel:
            scales = np.array(leaf.length_scale, ndmin=1)
            if scales[axis] < period:
                scales[axis] = max(first, period)
            return clone(leaf).set_params(length_scale=scales)

        return self._changed(field, slowed)

    def _with_own_term(self, columns: list[int], terms: Terms) -> Terms:
        def shortened(leaf: Matern) -> sk.Kernel:
            return Matern(
                np.divide(leaf.length_scale, 3), leaf.length_scale_bounds, 0.5
            )

        shape = self._changed(self._field(columns), shortened).k2
        field = self._off_the_ridge(terms[0], columns)
        return _added([field, *terms[1:]], self._level(0.1) * shape)

    def _off_the_ridge(self, field: sk.Kernel, columns: list[int]) -> sk.Kernel:
        """Shrink scales that are far beyond some columns' extent, and the variance to match.

        The data fix only a ratio of the two. But beside vast scales, a new term's would
        alone decide which rows are neighbours.
        """
        coordinates, shares = self.dataset.coordinates, []

        def shrunk(leaf: Matern) -> sk.Kernel:
            scales = np.atleast_1d(leaf.length_scale)
            chosen = scales[np.searchsorted(self.numbers, columns)]
            share = (
                min((np.ptp(coordinates[:, columns], axis=0) / chosen).max(), 1) or 1
            )
            shares.append(share ** (2 * min(leaf.nu, 1)))
            return clone(leaf).set_params(length_scale=share * scales)

        shape, level = self._changed(field, shrunk).k2, clone(field.k1)
        return level.set_params(constant_value=shares[0] * level.constant_value) * shape

    def _with_second_scale(self, terms: Terms) -> Terms:
        def lengthened(leaf: Matern) -> sk.Kernel:
            scales = np.multiply(leaf.length_scale, _LONGER)
            return type(leaf)(
                **leaf.get_params()
                | {"length_scale": scales, "nu": 1.5, "nu_bounds": "fixed"}
            )

        return _added(terms, self._level(1.0) * self._changed(terms[0], lengthened).k2)

    def _rotated(self, terms: Terms) -> Terms:
        def turned(leaf: Matern) -> sk.Kernel:
            # Equal scales would leave the angle without a gradient.
            scales, limits = (
                leaf.length_scale * np.array([1.1, 0.9]),
                np.asarray(leaf.length_scale_bounds),
            )
            return AnisotropicMatern(
                scales, (limits.min(), limits.max()), leaf.nu, leaf.nu_bounds, 20.0
            )

        return [self._changed(terms[0], turned), *terms[1:]]

    def _with_varying_noise(self, columns: list[int], terms: Terms) -> Terms:
        noise = terms[-1]
        # A noise that has vanished could not show where it is larger.
        level = max(noise.noise_level, 1e-4 * self._level(1.0).constant_value)
        return [
            *terms[:-1],
            self._on(columns, VaryingNoise(level, noise.noise_level_bounds)),
        ]

    def _nonstationary(self, terms: Terms) -> Terms:
        return [
            self._changed(
                terms[0],
                lambda leaf: (
                    NonstationaryMatern(**leaf.get_params())
                    if type(leaf) is Matern
                    else leaf
                ),
            ),
            *terms[1:],
        ]

    def _changed(
        self, term: sk.Kernel, change: Callable[[Matern], sk.Kernel]
    ) -> sk.Kernel:
        return with_leaves(
            term,
            list(range(self.dataset.n_columns)),
            lambda leaf, _: (
                change(leaf) if isinstance(leaf, Matern | AnisotropicMatern) else leaf
            ),
        )

"""The arguments of `fit`, checked against a response distribution."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from sklearn.gaussian_process.kernels import Kernel

from ..._compiled.jit import Flags, Floats, Integers
from ..._covariance.lowering import uniform_noise
from ..._input.arrays import read_per_row
from ..._input.basis import MeanBasis, multiply
from ..._input.tables.table import Table
from ..._model.dataset import Dataset, compact
from ..._model.families.base import Family, Outcomes
from ..._model.families.hurdle import Hurdle
from ..._model.families.links import LOG, LOGIT
from ..._spatial.tiling import invert
from ..._structure.approximation import PROPAGATION
from ..._structure.repeats import distinct_rows
from ..parameters import exposure_column, has_default_steps
from .training import TrainingData, bound


@dataclass(frozen=True, eq=False)
class OutcomeData(TrainingData):
    """Its dataset's residuals are rough guesses at the field, which only set the starts."""

    family: Family = field(kw_only=True)
    may_sort: bool = field(kw_only=True)  # whether the order of the rows means nothing
    has_prior: bool = field(default=True, kw_only=True)  # format 2 had next to none

    @classmethod
    def of(
        cls,
        estimator: Any,
        family: Family,
        table: Table,
        y: Floats,
        weights: Floats,
        shares_codes: bool = False,
    ) -> Self:
        """Check the rows, and drop those that say nothing.

        Levels that lose all their rows go too, unless other fields share the codes.
        """
        exposure = exposure_column(estimator, len(table.kinds), table.names)
        if estimator.inference == PROPAGATION and not family.is_log_concave:
            raise ValueError(
                f"inference='ep' needs a log-concave likelihood, which {family.name!r} is "
                "not. Leave inference='auto'."
            )
        is_kept = informative_rows(family, table, y, weights, exposure)
        rows, names, kinds = table if shares_codes else table.with_levels_of(is_kept)
        if not is_kept.all():
            rows, y, weights = rows[is_kept], y[is_kept], weights[is_kept]
        elif estimator.copy_X_train:  # the weights are never the user's own array
            rows, y = rows.copy(), y.copy()
        if family.link in (LOG, LOGIT) and not y.any():
            raise ValueError("y is zero on every row, so its mean cannot be estimated.")
        if family.link is LOGIT and (y == 1).all():
            raise ValueError("y is one on every row, so its odds cannot be estimated.")
        kernel, roles = bound(estimator, Table(rows, names, kinds))
        unscaled = np.zeros(1), np.ones(1)
        return cls(
            rows,
            y,
            roles,
            np.zeros(1),
            False,
            *unscaled,
            weights,
            names,
            kinds,
            family=family,
            kernel=kernel,
            may_sort=has_default_steps(estimator),
        )

    def with_outcomes(
        self,
        table: Table,
        y: Floats,
        weights: Floats,
        kernel: Kernel,
        shares_codes: bool,
    ) -> Self:
        """Check more rows, and append those that say something."""
        is_kept = informative_rows(self.family, table, y, weights, self.roles.exposure)
        table = table if shares_codes else table.with_levels_of(is_kept, self.kinds)
        more = table.rows(is_kept), y[is_kept], weights[is_kept]
        return replace(self.followed_by(*more).rebased(), kernel=kernel)

    def offsets(self, X: Floats) -> Floats:
        """Take the logarithm of each row's exposure.

        A hurdle's presence does not depend on it, but is impossible without any.
        """
        if self.roles.exposure is None:
            return np.zeros(len(X))
        column = self.roles.exposure
        exposures = checked_exposures(X[:, column], self.table.titles[column])
        with np.errstate(divide="ignore"):
            return np.log(exposures if self.family.link is LOG else np.sign(exposures))

    @cached_property
    def merged(self) -> tuple[Integers, Integers]:
        """The first of each run of rows that are one in the dataset, and each row's run.

        Where a weight means just as much as a repeat, equal rows are merged. Sorted,
        they give the same fit however they were listed.
        """
        n_columns = len(self.roles.seen(self.X.shape[1]))
        is_shared = self.kernel is None or uniform_noise(self.kernel, n_columns) == 0
        if is_shared and not self.family.shapes(1.0):
            firsts, runs = distinct_rows(whole := np.column_stack([self.X, self.y]))
            if self.may_sort:
                ranked = _sorted_rows(whole.take(firsts, axis=0))
                firsts, runs = firsts[ranked], invert(ranked)[runs]
            return firsts.astype(np.int32), runs.astype(np.int32)
        rows = np.arange(len(self.y), dtype=np.int32)
        return rows, rows

    @property
    def dataset_rows(self) -> Integers:
        return self.merged[1]

    @cached_property
    def dataset(self) -> Dataset:
        assert self.weights is not None
        family, (firsts, runs) = self.family, self.merged
        X = self.X[firsts]
        rows = Outcomes(
            self.y[firsts], np.asarray(np.bincount(runs, self.weights), float)
        )
        constant = 0.0
        if len(X) < len(runs):
            constant += family.log_constant(Outcomes(self.y, self.weights), ()).sum()
            constant -= family.log_constant(rows, ()).sum()
        offsets, design = self.offsets(X), compact(self.roles.design(X))
        guesses = family.guess(rows, offsets)[:, None]
        baseline = self.least_squares
        if baseline is None:  # merging leaves the design a little short of orthogonal
            baseline = np.linalg.solve(
                *(np.einsum("ij,ik->jk", design, own) for own in (design, guesses))
            )
        rough = Dataset.build(
            self.roles.coordinates(X), design, 0.0, guesses, self.noise, False, baseline
        )
        spread = np.sqrt(
            np.mean(rough.residuals**2) / family.latent_variance(rough.residuals)
        )
        offsets += multiply(design, baseline)[:, 0]
        return replace(
            rough,
            residuals=rough.residuals / spread if spread > 0 else np.ones((len(X), 1)),
            family=family,
            outcomes=np.column_stack([*rows, offsets]),
            prior_weights=_prior_weights(self.roles.terms(X))
            if self.has_prior
            else None,
            log_constant=constant,
        )


def _sorted_rows(table: Floats) -> Integers:
    """Do as `np.lexsort`. Most rows differ in X's last column, which spares the others."""
    rows = np.argsort(table[:, -2])
    if not (np.diff(table[rows, -2]) > 0).all():
        return np.lexsort(table.T)
    return rows[np.argsort(table[rows, -1], kind="stable")]


def _prior_weights(terms: Floats) -> Floats:
    """Weigh the rows so that an average row and each level count once, however rare.

    A level's rows have leverages that add up to one, among the terms with two values.
    """
    is_extreme = (terms == terms.min(axis=0)) | (terms == terms.max(axis=0))
    indicators = terms[:, is_extreme.all(axis=0)]
    design = MeanBasis.spanning(indicators, has_intercept=True).design(indicators)
    return compact(np.square(design).sum(axis=1) / len(terms))


def informative_rows(
    family: Family | Hurdle,
    table: Table,
    y: Floats,
    weights: Floats,
    exposure: int | None,
) -> Flags:
    """Refuse impossible responses, and flag the rows that have weight and exposure."""
    is_kept = weights > 0
    family.check(y, is_kept)
    if exposure is None:
        return is_kept
    title = table.titles[exposure]
    is_idle = checked_exposures(table.values[:, exposure], title, is_kept) == 0
    if (is_wrong := is_idle & is_kept & (y > 0)).any():
        raise ValueError(
            f"{title}: row {is_wrong.argmax()} has an exposure of zero, under which its "
            f"y of {y[is_wrong][0]:g} is impossible. Correct or drop the row."
        )
    return is_kept & ~is_idle


def read_weights(sample_weight: Any, n_rows: int) -> Floats:
    """Give every row a weight."""
    if sample_weight is None:
        return np.broadcast_to(1.0, n_rows)
    weights = read_per_row(sample_weight, n_rows, "sample_weight")
    if not weights.any():
        raise ValueError(
            "sample_weight is zero on every row, so there is nothing to fit."
        )
    return np.broadcast_to(weights, n_rows).copy()


def checked_exposures(exposures: Floats, title: str, is_used: Any = True) -> Floats:
    """Refuse a negative one."""
    if (is_wrong := (exposures < 0) & is_used).any():
        raise ValueError(
            f"{title} is the exposure, which cannot be negative, but row "
            f"{is_wrong.argmax()} has {exposures[is_wrong][0]:g}. Pass the exposure "
            "itself, not its logarithm."
        )
    return exposures

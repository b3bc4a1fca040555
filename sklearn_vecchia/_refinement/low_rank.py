"""Find out whether a few inducing points leave nothing but noise, and choose them.

What they leave is measured by u, the sum over rows of diag(K - F F') over the noise. The
exact model learns at most about u more directions of the field, beside the r that they
resolve. So the excess error of predictions is about sqrt(1 + u / r) - 1.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import tee

import numpy as np
from sklearn.gaussian_process.kernels import Kernel

from .._backends import THREADS, Backend
from .._backends.settings import quietly
from .._compiled.jit import Floats, Integers
from .._compiled.vectors.emitter import LANES
from .._covariance.geometry import Metric
from .._covariance.inducing import Inducing, pivot_rows
from .._covariance.process import Covariance
from .._fitting.stages import Fitter
from .._fitting.watching import Watcher
from .._model.dataset import Dataset
from .._model.parameters import Parameters
from .._prediction.conditioning import NeighborSchedule
from .._solvers.factory import FirstSolvers
from .._solvers.interface import FEW_COLUMNS, Solver
from .._solvers.low_rank.passes import Rows, sample_of
from .._solvers.low_rank.solver import LowRankSolver
from .._spatial.search import build_tree, find_nearest
from .._structure.approximation import Approximation
from .._structure.steps import DEFAULT_STEPS
from .choose import Refinement

# With the first count, two passes take as long as a whole fit on the latent core.
_MOST_AT_FIRST, _MOST_POINTS = 512, 1024
_FEWEST_TO_EXTRAPOLATE = 128
_ESTIMATION_SHARE = 1.0  # the limit on u, per point
_SUBSET_ROWS, _SUBSET_NEIGHBORS, _SUBSET_ITERATIONS = 4096, 14, 4
_MOST_ON_A_SUBSET = 256  # points, which then leave a sixteenth of the noise
# Patches of nearby rows, and their sizes. They show a field of about 1.5% of the noise.
_MOST_PATCHES, _PATCH_SIZES, _SIGNIFICANT = 512, (2, 8, 32), 5.0
# Of u itself. Beyond the data, what one unresolved direction leaves can be most of the
# error: with u near 1.5, that was 6% to 16% just outside.
_MOST_PER_TOLERANCE = 8
_N_WORST, _MOST_ROUNDS = 512, 4


def low_rank_solver(
    dataset: Dataset, kernel: Kernel, tolerance: float, backend: Backend
) -> LowRankSolver | None:
    """Take enough points to estimate on, or None if predictions would need too many."""
    pivots = _Pivots(dataset, kernel)
    most = min(_MOST_AT_FIRST * _leniency(dataset, kernel), len(dataset) // 8)
    if pivots.fewest(_final_share(tolerance), most) is None:
        return None
    rows = pivots.fewest(_ESTIMATION_SHARE, most)
    return None if rows is None else _solver(dataset, rows, backend)


def estimated_on_subset(fitter: Fitter, starts: list[Floats]) -> list[Floats]:
    """Improve a pilot's starts, if the field is that smooth.

    Neighbours then see only noise in each other, while a thin subset shows all of the field.
    """
    dataset, theta = fitter.dataset, starts[0]
    # The subset only picks a start, so a fixed seed makes every fit reproducible.
    rows = np.random.default_rng(0).choice(len(dataset), _SUBSET_ROWS, replace=False)
    by_neighbors = replace(
        fitter,
        dataset=dataset.subset(rows),
        # Groups would save 0.06 s here, and add over a second to a first fit's compiling.
        build=FirstSolvers(replace(DEFAULT_STEPS, grouping=None)),
        optimizer="fisher_scoring",
        watcher=Watcher(),
        rough_iterations=_SUBSET_ITERATIONS,
        thinning=1.0,  # which stops as loosely as a pilot
        builds_by_metric=False,
    )
    by_inducing = replace(by_neighbors, build=_for_subset, rough_iterations=None)
    with quietly(), suppress(_TooRoughError):
        if dataset.n_columns <= FEW_COLUMNS:  # where that costs little
            stage, _ = by_neighbors.stage(_SUBSET_NEIGHBORS, [theta, fitter.long_start])
            theta = stage.parameters.theta
        return [by_inducing.stage(0, [theta])[0].parameters.theta]
    return starts


def refined_low_rank(
    solver: Solver, parameters: Parameters, schedule: NeighborSchedule
) -> tuple[LowRankSolver, Refinement] | None:
    """Add inducing points until predictions are within the tolerance, if they get there."""
    dataset, tolerance = solver.dataset, schedule.tolerance or 0.0
    pivots, share = _Pivots(dataset, parameters.kernel), _final_share(tolerance)
    most = _MOST_POINTS * _leniency(dataset, parameters.kernel)
    rows = pivots.fewest(share, most, _MOST_PER_TOLERANCE * tolerance)
    if rows is None:
        rows = pivots.fewest(share, most)
    covariance = Covariance.of(parameters.kernel, dataset.n_columns)
    for _ in range(_MOST_ROUNDS):
        if rows is None or len(rows) > most:
            break
        final = _solver(dataset, rows, solver.backend)
        if not (evaluation := final.evaluate(parameters)).is_finite:
            break
        shares, rank = final.unexplained(parameters)
        excess = float(np.sqrt(1 + shares.sum() / max(rank, 1e-300)) - 1)
        # A sample can miss a few remote rows, beside which predictions would be far off.
        if max(excess, shares.max()) <= tolerance:
            posterior = final.posterior(parameters, evaluation)
            return final, Refinement(final, evaluation, posterior, schedule, excess)
        pool = np.r_[rows, np.argsort(-shares, kind="stable")[:_N_WORST]]
        points = covariance.points(dataset.coordinates[pool])
        more = next(pivot_rows(covariance.latent, points, len(rows)), None)
        rows = None if more is None else pool[more]
    return None


def leaves_structure(solver: LowRankSolver, parameters: Parameters) -> bool:
    """Tell whether nearby residuals agree, as if a finer field had been taken for noise.

    Over a patch of independent ones, (sum r)^2 / sum r^2 has mean 1 and variance < 2.
    """
    metric = Metric.of(parameters.kernel, solver.dataset.n_columns).steadied()
    points, largest = metric(solver.dataset.coordinates), max(_PATCH_SIZES)
    count = min(_MOST_PATCHES, len(points) // (2 * largest))
    centers = np.random.default_rng(0).choice(len(points), count, replace=False)
    patches, _ = find_nearest(build_tree(points), points[centers], largest)
    residuals = solver.residuals(parameters, patches.ravel()).reshape(
        count, largest, -1
    )
    ratios = [
        np.mean(part.sum(axis=1) ** 2 / (np.square(part).sum(axis=1) + 1e-300))
        for part in (residuals[:, :size] for size in _PATCH_SIZES)
    ]
    return bool(max(ratios) > 1 + _SIGNIFICANT * np.sqrt(2 / count))


class _TooRoughError(Exception):
    """An estimate needs more inducing points than are worth it."""


def _leniency(dataset: Dataset, kernel: Kernel) -> int:
    """Allow correlated fields twice the points. Neighbours cost them four times as much."""
    return 2 if Metric.of(kernel, dataset.n_columns).mixed else 1


def _final_share(tolerance: float) -> float:
    """Aim at half the tolerance, where perhaps half of the points count towards r."""
    return tolerance / 2


def _for_subset(subset: Dataset, kernel: Kernel, *_: object) -> Solver:
    rows = _Pivots(subset, kernel).fewest(_ESTIMATION_SHARE, _MOST_ON_A_SUBSET)
    if rows is None:
        raise _TooRoughError
    return _solver(subset, rows, THREADS)


def _solver(dataset: Dataset, rows: Integers, backend: Backend) -> LowRankSolver:
    return LowRankSolver(dataset, backend, Approximation.low_rank(len(dataset), rows))


class _Pivots:
    """One search for pivots, which goes as far as any limit on u needs."""

    def __init__(self, dataset: Dataset, kernel: Kernel) -> None:
        self._batches = _pivots_and_totals(dataset, kernel)

    def fewest(self, share: float, most: int, cap: float = np.inf) -> Integers | None:
        """Take pivots until u is at most a share of their number, and at most `cap`."""
        self._batches, batches = tee(self._batches)
        for rows, totals in batches:
            counts = np.arange(LANES, len(totals) + 1, LANES)
            enough = counts[totals[counts - 1] <= np.minimum(share * counts, cap)]
            if len(enough):
                return rows[: enough[0]] if enough[0] <= most else None
            if len(rows) >= most or _is_hopeless(totals[: len(rows)], share, most):
                break
        return None


def _pivots_and_totals(
    dataset: Dataset, kernel: Kernel
) -> Iterator[tuple[Integers, Floats]]:
    """Yield ever more pivots, with an estimate of the u that each count of them leaves."""
    covariance = Covariance.of(kernel, dataset.n_columns)
    checked = Rows.of(sample_of(dataset), covariance)
    if not checked.noise.min() > 0:
        return
    points = covariance.points(dataset.coordinates)
    for rows in pivot_rows(covariance.latent, points):
        loadings = Inducing.at(covariance.latent, points[rows]).loadings(checked.points)
        left = checked.variances[:, None] - np.square(loadings).cumsum(axis=1)
        yield rows, len(dataset) * np.mean(left / checked.noise[:, None], axis=0)


def _is_hopeless(totals: Floats, share: float, most: int) -> bool:
    """Tell whether u falls too slowly, even if later doublings gain twice the last one."""
    if len(totals) < _FEWEST_TO_EXTRAPOLATE:
        return False
    gain = np.log(totals[len(totals) // 2] / totals[-1])
    n_doublings = np.log2(most / len(totals))
    return not np.log(totals[-1] / (share * most)) <= 2 * gain * n_doublings

"""Find out whether a few inducing points leave nothing but noise, and choose them.

What they leave is measured by u, the sum over rows of diag(K - F F') over the noise. The
exact model learns at most about u more directions of the field, beside the r that they
resolve. So the excess error of predictions is about sqrt(1 + u / r) - 1.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np
from sklearn.gaussian_process.kernels import Kernel

from .._backends import THREADS, Backend
from .._backends.settings import quietly
from .._compiled.jit import Floats, Integers
from .._compiled.vectors.emitter import LANES
from .._covariance.inducing import Inducing, pivot_rows
from .._covariance.process import Covariance
from .._fitting.stages import Fitter
from .._fitting.watching import Watcher
from .._model.dataset import Dataset
from .._model.parameters import Parameters
from .._prediction.conditioning import NeighborSchedule
from .._solvers.interface import Solver
from .._solvers.low_rank.passes import Rows, sample_of
from .._solvers.low_rank.solver import LowRankSolver
from .._structure.approximation import Approximation
from .choose import Refinement

# With the first count, two passes take as long as a whole fit on the latent core.
_MOST_AT_FIRST, _MOST_POINTS = 512, 1024
_FEWEST_TO_EXTRAPOLATE = 128
# Limits on u, per point. A pilot's scales are too short for a smooth field.
_ESTIMATION_SHARE, _PILOTS_SHARE = 1.0, 16.0
_SUBSET_ROWS = 4096
_N_WORST, _MOST_ROUNDS = 512, 4


def low_rank_solver(
    dataset: Dataset, kernel: Kernel, tolerance: float, backend: Backend
) -> LowRankSolver | None:
    """Take enough points to estimate on, or None if predictions would need too many."""
    if _fewest_points(dataset, kernel, _final_share(tolerance), _most(dataset)) is None:
        return None
    return _to_estimate_on(dataset, kernel, backend)


def estimated_on_subset(fitter: Fitter, starts: list[Floats]) -> list[Floats]:
    """Improve a pilot's starts, if the field is that smooth.

    Nearest neighbours then misjudge it, while a subset says almost as much as all rows.
    """
    dataset, kernel = fitter.dataset, fitter.parameters.at(starts[0]).kernel
    if _fewest_points(dataset, kernel, _PILOTS_SHARE, _most(dataset)) is None:
        return starts

    def build(subset: Dataset, kernel: Kernel, *_: object) -> Solver:
        if solver := _to_estimate_on(subset, kernel, THREADS):
            return solver
        raise _TooRoughError

    # The subset only picks a start, so a fixed seed makes every fit reproducible.
    rows = np.random.default_rng(0).choice(len(dataset), _SUBSET_ROWS, replace=False)
    on_subset = replace(
        fitter,
        dataset=dataset.subset(rows),
        build=build,
        optimizer="fisher_scoring",
        watcher=Watcher(),
        thinning=1.0,  # which stops as loosely as a pilot
    )
    with quietly(), suppress(_TooRoughError):
        return [on_subset.stage(0, starts[:1])[0].parameters.theta]
    return starts


def settled(
    solver: Solver, parameters: Parameters, schedule: NeighborSchedule
) -> Refinement | None:
    """Add inducing points until predictions are within the tolerance, if they get there."""
    dataset, tolerance = solver.dataset, schedule.tolerance or 0.0
    rows = _fewest_points(
        dataset, parameters.kernel, _final_share(tolerance), _MOST_POINTS
    )
    covariance = Covariance.of(parameters.kernel, dataset.n_columns)
    for _ in range(_MOST_ROUNDS):
        if rows is None or len(rows) > _MOST_POINTS:
            break
        final = _solver(dataset, rows, solver.backend)
        if not (evaluation := final.evaluate(parameters)).is_finite:
            break
        shares, rank = final.unexplained(parameters)
        excess = float(np.sqrt(1 + shares.sum() / max(rank, 1e-300)) - 1)
        # A sample can miss a few remote rows, beside which predictions would be far off.
        if max(excess, shares.max()) <= tolerance:
            posterior = final.posterior(parameters, evaluation)
            return Refinement(final, evaluation, posterior, schedule, excess)
        pool = np.r_[rows, np.argsort(-shares, kind="stable")[:_N_WORST]]
        points = covariance.points(dataset.coordinates[pool])
        more = next(pivot_rows(covariance.latent, points, len(rows)), None)
        rows = None if more is None else pool[more]
    return None


class _TooRoughError(Exception):
    """An estimate needs more inducing points than are worth it."""


def _most(dataset: Dataset) -> int:
    return min(_MOST_AT_FIRST, len(dataset) // 8)


def _final_share(tolerance: float) -> float:
    """Aim at half the tolerance, where perhaps half of the points count towards r."""
    return tolerance / 2


def _to_estimate_on(
    dataset: Dataset, kernel: Kernel, backend: Backend
) -> LowRankSolver | None:
    rows = _fewest_points(dataset, kernel, _ESTIMATION_SHARE, _most(dataset))
    return None if rows is None else _solver(dataset, rows, backend)


def _solver(dataset: Dataset, rows: Integers, backend: Backend) -> LowRankSolver:
    return LowRankSolver(dataset, backend, Approximation.low_rank(len(dataset), rows))


def _fewest_points(
    dataset: Dataset, kernel: Kernel, share: float, most: int
) -> Integers | None:
    """Take pivots until u is at most a share of their number, as a sample tells."""
    covariance = Covariance.of(kernel, dataset.n_columns)
    checked = Rows.of(sample_of(dataset), covariance)
    if not checked.noise.min() > 0:
        return None
    points = covariance.points(dataset.coordinates)
    for rows in pivot_rows(covariance.latent, points):
        loadings = Inducing.at(covariance.latent, points[rows]).loadings(checked.points)
        left = checked.variances[:, None] - np.square(loadings).cumsum(axis=1)
        totals = len(dataset) * np.mean(left / checked.noise[:, None], axis=0)
        counts = np.arange(LANES, len(totals) + 1, LANES)
        if len(enough := counts[totals[counts - 1] <= share * counts]):
            return rows[: enough[0]] if enough[0] <= most else None
        if len(rows) >= most or _is_hopeless(totals[: len(rows)], share, most):
            break
    return None


def _is_hopeless(totals: Floats, share: float, most: int) -> bool:
    """Tell whether u falls too slowly, even if later doublings gain twice the last one."""
    if len(totals) < _FEWEST_TO_EXTRAPOLATE:
        return False
    gain = np.log(totals[len(totals) // 2] / totals[-1])
    n_doublings = np.log2(most / len(totals))
    return not np.log(totals[-1] / (share * most)) <= 2 * gain * n_doublings

"""Choose the size of each basis that a kernel leaves to the data."""

from dataclasses import replace
from itertools import count

import numpy as np
from sklearn.gaussian_process.kernels import Kernel

from .._compiled.jit import Floats
from .._covariance.binding import with_leaves
from .._covariance.expression import leaves, parse
from .._model.parameters import Parameters
from .._solvers.interface import Solver
from ..kernels._basis import Varying
from .optimiser.scoring import promised_gain
from .optimiser.space import Space
from .stages import Fitter, Stage

_SIZES = (3, 8, 15, 24, 35)
_PATIENCE = 2  # a pattern may be finer than the next size shows
_ROWS_PER_FUNCTION = 30
# A size is fitted if so many times its score test's gain would pay for it. Where nothing
# varies, that leaves two passes of seven.
_OPTIMISM = 4.0


def is_unsized(kernel: Kernel, n_columns: int) -> bool:
    """Tell whether a kernel leaves the size of any basis to the data."""
    return any(
        _is_left_to_data(leaf.kernel) for leaf in leaves(parse(kernel, n_columns))
    )


def with_bases_sized(
    fitter: Fitter, solver: Solver, stage: Stage, may_screen: bool = False
) -> tuple[Fitter, Stage]:
    """Grow each in turn while the Bayesian information criterion improves.

    All sizes are compared on one structure, since a new one would change the value too.
    If it `may_screen`, a score test can spare a size its fit, and may miss a marginal gain.
    """
    dataset = fitter.dataset
    owners = [leaf.kernel for leaf in leaves(stage.parameters.root)]
    price = np.log(dataset.residuals.size) / 2

    def score(stage: Stage) -> float:
        return stage.evaluation.value - price * len(stage.parameters)

    for index, owner in enumerate(owners):
        if not (_is_left_to_data(owner) and fitter.optimizer):
            continue
        constant = _resized(stage.parameters, index, 0, dataset.coordinates)
        best = latest = replace(stage, parameters=constant)
        n_fruitless = 0
        for size in _SIZES:
            if n_fruitless == _PATIENCE or size * _ROWS_PER_FUNCTION > len(dataset):
                break
            larger = _resized(latest.parameters, index, size, dataset.coordinates)
            latest = replace(latest, parameters=larger, n_iter=0)
            n_fruitless += 1
            wanted = score(best) - score(latest)
            if may_screen and _OPTIMISM * _promise(solver, latest) < wanted:
                continue
            latest = replace(fitter, parameters=larger).polish(solver, latest)
            if score(latest) > score(best):
                best, n_fruitless = latest, 0
        fitter, stage = replace(fitter, parameters=best.parameters), best
    return fitter, stage


def _is_left_to_data(kernel: Kernel) -> bool:
    return isinstance(kernel, Varying) and kernel.n_basis == "auto"


def _promise(solver: Solver, stage: Stage) -> float:
    """Take a score test: what one pass says that the stage's parameters could gain."""
    parameters = stage.parameters
    evaluation = solver.evaluate_roughly(parameters, stage.evaluation)
    return promised_gain(evaluation, parameters.theta, Space.of(parameters))


def _resized(
    parameters: Parameters, index: int, size: int, coordinates: Floats
) -> Parameters:
    turns = count()

    def change(leaf: Kernel, columns: list[int]) -> Kernel:
        is_chosen = next(turns) == index
        return leaf._resized(size, coordinates[:, columns]) if is_chosen else leaf

    columns = list(range(coordinates.shape[1]))
    return parameters.with_kernel(with_leaves(parameters.kernel, columns, change))

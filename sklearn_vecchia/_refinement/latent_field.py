"""Give a Laplace solver better or more neighbours, until its prior is close enough."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from sklearn.gaussian_process.kernels import Kernel

from .._solvers.laplace.solver import LaplaceSolver
from .._solvers.rowwise import Pattern
from .._structure.pools import Mix
from .._structure.sites import Sites
from .survey import Survey, mix_for

_WORK = 2**31  # sites times the cube of the neighbours
_MOST_NEIGHBORS = 127
_WORTHWHILE = 0.7  # of the loss, if the target is out of reach


def sharpened(solver: LaplaceSolver, kernel: Kernel, tolerance: float) -> LaplaceSolver:
    """Return the same solver, if it is good enough or nothing affordable is much better."""
    assert solver.start is not None
    sites, count = solver.sites(kernel), solver.pattern.neighbors.shape[1]
    if count + 1 >= len(sites):
        return solver
    target, survey = tolerance**2 / 2, Survey.thorough(sites, count)
    noise = solver.working_noise(solver.start, solver.shapes)[solver.order]
    # An early value is seen through the later rows around it too, so with less noise.
    seen_through = (survey.positions + 1) / len(sites) / np.mean(1 / noise)

    def loss(count: int, mix: Mix | None) -> float:
        chosen = sites.earlier(survey.positions, count, mix)
        return survey.loss(*survey.variances(chosen), seen_through)

    least, best = loss(count, None), None
    for option in _options(sites, count) if least > target else []:
        if (own := loss(*option)) <= max(target, _WORTHWHILE * least):
            least, best = own, option
        if least <= target:
            break
    if best is None:
        return solver
    return replace(
        solver, pattern=Pattern(solver.order, sites.all_earlier(*best, solver.backend))
    )


def _options(sites: Sites, count: int) -> Iterator[tuple[int, Mix]]:
    yield count, (mix := mix_for(sites))
    while (count := 2 * count + 1) <= _MOST_NEIGHBORS and len(
        sites
    ) * count**3 <= _WORK:
        yield count, mix

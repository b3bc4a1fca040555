"""When to stop maximising, and what an optimiser returns."""

from dataclasses import dataclass
from enum import Enum, auto

from ..._compiled.jit import Floats
from ..._solvers.interface import Evaluation

# A gain g moves no estimate by more than sqrt(2 g) standard errors: here, a third.
IMMATERIAL_GAIN = 0.05
# With 30 neighbours and 500 to 8,000 rows, error / (n p^2) was about 1e-8 on terrain and
# 2e-5 on a field of five inputs. At 2.4 times this value, problem 2021 of
# benchmarks/optima.py stops on a ridge. At 0.4 times, a Laplace fit of six inputs took
# one more pass.
_ERROR_RATE = 7e-7
_CHEAP_ROWS = 1000  # up to which the exact likelihood is affordable, and so is `tol`
_LARGEST_ERROR = 0.25  # half of what an estimate's sampling error costs per parameter
# Many parameters mean many inputs, among which neighbours screen poorly. On tables with 11
# to 29 of them, better neighbours moved the optimum by 2.5 to 35 units.
_ERROR_PER_SQUARED_PARAMETER = 0.01
_MOST_LOOSENING = 10_000  # the default `tol` allows those errors in full


class Outcome(Enum):
    """Why an optimiser stopped."""

    CONVERGED = auto()
    INTERRUPTED = auto()  # to refresh the structure
    OUT_OF_ITERATIONS = auto()
    STALLED = auto()
    STOPPED = auto()  # by a callback


@dataclass(frozen=True)
class Result:
    """The best point found."""

    theta: Floats
    evaluation: Evaluation
    n_iter: int
    outcome: Outcome


def stopping_threshold(
    tol: float,
    n_rows: int,
    n_theta: int,
    is_exact: bool,
    thinning: float | None = None,
    is_rough: bool = False,
) -> float:
    """Return the least gain in log-likelihood that is worth another pass.

    An approximate likelihood peaks beside the exact one. Its error is what the exact
    log-likelihood loses there, and gains below that bring the estimate no nearer:

        error = min(c p^2 (n - 1000), clip(p^2 / 100, 1/4, p / 2) min(1, 10,000 tol))

    for n rows and p parameters. An exact likelihood has no error, and keeps `tol`. One that
    `is_rough` was chosen only to meet a tolerance, and has p / 4 in place of 1 / 4: on
    300,000 rows, halving the neighbours moved the optimum by tens of units.

    `thinning` is None except on a pilot, where each row stands for that many. A pilot
    only ranks optima, and its sample's optimum is itself off by about p (thinning - 1) / 2
    units. A tenth of that and an immaterial gain are added, however tight `tol` is.
    """
    error = _ERROR_RATE * n_theta**2 * max(n_rows - _CHEAP_ROWS, 0)
    largest = _LARGEST_ERROR * (n_theta if is_rough else 1)
    largest = max(largest, _ERROR_PER_SQUARED_PARAMETER * n_theta**2)
    largest = min(largest, n_theta / 2) * min(_MOST_LOOSENING * tol, 1.0)
    error = 0.0 if is_exact else min(error, largest)
    if thinning is not None:
        error += IMMATERIAL_GAIN * (1 + n_theta * (thinning - 1))
    return max(tol, error)

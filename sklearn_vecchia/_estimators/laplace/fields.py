"""Fit the fields of more than two classes, each of which a binary classifier holds."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from ..._backends import THREADS, collect
from ..._fitting.optimiser import Outcome
from ..._fitting.stages import Stage
from ..._fitting.watching import Watcher
from ..data.outcomes import OutcomeData
from ..fit import fit_with_kernel
from .base import BaseLaplace
from .sharing import shared_stages

_MOST_ROWS_SIDE_BY_SIDE = 100_000


@dataclass(frozen=True)
class Fields:
    """The lists are by field. Fitting changes the `parts` in place."""

    parts: Sequence[BaseLaplace]
    data: list[OutcomeData]  # all rows so far
    is_pairwise: bool
    watcher: Watcher

    def fit(self) -> None:
        """Estimate the kernels, together where the classes may share one."""
        shared = shared_stages(self.parts[0], self.data, self.is_pairwise, self.watcher)

        def fit_one(index: int) -> None:
            part, data, stage = self.parts[index], self.data[index], shared[index]
            if stage is None:
                part._fit_data(data, self.watcher.unheard())
            else:
                _fit_at(stage, part, data)

        self._run(fit_one)

    def update(self) -> None:
        """Fit again with the same kernels."""
        self._run(lambda index: self.parts[index]._refit(self.data[index]))

    def _run(self, fit_one: Callable[[int], None]) -> None:
        def run_one(index: int) -> None:
            with self.watcher.task("field"):
                fit_one(index)

        indices = range(len(self.parts))
        with self.watcher.task("fields", len(self.parts)):
            if self._may_run_side_by_side:
                collect(THREADS, run_one, indices)
            else:
                for index in indices:
                    run_one(index)

    @property
    def _may_run_side_by_side(self) -> bool:
        """Much of one fit is serial, so several share the threads better."""
        part = self.parts[0]
        is_followed = part.verbose or self.watcher.context is not None
        is_small = max(len(data.y) for data in self.data) <= _MOST_ROWS_SIDE_BY_SIDE
        return is_small and part.backend == "threads" and not is_followed


def _fit_at(shared: Stage, part: BaseLaplace, data: OutcomeData) -> None:
    """Fit a field at the shared estimate, and report that estimate's iterations."""
    model, (stage,) = fit_with_kernel(part, data, shared.kernel)
    stages = [replace(stage, n_iter=shared.n_iter, outcome=shared.outcome)]
    model.converged = shared.outcome is Outcome.CONVERGED
    part._report(model, stages)
    part._publish(model, stages)

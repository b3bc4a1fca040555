"""Fit several fields, each of which an estimator holds: of classes, or of a hurdle."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from sklearn.gaussian_process.kernels import Kernel

from ..._backends import THREADS, collect
from ..._fitting.optimiser import Outcome
from ..._fitting.watching import Watcher
from ..._input.caller import warnings_about
from ..._structure.shared import SharedStructure
from ..data.outcomes import OutcomeData
from ..fit import fit_with_kernel
from .base import BaseLaplace
from .sharing import SharedKernel, shared_kernels, structure_for, structure_leaders

_MOST_ROWS_SIDE_BY_SIDE = 100_000


@dataclass(frozen=True)
class Fields:
    """The lists are by field. Fitting changes the `parts` in place."""

    parts: Sequence[BaseLaplace]
    data: list[OutcomeData]  # all rows so far
    subjects: list[str]  # what warnings call them
    are_alike: bool  # whether they have one family and the same rows, and so may share
    watcher: Watcher

    def fit(self) -> None:
        """Estimate the kernels, together where the classes may share one."""
        kernels: list[SharedKernel | None] = [None for _ in self.parts]
        if self.are_alike:
            kernels = shared_kernels(self.parts[0], self.data, self.watcher)

        def fit_one(index: int, structure: SharedStructure | None) -> None:
            part, data, shared = self.parts[index], self.data[index], kernels[index]
            if shared is None:
                part._fit_data(data, self.watcher.unheard())
            else:
                _fit_at(shared, part, data, structure)

        self._run(fit_one, [shared.kernel if shared else None for shared in kernels])

    def update(self) -> None:
        """Fit again with the same kernels."""

        def update_one(index: int, structure: SharedStructure | None) -> None:
            self.parts[index]._refit(self.data[index], structure)

        self._run(update_one, [part._model.kernel for part in self.parts])

    def _run(
        self,
        fit_one: Callable[[int, SharedStructure | None], None],
        kernels: list[Kernel | None],  # those that are known beforehand
    ) -> None:
        """Fit the fields that choose a structure, and then those that take theirs."""
        leaders: dict[int, int] = {}
        if self.are_alike:
            leaders = structure_leaders(self.parts[0], self.data, kernels)

        def structure_of(index: int) -> SharedStructure | None:
            if index not in leaders:
                return None
            leader = self.parts[leaders[index]]._model
            if leader.kernel != kernels[index]:  # new rows had it estimated again
                return None
            return structure_for(self.data[index], leader)

        def run_one(index: int) -> None:
            with self.watcher.task("field"), warnings_about(self.subjects[index]):
                fit_one(index, structure_of(index))

        choosing = [index for index in range(len(self.parts)) if index not in leaders]
        with self.watcher.task("fields", len(self.parts)):
            for indices in (choosing, sorted(leaders)):
                # As one of a batch, a lone field would get only one thread.
                if len(indices) > 1 and self._may_run_side_by_side:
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


def _fit_at(
    shared: SharedKernel,
    part: BaseLaplace,
    data: OutcomeData,
    structure: SharedStructure | None,
) -> None:
    """Fit a field at the shared estimate, and report that estimate's iterations."""
    model, (stage,) = fit_with_kernel(part, data, shared.kernel, structure)
    part._report(model, [stage])  # the shared estimate has given its own warning
    model.converged = shared.outcome is Outcome.CONVERGED
    stages = [replace(stage, n_iter=shared.n_iter, outcome=shared.outcome)]
    part._publish(model, stages)

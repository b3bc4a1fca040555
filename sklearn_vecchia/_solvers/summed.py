"""The likelihood of independent fields that share one kernel: the sum of theirs."""

from dataclasses import dataclass

import numpy as np
from sklearn.gaussian_process.kernels import Kernel

from .._backends import THREADS, collect
from .._model.parameters import Parameters
from .interface import Evaluation, Solver


@dataclass(frozen=True)
class SummedSolver:
    """As much of `Solver` as a maximisation uses."""

    parts: list[Solver]
    is_exact: bool = False

    def each(self, parameters: Parameters, gradient: bool) -> list[Evaluation]:
        """Evaluate the fields side by side, since much of a pass is serial."""
        return collect(
            THREADS, lambda part: part.evaluate(parameters, gradient), self.parts
        )

    def evaluate(self, parameters: Parameters, gradient: bool = False) -> Evaluation:
        evaluations = self.each(parameters, gradient)
        if not all(evaluation.is_finite for evaluation in evaluations):
            return Evaluation.failure(len(parameters))
        return Evaluation(
            sum(each.value for each in evaluations),
            np.sum([each.gradient for each in evaluations], axis=0),
            np.sum([each.information for each in evaluations], axis=0),
            jitter=0.0,
            is_rough=True,
        )

    def evaluate_roughly(
        self, parameters: Parameters, near: Evaluation | None
    ) -> Evaluation:
        return self.evaluate(parameters, True)

    def suits(self, kernel: Kernel) -> bool:
        return self.parts[0].suits(kernel)

"""All that fitting, refinement and the estimators know of a way to solve the model."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol, Self

import numpy as np
from sklearn.gaussian_process.kernels import Kernel

from .._backends import Backend
from .._compiled.algebra.blocks import FAILED
from .._compiled.jit import Floats
from .._covariance.workspace import report_jitter
from .._model.dataset import Dataset
from .._model.parameters import Parameters
from .._structure.approximation import Approximation
from .._structure.sites import Sites
from .posterior import MeanEstimate, Posterior

FEW_COLUMNS = 3  # among which nearest neighbours screen well


class Mode(NamedTuple):
    """The centre of the latent values' normal approximation, for other responses."""

    latent: Floats  # by row, with the mean and the offset
    effects: Floats
    nugget: float  # that the field needed
    # (2, n_rows) Each pseudo-observation's g and 1 / w. Laplace's follow from `latent`.
    matched: Floats | None = None


@dataclass(frozen=True)
class Evaluation:
    """The result of one pass over the data. A failed one has a value of -inf."""

    value: float
    gradient: Floats
    information: Floats
    jitter: float
    mean: MeanEstimate = field(default_factory=MeanEstimate.absent)
    is_rough: bool = False  # whether the information is only good enough to optimise by
    mode: Mode | None = None
    complaint: str | None = None  # why it failed, unless the kernel was not valid

    @classmethod
    def failure(cls, n_theta: int, complaint: str | None = None) -> Self:
        zeros = np.zeros(n_theta), np.zeros((n_theta, n_theta))
        return cls(-np.inf, *zeros, FAILED, complaint=complaint)

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.value) and np.isfinite(self.gradient).all())

    def check(self, kernel: Kernel) -> None:
        """Raise an error that names the cause of any failure."""
        if self.complaint is not None:
            raise np.linalg.LinAlgError(f"With the kernel {kernel}, {self.complaint}")
        report_jitter(self.jitter, kernel, warn=False)


class Solver(Protocol):
    """A dataset under one approximation, as a function of the parameters."""

    @property
    def dataset(self) -> Dataset: ...

    @property
    def approximation(self) -> Approximation: ...

    @property
    def backend(self) -> Backend: ...

    @property
    def guide(self) -> "Solver | None":
        """Any paper's solver on the same sites, from which this one takes an information."""

    @property
    def is_exact(self) -> bool:
        """Whether the likelihood is the model's own, with nothing approximated."""

    def evaluate(self, parameters: Parameters, gradient: bool = False) -> Evaluation:
        """Compute log p(y | theta), at the best mean.

        If asked, add its gradient and the Fisher information, or zeros in place of that.
        """

    def evaluate_roughly(
        self, parameters: Parameters, near: Evaluation | None
    ) -> Evaluation:
        """Do as `evaluate` with a gradient, by any short cut that an optimiser can bear.

        `near` is the result at nearby parameters.
        """

    def as_gaussian(self, parameters: Parameters, evaluation: Evaluation) -> Dataset:
        """Return a row per site, with the noise that leaves the field as uncertain."""

    def posterior(
        self, parameters: Parameters, evaluation: Evaluation, sites: Sites | None = None
    ) -> Posterior:
        """Condition on the data. Pass the sites of `as_gaussian` in order, if at hand."""

    def suits(self, kernel: Kernel) -> bool:
        """Tell whether the kernel would lead to much the same structure."""

    def on(self, backend: Backend) -> Self:
        """Return the same solver, with its work run elsewhere."""


class Pilot(NamedTuple):
    """A stand-in for a dataset's solvers."""

    build: Callable[[Kernel], Solver]
    thinning: float  # how many rows each of its own stands for
    sharper: "Pilot | None" = None  # on which to go on from the best start

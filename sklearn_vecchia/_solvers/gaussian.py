"""The Gaussian log-likelihood around either core, with any effects.

    -2 log L = n log(2 pi) + log det Cov + r' Cov^-1 r

for each target, where r is what generalised least squares leaves. A pass:

1. factors the core, and eliminates the effects (`System`);
2. whitens the design and the targets, and profiles the mean out of their products;
3. runs backwards from the criterion to the factor's entries, and on to theta (`Adjoint`).
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from sklearn.gaussian_process.kernels import Kernel

from .._algebra.narrow import stacked
from .._algebra.precision import NotConvergedError
from .._compiled.jit import Floats
from .._covariance.lowering import added_noise, lower
from .._model.dataset import Dataset, taken
from .._model.parameters import Parameters
from .._structure.sites import Sites
from .interface import Evaluation
from .parts.conditioned import Conditioned
from .parts.cores import Core, Whitened, is_well_conditioned
from .parts.effects import Adjoint, System, block_information
from .parts.prior import Prior
from .parts.solver import CombinedSolver
from .posterior import Posterior
from .profile import contrasts, profile_whitened

# With more of the noise inside it, a latent field has lost its advantage.
_LARGEST_RAISED_SHARE = 0.05


class _Pass(NamedTuple):
    theta: Floats
    evaluation: Evaluation
    conditioned: Conditioned
    kept_share: float


def separate_noise(dataset: Dataset, kernel: Kernel, kept_share: float) -> Floats:
    """Return N: the variance, by row, that is taken out of the factor and added exactly."""
    level, _ = added_noise(kernel, dataset.n_columns)
    return (1 - kept_share) * dataset.total_noise(level)


@dataclass(eq=False)
class GaussianSolver(CombinedSolver):
    """Gaussian rows under any approximation that needs its factor whole."""

    # The last pass, which the posterior usually needs again.
    _latest: _Pass | None = field(default=None, kw_only=True)

    def evaluate(self, parameters: Parameters, gradient: bool = False) -> Evaluation:
        return self._evaluated(parameters, gradient, is_rough=False)

    def evaluate_roughly(
        self, parameters: Parameters, near: Evaluation | None
    ) -> Evaluation:
        return self._evaluated(parameters, True, is_rough=True)

    def as_gaussian(self, parameters: Parameters, evaluation: Evaluation) -> Dataset:
        return self.dataset

    def posterior(
        self, parameters: Parameters, evaluation: Evaluation, sites: Sites | None = None
    ) -> Posterior:
        kernel = parameters.kernel
        self.evaluate(parameters).check(kernel)
        assert self._latest is not None
        self._latest = self._latest._replace(
            conditioned=self._latest.conditioned.probed()
        )
        conditioned, share = self._latest[2:]
        sites = sites or self.layout.sites(kernel)
        separate = separate_noise(self.dataset, kernel, share)[self.approximation.order]
        sites = sites.with_noise(sites.data.noise - separate)
        return conditioned.posterior(sites, evaluation.mean, evaluation.mean)

    def _evaluated(
        self, parameters: Parameters, gradient: bool, is_rough: bool
    ) -> Evaluation:
        theta = parameters.theta
        if self._latest and not gradient and np.array_equal(self._latest.theta, theta):
            return self._latest.evaluation
        self._latest = None
        # An optimiser may try kernels that overflow; they count as failures.
        with np.errstate(all="ignore"):
            try:
                latest = self._pass(parameters, gradient, is_rough)
            except (NotConvergedError, np.linalg.LinAlgError):
                return Evaluation.failure(len(theta))
        if not latest.evaluation.is_finite:
            return Evaluation.failure(len(theta))
        self._latest = latest
        return latest.evaluation

    def _pass(self, parameters: Parameters, gradient: bool, is_rough: bool) -> _Pass:
        dataset = self.dataset
        prior = Prior.at(self.layout, parameters.kernel, self.backend)
        split, share = prior.split, self.approximation.kept_share
        while True:
            try:
                core = self._core(prior, share)
                if is_well_conditioned(core) or share > _LARGEST_RAISED_SHARE:
                    system = System.of(core)
                    # This has the most temporaries, so it goes while least is held.
                    count = dataset.n_targets
                    adjoint = (
                        Adjoint.of_log_determinant(system, count) if gradient else None
                    )
                    smoothed, whitened = system.whiten(self._columns)
                    break
            except (NotConvergedError, np.linalg.LinAlgError):
                if share > _LARGEST_RAISED_SHARE:
                    raise
            share *= 10

        lowered = lower(split.rest, dataset.n_columns, gradient=gradient, adjoint=True)
        evaluation = profile_whitened(
            dataset,
            lowered,
            system.log_determinant(),
            whitened.blocks,
            core.prior.factor[1],
        )
        by_theta = np.zeros(len(split.is_rest))
        information = np.zeros((len(by_theta), len(by_theta)))
        if adjoint and evaluation.is_finite:
            by_theta = self._gradient(
                adjoint, whitened, evaluation, parameters.kernel, share
            )
            by_theta[split.is_rest] += evaluation.gradient
            if self.guide is not None:
                of_rest = self.guide.information(split.rest, is_rough)
                information = block_information(system, of_rest, dataset.n_targets)
        evaluation = replace(
            evaluation, gradient=by_theta, information=information, is_rough=True
        )
        conditioned = Conditioned.of(system, smoothed, whitened)
        return _Pass(parameters.theta, evaluation, conditioned, share)

    def _columns(self) -> Floats:
        """Arrange the design and the targets by place."""
        dataset, rows = self.dataset, self.layout.rows
        return stacked(
            *(each.take(rows, axis=0) for each in (dataset.design, dataset.residuals))
        )

    def _core(self, prior: Prior, share: float) -> Core:
        """Leave a share of the noise inside the factor, and give the core the rest."""
        level, _ = added_noise(prior.split.rest, self.dataset.n_columns)
        inside = prior.with_more_noise((share - 1) * (prior.data.noise + level))
        outside = separate_noise(self.dataset, prior.split.rest, share)
        return self.core.of(inside, outside[self.layout.rows])

    def _gradient(
        self,
        adjoint: Adjoint,
        whitened: Whitened,
        evaluation: Evaluation,
        kernel: Kernel,
        share: float,
    ) -> Floats:
        dataset, core = self.dataset, adjoint.system.core
        columns = Whitened(*(contrasts(dataset, evaluation.mean, c) for c in whitened))
        adjoint.add_products(columns, columns)
        by_theta, by_noise = adjoint.pull_back()
        if share < 1:
            # The blocks took all white noise to be inside them, but most of it is in N.
            level, level_by_theta = added_noise(kernel, dataset.n_columns)
            weights_by_level = -1 / (
                core.noise * (taken(dataset.noise, self.layout.rows) + level)
            )
            by_level = (
                np.sum(adjoint.by_weights * weights_by_level) - (1 - share) * by_noise
            )
            by_theta += level_by_theta * by_level
        return -by_theta

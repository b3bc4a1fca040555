"""Inducing points, with Vecchia's approximation on what they leave.

With loadings F and a factor G of the residual, the covariance is FF' + (G'G)^-1
(full-scale Vecchia; Gyger, Furrer and Sigrist 2025). F acts as terms of the mean whose
coefficients have a standard normal prior.
"""

from dataclasses import dataclass, replace

import numpy as np
from sklearn.gaussian_process.kernels import Kernel

from .._algebra.dense import Cholesky, inner, product, widened
from .._algebra.sparse import Rows
from .._compiled.algebra.blocks import FAILED, Observations
from .._compiled.jit import Floats, Integers
from .._covariance.geometry import embed
from .._covariance.inducing import Inducing, Terms
from .._covariance.lowering import LoweredKernel, lower
from .._structure.sites import Sites
from .interface import Evaluation
from .posterior import InducedPart, MeanEstimate, Posterior, local_posterior
from .profile import contrasts, profile_whitened
from .rowwise import RowwiseSolver


@dataclass(eq=False)
class InducingSolver(RowwiseSolver[InducedPart]):
    """Conditions each response on earlier ones, and on all inducing values."""

    inducing_rows: Integers
    terms: Terms

    def posterior(self, sites: Sites, mean: MeanEstimate) -> Posterior:
        part = self._state(sites.covariance.kernel)
        posterior = local_posterior(self.dataset, self.order, sites, mean)
        return posterior.with_induced(
            part._replace(means=mean.removed_from(part.means))
        )

    def _pass(
        self, kernel: Kernel, lowered: LoweredKernel, data: Observations
    ) -> tuple[Evaluation, InducedPart | None]:
        dataset, failure = self.dataset, (Evaluation.failure(kernel.n_dims), None)
        inducing = Inducing.at(
            lower(kernel, dataset.n_columns, latent=True, terms=self.terms),
            embed(dataset.coordinates[self.inducing_rows], lowered.features),
        )
        if inducing.jitter == FAILED:
            return failure
        data = data._replace(induced=inducing.loadings(data.points))
        factor, jitter = self.pattern.factor(
            lower(kernel, dataset.n_columns), data, self.backend
        )
        if jitter == FAILED:
            return failure

        whitened, values = (
            factor.times(data.induced),
            factor.times(widened(data.values)),
        )
        gram = inner(whitened, whitened, is_symmetric=True)
        precision = Cholesky.of(gram + np.eye(len(gram)))
        means = precision.back_solve(
            precision.whiten(widened(inner(values, whitened)))
        ).T
        values -= product(whitened, means)
        log_determinant = (
            np.log(precision.pivots()).sum()
            - 2 * np.log(factor.entries[factor.last]).sum()
        )
        evaluation = profile_whitened(
            dataset, lowered, log_determinant, [values, means], jitter
        )
        part = InducedPart(inducing, means, precision)
        if lowered.jacobian.size and np.isfinite(evaluation.value):
            changes = self._changes(
                kernel, lowered, data, factor, part, whitened, values, evaluation.mean
            )
            evaluation = replace(evaluation, gradient=evaluation.gradient - changes)
        return evaluation, part

    def _changes(
        self,
        kernel: Kernel,
        lowered: LoweredKernel,
        data: Observations,
        factor: Rows,
        part: InducedPart,
        whitened: Floats,
        errors: Floats,
        mean: MeanEstimate,
    ) -> Floats:
        """Differentiate minus the log-likelihood by theta."""
        assert part.precision is not None
        n_targets = self.dataset.residuals.shape[1]
        errors, means, values = (
            contrasts(self.dataset, mean, columns)
            for columns in (errors, part.means, data.values)
        )
        by_whitened = part.precision.back_solve(
            part.precision.whiten(widened(whitened))
        )
        by_whitened *= n_targets
        by_whitened -= product(errors, means.T)

        by_factor = factor._replace(entries=np.zeros(len(factor.entries)))
        by_factor.entries[factor.last] = -n_targets / factor.entries[factor.last]
        by_factor.add_outer(by_whitened, data.induced)
        by_factor.add_outer(errors, values)
        direct, _ = self.pattern.pull_back(lowered, data, by_factor, self.backend)

        # Each block had the loadings' products subtracted, so it passes some back to them.
        np.negative(by_factor.entries, out=by_factor.entries)
        by_loadings = factor.transposed_times(
            by_factor.times(data.induced, plus=by_whitened)
        )
        del by_whitened
        by_factor.transposed_times(whitened, plus=by_loadings)
        adjoint = lower(
            kernel,
            self.dataset.n_columns,
            gradient=True,
            latent=True,
            adjoint=True,
            terms=self.terms,
        )
        return direct + part.inducing.gradient(
            adjoint, data.points, data.induced, by_loadings
        )

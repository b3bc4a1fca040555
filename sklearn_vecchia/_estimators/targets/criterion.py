"""The log-likelihood of stacked targets, and its information, by the users' theta."""

from dataclasses import replace

import numpy as np
from sklearn.gaussian_process.kernels import Kernel

from ..._backends import Backend
from ..._compiled.jit import Floats
from ..._covariance.expression import with_theta
from ..._model.parameters import Parameters
from ..._solvers.factory import FirstSolvers, dense_solver
from ..._solvers.interface import Evaluation
from ..model import Model
from .correlated import CorrelatedData
from .fit import restacked
from .sample import large_sample

_STEP = 1e-4  # in theta. Iterative solvers round too much for a smaller one.


def evaluated(
    model: Model, kernel: Kernel, gradient: bool, backend: Backend
) -> Evaluation:
    """Stack the rows under a kernel in the users' form, and keep the fitted approximation.

    The noise between targets changes the whitened values themselves, so its part of the
    gradient comes from differences.
    """
    data = restacked(model.data, kernel)
    parameters = Parameters.of(data.kernel, data.dataset)
    moved = replace(model, data=data, parameters=parameters, latest_solver=None)
    evaluation = moved.solver_at(data.kernel, backend).evaluate(parameters, gradient)
    evaluation = replace(evaluation, value=evaluation.value + data.log_jacobian)
    if not gradient or not (n_noise := _n_noise(data)):
        return evaluation

    def value_at(theta: Floats) -> float:
        return evaluated(model, with_theta(kernel, theta), False, backend).value

    theta, by_noise = kernel.theta, np.zeros(n_noise)
    if evaluation.is_finite:
        steps = _STEP * np.eye(len(theta))[-n_noise:]
        changes = [value_at(theta + step) - value_at(theta - step) for step in steps]
        by_noise = np.divide(changes, 2 * _STEP)
    of_fields = evaluation.gradient[: len(theta) - n_noise]
    return replace(evaluation, gradient=np.r_[of_fields, by_noise])


def information(model: Model, backend: Backend) -> Floats:
    """Compute I + (1 - share) J' W J.

    I is the information of the plain values from which the noise was estimated, and `share`
    their part of all. W is that of all whitened values, and J maps theta to their kernel's.
    """
    data = restacked(model.data, model.user_kernel)
    if not _n_noise(data):
        return model.fisher_information(backend)
    assert isinstance(data, CorrelatedData)
    dataset, kernel = large_sample(data).plain_dataset(), data.parts.of_plain()
    build = dense_solver if model.approximation.is_exact else FirstSolvers()
    solver = build(dataset, kernel, model.n_neighbors)
    total = solver.evaluate(Parameters.of(kernel, dataset), True).information
    if others := 1 - len(dataset) / len(model.data.dataset):
        of_whitened, n_fields = (
            model.fisher_information(backend),
            len(total) - _n_noise(data),
        )
        # The factor on the noise moves as the mean of its log-variances.
        n_targets, jacobian = len(data.spreads), np.eye(len(of_whitened), len(total))
        jacobian[n_fields:] = 0.0
        jacobian[n_fields:, -n_targets:] = 1 / n_targets
        total = total + others * jacobian.T @ of_whitened @ jacobian
    return total


def _n_noise(data: object) -> int:
    """Count the entries that end theta, and describe the noise between targets."""
    if isinstance(data, CorrelatedData) and data.parts.noise is not None:
        return int(data.parts.noise.n_dims)
    return 0

"""Bring the Gaussian predictions of a transformed target back to the units of y.

The transformed target is z = u + noise, where u is the latent field. With noise, results
describe y = f(z), where f is the inverse transform. Without, they describe E[y | u], and
not f(u), which is the median given u. So y's mean is the same either way, and an average
over a region is the limit of the average of many observations in it.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.special import ndtri
from sklearn.exceptions import NotFittedError

from ..._backends.cluster import Cluster
from ..._backends.settings import quietly
from ..._compiled.jit import Floats
from ..._covariance.process import Covariance
from ..._input.caller import warn_caller
from ..._model.predictive import transformed
from ..._model.transforms import LOG, Transform, Transforms
from ..._prediction.averages import Regions
from ..data import powers
from ..data.training import TrainingData
from ..model import Model
from ..predictor import Predictor, Roles
from ..targets.correlated import CorrelatedData
from ..targets.data import StackedData
from ..targets.predictor import StackedPredictor

_SKEWED = 10.0  # times the median: a mean that only the far tail explains
_ABSURD = 1e100  # which `fit` would refuse
# As for other responses. The first three count draws, and the rest numbers.
_LEAST_BATCH, _FEWEST_DRAWS, _MOST_DRAWS = 8, 2048, 8192
_DRAWN_AT_ONCE, _DRAWN_IN_ALL = 2**23, 2**26


def moments_of_y(
    transforms: Transforms | None,
    mean: Floats,
    std: Floats,
    hidden: Floats | float = 0.0,
) -> tuple[Floats, Floats]:
    """Map a mean and a std of z, of shape (n,) or (n, n_targets), to those of y.

    NaN passes through. `hidden` is the variance of any noise that `std` leaves out.
    """
    if transforms is None:
        return mean, std
    given = [
        _as_columns(each) for each in (mean, std**2, hidden + np.zeros(mean.shape))
    ]
    means, stds = np.empty((2, *given[0].shape))
    for k, transform in enumerate(transforms.by_target):
        means[:, k], stds[:, k] = transformed.moments(
            transform, *(a[:, k] for a in given)
        )
    _warn_of_far_tails(transforms, given[0], means)
    _warn_of_ceiling(stds)
    return means.reshape(mean.shape), stds.reshape(mean.shape)


def quantiles_of_y(
    transforms: Transforms | None, mean: Floats, std: Floats, levels: Floats
) -> Floats:
    """Compute f(mean + std Phi^-1(level)). A list of levels adds a last axis."""
    values = mean[..., None] + std[..., None] * ndtri(levels.ravel())
    if transforms is not None:
        _map_draws(transforms, values, np.zeros(mean.shape))
    return values.reshape(*mean.shape, *levels.shape)


def prior_transforms(transform_y: str | None, n_targets: int) -> Transforms | None:
    """Return those of a regressor that is not fitted."""
    if transform_y == "power":
        raise NotFittedError(
            'With transform_y="power" there is no prior for y until the power has been '
            "estimated. Call 'fit' first."
        )
    return None if transform_y is None else Transforms.of([Transform(LOG)] * n_targets)


def with_new_powers(estimator: Any, data: TrainingData) -> TrainingData:
    """Estimate any powers again, for a `partial_fit` that will do so with the kernel."""
    old = data.transforms
    if old is None or old.by_target[0].kind == LOG:
        return data
    center, scale = data.target_mean, data.target_scale
    y = old.inverse(_as_columns(data.y) * scale + center)
    alpha, known = data.noise, None
    shared = np.ravel(estimator.alpha)
    if len(shared) == len(scale) == 1 and (data.noise > shared).any():
        alpha = np.minimum(shared, data.noise.min())  # the rest is from noise_variance
        slopes = np.exp(old.by_target[0].log_slope(y[:, 0]))
        known = (data.noise - alpha) * (scale[0] / slopes) ** 2
    setting = powers.Setting(
        data.X, data.roles, data.kernel, alpha, known, data.weights
    )
    new = Transforms.of([powers.estimated(estimator, each, setting) for each in y.T])
    new, z, known = powers.transformed(new, y, known, ["y"] * len(scale))
    return replace(
        data,
        y=((z - center) / scale).reshape(data.y.shape),
        noise=alpha if known is None else alpha + known / scale[0] ** 2,
        transforms=new,
    )


class HiddenNoise(NamedTuple):
    """The variance of the white noise that a predictor leaves out of z."""

    covariance: Covariance | None  # None unless its noise is a factor of the variances
    roles: Roles
    factors: Floats  # (n_targets,)

    @classmethod
    def of(cls, gaussian: Predictor, model: Model | None) -> Self:
        """Ask the model, unless it is a prior: stacked targets have other rows and units."""
        if model is None:
            covariance, roles = gaussian.posterior.covariance, gaussian.roles
            factors = gaussian.target_scale**2
        else:
            data = model.data
            covariance, roles, factors = (
                model.covariance,
                data.roles,
                data.target_scale**2,
            )
            if isinstance(data, CorrelatedData):
                # Its predictor adds the noise between targets itself, if it was asked to.
                assert isinstance(gaussian, StackedPredictor)
                noise = data.noise_between(model.kernel).diagonal()
                return cls(None, roles, factors * noise * (gaussian.noise is None))
            if isinstance(data, StackedData):
                covariance = Covariance.of(model.user_kernel, data.n_seen)
        if gaussian.include_noise:
            return cls(None, roles, np.zeros(len(factors)))
        return cls(covariance, roles, factors)

    def __call__(self, X: Floats) -> Floats:
        """Compute it by row and target."""
        if self.covariance is None:
            return np.tile(self.factors, (len(X), 1))
        return np.outer(self.covariance.noise(self.roles.coordinates(X)), self.factors)


@dataclass(frozen=True)
class TransformedPredictor:
    """The methods of a `Predictor`, with results in the units of y."""

    gaussian: Predictor
    transforms: Transforms
    hidden: HiddenNoise

    def pointwise(self, X: Floats, return_std: bool) -> Any:
        return self._moments(X, self.gaussian.pointwise(X, True), return_std)

    def joint(self, X: Floats, return_std: bool) -> Any:
        return self._moments(X, self.gaussian.joint(X, True), return_std)

    def lazy_pointwise(
        self, X: Any, read: Callable[[Any], Floats], return_std: bool
    ) -> Any:
        import dask.array

        cluster, n_targets = self.gaussian.backend, len(self.transforms.by_target)
        assert isinstance(cluster, Cluster)
        mean, std = self.gaussian.lazy_pointwise(X, read, True)
        parts = [each.reshape(-1, n_targets) for each in (mean, std)]
        if self.hidden.factors.any():
            parts += [cluster.map_rows(_of_rows, X, [read, self.hidden], n_targets)]
        both = dask.array.map_blocks(
            partial(_mean_beside_std, self.transforms),
            *parts,
            chunks=(mean.chunks[0], 2 * n_targets),
            meta=np.empty((0, 0)),
        )
        first = 0 if n_targets == 1 else slice(n_targets)
        mean, std = both[:, :n_targets][:, first], both[:, n_targets:][:, first]
        return (mean, std) if return_std else mean

    def mean_and_covariance(self, X: Floats) -> tuple[Floats, Floats]:
        mean, covariance = self.gaussian.mean_and_covariance(X)
        centers, hidden = _as_columns(mean), self.hidden(X)
        means, covariances = np.empty(centers.shape), np.atleast_3d(covariance)
        for k, transform in enumerate(self.transforms.by_target):
            means[:, k] = transformed.map_covariance(
                transform, centers[:, k], covariances[..., k], hidden[:, k]
            )
        _warn_of_far_tails(self.transforms, centers, means)
        _warn_of_ceiling(np.sqrt(covariances.diagonal()))
        return means.reshape(mean.shape), covariance

    def sample(self, X: Floats, n_samples: int, seed: int) -> Floats:
        draws = self.gaussian.sample(X, n_samples, seed)
        _map_draws(self.transforms, draws, self.hidden(X))
        return draws

    def averages(
        self, X: Floats, regions: Regions, is_joint: bool
    ) -> tuple[Floats, Floats]:
        """Return each region's mean, and a standard deviation from seeded joint draws.

        Draws of a skewed y often miss its tail. The cells' own variances are known, so the
        share of those that the draws show corrects the variance of their average.
        """
        means, stds = (self.joint if is_joint else self.pointwise)(X, True)
        draw, hidden = self.gaussian.sampler(X), self.hidden(X)
        size = int(np.clip(_DRAWN_AT_ONCE // means.size, _LEAST_BATCH, _FEWEST_DRAWS))
        n_draws = int(np.clip(_DRAWN_IN_ALL // means.size, _FEWEST_DRAWS, _MOST_DRAWS))
        n_rounds, mean = -(-n_draws // size), regions.average(means)
        squares, of_cells = np.zeros((2, *mean.shape))
        with quietly():
            for seed in range(n_rounds):
                errors = draw(size, seed)
                _map_draws(self.transforms, errors, hidden)
                errors -= means[..., None]
                squares += np.square(regions.average(errors)).mean(axis=-1)
                of_cells += regions.average(np.square(errors).mean(axis=-1))
        shares = squares / np.maximum(of_cells, np.finfo(float).tiny)
        return mean, np.sqrt(shares * regions.average(stds**2))

    def _moments(self, X: Floats, of_z: tuple[Floats, Floats], return_std: bool) -> Any:
        mean, std = of_z
        hidden = self.hidden(X).reshape(mean.shape)
        mean, std = moments_of_y(self.transforms, mean, std, hidden)
        return (mean, std) if return_std else mean


def _as_columns(values: Floats) -> Floats:
    return values[:, None] if values.ndim == 1 else values


def _of_rows(rows: Any, read: Callable[[Any], Floats], hidden: HiddenNoise) -> Floats:
    return hidden(read(rows)) if len(rows) else np.empty((0, len(hidden.factors)))


def _mean_beside_std(transforms: Transforms, *moments: Floats) -> Floats:
    return np.hstack(moments_of_y(transforms, *moments))


def _map_draws(transforms: Transforms, draws: Floats, hidden: Floats) -> None:
    """Overwrite an array whose axes are rows, targets if there are several, and draws."""
    by_target = draws[:, None] if draws.ndim == 2 else draws
    for k, transform in enumerate(transforms.by_target):
        transformed.map_draws(transform, by_target[:, k], _as_columns(hidden)[:, k])
    _warn_of_ceiling(draws)


def _warn_of_far_tails(transforms: Transforms, centers: Floats, means: Floats) -> None:
    """Say if a mean beyond all the data owes its size to the uncertainty of z."""
    low, high = transforms.ranges
    is_beyond = ((means > high) | (means < np.minimum(low, 0))) & (low < high)
    if not is_beyond.any():
        return
    medians = transforms.inverse(centers)
    if (is_beyond & (np.abs(means) > _SKEWED * np.abs(medians))).any():
        warn_caller(
            "Some predicted means come from the far tail of the transformed target: they "
            f"are beyond all training values, and over {_SKEWED:g} times their medians. "
            "This happens far from the data, and under a negative power_. Use "
            "predict_quantiles(X, 0.5) for the median, or mask those places."
        )


def _warn_of_ceiling(values: Floats) -> None:
    if (
        values.size
        and max(np.fmax.reduce(values, None), -np.fmin.reduce(values, None)) > _ABSURD
    ):
        warn_caller(
            f"Some results are beyond {_ABSURD:g} in the units of y, where they are cut "
            "short to stay finite. The queries are too far from the data for the trend, or "
            "the kernel's variance is too large for the transformed target."
        )

"""Predictions of stacked targets, in the shapes of any others."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from ..._backends import Backend
from ..._compiled.jit import Floats
from ..._prediction.averages import Regions
from ..model import Model
from ..predictor import Predictor
from .data import StackedData
from .stacking import Stacking

_NOISE_STREAM = 2**31  # of random numbers, which no target's draws use


def predictor_of(
    model: Model, n_neighbors: int, include_noise: bool, backend: Backend
) -> Predictor:
    """Do as `Predictor.of_model`, for any model of Gaussian targets."""
    make = (
        stacked_predictor if isinstance(model.data, StackedData) else Predictor.of_model
    )
    return make(model, n_neighbors, include_noise, backend)


def stacked_predictor(
    model: Model, n_neighbors: int, include_noise: bool, backend: Backend
) -> "StackedPredictor":
    """Build the predictor of a model whose targets are stacked."""
    data, plain = (
        model.data,
        Predictor.of_model(model, n_neighbors, include_noise, backend),
    )
    assert isinstance(data, StackedData)
    noise = data.noise_between(model.kernel)
    if noise is not None:
        plain = replace(plain, include_noise=False)
        noise = noise / np.outer(data.spreads, data.spreads) if include_noise else None
    plain = replace(plain, target_scale=data.target_scale * data.spreads)
    return StackedPredictor(**vars(plain), stacking=data.stacking, noise=noise)


@dataclass(frozen=True)
class StackedPredictor(Predictor):
    """Asks a predictor of single values, and adds any noise that those do not have."""

    stacking: Stacking = field(kw_only=True)
    noise: Floats | None = field(kw_only=True)  # between the targets, in their spreads

    @property
    def of_values(self) -> Predictor:
        options = {spec.name: getattr(self, spec.name) for spec in fields(Predictor)}
        return replace(
            Predictor(**options),
            roles=self.stacking,
            target_mean=np.zeros(1),
            target_scale=np.ones(1),
        )

    def pointwise(self, X: Floats, return_std: bool) -> Any:
        # A target at a time, so that a scarce one's error is judged on its own.
        moments = [
            self.of_values.pointwise(table, return_std=True)
            for table in self.stacking.tables(X)
        ]
        mean, std = np.transpose(moments, (1, 2, 0)).copy()
        return self._moments(mean, std) if return_std else self._mean(mean)

    def joint(self, X: Floats, return_std: bool) -> Any:
        moments = self.of_values.joint(self.stacking.table(X), return_std)
        if not return_std:
            return self._mean(moments.reshape(len(X), -1))
        return self._moments(*(array.reshape(len(X), -1) for array in moments))

    def mean_and_covariance(self, X: Floats) -> tuple[Floats, Floats]:
        n_targets = self.stacking.n_targets
        self.require_room_for_covariance(len(X))
        mean, covariance = (
            np.empty((len(X), n_targets)),
            np.empty((len(X), len(X), n_targets)),
        )
        for target, table in enumerate(self.stacking.tables(X)):
            mean[:, target], covariance[..., target] = (
                self.of_values.mean_and_covariance(table)
            )
        covariance[np.diag_indices(len(X))] += self._noise_variances
        covariance *= self.target_scale**2
        return self._mean(mean), self._squeezed(covariance)

    def std_of_averages(self, X: Floats, regions: Regions) -> Floats:
        stds = [
            self.of_values.std_of_averages(table, regions)
            for table in self.stacking.tables(X)
        ]
        return self._squeezed(np.column_stack(stds) * self.target_scale)

    def sampler(self, X: Floats) -> Callable[[int, int], Floats]:
        draw_values = self.of_values.sampler(self.stacking.table(X))

        def draw(n_samples: int, seed: int) -> Floats:
            shape = len(X), self.stacking.n_targets, n_samples
            draws = draw_values(n_samples, seed).reshape(shape)
            if self.noise is not None and self.noise.any():
                generator = np.random.Generator(np.random.SFC64([seed, _NOISE_STREAM]))
                for column in np.linalg.cholesky(self.noise).T:
                    normals = generator.standard_normal((len(X), 1, n_samples))
                    draws += column[:, None] * normals
            return self._in_units(draws)

        return draw

    def queries_per_distribution(self) -> int:
        return super().queries_per_distribution() // self.stacking.n_targets

    @property
    def _noise_variances(self) -> Floats | float:
        return 0.0 if self.noise is None else self.noise.diagonal()

    def _moments(self, mean: Floats, std: Floats) -> tuple[Floats, Floats]:
        std = np.sqrt(std**2 + self._noise_variances) * self.target_scale
        return self._mean(mean), self._squeezed(std)

    def _squeezed(self, by_target: Floats) -> Floats:
        return by_target[..., 0] if self.stacking.n_targets == 1 else by_target

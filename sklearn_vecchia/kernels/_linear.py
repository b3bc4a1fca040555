"""Kernels with parameters that may be zero or negative, and so have no logarithm."""

from typing import ClassVar

import numpy as np
from sklearn.gaussian_process.kernels import Hyperparameter, Kernel

from .._compiled.jit import Floats


class PartlyLinear(Kernel):
    """`theta` holds the parameters in `_linear_units` as they are, times that unit."""

    _linear_units: ClassVar[dict[str, float]]

    @property
    def hyperparameters(self) -> list[Hyperparameter]:
        """The specifications of the hyperparameters that are present."""
        return [spec for spec in super().hyperparameters if spec.n_elements]

    @property
    def theta(self) -> Floats:
        """The free hyperparameters, as logarithms where they must be positive."""
        parts = [
            self._linear_theta(spec.name)
            if spec.name in self._linear_units
            else np.log(getattr(self, spec.name))
            for spec in self._free()
        ]
        return np.hstack([np.empty(0), *parts])

    @theta.setter
    def theta(self, theta: Floats) -> None:
        sizes = [spec.n_elements for spec in self._free()]
        if len(theta) != sum(sizes):
            raise ValueError(f"theta must have {sum(sizes)} entries, got {len(theta)}.")
        for spec, part in zip(
            self._free(), np.split(theta, np.cumsum(sizes)), strict=False
        ):
            unit = self._linear_units.get(spec.name)
            value = np.exp(part) if unit is None else part * (1 / unit)
            setattr(self, spec.name, value if len(value) > 1 else value[0])

    @property
    def bounds(self) -> Floats:
        """The limits of `theta`, of shape (n_dims, 2)."""
        parts = [
            spec.bounds * self._linear_units[spec.name]
            if spec.name in self._linear_units
            else np.log(spec.bounds)
            for spec in self._free()
        ]
        return np.vstack(parts) if parts else np.array([])

    def _free(self) -> list[Hyperparameter]:
        return [spec for spec in self.hyperparameters if not spec.fixed]

    def _linear_theta(self, name: str) -> Floats:
        return np.ravel(getattr(self, name)) * self._linear_units[name]

    def _stacked(
        self, shape: tuple[int, ...], changes: dict[str, list[Floats]]
    ) -> Floats:
        """Arrange the derivatives by the free hyperparameters."""
        planes = [plane for spec in self._free() for plane in changes[spec.name]]
        return np.dstack([np.empty((*shape, 0)), *planes])

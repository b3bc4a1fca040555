"""Smooth functions of position: cosines over a box, which stay flat outside it."""

import heapq
from functools import lru_cache
from numbers import Integral
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.gaussian_process.kernels import Hyperparameter

from .._compiled.jit import Floats, Integers
from ._linear import PartlyLinear


class Basis(NamedTuple):
    """Products of a cosine along each side of a box."""

    lowest: Floats
    widths: Floats
    half_waves: Integers  # (n_basis, n_sides)

    def __call__(self, places: Floats) -> Floats:
        shares = np.clip((places - self.lowest) / self.widths, 0, 1)
        return np.cos(np.pi * shares[:, None] * self.half_waves).prod(axis=2)


@lru_cache(maxsize=64)
def _slowest(n_sides: int, count: int) -> Integers:
    """List the waves of lowest frequency, but for the constant. Longer lists extend it."""
    first = (0,) * n_sides
    queue, seen = [(0, first)], {first}
    waves: list[tuple[int, ...]] = []
    while len(waves) <= count:
        waves.append(wave := heapq.heappop(queue)[1])
        for side in range(n_sides):
            faster = (*wave[:side], wave[side] + 1, *wave[side + 1 :])
            if faster not in seen:
                seen.add(faster)
                heapq.heappush(queue, (sum(k * k for k in faster), faster))
    return np.array(waves[1:], np.int64).reshape(count, n_sides)


class Varying(PartlyLinear):
    """A kernel whose parameters vary as sums over a basis, once it has a `domain`."""

    n_basis: int | str
    domain: ArrayLike | None
    coefficients: ArrayLike | None
    coefficients_bounds: Any
    _n_fields: int  # parameters that vary

    @property
    def hyperparameter_coefficients(self) -> Hyperparameter:
        """The specification of `coefficients`."""
        return Hyperparameter(
            "coefficients",
            "numeric",
            self.coefficients_bounds,
            self._n_fields * self._size,
        )

    @property
    def _size(self) -> int:
        if isinstance(self.n_basis, Integral) and int(self.n_basis) >= 0:
            return 0 if self.domain is None else int(self.n_basis)
        if not isinstance(self.n_basis, str) or self.n_basis != "auto":
            raise ValueError(
                f"n_basis must be 'auto' or a count, got {self.n_basis!r}."
            )
        return 0

    def _places(self, X: Floats) -> Floats:
        """Return the coordinates that the basis is a function of."""
        return X

    def _basis(self, n_sides: int) -> Basis:
        box = np.asarray(self.domain if self._size else [[0, 1]] * n_sides, dtype=float)
        if box.shape != (n_sides, 2) or not (
            np.isfinite(box).all() and (box[:, 0] <= box[:, 1]).all()
        ):
            raise ValueError(
                f"domain must hold a least and a greatest value for each of {n_sides} "
                f"coordinate(s), got {self.domain!r}."
            )
        widths = box[:, 1] - box[:, 0]
        half_waves = np.zeros((self._size, n_sides), np.int64)
        if widths.any():
            half_waves[:, widths > 0] = _slowest(
                int(np.count_nonzero(widths)), self._size
            )
        return Basis(box[:, 0], np.where(widths > 0, widths, 1.0), half_waves)

    def _weights(self) -> Floats:
        """Return a row of coefficients for each parameter that varies."""
        shape = (self._n_fields, self._size)
        if self.coefficients is None:
            return np.zeros(shape)
        weights = np.asarray(self.coefficients, dtype=float)
        if weights.size != shape[0] * shape[1] or not np.isfinite(weights).all():
            raise ValueError(
                f"coefficients must be {shape[0] * shape[1]} finite number(s) for this "
                f"n_basis and domain, got {self.coefficients!r}."
            )
        return weights.reshape(shape)

    def _linear_theta(self, name: str) -> Floats:
        return self._weights().ravel()

    def _functions(self, X: Floats) -> Floats:
        places = self._places(X)
        return self._basis(places.shape[1])(places)

    def _roughness(self, X: Floats) -> Floats:
        """Return each coefficient's squared number of half waves."""
        half_waves = self._basis(self._places(X).shape[1]).half_waves
        return np.tile(np.square(half_waves).sum(axis=1), self._n_fields)

    def _resized(self, size: int, X: Floats) -> Self:
        """Copy with a basis of this size, over these rows if there is no domain yet."""
        parameters = self.get_params() | {"n_basis": size}
        if self.domain is None:
            places = self._places(X)
            parameters["domain"] = np.column_stack(
                [places.min(axis=0), places.max(axis=0)]
            )
            if self.coefficients is not None:
                return type(self)(**parameters)
        weights = self._weights()
        weights = np.pad(weights, [(0, 0), (0, size - weights.shape[1])]).ravel()
        return type(self)(**parameters | {"coefficients": weights if size else None})

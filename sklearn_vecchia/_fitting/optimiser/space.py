"""The set of thetas, and coordinates in which the likelihood is nearly quadratic."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from sklearn.gaussian_process import kernels as sk

from ..._compiled.jit import Flags, Floats
from ..._covariance.expression import leaves
from ..._model.parameters import Parameters

# How much further than a logarithm a linear coordinate may go. At 1, the optimum suite's
# small problems take 10% more iterations after the pilot.
_LINEAR_REACH = 4.0
# The information at which a power is halved. At 0, they take 6% more.
_WEAK_INFORMATION = 2.0
_ROUNDING = 1e-9  # of a theta that has been through its exponential
# These keep the transformation finite.
_LARGEST_EXPONENT, _LEAST_FACTOR, _LEAST_POWER = 100.0, 1e-15, 1e-100


@dataclass(frozen=True)
class Space:
    """Box-Cox coordinates: a step s changes theta by log(1 + power s) / power.

    At power 0 that is s. The covariance is linear in a variance (power 1), and in the
    inverse square of a long scale (power -2). In those coordinates, a term or an input
    can vanish, or come back, in one step. Arrays are by entry of theta.
    """

    bounds: Floats
    powers: Floats
    is_noise: Flags

    @classmethod
    def of(cls, parameters: Parameters) -> Self:
        bounds = parameters.bounds
        powers, is_noise = np.zeros(len(bounds)), np.zeros(len(bounds), bool)
        for leaf in leaves(parameters.root):
            is_noise[leaf.slots.get("noise_level", [])] = leaf.is_a(sk.WhiteKernel)
            if leaf.is_a(sk.ConstantKernel, sk.WhiteKernel):
                powers[[slot for slots in leaf.slots.values() for slot in slots]] = 1.0
            elif leaf.geometry() is not None:
                powers[leaf.slots.get("length_scale", [])] = -2.0
                powers[leaf.slots.get("time_scale", [])] = -2.0
        return cls(bounds, powers, is_noise)

    def given(self, information: Floats) -> Self:
        """Use logarithms where a parameter matters, since ridges are straight in them."""
        weakness = 1 / (1 + np.maximum(information.diagonal(), 0) / _WEAK_INFORMATION)
        weakness[self.is_noise] = 1.0
        return type(self)(self.bounds, self.powers * weakness, self.is_noise)

    def step_to(self, changes: Floats) -> Floats:
        """Return the step that changes theta by so much."""
        powers = self._nonzero_powers
        return np.expm1(np.minimum(powers * changes, _LARGEST_EXPONENT)) / powers

    def gradient_at(self, changes: Floats, gradient: Floats) -> Floats:
        """Convert dl/dtheta at a changed theta to dl/ds."""
        return gradient * np.exp(np.minimum(-self.powers * changes, _LARGEST_EXPONENT))

    def limits(self, theta: Floats, radius: Floats | float) -> tuple[Floats, Floats]:
        """Return the box of steps that stay within the radius and the bounds."""
        reach = radius * self._reach
        gaps = self.bounds.T - theta
        gaps[np.abs(gaps) < _ROUNDING] = 0.0
        lower, upper = np.maximum(gaps[0], -reach), np.minimum(gaps[1], reach)
        return self.step_to(lower), self.step_to(upper)

    def move(self, theta: Floats, step: Floats) -> Floats:
        powers = self._nonzero_powers
        changes = np.log1p(np.maximum(powers * step, _LEAST_FACTOR - 1)) / powers
        moved = self.clip(theta + changes)
        # Rounding must not leave a parameter just inside its bound.
        for bound in self.bounds.T:
            moved = np.where(np.abs(moved - bound) < _ROUNDING, bound, moved)
        return moved

    def clip(self, theta: Floats) -> Floats:
        return theta.clip(self.bounds[:, 0], self.bounds[:, 1])

    def lengths(self, changes: Floats) -> Floats:
        """Measure changes of theta as radii."""
        return np.abs(changes / self._reach)

    @cached_property
    def _nonzero_powers(self) -> Floats:
        return np.where(self.powers == 0, _LEAST_POWER, self.powers)

    @cached_property
    def _reach(self) -> Floats:
        return 1 + (_LINEAR_REACH - 1) * np.minimum(np.abs(self.powers), 1.0)

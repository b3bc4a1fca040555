"""What a response distribution must say of itself.

A family's *shapes* are its positive parameters, which are estimated with the kernel's.
Formulas must be analytic in them and in the latent value: their further derivatives are
taken by a complex step, which is exact to rounding.
"""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ..._compiled.jit import Flags, Floats
from .links import LOG, Link, bounded_exp, softplus

# Of the information. It raises an average row's weight by 0.5%, and one of zero to a sixth.
_SOFTNESS = 0.25
# B_2 to B_10. After this many steps of the recurrence, their series is good to 1e-11.
_BERNOULLI_NUMBERS, _N_STEPS = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66), 6


class Outcomes(NamedTuple):
    """A number of each kind per row."""

    y: Floats
    weights: Floats


class Shape(NamedTuple):
    """Where an estimate starts, and its limits."""

    start: float
    lowest: float
    highest: float


class Score(NamedTuple):
    """d log p / df at f + shift, in a form that `_compiled.quadrature` states."""

    rise: Floats
    fall: Floats
    rate: float
    shift: float = 0.0


class Family(ABC):
    """A distribution of `y`, given a latent value."""

    name: ClassVar[str]
    link: ClassVar[Link] = LOG
    support: ClassVar[str] = "non-negative"
    advice: ClassVar[str] = ""  # for responses outside the support
    is_discrete: ClassVar[bool] = False
    is_log_concave: ClassVar[bool] = True

    def allows(self, y: Floats) -> Flags:
        return y >= 0

    def check(self, y: Floats, is_used: Flags | bool = True) -> None:
        """Refuse responses that are outside the support."""
        if (is_wrong := ~self.allows(y) & is_used).any():
            raise ValueError(
                f"With likelihood={self.name!r}, y must be {self.support}, but row "
                f"{is_wrong.argmax()} holds {y[is_wrong][0]:g}. {self.advice}".strip()
            )

    def shapes(self, latent_variance: float) -> list[Shape]:
        return []

    def starts(self, usual: Floats, y: Floats) -> Floats:
        """Adapt the shapes' usual starts to the responses."""
        return usual

    def parameters(self, shapes: Floats) -> dict[str, float]:
        """Name the shapes, in the forms that users know."""
        return {}

    def guess(self, rows: Outcomes, offsets: Floats) -> Floats:
        """Guess each latent value, less its offset, from the row and the overall rate."""
        exposures = np.exp(offsets)
        rate = np.sum(rows.weights * rows.y) / np.sum(rows.weights * exposures)
        return np.log((rows.y / exposures + rate) / 2)

    def latent_variance(self, residuals: Floats) -> float:
        """Give the scale of the field. A link's own is about one."""
        return 1.0

    @abstractmethod
    def log_kernel(self, rows: Outcomes, latent: Any, shapes: Any) -> Any:
        """Compute the part of the log-density that depends on the latent value."""

    @abstractmethod
    def log_constant(self, rows: Outcomes, shapes: Any) -> Any:
        """Compute the rest."""

    @abstractmethod
    def gradient(self, rows: Outcomes, latent: Any, shapes: Any) -> Any:
        """Differentiate by the latent value."""

    @abstractmethod
    def curvature(self, rows: Outcomes, latent: Any, shapes: Any) -> Any:
        """Give the weight in Laplace's approximation, which must not be negative.

        For a log-concave family, it is minus the second derivative.
        """

    def score(self, rows: Outcomes, shapes: Floats) -> Score:
        """Restate `gradient` for the compiled quadrature, if the family is log-concave."""
        raise NotImplementedError

    def step_curvature(self, rows: Outcomes, latent: Floats, shapes: Floats) -> Floats:
        """Give the weight in a step towards the mode."""
        return self.curvature(rows, latent, shapes)

    def location(self, latent: Any, shapes: Any) -> Any:
        """Give the link of E[y | f], which is f itself unless the family is truncated."""
        return latent

    def mean(self, latent: Any, shapes: Any) -> Any:
        """Compute E[y | f]."""
        return self.link.inverse(self.location(latent, shapes))

    def moments(
        self, mean: Floats, variance: Floats, shapes: Floats
    ) -> tuple[Floats, Floats]:
        """Compute the mean and the variance of E[y | f], for a normal latent value."""
        return self.link.moments(mean, variance)

    @abstractmethod
    def noise(self, mean: Floats, variance: Floats, shapes: Floats) -> Floats:
        """Average the variance of `y` over a normal latent value."""

    def weighted_noise(
        self, mean: Floats, variance: Floats, shapes: Floats, weights: Floats | float
    ) -> Floats:
        """Do as `noise`, for rows with these weights."""
        return self.noise(mean, variance, shapes) / weights

    @abstractmethod
    def cdf(self, y: Floats, means: Floats, shapes: Floats) -> Floats:
        """Compute the probability of at most `y`."""

    @abstractmethod
    def draw(
        self, means: Floats, shapes: Floats, generator: np.random.Generator
    ) -> Floats:
        """Draw a response around each mean."""


def mean_of_power(mean: Floats, variance: Floats, power: float) -> Floats:
    """Average a power of the response's mean, under the log link."""
    return bounded_exp((power * mean + power**2 * variance / 2) / 2) ** 2


def positive_curvature(observed: Any, information: Any) -> Any:
    """Raise minus the second derivative smoothly above zero, to s softplus(observed / s).

    s is a share of Fisher's information. Since no weight is lowered, Newton's steps with
    these converge, and so does the adjoint of the mode.
    """
    softness = _SOFTNESS * information + 1e-12  # which rounding cannot take below zero
    return softness * softplus(observed / softness)


def trigamma(x: Any) -> Any:
    """Do as SciPy's polygamma(1, x), for complex numbers with real parts from 1 up."""
    stepped = sum(1 / (x + step) ** 2 for step in range(_N_STEPS))
    inverse = 1 / (x + _N_STEPS)
    series = np.polyval(_BERNOULLI_NUMBERS[::-1], inverse**2)
    return stepped + inverse + inverse**2 / 2 + inverse**3 * series

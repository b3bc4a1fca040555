"""Responses with many exact zeros, as two models with separate latent fields.

    p(0) = 1 - pi,        p(y) = pi g(y) for y > 0.

The *presence* field sets the log-odds of pi, and the *size* field the mean of g. The
likelihood is a product of one factor for each, so they are fitted apart.
"""

from typing import NamedTuple

from ..._compiled.jit import Flags, Floats
from .base import Family, Outcomes


class Hurdle(NamedTuple):
    """The family of the positive responses. Their presence is binomial."""

    name: str
    size: Family
    support: str
    without_zeros: str  # what to fit instead

    def check(self, y: Floats, is_used: Flags | bool = True) -> None:
        """Refuse responses that are outside the support."""
        if (is_wrong := (y != 0) & ~self.size.allows(y) & is_used).any():
            raise ValueError(
                f"With likelihood={self.name!r}, y must be {self.support}, but row "
                f"{is_wrong.argmax()} holds {y[is_wrong][0]:g}."
            )

    def split(self, y: Floats, weights: Floats) -> tuple[Outcomes, Outcomes]:
        """Return the rows of the presence and of the size, in which zeros have no weight."""
        return Outcomes((y > 0).astype(float), weights), Outcomes(y, weights * (y > 0))

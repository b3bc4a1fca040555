"""The distribution of a new response of weight 1, whose latent value f is normal.

Its cdf is F(y) = ∫ F(y | f) N(f; mean, variance) df, and likewise its density. Arrays are
by row, and then by node. Nodes are values of z = (f - mean) / std.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import special

from ..._compiled.jit import Flags, Floats, Integers
from ..._input.caller import warn_caller
from ..families.base import Family, Outcomes
from ..families.links import IDENTITY, LOG, LOGIT
from .base import Distribution, crps_by_cells, gauss_legendre
from .roots import rising_roots

# Gauss-Hermite rules, by the largest ratio of the field's std to the noise's width for
# which they are as accurate as the cells: about 1e-6, against a grid of 4,001 nodes.
_HERMITE_RULES = {
    ratio: special.roots_hermitenorm(n_nodes)
    for ratio, n_nodes in [(0.1, 4), (0.25, 7), (0.5, 14), (1.0, 36)]
}
# The edges of cells for a wider field, in its stds and in the noise's widths.
_FIELD_EDGES = np.linspace(-6, 6, 37)
_NOISE_EDGES = np.sinh(np.linspace(-5, 5, 36))
_DENSITY_EDGES = np.sinh(np.linspace(-12, 12, 97))  # far enough for Cauchy's tails
# The edges of the CRPS's cells, in scales of the response. Against 300 cells, a row's score
# was within 0.6% for latent stds up to 0.5, and within 2% at 3.
_LOG_EDGES = 4 * np.sinh(np.linspace(-1.3, 1.35, 45))
_LINEAR_EDGES = np.sinh(np.linspace(-12, 12, 49))  # far enough for Cauchy's tails
_N_HALVINGS = 50  # take a bracket of 60 to rounding
_LARGEST_LOG = 700.0  # whose exponential is still finite


@dataclass(frozen=True)
class Mixture(Distribution):
    """A family with its shapes, and each row's latent mean and variance."""

    family: Family
    shapes: Floats
    mean: Floats
    variance: Floats

    def __len__(self) -> int:
        return len(self.mean)

    def __getitem__(self, rows: Flags | Integers | slice) -> Self:
        return replace(self, mean=self.mean[rows], variance=self.variance[rows])

    @property
    def std(self) -> Floats:
        """The latent std, raised until a step of it survives rounding."""
        return np.sqrt(np.maximum(self.variance, 1e-24 * self.mean**2 + 1e-200))

    def moments(self) -> tuple[Floats, Floats]:
        """Return the mean and the variance of E[y | f]."""
        return self.family.moments(self.mean, self.variance, self.shapes)

    def noise(self, weights: Floats | float = 1.0) -> Floats:
        """Return what a response of this weight adds to that variance."""
        return self.family.weighted_noise(
            self.mean, self.variance, self.shapes, weights
        )

    def check(self, y: Floats) -> None:
        family = self.family
        family.check(y)
        if family.is_discrete and family.link is LOG and (y % 1).any():
            warn_caller(
                "y holds fractions, but each row is judged as a single count. To judge "
                "rates, fit the counts, and name the column of their effort as exposure."
            )

    def cdf(self, y: Floats) -> Floats:
        chances, is_left = np.empty(len(y)), np.ones(len(y), bool)
        with np.errstate(over="ignore", under="ignore", divide="ignore"):
            centers, widths = self._noise_step(y)
            for ratio, (nodes, weights) in _HERMITE_RULES.items():
                rows = is_left & (widths * ratio >= 1)
                chances[rows] = self[rows]._average_cdf(y[rows], nodes, weights)
                is_left &= ~rows
            steps = centers[is_left, None] + widths[is_left, None] * _NOISE_EDGES
            nodes, weights = gauss_legendre(
                _FIELD_EDGES, np.clip(steps, *_FIELD_EDGES[[0, -1]])
            )
            weights *= np.exp(-(nodes**2) / 2)
            chances[is_left] = self[is_left]._average_cdf(y[is_left], nodes, weights)
        return chances

    def cdf_below(self, y: Floats) -> Floats:
        if self.family.link is IDENTITY:
            return self.cdf(y)
        below = np.maximum(np.ceil(y) - 1, 0) if self.family.is_discrete else y
        return np.where(y > 0, self.cdf(below), 0.0)

    def log_density(self, y: Floats) -> Floats:
        rows = Outcomes(y, np.ones(len(y)))
        with np.errstate(over="ignore", under="ignore", divide="ignore"):
            # For a surprising y, the integrand lies far from both of its factors' peaks.
            modes, mode_widths = self._mode(rows)
            centers, widths = self._noise_step(y)
            nodes, weights = gauss_legendre(
                _FIELD_EDGES,
                modes[:, None] + _FIELD_EDGES,
                modes[:, None] + mode_widths[:, None] * _DENSITY_EDGES,
                np.clip(centers[:, None] + widths[:, None] * _DENSITY_EDGES, -1e9, 1e9),
            )
            columns = Outcomes(y[:, None], rows.weights[:, None])
            kernels = self.family.log_kernel(columns, self._latent(nodes), self.shapes)
            terms = kernels - nodes**2 / 2 + np.log(weights / np.sqrt(2 * np.pi))
            integrals = special.logsumexp(terms, axis=1)
        return integrals + self.family.log_constant(rows, self.shapes)

    def quantile(self, level: float | Floats) -> Floats:
        """Take one level for all rows, or a level for each."""
        levels = np.broadcast_to(level, len(self))
        if self.family.link is IDENTITY:
            return self._inverse_cdf(levels)
        quantiles = np.zeros(len(self))
        is_positive = self.cdf(quantiles) < levels
        quantiles[is_positive] = self[is_positive]._inverse_cdf(levels[is_positive])
        return np.where(quantiles < 1e-300, 0.0, quantiles)

    def crps(self, y: Floats) -> Floats:
        return crps_by_cells(self, self.cell_edges(), y)

    def cell_edges(self) -> Floats:
        """Cut the range of each row's responses into cells, within which F is smooth."""
        location, scale = self._location_and_scale()
        if self.family.link is IDENTITY:
            return location[:, None] + scale[:, None] * _LINEAR_EDGES
        edges = self.family.link.inverse(
            location[:, None] + scale[:, None] * _LOG_EDGES
        )
        edges[:, 0] = 0
        if self.family.link is LOGIT:
            edges[:, -1] = 1
        # A cell of counts holds whole steps of F.
        return np.ceil(edges) if self.family.is_discrete else edges

    def _location_and_scale(self) -> tuple[Floats, Floats]:
        """Say roughly where the responses lie, on the scale of the link.

        Under the log link, these are the parameters of a lognormal with their moments.
        """
        family, link = self.family, self.family.link
        if link is IDENTITY:
            return self.mean, np.sqrt(self.variance + self.shapes[0])
        # Within these limits, the link's slope can be squared.
        latent = np.clip(self.mean, -100, 100 if link is LOG else 30)
        noise = family.noise(latent, np.zeros(len(self)), self.shapes)
        mean = family.mean(latent, self.shapes)
        slope = mean if link is LOG else mean * (1 - mean)  # of the mean, by its link
        of_noise = np.log1p(noise / slope**2)
        location = family.location(self.mean, self.shapes)
        if link is LOG:
            location = location - of_noise / 2
        return location, np.sqrt(self.variance + of_noise + 1e-24)

    def _inverse_cdf(self, levels: Floats) -> Floats:
        """Solve ndtri(F(y)) = ndtri(level), which is nearly linear on the link's scale."""
        family, normals = self.family, special.ndtri(levels)
        location, scale = self._location_and_scale()

        def response(places: Floats, rows: Integers) -> Floats:
            # Linear within three scales, and then fast enough for any tail.
            latent = location[rows] + scale[rows] * 3 * np.sinh(places / 3)
            if family.link is IDENTITY:
                return latent
            y = family.link.inverse(np.maximum(latent, -_LARGEST_LOG))
            return np.floor(y) if family.is_discrete else y

        def excess(places: Floats, rows: Integers) -> Floats:
            chances = self[rows].cdf(response(places, rows))
            return special.ndtri(np.clip(chances, 1e-308, 1 - 1e-16)) - normals[rows]

        def are_adjacent(first: Floats, second: Floats, rows: Integers) -> Flags:
            if not family.is_discrete:
                return np.zeros(len(rows), bool)
            return np.abs(response(first, rows) - response(second, rows)) <= 1

        places = rising_roots(excess, 3 * np.arcsinh(normals / 3), are_adjacent)
        return response(places, np.arange(len(places)))

    def _latent(self, nodes: Floats) -> Floats:
        latent = self.mean[:, None] + self.std[:, None] * nodes
        if self.family.link is LOG:
            return np.clip(latent, -_LARGEST_LOG, _LARGEST_LOG)
        return latent

    def _noise_step(self, y: Floats) -> tuple[Floats, Floats]:
        """Return the place and the width, in z, of the fall of F(y | f) from 1 to 0."""
        family, link = self.family, self.family.link
        if link is IDENTITY:
            return (y - self.mean) / self.std, np.sqrt(self.shapes[0]) / 2 / self.std
        at = np.floor(y) + 0.5 if family.is_discrete else np.maximum(y, 1e-300)
        if link is LOGIT:
            at = np.minimum(at, 1 - 2.0**-53)
        centers = link.forward(at)
        curvature = family.curvature(
            Outcomes(at, np.ones(len(y))), centers, self.shapes
        )
        # However flat the likelihood, exp(-exp(f)) in it falls within about 1.
        widths = 1 / np.sqrt(np.clip(curvature, 1, 1e300))
        return (centers - self.mean) / self.std, widths / self.std

    def _average_cdf(self, y: Floats, nodes: Floats, weights: Floats) -> Floats:
        means = self.family.link.inverse(self._latent(nodes))
        weights = np.broadcast_to(weights, means.shape)
        is_used, chances = weights > 0, np.zeros(means.shape)
        repeated = np.broadcast_to(y[:, None], means.shape)
        chances[is_used] = self.family.cdf(
            repeated[is_used], means[is_used], self.shapes
        )
        return (weights * chances).sum(axis=1) / weights.sum(axis=1)

    def _mode(self, rows: Outcomes) -> tuple[Floats, Floats]:
        """Return a maximum of p(y | z) N(z; 0, 1), by bisection, and the width there."""
        low, high = np.outer([-30.0, 30.0], np.ones(len(self.mean)))
        for _ in range(_N_HALVINGS):
            middle = (low + high) / 2
            modes = np.sinh(middle)
            latent = self._latent(modes[:, None])[:, 0]
            gradient = self.family.gradient(rows, latent, self.shapes)
            is_rising = self.std * gradient > modes
            low = np.where(is_rising, middle, low)
            high = np.where(is_rising, high, middle)
        curvature = self.family.curvature(rows, latent, self.shapes)
        return modes, 1 / np.sqrt(1 + self.std**2 * curvature)

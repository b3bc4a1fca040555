"""An approximation as plain data: what a fit chooses, stores, extends and reports.

    Cov(z) = U U' + R        U = [random effects | inducing loadings]
    response core:  R = (G'G)^-1
    latent core:    R = (L'L)^-1 + N

See "The model" in doc/mathematics.md.
"""

from dataclasses import dataclass, field
from typing import Self

import numpy as np

from .._compiled.jit import Integers
from .._covariance.inducing import Terms
from .steps import Structure

RESPONSE, LATENT = "response", "latent"  # stored models hold these words
LAPLACE, PROPAGATION = "laplace", "ep"
INFERENCE_NAMES = {
    LAPLACE: "Laplace's approximation",
    PROPAGATION: "expectation propagation",
}


@dataclass(frozen=True, eq=False)
class Approximation:
    """The core, its neighbours, and the effects that are taken exactly."""

    structure: Structure  # of the sites
    core: str = RESPONSE
    inducing_sites: Integers = field(default_factory=lambda: np.empty(0, np.intp))
    inducing_terms: Terms = None  # of the kernel without its random effects
    effect_terms: tuple[int, ...] = ()  # of the kernel's sum, that are random effects
    # Noise that stays inside the factor keeps a latent field well conditioned. Gaussian
    # rows leave a share of their own there, and other responses get a nugget.
    kept_share: float = 1.0
    nugget: float = 0.0
    is_selected: bool = False  # whether neighbours were chosen by what they tell
    is_dense: bool = False
    # Whether a latent field and the levels are taken to be independent, given the data.
    is_factorised: bool = False
    inference: str = LAPLACE  # for responses that are not Gaussian

    @classmethod
    def dense(cls, n_sites: int) -> Self:
        """Put all sites in one block, which approximates nothing."""
        sites = np.arange(n_sites, dtype=np.int32)
        chain = Structure(sites, sites[:, None] - 1, np.zeros_like(sites))
        return cls(chain, is_dense=True)

    @classmethod
    def low_rank(cls, n_sites: int, inducing_sites: Integers) -> Self:
        """Give no site any neighbours, which leaves it all to the inducing points."""
        sites = np.arange(n_sites, dtype=np.int32)
        alone = Structure(sites, np.empty((n_sites, 0), np.int32), sites)
        return cls(alone, inducing_sites=inducing_sites)

    @property
    def is_low_rank(self) -> bool:
        return bool(len(self.inducing_sites)) and not self.structure.width

    @property
    def order(self) -> Integers:
        return self.structure.order

    @property
    def is_plain(self) -> bool:
        """Whether this is the response core with no effects, as in the paper."""
        has_effects = len(self.inducing_sites) or self.effect_terms
        return self.core == RESPONSE and not has_effects

    @property
    def is_exact(self) -> bool:
        """Whether every site is conditioned on all earlier ones."""
        if self.is_dense or self.is_plain:  # whose neighbours may be on a cluster
            return self.is_dense
        sees_all = self.structure.width + 1 >= len(self.order)
        return sees_all and not self.is_factorised

    @property
    def method(self) -> str:
        """A short description for users."""
        if self.is_exact:
            return "exact"
        parts = [self.core]
        if self.is_selected:
            parts.append("selected neighbors")
        if count := len(self.inducing_sites):
            parts.append(f"{count:,} inducing point{'s' * (count > 1)}")
        if self.is_low_rank:
            parts.append("no neighbors")
        if self.effect_terms:
            parts.append("factorised " * self.is_factorised + "random effects")
        return ", ".join(parts)


@dataclass(frozen=True)
class Outline:
    """The sizes of an approximation, which give its cost before it is built."""

    core: str
    n_sites: int
    n_neighbors: int
    n_inducing: int = 0
    n_levels: int = 0
    is_selected: bool = False
    is_dense: bool = False

    @property
    def n_dense_effects(self) -> int:
        """Count the columns of U that are held whole. The latent core keeps none sparse."""
        return self.n_inducing + (self.n_levels if self.core == LATENT else 0)

    @property
    def operations(self) -> float:
        """Estimate the time of a pass with its gradient, in multiply-adds.

        With m neighbours, k inducing points and d dense effects, a site costs

            blocks     100 m^2 + k (m^2 + 450)          to fill, factor and differentiate
            effects    4 d^2                            to eliminate
            latent     140 m^2 + d (4 d + 35 m + 1400)  the incomplete factor, and solves
            selection  60 m^2                           done once, for several passes

        The factors are from timed passes over 30,000 sites in the plane. The incomplete
        factor counts twice, since it gains little from threads.
        """
        if self.is_dense:
            return self.n_sites**3 / 6
        m, k, d = self.n_neighbors, self.n_inducing, self.n_dense_effects
        per_site = 100 * m**2 + k * (m**2 + 450) + 4 * d**2
        if self.core == LATENT:
            per_site += 140 * m**2 + d * (4 * d + 35 * m + 1400)
        if self.is_selected:
            per_site += 60 * m**2
        n_sparse = self.n_levels + k - d
        return self.n_sites * per_site + n_sparse**3

    @property
    def bytes(self) -> float:
        """Estimate the peak memory of a pass, from the arrays that it holds at once."""
        if self.is_dense:
            return 24 * self.n_sites**2
        per_effect = 80 if self.core == LATENT else 48
        per_site = 80 * self.n_neighbors + per_effect * self.n_dense_effects
        n_effects = self.n_levels + self.n_inducing
        return self.n_sites * per_site + 64 * n_effects**2

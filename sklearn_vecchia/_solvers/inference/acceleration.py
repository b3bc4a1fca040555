"""Anderson's acceleration (Walker and Ni 2011) of the pseudo-observations' fixed point.

Where classes are cleanly separated, plain sweeps creep along a few directions, such as the
size of the whole field. Each sweep proposes new natural parameters (w, w z). This takes the
mixture of the last few proposals whose mixed changes are least.
"""

from dataclasses import dataclass, field

import numpy as np

from ..._compiled.jit import Floats

_MEMORY = 6  # sweeps, each of which holds four numbers per row
_RIDGE = 1e-8  # relative, for changes that are all but parallel
_LEAST_SHARE = 0.2  # of a weight, now or as proposed, that a mixture must leave


@dataclass
class Anderson:
    """The last few sweeps. Each array has a row of w, and a row of w z."""

    proposals: list[Floats] = field(default_factory=list)
    changes: list[Floats] = field(default_factory=list)

    def next(
        self,
        means: Floats,
        variances: Floats,
        current: tuple[Floats, Floats],
        matched: tuple[Floats, Floats],
    ) -> tuple[Floats, Floats, float]:
        """Take two pairs (w, g) around `means`. Return the next pair, and their mismatch.

        That is the mean over rows of twice the divergence between their marginals.
        """
        now, wanted = (np.array([w, g + w * means]) for w, g in (current, matched))
        self.changes = [*self.changes[1 - _MEMORY :], wanted - now]
        self.proposals = [
            *self.proposals[1 - _MEMORY :],
            wanted,
        ]
        scaled = np.array(
            [
                np.r_[w * variances / 2**0.5, (wz - w * means) * np.sqrt(variances)]
                for w, wz in self.changes
            ]
        )
        gram = np.einsum("ik,jk->ij", scaled, scaled) / len(means)
        mismatch, size = float(gram[-1, -1]), len(gram)
        if not 0 < mismatch < np.inf:
            return *matched, mismatch
        shares = np.linalg.solve(
            gram + _RIDGE * np.diag(gram.diagonal()), np.ones(size)
        )
        weights, weighted = np.einsum(
            "i,ijk->jk", shares / shares.sum(), self.proposals
        )
        least = _LEAST_SHARE * np.minimum(current[0], matched[0])
        return np.maximum(weights, least), weighted - weights * means, mismatch

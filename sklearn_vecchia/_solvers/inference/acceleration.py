"""Anderson's acceleration (Walker and Ni 2011) of the pseudo-observations' fixed point.

Where classes are cleanly separated, plain sweeps creep along some directions, such as the
size of the whole field, and swing along others. This takes the mixture of the last few
proposals whose mixed changes are least. It mixes log w and z, in which a growing field moves
nearly straight. Counts of sweeps below are for eight hard problems, from three starts each.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..._compiled.jit import Floats
from .responses import over_spans

_MEMORY = 6  # sweeps. With three, one problem did not converge, and ten saved 2%.
_DAMPING = 0.85  # which saved 3% of the sweeps, and 40% on the slowest warm start
_RIDGE = 1e-8  # relative, for changes that are all but parallel
_ROWS_PER_SUM = 2**13  # whose temporaries stay in cache
_MOST_OVERSHOOT = np.log(10)  # of a weight, beyond its present and its matched value


class Pseudo(NamedTuple):
    """Pseudo-observations z, with positive weights w."""

    weights: Floats
    values: Floats


@dataclass
class Anderson:
    """The last few sweeps."""

    proposals: list[Floats] = field(default_factory=list)  # log w, and z
    changes: list[Floats] = field(default_factory=list)  # of w, and of w z

    def next(
        self, current: Pseudo, matched: Pseudo, means: Floats, variances: Floats
    ) -> tuple[Pseudo, float]:
        """Return what to try next, and the mismatch of the two, given the marginals.

        That is the mean over rows of twice the divergence between their marginals.
        """
        proposal, change, mixture = (np.empty((2, len(means))) for _ in range(3))
        self.proposals = [*self.proposals[1 - _MEMORY :], proposal]
        self.changes = [*self.changes[1 - _MEMORY :], change]

        def record(span: slice) -> Floats:
            """Fill in this sweep, and return the inner products of all the changes."""
            now, wanted = (
                np.array([w[span], w[span] * z[span]]) for w, z in (current, matched)
            )
            change[:, span] = wanted - now
            w, wz = now + _DAMPING * change[:, span]
            proposal[:, span] = np.log(w), wz / w
            of_w, of_wz = np.stack([each[:, span] for each in self.changes], axis=1)
            of_variance = of_w * (variances[span] / 2**0.5)
            of_mean = (of_wz - of_w * means[span]) * np.sqrt(variances[span])
            return np.add(
                *(np.einsum("ik,jk->ij", x, x) for x in (of_variance, of_mean))
            )

        gram = np.sum(over_spans(record, len(means), _ROWS_PER_SUM), axis=0) / len(
            means
        )
        mismatch = float(gram[-1, -1])
        if not (np.isfinite(gram).all() and gram.diagonal().all()):
            return matched, mismatch
        gram += _RIDGE * np.diag(gram.diagonal())
        shares = np.linalg.solve(gram, np.ones(len(gram)))

        def mix(span: slice) -> None:
            pairs = zip(shares / shares.sum(), self.proposals, strict=True)
            log_weights, values = np.sum(
                [share * each[:, span] for share, each in pairs], 0
            )
            ends = np.log([current.weights[span], matched.weights[span]])
            limits = (
                ends.min(axis=0) - _MOST_OVERSHOOT,
                ends.max(axis=0) + _MOST_OVERSHOOT,
            )
            mixture[:, span] = np.exp(np.clip(log_weights, *limits)), values

        over_spans(mix, len(means), _ROWS_PER_SUM)
        return Pseudo(*mixture), mismatch

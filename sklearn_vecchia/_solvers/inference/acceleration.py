"""Anderson's acceleration (Walker and Ni 2011) of the pseudo-observations' fixed point.

Where classes are cleanly separated, plain sweeps creep along some directions, such as the
size of the whole field, and swing along others. This takes the mixture of the last few
proposals whose mixed changes are least. It mixes log w and z, in which a growing field moves
nearly straight. Counts of sweeps below are for eight hard problems, from three starts each.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..._backends import spans
from ..._compiled.jit import Floats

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
        now, change = (np.array([w, w * z]) for w, z in (current, matched))
        change -= now
        proposal = now + _DAMPING * change
        proposal[1] /= proposal[0]
        proposal[0] = np.log(proposal[0])
        del now
        self.proposals = [*self.proposals[1 - _MEMORY :], proposal]
        self.changes = [*self.changes[1 - _MEMORY :], change]
        of_variance, stds = variances / 2**0.5, np.sqrt(variances)
        gram = np.zeros((len(self.changes),) * 2)
        for span in spans(len(means), _ROWS_PER_SUM):
            of_w, of_wz = np.stack([each[:, span] for each in self.changes], axis=1)
            for scaled in (
                of_w * of_variance[span],
                (of_wz - of_w * means[span]) * stds[span],
            ):
                gram += np.einsum("ik,jk->ij", scaled, scaled) / len(means)
        mismatch = float(gram[-1, -1])
        if not (np.isfinite(gram).all() and gram.diagonal().all()):
            return matched, mismatch
        gram += _RIDGE * np.diag(gram.diagonal())
        shares = np.linalg.solve(gram, np.ones(len(gram)))
        mixture = np.zeros_like(proposal)
        for share, earlier in zip(shares / shares.sum(), self.proposals, strict=True):
            mixture += share * earlier
        log_weights, values = mixture
        least = np.log(np.minimum(current.weights, matched.weights))
        most = np.log(np.maximum(current.weights, matched.weights))
        log_weights = np.clip(
            log_weights, least - _MOST_OVERSHOOT, most + _MOST_OVERSHOOT
        )
        return Pseudo(np.exp(log_weights), values), mismatch

"""Grouping: which points share one factorisation, and so each other's neighbours."""

from numbers import Integral
from typing import Any, ClassVar, Self

from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.utils import check_array
from sklearn.utils.validation import validate_data

from ._input.arrays import read_neighbor_indices, unchanged_on_failure
from ._input.limits import MAX_BLOCK_SIZE
from ._sklearn import Interval, StrOptions
from ._spatial.merging import greedy_groups

__all__ = ["GreedyGrouping"]


class GreedyGrouping(BaseEstimator):
    """Merge points whose conditioning sets overlap into blocks.

    A block's *size* counts its points and all their neighbours. Blocks of sizes a and
    b merge if their union's size u has ``u**2 <= a**2 + b**2``. Each point then
    conditions on every earlier member of the union, which cannot make the
    approximation worse and usually makes it faster.

    Each point proposes a merge with its nearest neighbour, then each with its second
    nearest, and so on. Above 8,192 points, this runs within compact tiles of at most
    that size, which do not depend on the number of threads.

    Parameters
    ----------
    max_size : int or "auto", default="auto"
        No merge makes a block larger than this. "auto" is ``4 * (n_neighbors + 1)``
        for ``candidates="all"``, and four times that for "owners", whose blocks
        stay smaller by themselves.
    candidates : {"all", "owners"}, default="all"
        "all" proposes to merge the blocks that hold the point and its neighbour, as in
        the pseudocode of Guinness (2018). "owners" is the rule behind that paper's
        Table 1: every point starts as the owner of its block, and a proposal moves the
        block that the neighbour owns, if any, into whatever the point owns.

    Attributes
    ----------
    labels_ : ndarray of shape (n_samples,)
        The block of each position, numbered from 0 by first appearance.
    n_features_in_ : int
        Number of neighbours per point seen by `fit`.

    Examples
    --------
    >>> from sklearn_vecchia.grouping import GreedyGrouping
    >>> indices = [[-1, -1], [0, -1], [1, 0], [2, 1], [3, 2], [4, 3]]
    >>> GreedyGrouping(max_size=4).fit(indices).labels_.tolist()
    [0, 0, 0, 0, 1, 1]
    """

    _parameter_constraints: ClassVar[dict[str, Any]] = {
        "max_size": [Interval(Integral, 1, None, closed="left"), StrOptions({"auto"})],
        "candidates": [StrOptions({"all", "owners"})],
    }

    def __init__(self, max_size: int | str = "auto", candidates: str = "all") -> None:
        self.max_size = max_size
        self.candidates = candidates

    def fit(self, X: ArrayLike, y: None = None) -> Self:
        """Form the blocks.

        Parameters
        ----------
        X : array-like of int, of shape (n_samples, n_neighbors)
            Earlier positions, nearest first, padded with -1: the `indices_` of
            :class:`~sklearn_vecchia.neighbors.OrderedNeighbors`.
        y : None
            Ignored.

        Returns
        -------
        self : object
            The grouping, with `labels_` set.
        """
        with unchanged_on_failure(self):
            array = check_array(X, input_name="X", estimator=self)
            validate_data(self, X, skip_check_array=True)
            indices = read_neighbor_indices(array, "X")
            self.labels_ = greedy_groups(indices, *self._rule(indices.shape[1]))
        return self

    def _rule(self, n_neighbors: int) -> tuple[int, bool]:
        """Return the size cap, and whether only owners merge."""
        owners_only = self.candidates == "owners"
        automatic = (16 if owners_only else 4) * (n_neighbors + 1)
        max_size = automatic if self.max_size == "auto" else int(self.max_size)
        return min(max_size, MAX_BLOCK_SIZE), owners_only

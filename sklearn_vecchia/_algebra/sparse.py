"""Sparse matrices by rows, and the Gaussian recursions that triangular ones define."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple, Self

import numpy as np

from .._backends import THREADS, collect, spans
from .._backends.copies import joined
from .._compiled.algebra import sparse as compiled
from .._compiled.jit import Floats, Integers
from .._compiled.spatial.graph import schedule
from .._compiled.vectors.operations import aligned_zeros, whole_vectors
from .._compiled.vectors.tiles import TILE_SIZE
from .narrow import stacked
from .parts import Parts

# A node has thousands of ancestors, and nearly all count for less than this.
NEGLIGIBLE_WEIGHT = 1e-6
_ROWS_PER_CALL = 2**16
_ROWS_PER_COPY = 2**12  # to spare an index its memory
_WORK_PER_CHUNK = 2**21


class SparseRows(NamedTuple):
    """A sparse matrix. The dense ones that it meets are padded, as `narrow` says."""

    starts: Integers
    columns: Integers
    entries: Floats

    @classmethod
    def from_padded(cls, columns: Integers, entries: Floats) -> "SparseRows":
        """Keep the entries whose column is not -1."""
        is_kept = columns >= 0
        starts = np.r_[0, np.cumsum(is_kept.sum(axis=1))]
        return cls(starts, columns[is_kept], entries[is_kept])

    @classmethod
    def empty(cls, n_rows: int) -> "SparseRows":
        return cls(np.zeros(n_rows + 1, np.int64), np.empty(0, np.int32), np.empty(0))

    @classmethod
    def stacked(cls, parts: Sequence["SparseRows"]) -> "SparseRows":
        lengths = np.concatenate([np.diff(part.starts) for part in parts])
        return cls(
            np.r_[0, np.cumsum(lengths)],
            joined([part.columns for part in parts]),
            joined([part.entries for part in parts]),
        )

    @property
    def n_rows(self) -> int:
        return len(self.starts) - 1

    @property
    def last(self) -> Integers:
        """The place of each row's last entry, which is a factor's diagonal."""
        return self.starts[1:] - 1

    def run(self, span: slice) -> "SparseRows":
        """View some consecutive rows."""
        starts = self.starts[span.start : span.stop + 1]
        links = slice(starts[0], starts[-1])
        return SparseRows(starts - starts[0], self.columns[links], self.entries[links])

    def take(self, rows: Integers) -> "SparseRows":
        lengths = np.diff(self.starts)[rows]
        starts = np.r_[0, np.cumsum(lengths)]
        taken = SparseRows(starts, np.empty(starts[-1], np.int32), np.empty(starts[-1]))
        for span in spans(len(rows), _ROWS_PER_COPY):
            links = np.arange(starts[span.start], starts[span.stop])
            own = links + np.repeat(
                self.starts[rows[span]] - starts[span], lengths[span]
            )
            taken.columns[links], taken.entries[links] = (
                self.columns[own],
                self.entries[own],
            )
        return taken

    def times(self, dense: Floats, plus: Floats | None = None) -> Floats:
        """Compute ``self @ dense``, added in place to `plus` if that is given."""
        target = aligned_zeros(self.n_rows, dense.shape[1]) if plus is None else plus
        _over(compiled.add_product, (*self, dense, target), self._chunks(dense))
        return target

    def times_vector(self, vector: Floats) -> Floats:
        return self.times(stacked(vector))[:, 0]

    def dense(self, n_columns: int) -> Floats:
        """Fill in the zeros. No row may repeat a column."""
        matrix = np.zeros((self.n_rows, n_columns))
        rows = np.repeat(np.arange(self.n_rows), np.diff(self.starts))
        matrix[rows, self.columns] = self.entries
        return matrix

    def transposed_times(self, dense: Floats, plus: Floats | None = None) -> Floats:
        """Do as `times`, with the transpose. Without `plus`, it must be square."""
        target = aligned_zeros(*dense.shape) if plus is None else plus
        _over(
            compiled.add_transposed_product,
            (*self, dense, target),
            spans(dense.shape[1], TILE_SIZE),
        )
        return target

    def add_outer(self, left: Floats, right: Floats) -> None:
        """Add ``left @ right.T``, where this matrix has entries, of any precision."""

        def add(first: int, last: int) -> None:
            starts, columns, entries = self.run(slice(first, last))
            sums = entries.astype(float, copy=False)
            compiled.add_sampled_products(
                starts, columns, sums, left[first:last], right, 0, last - first
            )
            entries[:] = sums

        _over(add, (), self._chunks(left))

    def _chunks(self, dense: Floats) -> list[slice]:
        n_chunks = 1 + len(self.entries) * dense.shape[1] // _WORK_PER_CHUNK
        return spans(self.n_rows, 1 + self.n_rows // n_chunks)


def _over(function: Any, arguments: tuple[Any, ...], chunks: list[slice]) -> None:
    """Call a routine on each chunk. A small product is quicker than scheduling it."""
    if len(chunks) == 1:
        function(*arguments, chunks[0].start, chunks[0].stop)
    else:
        collect(
            THREADS, lambda span: function(*arguments, span.start, span.stop), chunks
        )


def places_after_parents(
    starts: Integers, parents: Integers, visits: Integers, parts: Parts | None = None
) -> Integers:
    """Renumber an acyclic graph so that nodes follow their parents, and stay in cache.

    `visits` lists the nodes in spatial order, within any `parts`. Negative parents are
    ignored.
    """
    places = np.full(len(visits), -1, np.int32)
    bounds = parts.bounds if parts else (len(visits),)

    def place(first: int, last: int) -> None:
        of_part = visits[first:last]
        schedule(
            starts, parents, of_part, np.empty((len(of_part), 2), np.int64), places
        )
        places[of_part] += first

    place(0, bounds[0])
    if others := list(pairwise(bounds)):
        collect(THREADS, lambda run: place(*run), others)
    return places


@dataclass(frozen=True)
class Recursion:
    """Nodes that are each a weighted sum of earlier ones, plus an independent innovation.

    They are ``(I - A)^-1 innovations`` for the strictly lower triangular `links`, A.
    """

    links: SparseRows
    innovations: Floats  # standard deviations

    @classmethod
    def of_factor(cls, factor: SparseRows) -> Self:
        """Read the distribution whose precision is ``factor.T @ factor``."""
        innovations = 1 / factor.entries[factor.last]
        starts = factor.starts - np.arange(len(factor.starts))
        links = SparseRows(starts, np.empty(starts[-1], np.int32), np.empty(starts[-1]))

        def copy(span: slice) -> None:
            counts = np.diff(starts[span.start : span.stop + 1])
            rows = np.repeat(np.arange(span.start, span.stop), counts)
            targets = slice(starts[span.start], starts[span.stop])
            sources = np.arange(targets.start, targets.stop) + rows
            links.columns[targets] = factor.columns[sources]
            links.entries[targets] = factor.entries[sources] * -innovations[rows]

        collect(THREADS, copy, spans(factor.n_rows, _ROWS_PER_COPY))
        return cls(links, innovations)

    @classmethod
    def independent(cls, count: int) -> Self:
        """Make standard normal nodes with no links."""
        return cls(SparseRows.empty(count), np.ones(count))

    def factor(self) -> SparseRows:
        """Undo `of_factor`."""
        starts, columns, weights = self.links
        entries = np.insert(-weights, starts[1:], 1.0)
        entries /= np.repeat(self.innovations, np.diff(starts) + 1)
        nodes = np.arange(len(self) + 1)
        return SparseRows(
            starts + nodes, np.insert(columns, starts[1:], nodes[:-1]), entries
        )

    def __len__(self) -> int:
        return len(self.innovations)

    def blank(self, width: int) -> Floats:
        """Allocate zeros with a row per node, padded as `solve` needs."""
        return aligned_zeros(len(self), whole_vectors(width))

    def solve(self, values: Floats) -> Floats:
        """Overwrite `values` with ``(I - A)^-1 values``."""
        for span in spans(len(self), _ROWS_PER_CALL):
            compiled.add_product(*self.links, values, values, span.start, span.stop)
        return values

    def covariance_times(self, values: Floats) -> Floats:
        """Overwrite `values` with their product with the nodes' covariance."""
        self.links.transposed_times(values, plus=values)
        values *= self.innovations[:, None] ** 2
        return self.solve(values)

    def variances(
        self, terms: Integers, coefficients: Floats, negligible: float = 0.0
    ) -> Floats:
        """Compute the variance of each row's weighted sum of nodes, which -1 pads.

        Nodes that enter a sum by a `negligible` weight are not traced further back.
        """
        variances = np.empty(whole_vectors(len(terms)))
        compiled.variances_of_sums(
            *self.links,
            self.innovations,
            terms,
            coefficients,
            negligible,
            self.blank(1),
            np.zeros(1 + len(self) // compiled.NODES_PER_FLAG, bool),
            np.zeros(len(self), bool),
            variances,
        )
        return variances[: len(terms)]

    def ancestors(self, nodes: Integers) -> Integers:
        """List some nodes and all that they depend on, in order."""
        is_kept = np.zeros(len(self), bool)
        is_kept[nodes] = True
        compiled.flag_ancestors(self.links.starts, self.links.columns, is_kept)
        return np.flatnonzero(is_kept)

    def restricted(self, ancestors: Integers) -> tuple[Self, Integers]:
        """Keep nodes that depend on no others; also return each node's new number."""
        numbers = np.full(len(self), -1, np.int32)
        numbers[ancestors] = np.arange(len(ancestors))
        links = self.links.take(ancestors)
        links = links._replace(columns=numbers[links.columns])
        return type(self)(links, self.innovations[ancestors]), numbers

    def behind(self, sums: SparseRows, negligible: float) -> tuple[Self, Integers]:
        """Keep what some sums of nodes depend on; also list the nodes that are kept.

        Nodes of `negligible` weight lose their links, so that their ancestors can go.
        """
        reached, is_linked = self.blank(1), np.empty(len(self), bool)
        # Random mixtures of the sums weigh each node about as all of the sums do.
        shares = np.random.default_rng(0).normal(size=(sums.n_rows, reached.shape[1]))
        shares = np.repeat(shares, np.diff(sums.starts), axis=0)
        np.add.at(reached, sums.columns, shares * sums.entries[:, None])
        compiled.flag_influential(*self.links, reached, negligible, is_linked)
        links, is_kept = self.links.take(np.flatnonzero(is_linked)), is_linked.copy()
        is_kept[links.columns] = is_kept[sums.columns] = True
        nodes, numbers = np.flatnonzero(is_kept), np.cumsum(is_kept, dtype=np.int32) - 1
        starts = links.starts[np.r_[0, np.cumsum(is_linked[nodes])]]
        links = SparseRows(starts, numbers[links.columns], links.entries)
        return type(self)(links, self.innovations[nodes]), nodes

    def followed_by(self, links: SparseRows, innovations: Floats) -> Self:
        """Append nodes."""
        return type(self)(
            SparseRows.stacked([self.links, links]),
            np.r_[self.innovations, innovations],
        )

    def overwritten(self, nodes: Integers, part: Self) -> Self:
        """Put back a part from `behind`, whose weights have changed, and any later nodes."""
        n_kept = int(np.searchsorted(nodes, len(self)))
        added = part.links.take(np.arange(n_kept, len(nodes)))
        whole = self.followed_by(
            added._replace(columns=nodes[added.columns]), part.innovations[n_kept:]
        )
        is_changed = np.zeros(len(whole), bool)
        is_changed[nodes] = np.diff(part.links.starts) > 0
        whole.links.entries[np.repeat(is_changed, np.diff(whole.links.starts))] = (
            part.links.entries
        )
        whole.innovations[nodes] = part.innovations
        return whole

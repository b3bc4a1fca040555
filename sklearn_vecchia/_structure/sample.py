"""A few rows' conditional densities, weighted to stand for those of all rows.

The rows are in random order, which needs no work. Unlike a smaller data set, the sample
keeps each row's true neighbours, and so sees structure at every scale in due proportion.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Self

import numpy as np

from .._backends import THREADS, collect, spans
from .._compiled.algebra.blocks import Blocks
from .._compiled.jit import Floats, Integers
from .._covariance.geometry import Feature, Metric
from .._model.dataset import Dataset
from .._spatial.search import build_tree, find_nearest
from .shards import Shard, observations

_N_SCATTERED, _N_PATCHES, _PATCH_SIZE = 2**15, 64, 512
_BLOCKS_PER_SHARD = 256
_GROWTH = 8  # of the strata
# With more weight, chance in the patches drowns what the scattered rows say of a range.
_MOST_ROWS_FOR_PATCHES = 10**6


@dataclass(frozen=True)
class Sample:
    """Some rows, in order, and the positions among them that are responses."""

    dataset: Dataset
    ends: list[int]  # of the strata, from 0 on
    shares: Integers  # how many rows each stratum stands for
    size: int  # the responses wanted

    @classmethod
    def of(cls, dataset: Dataset, metric: Metric, size: int) -> Self:
        """In large data, a few dense patches stand for the end of the order."""
        # The sample only picks a start, so a fixed seed makes every fit reproducible.
        generator, n_rows = np.random.default_rng(0), len(dataset)
        count = n_rows if n_rows <= 2 * _N_SCATTERED else _N_SCATTERED
        rows = generator.choice(n_rows, count, replace=False)
        ends = [0, count // _GROWTH**2, count // _GROWTH, count]
        shares = np.diff(ends)
        if count < n_rows:
            points = metric(dataset.coordinates)
            patches = dense_patches(points, rows[:_N_PATCHES], _PATCH_SIZE)
            rows = np.r_[rows, generator.permutation(np.setdiff1d(patches, rows))]
            ends.append(len(rows))
            shares = np.r_[shares, min(n_rows - count, _MOST_ROWS_FOR_PATCHES)]
        return cls(dataset.subset(rows), ends, shares, size)

    @cached_property
    def strata(self) -> list[tuple[Integers, float]]:
        """Each stratum's responses, and how many rows one of them stands for."""
        quotas = np.ceil(self.size * self.shares**0.4 / (self.shares**0.4).sum())
        strata: list[tuple[Integers, float]] = []
        for (start, stop), share, quota in zip(
            pairwise(self.ends), self.shares, quotas, strict=True
        ):
            if taken := min(int(quota), stop - start):
                positions = np.linspace(start, stop - 1, taken).astype(np.int32)
                strata.append((positions, share / taken))
        return strata

    @property
    def weight(self) -> int:
        """How many rows it stands for."""
        return round(sum(len(positions) * weight for positions, weight in self.strata))

    @property
    def responses(self) -> Integers:
        return np.concatenate([positions for positions, _ in self.strata])

    def neighbors(self, metric: Metric, count: int) -> Integers:
        """Find each response's nearest earlier positions."""
        points = metric(self.dataset.coordinates)
        tree, positions = build_tree(points), self.responses
        found = collect(
            THREADS,
            lambda own: find_nearest(tree, points[own], count, own)[0],
            [positions[span] for span in spans(len(positions), _BLOCKS_PER_SHARD)],
        )
        return np.vstack(found)

    def shards(self, neighbors: Integers, features: list[Feature]) -> list[Shard]:
        """Give each response a block."""
        sets = np.column_stack([neighbors, self.responses])
        used, members = np.unique(sets[sets >= 0], return_inverse=True)
        starts = np.r_[0, np.cumsum((sets >= 0).sum(axis=1))]
        is_response = np.zeros(len(members), bool)
        is_response[starts[1:] - 1] = True
        data = observations(self.dataset, features, used)
        ranks = np.searchsorted(self.responses, used)
        blocks, shards, first = (
            Blocks(starts, members.astype(np.int32), is_response),
            [],
            0,
        )
        for positions, weight in self.strata:
            for span in spans(
                len(positions), max(_BLOCKS_PER_SHARD, len(positions) // 2 + 1)
            ):
                own = blocks._replace(
                    starts=starts[first + span.start : first + span.stop + 1]
                )
                shards.append(Shard(data, own, sets.shape[1], ranks, weight))
            first += len(positions)
        return shards


def scattered_and_dense(
    dataset: Dataset, metric: Metric, size: int, patch_size: int
) -> Dataset:
    """Take scattered rows for the long scales, and dense patches for the short."""
    points = metric(dataset.coordinates)
    return dataset.subset(scattered_and_dense_rows(points, size, patch_size))


def scattered_and_dense_rows(
    points: Floats, size: int, patch_size: int, seed: int = 0
) -> Integers:
    """List the rows of `scattered_and_dense`, given them in its metric."""
    # The sample only guides a choice, so a fixed seed makes every fit reproducible.
    rows = np.random.default_rng(seed).choice(len(points), size // 2, replace=False)
    centers = rows[: len(rows) // patch_size]
    return np.union1d(rows, dense_patches(points, centers, patch_size))


def dense_patches(points: Floats, centers: Integers, size: int) -> Integers:
    """List the rows that are among the nearest to any of some rows."""
    return np.unique(find_nearest(build_tree(points), points[centers], size)[0])

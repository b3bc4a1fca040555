"""Add up the blocks' terms of the log-likelihood and of its derivatives."""

from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from ..._backends import Backend, collect
from ..._compiled.algebra.likelihood import Sums, add_blocks
from ..._compiled.jit import Floats
from ..._compiled.vectors.emitter import LANES
from ..._covariance.lowering import LoweredKernel
from ..._covariance.workspace import workspace
from ..._input.dataset import Dataset
from ..._structure.shards import Shard
from ..interface import Evaluation
from ..profile import profile


class Totals(NamedTuple):
    """The arrays of `Sums`, flattened, as an unevaluated sum of two floats each.

    Twice the precision makes the rounded total the same however shards are bundled.
    """

    high: Floats
    low: Floats
    jitter: float

    def plus(self, other: "Totals") -> "Totals":
        with np.errstate(all="ignore"):
            high = self.high + other.high
            added = high - self.high
            error = (self.high - (high - added)) + (other.high - added)
            return Totals(
                high, self.low + other.low + error, max(self.jitter, other.jitter)
            )


def _sum_shard(shard: Shard, lowered: LoweredKernel, n_terms: int) -> Totals:
    n_values, n_directions = shard.data.values.shape[1], lowered.jacobian.shape[1]
    sums = Sums(
        log_determinant=np.zeros(1 + n_directions),
        products=np.zeros((1 + n_directions, n_terms + 1, n_values, LANES)),
        information=np.zeros((n_directions, n_directions, LANES)),
        whitened=np.empty((1 + n_directions, n_values, LANES)),
    )
    work = workspace(lowered, shard.largest, n_values)
    supplied = shard.supplied(lowered)
    jitter = add_blocks(lowered.program, supplied, shard.data, shard.blocks, work, sums)
    with np.errstate(all="ignore"):
        arrays = [
            sums.log_determinant,
            sums.products.sum(axis=-1),
            sums.information.sum(axis=-1),
        ]
    flat = np.concatenate(arrays, axis=None)
    return Totals(flat, np.zeros(len(flat)), jitter)


def _sum_bundle(bundle: list[Shard], lowered: LoweredKernel, n_terms: int) -> Totals:
    return reduce(
        Totals.plus, (_sum_shard(shard, lowered, n_terms) for shard in bundle)
    )


def evaluate_bundles(
    dataset: Dataset, lowered: LoweredKernel, bundles: Sequence[Any], backend: Backend
) -> Evaluation:
    """Pass over lists of shards, wherever the backend keeps them."""
    n_terms, n_directions = dataset.design.shape[1], lowered.jacobian.shape[1]
    totals = reduce(
        Totals.plus, collect(backend, _sum_bundle, bundles, [lowered, n_terms])
    )
    with np.errstate(all="ignore"):
        flat = totals.high + totals.low
    log_determinant, products, information = np.split(
        flat, [1 + n_directions, len(flat) - n_directions**2]
    )
    return profile(
        dataset,
        lowered,
        log_determinant,
        products.reshape(1 + n_directions, n_terms + 1, -1),
        information.reshape(n_directions, n_directions),
        totals.jitter,
    )

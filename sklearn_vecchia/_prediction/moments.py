"""Variances and covariances of the joint law."""

from functools import reduce

import numpy as np

from .._backends import THREADS, Backend, collect, spans
from .._compiled.jit import Floats, Integers
from .._compiled.vectors.tiles import TILE_SIZE
from .._input.basis import multiply
from .joint import JointLaw, Recursion

_EXACT_UP_TO = 4096
_TARGET_ERROR = 0.003  # root mean square, relative, of the standard deviations
_FEWEST_ROUNDS, _MOST_ROUNDS = 4, 1024


def joint_variances(law: JointLaw, backend: Backend) -> Floats:
    """Return each query's variance: exact for a few thousand, otherwise by probing."""
    recursion = law.recursion
    if len(recursion) <= _EXACT_UP_TO:
        groups = [
            np.arange(span.start, span.stop)
            for span in spans(len(recursion), TILE_SIZE)
        ]
        latent = _probe_all(groups, 0, recursion, backend)
    else:
        latent = _probed_variances(recursion, backend)
    return (
        latent[law.nodes]
        + np.einsum("ij,ij->i", law.loadings, law.loadings)
        + law.noise
    )


def _probe(item: tuple[Integers, int], recursion: Recursion) -> Floats:
    """Estimate the variance that some nodes' innovations give to every node.

    The innovations take turns in 64 columns, with random signs. Those that share a
    column add an error of mean zero, and only at nodes that both reach.
    """
    nodes, seed = item
    signs = np.random.default_rng([seed, len(nodes)]).choice([-1.0, 1.0], len(nodes))
    values = recursion.blank(TILE_SIZE)
    values[nodes, np.arange(len(nodes)) % TILE_SIZE] = (
        signs * recursion.innovations[nodes]
    )
    recursion.solve(values)
    return np.einsum("ij,ij->i", values, values)


def _probe_all(
    groups: list[Integers], seed: int, recursion: Recursion, backend: Backend
) -> Floats:
    items = [(group, seed) for group in groups]
    return reduce(np.add, collect(backend, _probe, items, [recursion]))


def _probed_variances(recursion: Recursion, backend: Backend) -> Floats:
    """Average rounds of probes until their spread shows that the mean is accurate.

    An innovation reaches about as far as the spacing at its point of the max-min order.
    So nodes are probed an octave of the order at a time. They are numbered in spatial
    order, which puts those that share a column many spacings apart.
    """
    octaves = np.frexp(recursion.positions // TILE_SIZE)[1]
    groups = [np.flatnonzero(octaves == octave) for octave in range(octaves.max() + 1)]
    mean, squares = np.zeros(len(recursion)), np.zeros(len(recursion))
    for count in range(1, _MOST_ROUNDS + 1):
        estimate = _probe_all(groups, count, recursion, backend)
        change = estimate - mean
        mean += change / count
        squares += change * (estimate - mean)
        if count >= _FEWEST_ROUNDS:
            standard_error = np.sqrt(squares / (count - 1) / count)
            relative = standard_error / np.maximum(2 * mean, 1e-300)
            if np.mean(relative**2) < _TARGET_ERROR**2:
                break
    return mean


def joint_covariance(law: JointLaw) -> Floats:
    """Return the dense covariance of the queries, by two sparse solves."""
    recursion, n_queries = law.recursion, len(law.nodes)
    transposed_inverse = np.empty((len(recursion), len(recursion)))

    def invert(span: slice) -> None:
        width = span.stop - span.start
        values = recursion.blank(width)
        values[span, :width] = np.eye(width)
        transposed_inverse[span] = recursion.solve(values)[:, :width].T

    covariance = np.empty((n_queries, n_queries))

    def fill(span: slice) -> None:
        width = span.stop - span.start
        values = recursion.blank(width)
        values[:, :width] = (
            transposed_inverse[:, law.nodes[span]] * recursion.innovations[:, None] ** 2
        )
        rows = recursion.solve(values)[law.nodes[span.start :], :width].T
        rows += multiply(law.loadings[span], law.loadings[span.start :].T)
        rows[:, :width] = (
            np.triu(rows[:, :width])
            + np.triu(rows[:, :width], 1).T
            + np.diag(law.noise[span])
        )
        covariance[span, span.start :], covariance[span.start :, span] = rows, rows.T

    collect(THREADS, invert, spans(len(recursion), TILE_SIZE))
    collect(THREADS, fill, spans(n_queries, TILE_SIZE))
    return covariance

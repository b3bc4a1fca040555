"""What the regressor's parameters may be, and the objects that they stand for."""

from itertools import pairwise
from numbers import Integral, Real
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.gaussian_process.kernels import Kernel

from .._backends import THREADS, Backend
from .._backends.cluster import Cluster
from .._input.tables.choice import column_positions
from .._sklearn import HasMethods, Interval, StrOptions
from .._structure.steps import DEFAULT_STEPS, Steps
from ..grouping import GreedyGrouping
from ..neighbors import OrderedNeighbors
from ..ordering import (
    ApproximateMaxMinOrdering,
    CoordinateOrdering,
    MaxMinOrdering,
    MiddleOutOrdering,
    RandomOrdering,
)

_ORDERINGS: dict[str, Any] = {
    "maxmin": MaxMinOrdering,
    "approximate_maxmin": ApproximateMaxMinOrdering,
    "random": RandomOrdering,
    "coordinate": CoordinateOrdering,
    "middle_out": MiddleOutOrdering,
    "none": lambda: None,
}
_DEFAULT_TOLERANCE = 0.05
_POSITIVE = Interval(Integral, 1, None, closed="left")

CONSTRAINTS: dict[str, list[Any]] = {
    "kernel": [None, Kernel, StrOptions({"auto"})],
    "n_neighbors": [_POSITIVE, "array-like"],
    "ordering": [StrOptions(set(_ORDERINGS)), HasMethods(["fit"])],
    "neighbors": [StrOptions({"nearest"}), HasMethods(["fit"])],
    "grouping": ["boolean", HasMethods(["fit"])],
    "approximation_tol": [
        StrOptions({"auto"}),
        Interval(Real, 0, None, closed="neither"),
        None,
    ],
    "n_inducing": [StrOptions({"auto"}), Interval(Integral, 0, None, closed="left")],
    "mean": [StrOptions({"zero", "constant", "linear"})],
    "covariates": [None, "array-like", slice, Integral, str],
    "criterion": [StrOptions({"ml", "reml"})],
    "optimizer": [StrOptions({"fisher_scoring", "fmin_l_bfgs_b"}), callable, None],
    "max_iter": [_POSITIVE],
    "tol": [Interval(Real, 0, None, closed="left")],
    "prediction": [StrOptions({"pointwise", "joint"})],
    "n_neighbors_predict": [_POSITIVE],
    "alpha": [Interval(Real, 0, None, closed="left"), "array-like"],
    "n_restarts_optimizer": [Interval(Integral, 0, None, closed="left")],
    "normalize_y": ["boolean"],
    "transform_y": [None, StrOptions({"log", "power"})],
    "copy_X_train": ["boolean"],
    "n_targets": [_POSITIVE, None],
    "random_state": ["random_state"],
    "n_jobs": [_POSITIVE, Interval(Integral, None, -1, closed="right"), None],
    "backend": [StrOptions({"threads", "dask"})],
    "verbose": ["verbose"],
    "targets": [StrOptions({"independent", "correlated"})],
}
# These may change after `fit`, so every method checks them.
CHANGEABLE = ("prediction", "n_neighbors_predict", "n_jobs", "backend", "verbose")


def neighbor_counts(n_neighbors: Any) -> list[int]:
    """List the neighbour count of each stage."""
    counts: list[Any] = (
        [n_neighbors] if isinstance(n_neighbors, Integral) else list(n_neighbors)
    )
    are_whole = counts and all(isinstance(count, Integral) for count in counts)
    if not are_whole or any(low >= high for low, high in pairwise([0, *counts])):
        raise ValueError(
            "n_neighbors must be a positive integer or an increasing sequence of them, "
            f"got {n_neighbors!r}."
        )
    return [int(count) for count in counts]


def covariate_columns(
    covariates: Any, n_features: int, names: list[str] | None
) -> list[int]:
    """Find the covariates' positions."""
    if covariates is None:
        return []
    return column_positions(covariates, n_features, "covariates", names)


def exposure_column(
    estimator: Any, n_features: int, names: list[str] | None
) -> int | None:
    """Find the exposure's position, if the estimator has one."""
    choice = getattr(estimator, "exposure", None)
    if choice is None:
        return None
    (column,) = column_positions(choice, n_features, "exposure", names)
    if column in covariate_columns(estimator.covariates, n_features, names):
        raise ValueError(f"exposure={choice!r} is among the covariates too.")
    return column


def steps_of(estimator: Any, random_state: np.random.RandomState) -> Steps:
    """Replace the names of steps by objects."""
    if has_default_steps(estimator):
        return DEFAULT_STEPS
    ordering = estimator.ordering
    neighbors = estimator.neighbors
    grouping = estimator.grouping
    if isinstance(ordering, str):
        ordering = _ORDERINGS[ordering]()
    if type(ordering) is RandomOrdering and ordering.random_state is None:
        # One seed serves every stage and refresh.
        ordering = RandomOrdering(draw_seed(random_state))
    if isinstance(neighbors, str):
        neighbors = OrderedNeighbors()
    if isinstance(grouping, bool | np.bool_):
        grouping = GreedyGrouping() if grouping else None
    # Copies, because a model may run them after the user has changed the originals.
    return Steps(*clone([ordering, neighbors, grouping], safe=False))


def has_default_steps(estimator: Any) -> bool:
    """Tell whether the user left `ordering`, `neighbors` and `grouping` alone."""
    steps = (estimator.ordering, estimator.neighbors, estimator.grouping)
    are_named = all(isinstance(step, str | bool | np.bool_) for step in steps)
    return are_named and steps == ("maxmin", "nearest", True)


def tolerance_of(estimator: Any) -> float | None:
    """Resolve `approximation_tol`. Whoever chooses the steps wants just those."""
    tolerance = estimator.approximation_tol
    if isinstance(tolerance, str):
        return _DEFAULT_TOLERANCE if has_default_steps(estimator) else None
    return None if tolerance is None else float(tolerance)


def draw_seed(random_state: np.random.RandomState) -> int:
    """Draw an integer that can seed other generators."""
    return int(random_state.randint(2**31 - 1))


def backend_named(name: str) -> Backend:
    """Return the backend; Dask's needs its extra and a running client."""
    return Cluster.current() if name == "dask" else THREADS

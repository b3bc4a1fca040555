"""Fit a hurdle's two parts: the presence on all rows, and the size on the positive ones."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..._backends.settings import quietly
from ..._compiled.jit import Floats
from ..._fitting.watching import Watcher
from ..._input.caller import warnings_about
from ..._input.suspicions import warn_of_constant_targets
from ..._input.tables.table import Table
from ..._model.families import FAMILIES, POWER_GAMMA
from ..._model.families.base import Outcomes
from ..._model.families.gamma import evidence_of_power
from ..._model.families.hurdle import Hurdle
from ..._structure.approximation import PROPAGATION
from ..data.outcomes import OutcomeData, informative_rows
from ..parameters import exposure_column
from .base import BaseLaplace
from .fields import Fields

SUBJECTS = ["whether y is positive", "the size of a positive y"]
TITLES = [subject[0].upper() + subject[1:] for subject in SUBJECTS]
# In standard errors. A needless power costs accuracy on few rows, and rules out EP.
_LEAST_EVIDENCE = 3.0


def fit(
    hurdle: Hurdle,
    parts: Sequence[Any],
    table: Table,
    y: Floats,
    weights: Floats,
    watcher: Watcher,
) -> None:
    """Give two new parts their families, and fit them."""
    exposure = exposure_column(parts[0], len(table.kinds), table.names)
    is_kept = informative_rows(hurdle, table, y, weights, exposure)
    _require_both_kinds(hurdle, y[is_kept])
    # Both get every level, so that one part can read the queries for the two.
    table, data = table.with_levels_of(is_kept), []
    families = FAMILIES["binomial"], hurdle.size
    for part, family, rows in zip(
        parts, families, hurdle.split(y, weights * is_kept), strict=True
    ):
        part.likelihood = family.name
        if part.inference == PROPAGATION and not family.is_log_concave:
            part.inference = "auto"
        data.append(OutcomeData.of(part, family, table, *rows, shares_codes=True))
    with warnings_about(SUBJECTS[1]):
        warn_of_constant_targets(data[1].y)
    Fields(parts, data, SUBJECTS, False, watcher).fit()
    with warnings_about(SUBJECTS[1]):
        if _needs_power(parts[1]):
            sizes = replace(data[1], family=POWER_GAMMA)
            parts[1]._fit_data(sizes, watcher.unheard())


def update(
    hurdle: Hurdle,
    parts: Sequence[BaseLaplace],
    table: Table,
    y: Floats,
    weights: Floats,
    watcher: Watcher,
) -> None:
    """Add rows to fitted parts. These may be all zeros, or have none."""
    earlier = parts[0]._outcomes
    is_kept = informative_rows(hurdle, table, y, weights, earlier.roles.exposure)
    table = table.with_levels_of(is_kept, earlier.kinds)
    data = [
        part._with_rows(table, *rows, shares_codes=True)
        for part, rows in zip(parts, hurdle.split(y, weights * is_kept), strict=True)
    ]
    Fields(parts, data, SUBJECTS, False, watcher).update()


def sizes_at_all_rows(
    parts: Sequence[BaseLaplace], left_out: tuple[Floats, Floats]
) -> tuple[Floats, Floats]:
    """Extend the size field's leave-one-out moments to the zeros, which it never saw."""
    presence = parts[0]._outcomes
    is_zero, moments = presence.y == 0, np.empty((2, len(presence.y)))
    moments[:, ~is_zero] = left_out
    with warnings_about(SUBJECTS[1]):
        moments[:, is_zero] = parts[1]._latent_moments(presence.X[is_zero])
    return moments[0], moments[1]


def _needs_power(size: BaseLaplace) -> bool:
    """Say whether fitted gamma sizes contradict a constant coefficient of variation."""
    data = size._outcomes
    if data.family is not FAMILIES["gamma"] or size.inference == PROPAGATION:
        return False
    if len(data.y) <= _LEAST_EVIDENCE**2:  # the evidence is at most sqrt(n)
        return False
    assert data.weights is not None
    with quietly():
        mean, variance = size._latent_left_out()
    rows, (dispersion,) = Outcomes(data.y, data.weights), size._model.parameters.shapes
    evidence = evidence_of_power(
        rows, mean + data.offsets(data.X), variance, dispersion
    )
    return abs(evidence) > _LEAST_EVIDENCE


def _require_both_kinds(hurdle: Hurdle, y: Floats) -> None:
    if not y.any():
        raise ValueError(
            f"y is zero on every row, so likelihood={hurdle.name!r} has no sizes to fit."
        )
    if y.all():
        raise ValueError(
            f"y has no zeros, so likelihood={hurdle.name!r} cannot estimate their "
            f"probability. Use {hurdle.without_zeros}."
        )
    if hurdle.size.is_discrete and y.max() == 1:
        raise ValueError(
            f"Every positive count is 1, so likelihood={hurdle.name!r} has no sizes to "
            "fit. Use likelihood='binomial'."
        )

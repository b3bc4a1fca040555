"""The compiled tilted moments, against sums on a very fine grid."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import logsumexp

from sklearn_vecchia._model.families import FAMILIES
from sklearn_vecchia._model.families.base import Outcomes
from sklearn_vecchia._solvers.inference.tilted import Tilted

RESPONSES = {  # values of y, and shapes
    "binomial": ([0.0, 0.02, 1.0], [[]]),
    "poisson": ([0.0, 1.0, 40.0, 1e5], [[]]),
    "negative_binomial": ([0.0, 3.0, 1e4], [[0.01], [8.0]]),
    "gamma": ([1e-3, 50.0], [[0.01], [20.0]]),
    "tweedie": ([0.0, 0.01, 300.0], [[0.5, 0.02], [3.0, 1.0], [10.0, 19.0]]),
}


def brute_force(family, rows, shapes, mean, std):
    """Zoom in on where the mass is, three times."""
    low, high = min(mean - 9 * std, -300), max(mean + 9 * std, 300)
    for count in (4001, 4001, 60_001):
        grid, step = np.linspace(low, high, count, retstep=True)
        with np.errstate(all="ignore"):
            logs = (
                family.log_kernel(rows, grid, shapes) - ((grid - mean) / std) ** 2 / 2
            )
        logs = np.nan_to_num(logs, nan=-np.inf)
        low, high = grid[logs > logs.max() - 40][[0, -1]] + [-step, step]
    total = logsumexp(logs)
    center = np.exp(logs - total) @ grid
    variance = np.exp(logs - total) @ (grid - center) ** 2
    return total + np.log(step / std / np.sqrt(2 * np.pi)), center, variance


@pytest.mark.parametrize("name", RESPONSES)
@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.data(), st.floats(-2.5, 2), st.floats(-4, 4), st.sampled_from([0.1, 1, 200]))
def test_a_pseudo_observation_has_the_tilted_moments(name, data, size, place, weight):
    y, shapes = (data.draw(st.sampled_from(values)) for values in RESPONSES[name])
    family, rows = FAMILIES[name], Outcomes(np.array([y]), np.array([weight * 1.0]))
    std, shapes = 10**size, np.array(shapes)
    mean = place * (1 + std)
    tilted = Tilted.of(family, rows, shapes, np.array([mean]), np.array([std**2]))
    log_mass, center, variance = brute_force(family, rows, shapes, mean, std)
    precision = std**-2 + tilted.weights
    shift = mean / std**2 + tilted.weights * tilted.mean + tilted.gradient
    assert tilted.log_mass[0] == pytest.approx(log_mass, abs=1e-6, rel=1e-9)
    assert tilted.mean[0] == pytest.approx(center, abs=1e-5 * variance**0.5)
    assert (shift / precision)[0] == pytest.approx(center, abs=1e-4 * variance**0.5)
    assert 1 / precision[0] == pytest.approx(variance, rel=1e-4)


def test_values_that_are_not_finite_give_no_hang():
    values = np.array([np.nan, np.inf, 1e300, 0.0])
    mean, variance = (grid.ravel() for grid in np.meshgrid(values, values))
    rows = Outcomes(np.ones(16), np.ones(16))
    with np.errstate(all="ignore"):
        tilted = Tilted.of(FAMILIES["poisson"], rows, np.empty(0), mean, variance)
    assert not np.isfinite(tilted.log_mass[np.isnan(mean + variance)]).any()

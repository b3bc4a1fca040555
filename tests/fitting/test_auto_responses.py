"""kernel="auto" finds what is in labels and counts, and nothing else."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

from sklearn_vecchia import (
    VecchiaGaussianProcessClassifier,
    VecchiaGeneralizedRegressor,
)
from sklearn_vecchia._estimators.fit import Settings
from sklearn_vecchia._selection.cycles import find_cycles


def verdicts(gp, verdict):
    lines = gp.summary().splitlines()
    return [line[16:].partition(":")[0] for line in lines if line.startswith(verdict)]


def test_labels_show_the_group_that_matters_under_one_inference(rng, monkeypatch):
    inferences, fit = [], Settings.fit

    def recorded(settings, *arguments):
        inferences.append(settings.inference)
        return fit(settings, *arguments)

    monkeypatch.setattr(Settings, "fit", recorded)
    observer, boat = rng.integers(0, 6, (2, 300))
    X = pd.DataFrame({"observer": observer, "boat": boat}).astype("category")
    y = rng.random(300) < expit(observer - 2.5)
    gp = VecchiaGaussianProcessClassifier("auto").fit(X, y)
    assert verdicts(gp, "kept") == ["a random effect of observer"]
    assert verdicts(gp, "rejected") == ["a random effect of boat"]
    assert set(inferences[1:-1]) in ({"ep"}, {"laplace"})
    shares = pd.Series(y).groupby(observer).transform("mean")
    assert_allclose(gp.predict_proba(X)[:, 1], shares, atol=0.04)


@pytest.mark.parametrize(("std", "kept"), [(0.0, []), (0.6, ["white noise"])])
def test_white_noise_is_kept_only_for_overdispersed_counts(std, kept, rng):
    X = rng.integers(0, 12, (64, 1)) / 3  # so that many rows are equal
    y = rng.poisson(np.exp(1.5 + np.sin(X[:, 0]) + std * rng.normal(size=64)))
    gp = VecchiaGeneralizedRegressor("auto").fit(X, y)
    assert verdicts(gp, "kept") == kept
    if kept:
        assert_allclose(gp.kernel_.k2.noise_level, std**2, rtol=0.5)
    given = VecchiaGeneralizedRegressor(gp.kernel_, optimizer=None).fit(X, y)
    loaded = pickle.loads(pickle.dumps(gp))
    assert_allclose(loaded.predict(X), given.predict(X), rtol=0.01)
    assert verdicts(loaded.partial_fit(X[:9], y[:9]), "kept") == kept


def test_a_cycle_in_counts_is_forecast(rng):
    days = np.arange(84.0)[:, None]
    means = np.exp(5 + np.sin(2 * np.pi * days[:, 0] / 7))
    gp = VecchiaGeneralizedRegressor("auto").fit(days[:63], rng.poisson(means[:63]))
    assert [name[:7] for name in verdicts(gp, "kept")] == ["a cycle"]
    assert_allclose(gp.predict(days[63:]), means[63:], rtol=0.2)


def test_a_table_of_frequencies_shows_its_cycle(rng):
    days = np.arange(300.0)
    ones = rng.binomial(40, expit(np.sin(2 * np.pi * days / 7)))
    (cycle,) = find_cycles(
        np.tile(days, 2), np.repeat([1, 0], 300), np.r_[ones, 40 - ones]
    )
    assert_allclose(cycle.period, 7, rtol=0.01)


def test_a_trial_that_falls_back_to_another_inference_is_rejected(rng, monkeypatch):
    fit = Settings.fit

    def falling_back(settings, dataset, kernel, *arguments):
        inference = "laplace" if kernel.n_dims else "ep"
        return fit(replace(settings, inference=inference), dataset, kernel, *arguments)

    monkeypatch.setattr(Settings, "fit", falling_back)
    X = pd.DataFrame({"observer": ["a", "b"] * 30})
    gp = VecchiaGaussianProcessClassifier("auto").fit(
        X, rng.random(60) < [0.1, 0.9] * 30
    )
    assert "observer: it could not be fitted" in gp.summary()

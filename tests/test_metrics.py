import pickle

import numpy as np
import pytest
from helpers import field, fixed, noisy_matern
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats
from sklearn.model_selection import GridSearchCV, KFold, cross_validate
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import FunctionTransformer

from sklearn_vecchia import metrics

SCORES = [
    metrics.crps,
    metrics.negative_log_predictive_density,
    metrics.interval_coverage,
    metrics.interval_score,
]


@given(st.floats(-5, 5), st.floats(-2, 2), st.floats(0.2, 3), st.floats(0.1, 0.99))
def test_scores_equal_their_definitions(y, mean, std, level):
    law, arguments = stats.norm(mean, std), ([y], [mean], [std])
    grid_below, grid_above = np.linspace(-30, y, 20_001), np.linspace(y, 30, 20_001)
    area = integrate.simpson(law.cdf(grid_below) ** 2, x=grid_below)
    area += integrate.simpson(law.sf(grid_above) ** 2, x=grid_above)
    assert metrics.crps(*arguments) == pytest.approx(area)
    assert metrics.negative_log_predictive_density(*arguments) == pytest.approx(
        -law.logpdf(y)
    )
    lower, upper = law.interval(level)
    assert metrics.interval_coverage(*arguments, level=level) == (lower <= y <= upper)
    miss = max(lower - y, y - upper, 0)
    assert metrics.interval_score(*arguments, level=level) == pytest.approx(
        upper - lower + 2 * miss / (1 - level)
    )


def test_a_certain_prediction():
    assert metrics.crps([1, 2], [1, 12], [0, 0]) == 5
    assert metrics.interval_coverage([[1], [2]], [1, 12], [0, 0]) == 0.5
    with pytest.raises(ValueError, match="no density"):
        metrics.negative_log_predictive_density([1], [1], [0])


@pytest.mark.parametrize("score", SCORES)
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1, 2], [1], [1]), "shape"),
        (([1], [1], [-1]), "y_std must be"),
        (([1], [np.nan], [1]), "y_mean contains NaN"),
    ],
)
def test_bad_predictions_are_refused(score, arguments, message):
    with pytest.raises(ValueError, match=message):
        score(*arguments)


def test_scorers_work_on_pipelines_in_parallel():
    X, y, _ = field(150)
    pipeline = Pipeline([("same", FunctionTransformer()), ("gp", fixed())])
    names = [
        "neg_crps",
        "log_predictive_density",
        "interval_coverage",
        "neg_interval_score",
    ]
    found = cross_validate(
        pipeline,
        X,
        y,
        cv=2,
        n_jobs=2,
        scoring={name: metrics.get_scorer(name, level=0.5) for name in names},
    )
    train, test = next(KFold(2).split(X))
    arguments = (
        y[test],
        *fixed().fit(X[train], y[train]).predict(X[test], return_std=True),
    )
    expected = [
        -SCORES[0](*arguments),
        -SCORES[1](*arguments),
        SCORES[2](*arguments, level=0.5),
        -SCORES[3](*arguments, level=0.5),
    ]
    assert [found[f"test_{name}"][0] for name in names] == pytest.approx(expected)


def test_a_search_can_tune_what_rmse_cannot_see():
    X, y, _ = field(300)
    kernels = [
        noisy_matern(variance=2 * scale, noise=0.1 * scale) for scale in (0.1, 1, 10)
    ]
    scorer = metrics.get_scorer("neg_crps")
    search = pickle.loads(
        pickle.dumps(
            GridSearchCV(fixed(), {"kernel": kernels}, scoring=scorer).fit(X, y)
        )
    )
    assert search.best_index_ == 1
    assert search.score(X, y) == scorer(search, X, y)

"""scikit-learn's callbacks follow a fit, score it, and can stop it."""

import copy
import pickle

import numpy as np
import pytest
from helpers import (
    Classifier,
    Generalized,
    Vecchia,
    field,
    noisy_matern,
    refined,
    waves,
)
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sklearn_vecchia.metrics import get_scorer

callback = pytest.importorskip("sklearn.callback")


class Recorder:
    max_propagation_depth = None

    def __init__(self, last_pass=None, error=None):
        self.events, self.last_pass, self.error = [], last_pass, error

    def setup(self, estimator, context):
        self.events.append("setup")

    def teardown(self, estimator, context):
        self.events.append("teardown")

    def on_fit_task_begin(self, estimator, context):
        self.events.append(f"<{context.task_name}")

    def on_fit_task_end(self, estimator, context):
        self.events.append(f"{context.task_name}>")
        is_last = self.events.count("pass>") == self.last_pass
        if is_last and self.error:
            raise self.error
        return is_last


def case(kind):
    X, y, _ = field(150)
    if kind == "counts":
        return Generalized(likelihood="negative_binomial"), X, np.round(y**2)
    if isinstance(kind, int):
        return Classifier(), X, np.argsort(np.argsort(y)) * kind // 150
    return Vecchia(kind), X, y


KINDS = [None, "auto", "counts", 2, 3]


@pytest.mark.parametrize("kind", KINDS)
def test_tasks_nest_and_the_fit_is_the_same(kind):
    (gp, X, y), recorder = case(kind), Recorder()
    expected = clone(gp).fit(X, y).log_marginal_likelihood()
    assert gp.set_callbacks(recorder).fit(X, y).log_marginal_likelihood() == expected
    first, *tasks, last = recorder.events
    assert (first, tasks[0], last) == ("setup", "<fit", "teardown")
    stack = []
    for event in tasks:
        if event.startswith("<"):
            stack.append(event[1:])
        else:
            assert stack.pop() == event[:-1]
    assert not stack
    assert (
        tasks.count("field>") == 3 if kind == 3 else tasks.count("pass>") >= gp.n_iter_
    )
    assert ("trial>" in tasks) == (kind == "auto")
    assert b"Recorder" not in pickle.dumps(gp.set_callbacks())


@pytest.mark.parametrize("kind", KINDS)
def test_the_scoring_monitor_ends_at_the_models_score(kind):
    gp, X, y = case(kind)
    name = "accuracy" if kind in (2, 3) else "r2"
    monitor = callback.ScoringMonitor(scoring=name)
    gp.set_callbacks(monitor).fit(X, y)
    scores = [row[name] for row in monitor.get_logs().data]
    assert len(scores) >= (1 if kind == 3 else 3)
    assert gp.score(X, y) in scores
    assert_allclose(scores, gp.score(X, y), atol=0.2)


def by_scipy(objective, theta, bounds):
    found = minimize(objective, theta, jac=True, bounds=bounds)
    return found.x, found.fun


@pytest.mark.parametrize("optimizer", ["fisher_scoring", "fmin_l_bfgs_b", by_scipy])
def test_a_callback_stops_every_later_climb_without_a_warning(optimizer):
    (X, y), recorder = waves(1500), Recorder(last_pass=2)
    gp = Vecchia(optimizer=optimizer, n_neighbors=[10, 20], n_restarts_optimizer=1)
    gp.set_callbacks(recorder).fit(X, y)
    assert recorder.events.count("<pass") == 2
    assert "NOT converge" in gp.summary()
    assert gp.score(X, y) > 0.8


def test_an_error_in_a_callback_changes_nothing_and_tears_down():
    X, y, queries = field(100)
    gp, recorder = Vecchia().fit(X, y), Recorder(1, ZeroDivisionError)
    before, names = gp.predict(queries), set(vars(gp.set_callbacks(recorder)))
    with pytest.raises(ZeroDivisionError):
        gp.fit(X, -y)
    assert recorder.events[-1] == "teardown"
    assert set(vars(gp)) == names
    assert_array_equal(gp.predict(queries), before)


def test_partial_fit_is_one_task():
    (X, y, _), recorder = field(50), Recorder()
    refined().fit(X[:40], y[:40]).set_callbacks(recorder).partial_fit(X[40:], y[40:])
    assert recorder.events == ["setup", "<fit", "fit>", "teardown"]


def test_the_progress_bar_reaches_it_through_a_search_and_a_pipeline(capsys):
    pytest.importorskip("rich")
    X, y, _ = field(80)
    pipeline = make_pipeline(StandardScaler(), Vecchia(noisy_matern()))
    search = GridSearchCV(pipeline, {}, cv=2)
    search.set_callbacks(callback.ProgressBar(max_propagation_depth=None)).fit(X, y)
    assert "climb" in capsys.readouterr().out


def test_a_stop_after_one_class_spares_the_others_their_climbs():
    class Impatient(Recorder):
        def on_fit_task_end(self, estimator, context):
            return True

    gp, X, y = case(3)
    shared = gp.set_callbacks(Impatient()).fit(X, y).estimators_
    assert [part.n_iter_ for part in shared] == [1, 1, 1]
    first, *others = gp.set_params(approximation_tol=None).fit(X, y).estimators_
    assert first.n_iter_ > 0
    assert [part.n_iter_ for part in others] == [0, 0]


def test_a_monitor_takes_one_weight_for_all_rows():
    (gp, X, y), monitor = case(None), callback.ScoringMonitor(scoring="r2")
    gp.set_callbacks(monitor).fit(X, y, sample_weight=2.0)
    assert gp.score(X, y) in [row["r2"] for row in monitor.get_logs().data]


class UsersRegressor(Vecchia):
    pass


@pytest.mark.parametrize("kind", [Vecchia, UsersRegressor, Classifier, Generalized])
def test_pickles_and_copies_keep_callbacks_but_skops_files_do_not(kind):
    skops = pytest.importorskip("skops.io")
    (_, X, y), recorder = case(3), Recorder()
    gp = kind(optimizer=None).set_callbacks(recorder).fit(X, y)
    shared = skops.loads(skops.dumps(gp), trusted=[kind])
    assert_allclose(shared.predict(X), gp.predict(X))
    for other in (pickle.loads(pickle.dumps(gp)), copy.deepcopy(gp)):
        assert b"Recorder" in pickle.dumps(other)
    for other in (gp, copy.copy(gp), clone(gp)):
        recorder.events.clear()
        other.fit(X, y)
        assert "<fit" in recorder.events


def test_a_monitor_hears_from_the_worker_processes_of_a_search():
    X, y, _ = field(60)
    monitor = callback.ScoringMonitor(scoring={"crps": get_scorer("neg_crps")})
    gp = refined().set_callbacks(monitor)
    GridSearchCV(gp, {}, cv=3, n_jobs=2, refit=False).fit(X, y)
    rows = [row for log in monitor.get_logs(select="all") for row in log.data]
    assert sum(row["task_name"] == "fit" for row in rows) == 3

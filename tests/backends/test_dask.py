"""The Dask backend, on worker processes of this machine."""

import copy
import gc
import os
import pickle
import signal
import sys
import time

import dask.array as da
import joblib
import numpy as np
import pytest
import xarray as xr
from helpers import (
    Supplied,
    Vecchia,
    assert_diagram_shows_the_fit,
    fixed,
    noisy_matern,
    running_cluster,
    waves,
)
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.gaussian_process.kernels import RBF, WhiteKernel
from sklearn.model_selection import GridSearchCV

from sklearn_vecchia._backends import collect
from sklearn_vecchia._backends.cluster import Cluster
from sklearn_vecchia._solvers.parts import pattern
from sklearn_vecchia._solvers.response import solver
from sklearn_vecchia._structure import steps
from sklearn_vecchia.grouping import GreedyGrouping
from sklearn_vecchia.kernels import Coregion
from sklearn_vecchia.neighbors import OrderedNeighbors

pytestmark = pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)

X, Y = waves(30_000)
QUERIES = np.random.default_rng(1).random((4500, 2))


def results(gp, queries=QUERIES):
    theta = gp.kernel_.theta
    parts = [
        theta,
        gp.intercept_,
        *gp.log_marginal_likelihood(theta + 0.1, True),
        gp.sample_y(queries, 130),
    ]
    for prediction in ("joint", "pointwise"):
        parts += gp.set_params(prediction=prediction).predict(queries, return_std=True)
    return np.concatenate(parts, axis=None)


def model(**parameters):
    return Vecchia(
        n_neighbors=12, n_neighbors_predict=20, approximation_tol=None, **parameters
    )


@pytest.fixture(scope="module")
def on_threads():
    return model().fit(X, Y)


def eventually(condition):
    """Allow for the scheduler releasing results in the background."""
    return any(condition() or time.sleep(0.1) for _ in range(100))


@pytest.mark.parametrize("n_workers", [1, 2, 3])
def test_results_equal_those_of_threads(n_workers, on_threads):
    with running_cluster(n_workers, is_fresh=n_workers == 1):
        assert_allclose(
            results(model(backend="dask").fit(X, Y)),
            results(on_threads),
            rtol=0,
            atol=1e-9,
        )


@pytest.mark.skipif(os.name != "posix", reason="kills a process")
@pytest.mark.parametrize("delay", [0, 0.5], ids=["during a step", "between steps"])
def test_a_lost_worker_changes_nothing(delay, on_threads, monkeypatch):
    evaluate, passes = solver.ResponseSolver.evaluate_roughly, []
    with running_cluster(3) as client:
        victim = next(iter(client.run(os.getpid).values()))

        def sabotaged(self, *arguments):
            passes.append(self.backend.is_remote)
            if self.backend.is_remote and sum(passes) == 3:
                os.kill(victim, signal.SIGKILL)
                time.sleep(delay)
            return evaluate(self, *arguments)

        monkeypatch.setattr(solver.ResponseSolver, "evaluate_roughly", sabotaged)
        gp = model(backend="dask").fit(X, Y)
        monkeypatch.undo()
        assert sum(passes) > 3
        assert victim not in client.run(os.getpid).values()
        assert_allclose(results(gp), results(on_threads), rtol=0, atol=1e-9)


@pytest.mark.skipif(os.name != "posix", reason="kills a process")
def test_predictions_survive_lost_workers(on_threads, monkeypatch):
    gp = copy.deepcopy(on_threads).set_params(prediction="pointwise")
    expected = gp.predict(QUERIES)
    with running_cluster(2) as client:
        lazy = gp.set_params(backend="dask").predict(
            da.from_array(QUERIES, chunks=(2000, 2))
        )
        victims, scatter = list(client.run(os.getpid).values()), client.scatter

        def sabotaged(*arguments, **options):
            if victims:
                os.kill(victims.pop(), signal.SIGKILL)
            return scatter(*arguments, **options)

        monkeypatch.setattr(client, "scatter", sabotaged)
        assert_array_equal(gp.predict(QUERIES), expected)
        assert not victims
        assert_array_equal(lazy.compute(), expected)


def test_a_model_outlives_its_cluster(on_threads):
    with running_cluster(1):
        gp = model(backend="dask").fit(X, Y)
    loaded = pickle.loads(pickle.dumps(gp))
    assert_array_equal(loaded.neighbors_, on_threads.neighbors_)
    assert_array_equal(loaded.groups_, on_threads.groups_)
    for survivor in (gp, loaded):
        assert_allclose(results(survivor), results(on_threads), rtol=0, atol=1e-9)


def test_errors_say_what_to_do(monkeypatch):
    with pytest.raises(RuntimeError, match=r"needs a running client.*Client\(\)"):
        model(backend="dask").fit(X, Y)
    with pytest.raises(RuntimeError, match="needs a running client"):
        fixed().fit(X[:9], Y[:9]).set_params(backend="dask").predict(X)
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(ImportError, match="'dask' extra"):
        model(backend="dask").fit(X, Y)


class TestOnOneCluster:
    @pytest.fixture(scope="class", autouse=True)
    @staticmethod
    def client():
        with running_cluster(2) as client:
            yield client

    @pytest.mark.parametrize(
        "parameters",
        [
            {"grouping": False, "ordering": "coordinate"},
            {
                "neighbors": OrderedNeighbors(5, columns=[0]),
                "grouping": GreedyGrouping(candidates="owners"),
            },
            {
                "grouping": Supplied("labels_", np.arange(len(X)) // 2),
                "mean": "linear",
                "criterion": "reml",
            },
        ],
    )
    def test_other_steps(self, parameters):
        local, remote = (
            fixed(n_neighbors=8, backend=name, **parameters).fit(X, Y)
            for name in ("threads", "dask")
        )
        assert_allclose(
            remote.log_marginal_likelihood(),
            local.log_marginal_likelihood(),
            rtol=0,
            atol=1e-9,
        )
        assert_allclose(remote.theta_cov_, local.theta_cov_, rtol=1e-12)

    def test_correlated_targets(self):
        rng = np.random.default_rng(0)
        places = rng.random((500, 2))
        both = np.where(rng.random(places.shape) < 0.2, np.nan, np.sin(5 * places))
        between = Coregion(variance=[1.0, 2.0], loadings=[0.5])
        kernel = between * noisy_matern().k1 + 0.1 * between * noisy_matern().k2
        local, remote = (
            fixed(kernel, targets="correlated", n_neighbors=8, backend=name).fit(
                places, both
            )
            for name in ("threads", "dask")
        )
        assert_allclose(remote.predict_missing(), local.predict_missing(), rtol=1e-9)
        lazy = remote.predict(da.from_array(places[:9], chunks=(4, 2)))
        assert_allclose(lazy.compute(), local.predict(places[:9]), rtol=1e-9)

    @pytest.mark.parametrize("n_inducing", [0, 40])
    def test_refinements_run_on_the_workers(self, n_inducing, monkeypatch):
        def run(backend):
            gp = Vecchia(
                noisy_matern(nu=2.5),
                n_neighbors=15,
                n_inducing=n_inducing,
                backend=backend,
            )
            assert (
                gp.fit(X[:5000], Y[:5000] + 9 * Y[-5000:]).approximation_.n_inducing
                == n_inducing
            )
            assert gp.approximation_.solver == ("response" if n_inducing else "latent")
            return results(gp, QUERIES[:300])

        expected = run("threads")
        for name in ("inverse_factor_rows", "pull_back_rows"):
            monkeypatch.setattr(pattern, name, None)
        assert_allclose(run("dask"), expected, rtol=0, atol=1e-9)

    def test_a_users_kernel_and_its_errors_travel(self):
        class Fragile(RBF):
            def __call__(self, X, Y=None, eval_gradient=False):
                if self.length_scale > 5:
                    raise ArithmeticError("too long")
                return super().__call__(X, Y, eval_gradient)

        gp = fixed(Fragile(0.2) + WhiteKernel(0.1), backend="dask").fit(
            X[:500], Y[:500]
        )
        expected = (
            fixed(RBF(0.2) + WhiteKernel(0.1))
            .fit(X[:500], Y[:500])
            .predict(QUERIES[:9])
        )
        assert_allclose(gp.predict(QUERIES[:9]), expected)
        with pytest.raises(ArithmeticError, match="too long"):
            gp.log_marginal_likelihood([3.0, 0.0])

    def test_shards_stay_put_and_leave_with_the_model(self, client, monkeypatch):
        # The driver must not search for neighbours.
        monkeypatch.setattr(steps.Steps, "complete", None)
        others = set(client.who_has())

        def holders():
            held = client.who_has()
            return sorted(
                worker for key in held.keys() - others for worker in held[key]
            )

        gp = fixed(backend="dask").fit(X, Y)
        assert_diagram_shows_the_fit(gp)
        transfers = client.run(
            lambda dask_worker: dask_worker.state.transfer_incoming_count_total
        )
        for step in range(3):
            gp.log_marginal_likelihood(gp.kernel_.theta + step, eval_gradient=True)
        assert (
            client.run(
                lambda dask_worker: dask_worker.state.transfer_incoming_count_total
            )
            == transfers
        )
        assert eventually(lambda: holders() == sorted(client.nthreads()))

        del gp
        gc.collect()
        assert eventually(lambda: not holders())

    def test_slow_work_leaves_nothing_for_the_garbage_collector(self, client):
        others = set(client.who_has())
        gc.disable()
        try:
            assert collect(Cluster(client), time.sleep, [1.2, 0.0]) == [None, None]
            assert eventually(lambda: set(client.who_has()) <= others)
        finally:
            gc.enable()

    @pytest.mark.parametrize("n_targets", [1, 2])
    def test_a_dask_array_is_predicted_lazily(self, n_targets):
        gp = fixed().fit(X[:2000], np.column_stack([Y, -Y])[:2000, :n_targets])
        expected = gp.predict(QUERIES, return_std=True)
        lazy = gp.set_params(backend="dask").predict(
            da.from_array(QUERIES, chunks=(1000, 1)), return_std=True
        )
        assert [(type(part), part.shape) for part in lazy] == [
            (da.Array, expected[0].shape)
        ] * 2
        assert_array_equal(da.compute(*lazy), expected)

        assert_array_equal(gp.predict(xr.DataArray(QUERIES)), expected[0])

        spoiled = gp.predict(da.from_array(QUERIES * np.nan))
        with pytest.raises(ValueError, match="X contains NaN"):
            spoiled.compute()
        with pytest.raises(ValueError, match="X has 3 features"):
            gp.predict(da.ones((5, 3)))

    @pytest.mark.parametrize(
        ("n_targets", "include_noise"), [(1, True), (1, False), (2, False)]
    )
    def test_a_transformed_target_is_predicted_lazily(self, n_targets, include_noise):
        targets = np.exp(np.column_stack([Y, -Y])[:100, :n_targets])
        gp, queries = fixed(transform_y="power").fit(X[:100], targets), QUERIES[:50]
        expected = gp.predict(queries, True, include_noise=include_noise)
        lazy = gp.set_params(backend="dask").predict(
            da.from_array(queries, chunks=((30, 0, 20), 1)),
            True,
            include_noise=include_noise,
        )
        assert [part.shape for part in lazy] == [expected[0].shape] * 2
        assert_allclose(da.compute(*lazy), expected, rtol=1e-12)

    def test_a_search_on_the_same_cluster_does_not_deadlock(self):
        def scores(backend):
            search = GridSearchCV(
                Vecchia(noisy_matern(), backend=backend),
                {"n_neighbors": [5, 10]},
                cv=2,  # which makes twice as many fits as the cluster has threads
                refit=False,
                error_score="raise",
            )
            return search.fit(X[:1500], Y[:1500]).cv_results_["mean_test_score"]

        expected = scores("threads")
        with joblib.parallel_config("dask", n_jobs=-1):
            assert_allclose(scores("dask"), expected, rtol=0, atol=1e-9)


def test_lazy_queries_are_read_as_eager_ones(rng):
    levels = np.array(["10", "9", "x"], object)[np.arange(90) % 3]
    rows = np.c_[rng.random((90, 1)).astype(object), levels]
    gp = fixed(covariates=[1]).fit(rows, rng.random(90) + np.arange(90) % 3)
    numbers = np.array([[0.5, 9], [0.5, 10]])
    expected = [gp.predict(queries) for queries in (rows, numbers)]
    with running_cluster(1):
        gp.set_params(backend="dask")
        for queries, mean in zip((rows, numbers), expected, strict=True):
            assert_array_equal(gp.predict(da.from_array(queries, 40)).compute(), mean)

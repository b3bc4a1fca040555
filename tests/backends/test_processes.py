"""Threads, processes, interrupts and the compile cache."""

import os
import shutil
import signal
import subprocess
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import joblib
import numpy as np
import pytest
from helpers import Supplied, Vecchia, field, fixed, python_command, run_python, waves
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from sklearn.exceptions import ConvergenceWarning

import sklearn_vecchia
from sklearn_vecchia._backends import THREADS, collect
from sklearn_vecchia._backends import settings as thread_settings
from sklearn_vecchia._backends.settings import running_with, thread_count
from sklearn_vecchia._backends.threads import meanwhile

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs signals and fork")


@pytest.fixture
def eight_cores(monkeypatch):
    monkeypatch.setattr(thread_settings, "_cpu_count", lambda _: 8)
    for name in ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS"):
        monkeypatch.delenv(name, raising=False)


def results(gp, X, y):
    gp.fit(X, y)
    queries = X[:5000] + 0.01
    pointwise = gp.predict(queries, return_std=True)
    joint = gp.set_params(prediction="joint", n_neighbors_predict=15).predict(
        queries, return_std=True
    )
    parts = [
        gp.kernel_.theta,
        gp.theta_cov_,
        gp.groups_,
        pointwise,
        joint,
        gp.sample_y(queries[:500], 130),
    ]
    return np.concatenate(parts, axis=None)


@pytest.mark.usefixtures("eight_cores")
class TestAnyThreadCount:
    @settings(max_examples=3)
    @given(seed=st.integers(0, 1000), n=st.integers(9000, 20_000))
    def test_results_are_bit_identical(self, seed, n):
        one, *others = (
            results(
                Vecchia(n_neighbors=10, n_jobs=count, approximation_tol=None),
                *waves(n, seed),
            )
            for count in (1, 2, 5)
        )
        for other in others:
            assert_array_equal(other, one)

    @pytest.mark.parametrize("n_inducing", ["auto", 0])
    def test_refined_results_are_bit_identical(self, n_inducing):
        one, other = (
            results(
                Vecchia(n_inducing=n_inducing, n_jobs=count), *waves(4800, noise=1.0)
            )
            for count in (1, 5)
        )
        assert_array_equal(other, one)

    def test_n_jobs_follows_the_glossary(self):
        for n_jobs, expected in [
            (-1, 8),
            (-2, 7),
            (-20, 1),
            (3, 3),
            (99, 8),
            (None, 1),
        ]:
            with running_with(n_jobs, 0):
                assert thread_count() == expected
        with joblib.parallel_config("threading", n_jobs=4), running_with(None, 0):
            assert thread_count() == 4

    def test_concurrent_callers_share_the_cores(self):
        active, counts, barrier = set(), [], threading.Barrier(4)

        def task(_):
            active.add(threading.get_ident())
            time.sleep(0.002)
            counts.append(len(active))
            active.discard(threading.get_ident())

        def caller(_):
            barrier.wait()
            collect(THREADS, task, range(200))

        with ThreadPoolExecutor(4) as pool:
            list(pool.map(caller, range(4)))
        assert 2 < np.median(counts) <= 8  # 32 if each caller took every core

    def test_a_helper_that_gave_way_comes_back(self, monkeypatch):
        monkeypatch.setattr(thread_settings, "_cpu_count", lambda _: 2)

        def task(index):
            if index == 3:
                rival = threading.Thread(
                    target=collect, args=(THREADS, time.sleep, [0.02] * 3)
                )
                rival.start()
                rival.join()
            time.sleep(0.005)
            return threading.get_ident()

        assert len(set(collect(THREADS, task, range(80))[40:])) == 2

    def test_an_interrupt_stops_a_helpers_nested_work(self):
        done, has_started = [], threading.Event()

        def chunk(index):
            has_started.set()
            time.sleep(0.01)
            done.append(index)

        def interrupt():
            has_started.wait()
            raise KeyboardInterrupt

        with pytest.raises(KeyboardInterrupt):
            meanwhile(lambda: collect(THREADS, chunk, range(1000)), interrupt)
        assert len(done) < 1000

    @pytest.mark.parametrize("is_launched", [True, False])
    def test_an_interrupted_launch_leaves_no_thread(self, is_launched, monkeypatch):
        before, start = set(threading.enumerate()), threading.Thread.start

        def interrupted(thread):
            if is_launched:
                start(thread)
            raise KeyboardInterrupt

        monkeypatch.setattr(threading.Thread, "start", interrupted)
        with pytest.raises(KeyboardInterrupt):
            collect(THREADS, time.sleep, [0.2] * 4)
        assert set(threading.enumerate()) <= before

    def test_an_error_on_any_thread_reaches_the_caller(self):
        before = threading.active_count()
        with pytest.raises(ZeroDivisionError):
            collect(
                THREADS, lambda index: time.sleep(0.001) or 1 / (index - 40), range(99)
            )
        assert threading.active_count() == before


def test_a_loky_worker_keeps_to_its_allotment():
    with joblib.parallel_config("loky", inner_max_num_threads=1):
        assert joblib.Parallel(2)(joblib.delayed(thread_count)() for _ in range(2)) == [
            1,
            1,
        ]


@pytest.fixture(scope="module")
def sets_and_predictions():
    sets = [waves(3000, seed) for seed in range(4)]
    return sets, [Vecchia().fit(X, y).predict(X[:50]) for X, y in sets]


@pytest.mark.parametrize("backend", ["threading", "loky"])
def test_concurrent_fits(backend, sets_and_predictions):
    sets, predictions = sets_and_predictions
    fitted = joblib.Parallel(2, backend=backend)(
        joblib.delayed(Vecchia().fit)(*data) for data in sets
    )
    for gp, (X, _), expected in zip(fitted, sets, predictions, strict=True):
        assert_array_equal(gp.predict(X[:50]), expected)


def test_concurrent_predictions_on_a_fresh_model(rng):
    data, batches = waves(5000), rng.random((8, 1500, 2))
    shared, alone = fixed().fit(*data), fixed().fit(*data)
    with ThreadPoolExecutor(8) as pool:
        together = list(
            pool.map(lambda queries: shared.predict(queries, True), batches)
        )
    assert_array_equal(together, [alone.predict(queries, True) for queries in batches])


@posix_only
def test_fork_after_a_fit():
    printed = run_python("""
        import multiprocessing
        from helpers import Vecchia, waves
        X, y = waves(9000)
        gp = Vecchia().fit(X, y)
        def work(_):
            return gp.predict(X).sum(), Vecchia().fit(X, y).log_marginal_likelihood()
        expected = work(0)
        with multiprocessing.get_context("fork").Pool(2) as pool:
            print(pool.map(work, range(2)) == [expected] * 2)
    """)
    assert printed == "True"


class Interrupting(Supplied):
    def fit(self, X, y=None):
        raise KeyboardInterrupt


@pytest.mark.parametrize(
    ("change", "error"),
    [
        ({"grouping": Interrupting(None, None)}, KeyboardInterrupt),
        ({"max_iter": 1}, ConvergenceWarning),
    ],
)
def test_a_failed_fit_leaves_the_earlier_one(change, error):
    X, y, queries = field(100)
    gp = Vecchia().fit(X, y).set_params(**change)
    before, expected = dict(vars(gp)), gp.predict(queries)
    with pytest.raises(error):
        gp.fit(*field(200, n_columns=3)[:2])
    assert vars(gp).keys() == before.keys()
    assert all(vars(gp)[name] is value for name, value in before.items())
    assert_array_equal(gp.predict(queries), expected)


@posix_only
def test_ctrl_c_stops_a_large_fit_and_all_its_threads():
    command = python_command("""
        import signal, threading
        from helpers import Vecchia, waves
        signal.signal(signal.SIGINT, signal.default_int_handler)
        Vecchia().fit(*waves(100))
        gp, data = Vecchia(), waves(1_000_000)
        try:
            print("fitting", flush=True)
            gp.fit(*data)
        except KeyboardInterrupt:
            print(hasattr(gp, "n_features_in_"), threading.active_count())
    """)
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as child:
        assert child.stdout.readline() == "fitting\n"
        time.sleep(1)
        child.send_signal(signal.SIGINT)
        assert child.communicate(timeout=120)[0] == "False 1\n"


@posix_only
def test_ctrl_c_while_waiting_for_a_helper_leaves_no_thread():
    printed = run_python("""
        import signal, threading, time, pytest
        from sklearn_vecchia._backends.settings import running_with
        from sklearn_vecchia._backends.threads import meanwhile
        signal.signal(signal.SIGINT, signal.default_int_handler)
        has_begun = threading.Event()
        def background():
            has_begun.set()
            time.sleep(0.2)
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
            time.sleep(0.5)
        with running_with(2, 0), pytest.raises(KeyboardInterrupt):
            meanwhile(background, has_begun.wait)
        print(threading.active_count())
    """)
    assert printed == "1"


def test_importing_compiles_nothing_and_needs_no_extra():
    printed = run_python("""
        import sys
        from numba.core import event
        with event.install_recorder("numba:compile") as compiles:
            from sklearn_vecchia import datasets, diagnostics, kernels, metrics, plot
        extras = {"matplotlib", "dask", "pooch", "rdata"}
        print(len(compiles.buffer), extras & set(sys.modules))
    """)
    assert printed == "0 set()"


@pytest.fixture
def installed_copy(tmp_path):
    """The package without numba's cache. Other bytecode saves a second per process."""

    def caches(folder, _):
        return ["__pycache__"] * ("_compiled" in Path(folder).parts)

    source = Path(sklearn_vecchia.__file__).parent
    return shutil.copytree(source, tmp_path / source.name, ignore=caches)


@posix_only
def test_an_install_with_no_writable_cache_works(installed_copy):
    # Files in the way stop even root from making the cache folders.
    for marker in list(installed_copy.glob("_compiled/*/__init__.py")):
        (blocked := marker.with_name("__pycache__")).touch()
    printed = run_python(
        """
        import sklearn_vecchia
        from helpers import exact
        from sklearn_vecchia._compiled.algebra.likelihood import add_blocks
        print(sklearn_vecchia.__file__, add_blocks.stats.cache_path)
        print(exact().fit([[0.0], [9.0]], [1.0, 3.0]).predict([[4.5]]).round(9))
        """,
        cwd=installed_copy.parent,
        **dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], str(blocked)),
    )
    assert printed == f"{installed_copy / '__init__.py'} None\n[2.]"


def test_the_cache_is_reused_until_a_callee_changes(installed_copy):
    def hits_and_notices(is_terminal):
        return run_python(
            f"""
            import gc, io, sys
            import numpy as np
            from sklearn_vecchia._compiled.covariance.families import correlate_array
            from sklearn_vecchia._spatial.tiling import locality_ranks
            from sklearn_vecchia.kernels import Matern
            sys.stderr = io.StringIO()
            sys.stderr.isatty = lambda: {is_terminal}
            Matern()([[0.0]])
            locality_ranks(np.array([-1, 0], np.int32))
            assert gc.isenabled()
            hits = sum(correlate_array.stats.cache_hits.values())
            print(hits, sys.stderr.getvalue().count("is compiling"))
            """,
            cwd=installed_copy.parent,
        )

    assert hits_and_notices(is_terminal=True) == "0 1"
    assert hits_and_notices(is_terminal=True) == "1 0"
    with (installed_copy / "_compiled" / "vectors" / "operations.py").open(
        "a"
    ) as callee:
        callee.write("# changed\n")
    assert hits_and_notices(is_terminal=False) == "0 0"


SMALL_COMPILE = """
from sklearn_vecchia.kernels import Matern
print(Matern(nu=0.5)([[0.0]], [[1.0]]).round(3))
"""


@posix_only
def test_a_full_disk_or_a_damaged_file_costs_only_the_cache(tmp_path):
    full = """
import resource, signal
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))
"""
    folder = {"NUMBA_CACHE_DIR": str(tmp_path)}
    assert run_python(full + SMALL_COMPILE, **folder) == "[[0.368]]"
    assert not list(tmp_path.rglob("*.nbc"))
    run_python(SMALL_COMPILE, **folder)
    (code,) = tmp_path.rglob("*.nbc")
    code.write_bytes(code.read_bytes()[:500])
    assert run_python(SMALL_COMPILE, **folder) == "[[0.368]]"


def test_different_cpus_share_no_file_of_a_cache(tmp_path):
    for cpu in (
        {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""},
        {"NUMBA_CPU_FEATURES": "-fma"},
    ):
        assert (
            run_python(SMALL_COMPILE, NUMBA_CACHE_DIR=str(tmp_path), **cpu)
            == "[[0.368]]"
        )
    assert (
        len(list(tmp_path.rglob("*.nbi"))) == len(list(tmp_path.rglob("*.1.nbc"))) == 2
    )


def test_a_disabled_compiler_is_named():
    code = """
    import pytest
    from helpers import Vecchia, waves
    print(pytest.raises(RuntimeError, Vecchia().fit, *waves(20)).value)
    """
    assert "NUMBA_DISABLE_JIT is set" in run_python(code, NUMBA_DISABLE_JIT="1")


def test_vector_access_is_checked_when_numba_checks_bounds():
    printed = run_python(
        """
        import numba, numpy as np
        from sklearn_vecchia._compiled.vectors.operations import load, store
        @numba.njit
        def copy(array, source, target):
            store(array, target, load(array, source))
        for offsets in [(2, 0), (3, 0), (0, 3), (-1, 0)]:
            try:
                copy(np.zeros(10), *offsets)
                print("ok")
            except IndexError:
                print("caught")
        """,
        NUMBA_BOUNDSCHECK="1",
    )
    assert printed.split() == ["ok", "caught", "caught", "caught"]

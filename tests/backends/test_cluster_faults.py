"""Clusters that misbehave, all on this machine's loopback address."""

import os
import signal
import subprocess

import pytest
from distributed import Client, LocalCluster
from distributed.core import Status
from helpers import LOOPBACK, fixed, python_command, run_python, running_cluster, waves
from numpy.testing import assert_array_equal

from sklearn_vecchia._backends import cluster as cluster_backend

pytestmark = pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)
X, Y = waves(20_000)


def assert_as_on_threads(gp):
    local = fixed().fit(X, Y)
    theta = gp.kernel_.theta + 0.1
    assert gp.log_marginal_likelihood(theta) == local.log_marginal_likelihood(theta)
    assert_array_equal(gp.predict(X[:2000]), local.predict(X[:2000]))


@pytest.mark.parametrize(
    ("own", "expected"), [(None, "1 8 2"), ("1", "1 1 2"), ("3", "3 3 2")]
)
def test_a_local_cluster_does_not_take_the_callers_threads(own, expected, monkeypatch):
    for name in ("OMP_NUM_THREADS", "NUMBA_NUM_THREADS"):
        monkeypatch.delenv(name, raising=False)
    if own:
        monkeypatch.setenv("OMP_NUM_THREADS", own)
    printed = run_python("""
        import os
        from helpers import running_cluster
        from sklearn_vecchia._backends import settings
        settings._cpu_count = lambda _: 8
        with running_cluster(1, is_fresh=True):
            print(os.environ["OMP_NUM_THREADS"])
        for n_jobs in (-1, 2):
            with settings.running_with(n_jobs, 0):
                print(settings.thread_count())
    """)
    assert printed.split() == expected.split()


SLOW_IMPORT = """
import sys, time

class SlowDisk:
    def find_spec(self, name, *_):
        if name == "sklearn_vecchia":
            time.sleep(4)

sys.meta_path.insert(0, SlowDisk())
"""


def test_an_adaptive_cluster_starts_from_no_workers():
    """Even if importing the package takes longer than a worker may stay idle."""
    with (
        LocalCluster(
            n_workers=0, threads_per_worker=1, preload=[SLOW_IMPORT], **LOOPBACK
        ) as cluster,
        Client(cluster),
    ):
        cluster.adapt(minimum=0, maximum=1, interval="100ms", wait_count=30)
        assert_as_on_threads(fixed(backend="dask").fit(X, Y))


def set_status(client, workers, status):
    def apply(dask_worker):
        dask_worker.memory_manager.memory_pause_fraction = False  # or it would resume
        dask_worker.status = status

    client.run(apply, workers=workers)


def test_paused_workers_are_passed_over(monkeypatch):
    with running_cluster(2) as client:
        first, second = client.nthreads()
        set_status(client, [first], Status.paused)
        gp = fixed(backend="dask").fit(X, Y)
        # Now the worker that holds the shards.
        set_status(client, [first], Status.running)
        set_status(client, [second], Status.paused)
        assert_as_on_threads(gp)

        set_status(client, [first], Status.paused)
        monkeypatch.setattr(cluster_backend, "_SECONDS_TO_WAIT_FOR_WORKERS", 1)
        with pytest.raises(TimeoutError, match="paused for lack of memory"):
            gp.predict(X[:5])


@pytest.mark.skipif(os.name != "posix", reason="kills a process group")
def test_a_model_outlives_a_remote_scheduler():
    code = """
        import time
        from distributed import LocalCluster
        from helpers import LOOPBACK
        cluster = LocalCluster(n_workers=1, threads_per_worker=1, **LOOPBACK)
        print(cluster.scheduler_address, flush=True)
        time.sleep(300)
    """
    with subprocess.Popen(
        python_command(code), stdout=subprocess.PIPE, text=True, start_new_session=True
    ) as remote:
        try:
            client = Client(remote.stdout.readline().strip(), timeout=3)
            gp = fixed(backend="dask").fit(X, Y)
        finally:
            os.killpg(remote.pid, signal.SIGKILL)
    try:
        assert_as_on_threads(gp)
        with pytest.raises(
            RuntimeError, match=r"lost its scheduler|needs a running client"
        ):
            fixed(backend="dask").fit(X, Y)
    finally:
        client.close()

"""Requests that are too large are refused before memory is spent."""

import ctypes
import struct
import sys
from contextlib import nullcontext
from types import SimpleNamespace

import numpy as np
import pytest
from helpers import Supplied, fixed, run_python, waves

from sklearn_vecchia._backends import settings
from sklearn_vecchia._input import limits, memory


def test_stated_limits():
    X, y = waves(25_000)
    gp = fixed(n_neighbors=3).fit(X, y)
    for call, message in [
        (lambda: gp.predict(X, return_cov=True), "20,000 rows.*return_std.*sample_y"),
        (lambda: gp.sample_y(X, 10**9), "n_samples=1,000,000,000.* GB.*fewer draws"),
        (
            lambda: fixed(n_neighbors=20_000).fit(X, y),
            "n_neighbors=20000 is above the limit",
        ),
        (
            lambda: fixed(grouping=Supplied("labels_", np.zeros(len(X)))).fit(X, y),
            "block of 25,000",
        ),
        (
            lambda: gp.set_params(n_neighbors_predict=10**6).predict(X),
            "n_neighbors_predict=1000000",
        ),
    ]:
        with pytest.raises(MemoryError, match=message) as caught:
            call()
        assert isinstance(caught.value, ValueError)


def test_a_huge_count_on_few_rows_is_simply_exact():
    X, y = waves(40)
    huge, enough = (
        fixed(n_neighbors=m, n_neighbors_predict=m).fit(X, y) for m in (10**9, 40)
    )
    np.testing.assert_array_equal(huge.predict(X), enough.predict(X))


@pytest.mark.skipif(
    sys.platform != "linux", reason="needs an enforced address-space limit"
)
def test_a_memory_cap_is_noticed_before_allocating():
    printed = run_python("""
        import resource
        from helpers import fixed, waves
        X, y = waves(100_000)
        gp = fixed(n_neighbors=5).fit(X, y)
        gp.sample_y(X[:2000])
        used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (used + 5 * 10**8,) * 2)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        for call in [
            lambda: gp.predict(X[:10_000], return_cov=True),
            lambda: gp.sample_y(X, 1000),
            lambda: fixed(n_neighbors=2000).fit(X, y),
        ]:
            try:
                call()
            except MemoryError as error:
                print(str(error).split(" needs about")[0])
        print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - peak < 50_000)
        print(gp.sample_y(X[:1000], 10).shape)
    """)
    assert printed.splitlines() == [
        "return_cov=True for 10,000 rows",
        "An ensemble of n_samples=1,000 draws at 100,000 rows",
        "Conditioning 100,000 points on n_neighbors=2000",
        "True",
        "(1000, 10)",
    ]


@pytest.mark.parametrize(("n_jobs", "fits"), [(1, True), (4, False)])
def test_the_check_counts_the_threads_in_use(n_jobs, fits, monkeypatch, rng):
    monkeypatch.setattr(settings, "_cpu_count", lambda _: 64)
    monkeypatch.setattr(limits, "_TOO_SMALL_TO_CHECK", 0)
    gp = fixed(n_neighbors_predict=500, n_jobs=n_jobs).fit(*waves(600))
    monkeypatch.setattr(limits, "available_memory", lambda: 5e6)  # a block takes 2 MB
    with nullcontext() if fits else pytest.raises(MemoryError, match="Lower n_jobs"):
        assert gp.predict(rng.random((40, 2))).shape == (40,)


@pytest.mark.skipif(sys.platform != "linux", reason="imitates Linux's files")
@pytest.mark.parametrize(
    ("line", "folder", "name", "unlimited"),
    [
        ("0::/slurm/job_7/step_0", "", "memory.max", "max"),
        ("4:memory:/slurm/job_7/step_0", "memory", "memory.limit_in_bytes", 2**63 - 1),
    ],
)
def test_a_limit_on_an_outer_control_group_counts(
    line, folder, name, unlimited, tmp_path, monkeypatch
):
    group = f"sys/fs/cgroup/{folder}/slurm/job_7"
    files = {
        "proc/self/cgroup": f"5:cpu,cpuacct:/other\n{line}\n",
        "proc/self/status": "VmRSS:\t 100 kB\n",
        f"{group}/{name}": 1024 * 300,
        f"{group}/step_0/{name}": unlimited,
    }
    for path, text in files.items():
        (tmp_path / path).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / path).write_text(str(text))
    monkeypatch.setattr(memory, "_ROOT", tmp_path)
    assert memory.available_memory() == 1024 * 200


@pytest.mark.parametrize("platform", ["darwin", "win32"])
def test_other_systems_are_asked_in_their_own_way(platform, monkeypatch):
    def sysctlbyname(name, size, *_):
        size._obj.value = {b"hw.memsize": 12345}[name]
        return 0

    def status_of_memory(status):
        fields = struct.unpack("II7Q", status)
        struct.pack_into("II7Q", status, 0, *fields[:5], 12345, 0, 0, 0)
        return fields[0] == 64

    windll = SimpleNamespace(
        kernel32=SimpleNamespace(GlobalMemoryStatusEx=status_of_memory)
    )
    monkeypatch.setattr(
        ctypes, "CDLL", lambda _: SimpleNamespace(sysctlbyname=sysctlbyname)
    )
    monkeypatch.setattr(ctypes, "windll", windll, raising=False)
    monkeypatch.setattr(sys, "platform", platform)
    assert memory.available_memory() == 12345

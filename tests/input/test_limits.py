"""Requests that are too large are refused before memory is spent."""

import sys

import numpy as np
import pytest
from helpers import Supplied, fixed, run_python, waves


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

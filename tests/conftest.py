import os
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, settings
from threadpoolctl import threadpool_limits

os.environ.setdefault("MPLBACKEND", "Agg")
# Without bytecode, each of the suite's many new processes would parse the package again.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=40,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def one_blas_thread_per_worker():
    """The cores are taken, and threads of BLAS spin while they wait for each other."""
    if "PYTEST_XDIST_WORKER" in os.environ:
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # for new processes
        threadpool_limits(1, "blas")


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="session")
def data_folder():
    folder = os.environ.get("SKLEARN_VECCHIA_DATA")
    if not folder or not (Path(folder) / "jason3.RData").is_file():
        pytest.skip("SKLEARN_VECCHIA_DATA does not name a folder with the real data")
    return Path(folder)

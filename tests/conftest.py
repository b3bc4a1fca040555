import os
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, settings

os.environ.setdefault("MPLBACKEND", "Agg")

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=40,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="session")
def data_folder():
    folder = os.environ.get("SKLEARN_VECCHIA_DATA")
    if not folder or not (Path(folder) / "jason3.RData").is_file():
        pytest.skip("SKLEARN_VECCHIA_DATA does not name a folder with the real data")
    return Path(folder)

"""The Python blocks of each guide run, in order and without a warning."""

import re
import textwrap
from contextlib import ExitStack
from importlib.util import find_spec

import dask.array as da
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from check_installs import ROOT, write_readings
from distributed import Client, LocalCluster
from helpers import LOOPBACK, Vecchia, field, noisy_matern

BLOCK = re.compile(r"^ *```python\n(.*?)^ *```", re.DOTALL | re.MULTILINE)
PAGES = [ROOT / "doc" / "quickstart.md", *sorted(ROOT.glob("doc/guide/*.md"))]


def blocks_of(page):
    """Yield the code of each block, padded so that a traceback gives the page's line."""
    text = page.read_text("utf-8")
    for match in BLOCK.finditer(text):
        yield "\n" * text.count("\n", 0, match.start(1)) + textwrap.dedent(match[1])


def assumed_names(page):
    """Make what the page takes the reader to have already."""
    rng, n_rows = np.random.default_rng(0), 150
    places, y, queries = field(n_rows)
    X = pd.DataFrame(3 * places, columns=["lon", "lat"])
    cells = pd.DataFrame(3 * queries, columns=X.columns)
    axis, covariate = np.linspace(0, 3, 5), rng.random(n_rows)
    frame = X.assign(elevation=covariate)
    names = {
        "np": np,
        "pd": pd,
        "xr": xr,
        "VecchiaGaussianProcessRegressor": Vecchia,
        "kernel": noisy_matern(),
        "gp": Vecchia(noisy_matern()).fit(X, y),
        "X": X,
        "y": y,
        "X_train": X,
        "y_train": y,
        "X_new": cells,
        "X_grid": cells,
        "table": frame.assign(temperature=y),
        "weights": rng.integers(1, 4, n_rows),
        "variances": rng.uniform(0, 0.01, n_rows),
        "like": xr.Dataset(
            {"elevation": (["lat", "lon"], np.eye(5))}, {"lat": axis, "lon": axis}
        ),
        "cells": cells,
        "cells_county": np.arange(len(cells)) % 3,
        "cells_area": rng.uniform(1, 2, len(cells)),
        "cell_area": 2.0,
        "threshold": 3.0,
    }
    match page.stem:
        case "cluster":
            names |= {"X": places, "dask_array": da.from_array(queries)}
        case "data":
            gp = Vecchia(noisy_matern(), covariates=["elevation"]).fit(frame, y)
            names |= {"gp": gp, "X": frame, "frame": frame}
        case "responses" | "workflow":
            plots, lines = X.assign(rain=covariate), X.assign(hooks=1 + covariate)
            catch = rng.poisson(rng.gamma(3, lines["hooks"] * np.exp(y - 3)))
            names |= {"plots": plots, "species": y > 3}
            if page.stem == "responses":
                names |= {"cells": plots[:9], "cover": rng.beta(y.clip(1) * 5, 20)}
                names |= {"gauges": plots, "rain": catch * rng.gamma(4, size=n_rows)}
            names |= {"lines": lines, "catch": catch, "new_lines": lines[:9]}
    return names


@pytest.fixture
def small_local_clusters(monkeypatch):
    """Keep any cluster that a block starts in this process, and close it afterwards."""
    start_cluster, connect = LocalCluster.__init__, Client.__init__

    def start_on_loopback(cluster, **_):
        start_cluster(
            cluster,
            n_workers=1,
            threads_per_worker=1,
            processes=False,
            protocol="tcp",
            worker_dashboard_address="127.0.0.1:0",
            **LOOPBACK,
        )
        closing.callback(cluster.close)

    def connect_locally(client, cluster):
        assert isinstance(cluster, LocalCluster), "A block may not name a scheduler."
        connect(client, cluster)
        closing.callback(client.close)

    monkeypatch.setattr(LocalCluster, "__init__", start_on_loopback)
    monkeypatch.setattr(Client, "__init__", connect_locally)
    with ExitStack() as closing:
        yield


@pytest.mark.filterwarnings("ignore:numpy.ndarray size changed")  # from netCDF4
@pytest.mark.usefixtures("small_local_clusters")
@pytest.mark.parametrize(
    "page", [page for page in PAGES if any(blocks_of(page))], ids=lambda page: page.stem
)
def test_the_code_of_a_page_runs(page, tmp_path, monkeypatch):
    write_readings(tmp_path, n_rows=200)
    monkeypatch.chdir(tmp_path)
    names, blocks = assumed_names(page), list(blocks_of(page))
    assert len(blocks) == page.read_text("utf-8").count("```python")
    try:
        for code in blocks:
            if "sklearn.callback" not in code or find_spec("sklearn.callback"):
                exec(compile(code, page, "exec"), names)
    finally:
        plt.close("all")


def test_no_python_block_is_marked_in_a_way_that_would_be_missed():
    fences = re.compile(r"^ *(?:```|~~~).*\b(?:py|python3?|pycon)\b.*$", re.MULTILINE)
    marks = {mark for page in PAGES for mark in fences.findall(page.read_text("utf-8"))}
    assert {mark.strip() for mark in marks} == {"```python"}

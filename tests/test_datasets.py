"""Fetching, against a server on this machine."""

import dataclasses
import functools
import hashlib
import http.server
import sys
import threading

import numpy as np
import pandas as pd
import pytest
import rdata
from numpy.testing import assert_array_equal

from sklearn_vecchia import datasets

TABLES = {
    "_JASON3": {
        "windspeed": [7.0, 8.0],
        "lon": [1.0, 2.0],
        "lat": [3.0, 4.0],
        "time": [5.0, 6.0],
    },
    "_MODIS": {
        "Lon": [1.0, 2, 3],
        "Lat": [4.0, 5, 6],
        "MaskTemp": [40, np.nan, np.nan],
        "TrueTemp": [40, 41, np.nan],
    },
}


@pytest.fixture
def server(tmp_path, monkeypatch):
    """Serve small stand-ins for both files, and list the requests."""
    (folder := tmp_path / "served").mkdir()

    class Handler(http.server.SimpleHTTPRequestHandler):
        def log_request(self, *_):
            server.requests.append(self.path)

    server = http.server.HTTPServer(
        ("127.0.0.1", 0), functools.partial(Handler, directory=folder)
    )
    server.requests, server.folder = [], folder
    for name, columns in TABLES.items():
        source, path = getattr(datasets, name), folder / f"{name}.RData"
        rdata.write_rda(path, {source.table: pd.DataFrame(columns)})
        url = f"http://127.0.0.1:{server.server_port}/{path.name}"
        checksum = hashlib.sha256(path.read_bytes()).hexdigest()
        monkeypatch.setattr(
            datasets, name, dataclasses.replace(source, url=url, sha256=checksum)
        )
    monkeypatch.setenv("SKLEARN_VECCHIA_DATA", str(tmp_path / "cache"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    thread = threading.Thread(target=server.serve_forever, args=(0.01,))
    thread.start()
    yield server
    server.shutdown()
    server.server_close()
    thread.join()


def test_a_file_is_fetched_once(server, tmp_path):
    X, y = datasets.fetch_jason3(return_X_y=True)
    assert_array_equal(X, [[1, 3, 5], [2, 4, 6]])
    assert_array_equal(y, [7, 8])
    data = datasets.fetch_jason3(as_frame=True)
    assert list(data.data.columns) == data.feature_names == ["lon", "lat", "time"]
    assert data.frame.shape == (2, 4)
    assert len(server.requests) == 1
    datasets.fetch_jason3(data_home=tmp_path / "other" / "folder")
    assert len(server.requests) == 2


def test_modis_subsets(server):
    assert_array_equal(datasets.fetch_modis_temperature().is_train, [True, False])
    for subset, expected in [("train", [40]), ("test", [41]), ("all", [40, 41])]:
        assert_array_equal(
            datasets.fetch_modis_temperature(subset=subset).target, expected
        )


def test_nothing_is_fetched_without_permission(server):
    with pytest.raises(OSError, match="is missing, and download_if_missing is False"):
        datasets.fetch_jason3(download_if_missing=False)
    assert not server.requests


@pytest.mark.parametrize("fault", ["SHA256", "404"])
def test_a_bad_download_leaves_no_file(server, tmp_path, fault):
    path = server.folder / "_JASON3.RData"
    path.unlink() if fault == "404" else path.write_bytes(b"truncated")
    with pytest.raises(OSError, match=fault):
        datasets.fetch_jason3()
    assert not list((tmp_path / "cache").iterdir())


def test_a_damaged_cache_is_noticed_and_replaced(server, tmp_path):
    datasets.fetch_jason3()
    (tmp_path / "cache" / "_JASON3.RData").write_bytes(b"damaged")
    with pytest.raises(OSError, match="wrong SHA-256"):
        datasets.fetch_jason3(download_if_missing=False)
    assert_array_equal(datasets.fetch_jason3().target, [7, 8])


def test_a_missing_extra_is_named(server, monkeypatch):
    monkeypatch.setitem(sys.modules, "rdata", None)
    with pytest.raises(ImportError, match="'datasets' extra"):
        datasets.fetch_jason3()

"""The README and the quick start run, and the reference is complete."""

import re

import numpy as np
import pytest
import xarray as xr
from check_installs import ROOT, first_code, temperature, write_readings
from released.record import public_objects


def test_the_readmes_code_recovers_its_function():
    exec(first_code("README.md"), names := {})
    x, y = names["X_new"].T
    assert np.abs(names["mean"] - np.sin(x) * np.cos(y)).mean() < 0.02
    assert names["draws"].shape == (len(x), 100)


@pytest.mark.filterwarnings("ignore:numpy.ndarray size changed")  # from netCDF4
def test_the_quick_start_saves_the_true_map(tmp_path, monkeypatch):
    write_readings(tmp_path)
    monkeypatch.chdir(tmp_path)
    exec(code := first_code("doc/quickstart.md"), names := {})
    assert len(code.splitlines()) <= 15
    assert (
        0.93 < np.mean(np.abs(names["y"] - names["mean"]) < 1.96 * names["std"]) < 0.97
    )
    grid = xr.load_dataset("map.nc")
    truth = xr.apply_ufunc(np.vectorize(temperature), grid.lon, grid.lat, 15)
    assert np.abs(grid["mean"] - truth).mean() < 0.1
    assert grid.date == np.datetime64("2024-07-15")


def test_the_public_names_are_exactly_those_in_the_reference():
    public = set(public_objects())
    reference = (ROOT / "doc" / "api" / "index.rst").read_text("utf-8")
    assert set(re.findall(r"^   (\w[\w.]*)$", reference, re.MULTILINE)) == public

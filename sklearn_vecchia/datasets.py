"""Two public satellite data sets. Reading them needs the ``datasets`` extra."""

import os
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.datasets import get_data_home
from sklearn.utils import Bunch

from ._sklearn import StrOptions, validate_params

__all__ = ["fetch_jason3", "fetch_modis_temperature"]


@dataclass(frozen=True)
class _Source:
    url: str
    sha256: str
    table: str
    description: str


_JASON3 = _Source(
    url="https://raw.githubusercontent.com/joeguinness/GpGp/"
    "0e97fa8e4a03cb42a39e14ad7e84592b83652269/data/jason3.RData",
    sha256="b866e4bbfa0e8ffa9375c56d0b5e9b82a73760d1806ca6504858febf95646903",
    table="jason3",
    description="Ocean wind speed (m/s) along the track of the Jason-3 satellite, 4 to "
    "9 August 2016, by longitude (0 to 360 degrees), latitude and time (seconds). From "
    "NOAA NCEI, prepared by Joseph Guinness for the R package GpGp (MIT licence).",
)
_MODIS = _Source(
    url="https://raw.githubusercontent.com/finnlindgren/heatoncomparison/"
    "32a64d27fad5b3acf95c73b8ca9d9cc035219769/Data/AllSatelliteTemps.RData",
    sha256="876bb415454e39d164f7cedd066a73d9ee787267bf7f7b2a8caecf061f8f30c5",
    table="all.sat.temps",
    description="MODIS land surface temperature on a 500 x 300 grid, by longitude and "
    "latitude. From NASA, prepared by Heaton et al. (2019), 'A Case Study Competition "
    "Among Methods for Analyzing Large Spatial Data', JABES 24. Their test set lies in "
    "large gaps shaped like clouds.",
)
_COMMON_CONSTRAINTS = {
    "data_home": [str, os.PathLike, None],
    "download_if_missing": ["boolean"],
    "return_X_y": ["boolean"],
    "as_frame": ["boolean"],
}


@validate_params(_COMMON_CONSTRAINTS, prefer_skip_nested_validation=True)
def fetch_jason3(
    *,
    data_home: str | os.PathLike[str] | None = None,
    download_if_missing: bool = True,
    return_X_y: bool = False,
    as_frame: bool = False,
) -> Any:
    """Load 18,973 ocean wind speeds from the Jason-3 satellite (Guinness 2018).

    The data are from NOAA NCEI, as prepared by Joseph Guinness for GpGp.

    Parameters
    ----------
    data_home : str, path-like or None, default=None
        The cache folder. None takes the ``SKLEARN_VECCHIA_DATA`` environment variable,
        or else scikit-learn's data folder.
    download_if_missing : bool, default=True
        If False, raise an OSError rather than use the network.
    return_X_y : bool, default=False
        Whether to return ``(data, target)`` instead of a Bunch.
    as_frame : bool, default=False
        Whether to return pandas objects.

    Returns
    -------
    dataset : Bunch
        `data` has the columns ``lon`` (0 to 360 degrees), ``lat`` (degrees) and
        ``time`` (seconds); `target` is ``windspeed`` (m/s). It also holds
        `feature_names`, `target_names`, `DESCR` and, if `as_frame`, `frame`.
    """
    table = _read_table(_JASON3, data_home, download_if_missing)
    return _package(
        table[["lon", "lat", "time", "windspeed"]], _JASON3, return_X_y, as_frame
    )


@validate_params(
    _COMMON_CONSTRAINTS | {"subset": [StrOptions({"train", "test", "all"})]},
    prefer_skip_nested_validation=True,
)
def fetch_modis_temperature(
    *,
    subset: str = "all",
    data_home: str | os.PathLike[str] | None = None,
    download_if_missing: bool = True,
    return_X_y: bool = False,
    as_frame: bool = False,
) -> Any:
    """Load the MODIS land surface temperatures of Heaton et al. (2019).

    The data are from NASA. The competition treats longitude and latitude as plane
    coordinates.

    Parameters
    ----------
    subset : {"all", "train", "test"}, default="all"
        The competition's 105,569 training rows, its 42,740 test rows, or both.
    data_home : str, path-like or None, default=None
        The cache folder. None takes the ``SKLEARN_VECCHIA_DATA`` environment variable,
        or else scikit-learn's data folder.
    download_if_missing : bool, default=True
        If False, raise an OSError rather than use the network.
    return_X_y : bool, default=False
        Whether to return ``(data, target)`` instead of a Bunch.
    as_frame : bool, default=False
        Whether to return pandas objects.

    Returns
    -------
    dataset : Bunch
        `data` has the columns ``lon`` and ``lat`` (degrees); `target` is
        ``temperature`` (degrees Celsius); `is_train` marks the training rows. It also
        holds `feature_names`, `target_names`, `DESCR` and, if `as_frame`, `frame`.
    """
    table = _read_table(_MODIS, data_home, download_if_missing)
    table = table.dropna(subset="TrueTemp")
    if subset != "all":
        table = table[table["MaskTemp"].notna() == (subset == "train")]
    names = {"Lon": "lon", "Lat": "lat", "TrueTemp": "temperature"}
    is_train = table["MaskTemp"].notna().to_numpy(copy=True)
    return _package(
        table[list(names)].rename(columns=names),
        _MODIS,
        return_X_y,
        as_frame,
        is_train=is_train,
    )


def _read_table(source: _Source, data_home: Any, download_if_missing: bool) -> Any:
    try:
        import pooch
        import rdata
    except ImportError as error:
        raise ImportError(
            "The data sets need pooch and rdata: install sklearn-vecchia with "
            "its 'datasets' extra."
        ) from error

    folder = data_home or os.environ.get("SKLEARN_VECCHIA_DATA") or get_data_home()
    path = Path(folder).expanduser() / source.url.rpartition("/")[2]
    if not path.is_file() or pooch.file_hash(str(path)) != source.sha256:
        state = "has the wrong SHA-256 checksum" if path.is_file() else "is missing"
        if not download_if_missing:
            raise OSError(f"{path} {state}, and download_if_missing is False.")
        try:
            # pooch checks the download in a temporary file, then moves it into place.
            pooch.retrieve(
                source.url, f"sha256:{source.sha256}", path.name, path.parent
            )
        except (OSError, ValueError) as error:
            raise OSError(
                f"{path} {state}, and fetching {source.url} failed: {error}"
            ) from error
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Unknown encoding")  # the names are ASCII
        return rdata.read_rda(path)[source.table].rename(columns=str)


def _package(
    table: Any, source: _Source, return_X_y: bool, as_frame: bool, **extras: Any
) -> Any:
    """Shape a table, whose last column is the target, as scikit-learn's loaders do."""
    frame = table.astype(float).reset_index(drop=True)
    data, target = frame.iloc[:, :-1], frame.iloc[:, -1]
    if not as_frame:
        data, target = np.array(data, order="C"), np.array(target)
    if return_X_y:
        return data, target
    return Bunch(
        data=data,
        target=target,
        frame=frame if as_frame else None,
        feature_names=list(frame.columns[:-1]),
        target_names=[frame.columns[-1]],
        DESCR=source.description,
        **extras,
    )

"""Fixed splits of the real data. Each gives ``X_train, X_test, y_train, y_test``."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .common import table

Split = tuple[Any, Any, Any, Any]


def split(name: str) -> Split:
    """Hold out a random fifth, unless the data has a test set of its own."""
    rows = table(name.removesuffix("_forecast").replace("co2", "co2_weekly"))
    if "date" in rows:
        rows["date"] = rows["date"].astype("datetime64[ns]")
    match name:
        case "pendigits":
            return _split(rows, rows.index >= 7494)
        case "yelloweye":
            return _split(rows, drop=["lon", "lat", "bait_returned"])
        case "usprecip":
            return _split(rows, drop=["raw"])
        case "king_county":
            return _split(rows.assign(price=np.log(rows["price"])), drop=["id"])
        case "bcef":
            return _split(rows, rows["holdout"] == 1, drop=["holdout"])
        case "noaa_tmax":
            return _split(rows, rows["station"].isin(np.unique(rows["station"])[::5]))
        case "croatia_rain":
            rows = rows.query("date < '2008-04-01'")
            return _split(rows, rows["station"] % 5 == 0, drop=["station"])
        case "irish_wind":
            rows = rows.query("station != 'ROS'")
            return _split(
                rows.assign(speed=np.sqrt(rows["speed"])), rows["date"] >= "1977"
            )
        case "co2_forecast":
            return _split(rows, rows["date"] >= "1997")
        case "births_forecast":
            return _split(rows, rows["date"] >= "1988")
    return _split(rows)


def _split(rows: Any, is_test: Any = None, drop: Sequence[str] = ()) -> Split:
    if is_test is None:
        is_test = np.random.default_rng(0).permutation(len(rows)) < len(rows) // 5
    X, y = rows.iloc[:, :-1].drop(columns=list(drop)), rows.iloc[:, -1]
    return X[~is_test], X[is_test], y[~is_test], y[is_test]

"""Skewed targets, with and without a transform. This measures accuracy only."""

import numpy as np

from sklearn_vecchia import VecchiaGaussianProcessRegressor as Vecchia
from sklearn_vecchia.diagnostics import leave_one_out

from .common import table
from .report import publish, run_studies

LEVELS = (np.arange(1000) + 0.5) / 1000
HEADER = [
    "Metal", "`transform_y`", "`power_`", "Log-likelihood", "CRPS (mg/kg)",
    "RMSE of the mean (mg/kg)", "MAE of the median (mg/kg)", "Covered by 90% intervals",
    "Lowest bound (mg/kg)",
]  # fmt: skip


def left_out_scores(gp: Vecchia, y: np.ndarray) -> list[float | str]:
    """Judge each row's prediction from the others. The CRPS is twice the pinball loss."""
    errors = y[:, None] - leave_one_out(gp, quantiles=LEVELS)
    low, median, high = leave_one_out(gp, quantiles=[0.05, 0.5, 0.95]).T
    mean, _ = leave_one_out(gp)
    return [
        2 * np.mean(errors * (LEVELS - (errors < 0))),
        np.sqrt(np.mean((mean - y) ** 2)),
        np.mean(np.abs(median - y)),
        f"{np.mean((low <= y) & (y <= high)):.1%}",
        low.min(),
    ]


def meuse() -> None:
    """Four metals at 155 places beside the Meuse, from their coordinates alone."""
    soil, rows = table("meuse"), []
    for metal in ("zinc", "lead", "copper", "cadmium"):
        y = soil[metal].to_numpy(float)
        for transform_y in (None, "log", "power"):
            gp = Vecchia(transform_y=transform_y).fit(soil[["x", "y"]], y)
            power = f"{gp.power_:.2f}" if transform_y == "power" else ""
            likelihood = f"{gp.log_marginal_likelihood():,.1f}"
            rows.append(
                [metal, transform_y, power, likelihood, *left_out_scores(gp, y)]
            )
    publish("skewed", HEADER, rows)


if __name__ == "__main__":
    run_studies([meuse])

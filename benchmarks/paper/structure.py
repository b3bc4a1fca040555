"""Table 1, and the time of each stage."""

from functools import partial

import matplotlib.pyplot as plt
import numpy as np

from sklearn_vecchia.diagnostics import group_statistics
from sklearn_vecchia.grouping import GreedyGrouping
from sklearn_vecchia.neighbors import OrderedNeighbors
from sklearn_vecchia.ordering import ApproximateMaxMinOrdering, MaxMinOrdering

from ..common import median_time
from ..report import publish, publish_figure
from .settings import RandomTies, approximation, grid, matern

# Blocks; mean and largest block; mean and largest conditioning set.
PUBLISHED = {
    ("approximate_maxmin", 30): (1406, 51.35, 124, 55.83, 123),
    ("random", 30): (1361, 50.82, 114, 53.01, 113),
    ("coordinate", 30): (788, 58.95, 171, 66.02, 170),
    ("middle_out", 30): (773, 60.33, 154, 60.35, 153),
    ("approximate_maxmin", 60): (754, 116.46, 291, 133.36, 290),
    ("random", 60): (714, 118.46, 308, 129.74, 307),
    ("coordinate", 60): (358, 136.83, 450, 166.49, 449),
    ("middle_out", 60): (320, 145.27, 418, 155.87, 417),
}


def table_1() -> None:
    """Blocks on the 80 x 80 grid by owners, beside the paper's, and by default."""

    def statistics(*choices: object) -> list[float]:
        gp = approximation(matern(0.5, 1.0), *choices)
        return [round(value) for value in group_statistics(gp, grid()).values()]

    header = ["Blocks", "Mean size", "Largest", "Mean set", "Largest set"]
    rows, owners = [], GreedyGrouping(candidates="owners")
    for key, published in PUBLISHED.items():
        rows.append([*key, "The paper", *map(round, published)])
        rows.append([*key, "Its steps", *statistics(*key, owners, RandomTies())])
        rows.append([*key, "Its steps, our ties", *statistics(*key, owners)])
    publish("paper_groups", ["Ordering", "m", "Source", *header], rows)
    keys = [
        (ordering.removeprefix("approximate_"), count) for ordering, count in PUBLISHED
    ]
    rows = [[*key, *statistics(*key, True)] for key in keys]
    publish("paper_default_groups", ["Ordering", "m", *header], rows)


def stage_times(X: np.ndarray, count: int) -> dict[str, float]:
    """Time each stage on one set of points."""
    times, kernel = {}, matern(0.5, 0.1)
    measure = partial(median_time, repeats=3 if len(X) < 10**6 else 1)
    times["approximate ordering"], _ = measure(
        partial(ApproximateMaxMinOrdering().fit, X)
    )
    times["exact ordering"], ordering = measure(partial(MaxMinOrdering().fit, X))
    times["neighbours"], search = measure(
        partial(OrderedNeighbors(count).fit, X[ordering.order_])
    )
    times["grouping"], _ = measure(partial(GreedyGrouping().fit, search.indices_))
    for name, grouping in [
        ("ungrouped likelihood", False),
        ("grouped likelihood", True),
    ]:
        gp = approximation(kernel, "maxmin", count, grouping).fit(X, X[:, 0])
        times[name], _ = measure(partial(gp.log_marginal_likelihood, kernel.theta))
    return times


def timing() -> None:
    """Seconds for each stage on square grids."""
    figure, axes = plt.subplots(
        1, 2, figsize=(10, 4), sharey=True, layout="constrained"
    )
    sides, rows = np.array([50, 100, 200, 316, 600]), []
    for ax, count in zip(axes, (30, 60), strict=True):
        times = [stage_times(grid(side), count) for side in sides]
        rows.append([count, *times[3].values()])
        for stage in times[0]:
            ax.loglog(
                sides**2, [each[stage] for each in times], marker="o", label=stage
            )
        ax.set(title=f"{count} neighbours", xlabel="Points")
    axes[0].set_ylabel("Time (s)")
    figure.legend(
        *axes[0].get_legend_handles_labels(), loc="outside right center", frameon=False
    )
    publish(
        "paper_timing",
        ["m", *(f"{stage.capitalize()} (s)" for stage in times[0])],
        rows,
    )
    publish_figure("paper_timing", figure)

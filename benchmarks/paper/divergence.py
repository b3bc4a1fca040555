"""KL divergence by ordering, grouping and neighbour count, and against the rivals."""

from collections.abc import Callable
from functools import cache, partial
from itertools import product
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from sklearn.gaussian_process.kernels import Kernel

from sklearn_vecchia import VecchiaGaussianProcessRegressor as Vecchia
from sklearn_vecchia.diagnostics import kl_divergence
from sklearn_vecchia.grouping import GreedyGrouping

from ..common import median_time, uniform
from ..report import publish, publish_figure
from .rivals import Exact, independent_blocks, spde, tapering
from .settings import MODELS, ORDERINGS, RandomTies, approximation, grid, matern

PUBLISHED_GAINS = {(0.1, 30): 64, (0.2, 30): 75, (0.1, 60): 285, (0.2, 60): 244}
TAPER_RANGES = (0.03, 0.06, 0.12)
SPDE_MARGINS = (0, 20, 40)


class Divergences:
    """Measures many approximations of one model with one dense factorisation.

    The likelihood of all-zero data falls by exactly what the divergence gains.
    """

    def __init__(self, kernel: Kernel, X: np.ndarray) -> None:
        self.kernel, self.X = kernel, X
        gp = self.fit("maxmin", 30, True)
        self.exact_value = gp.log_marginal_likelihood() + kl_divergence(gp, X)

    def fit(self, *choices: Any) -> Vecchia:
        return approximation(self.kernel, *choices).fit(self.X, np.zeros(len(self.X)))

    def of(self, *choices: Any) -> float:
        return self.exact_value - self.fit(*choices).log_marginal_likelihood()

    def with_time(self, *choices: Any) -> tuple[float, float]:
        seconds, value = median_time(
            partial(self.fit(*choices).log_marginal_likelihood, self.kernel.theta)
        )
        return self.exact_value - value, seconds


@cache
def on_grid(nu: float, range_: float) -> Divergences:
    """Prepare one of the six models."""
    return Divergences(matern(nu, range_), grid())


@cache
def rival_results(nu: float, range_: float) -> dict[str, list[tuple[float, float]]]:
    """Measure the rivals that the paper tries on a model."""
    exact = Exact.of(matern(nu, range_))
    results = {
        "independent blocks": [independent_blocks(exact, count) for count in (10, 5, 3)]
    }
    if nu == 0.5:
        results["tapering"] = [
            tapering(exact, taper_range) for taper_range in TAPER_RANGES
        ]
    if nu == 1:
        results["SPDE"] = [spde(exact, margin) for margin in SPDE_MARGINS]
    return results


def divergence() -> None:
    """Six Matérn models on the 80 x 80 grid."""
    figure, axes = plt.subplots(
        2, 3, figsize=(11, 7.5), sharex=True, sharey=True, layout="constrained"
    )
    markers, legend, rows = (
        {"independent blocks": "ks", "tapering": "kx", "SPDE": "k^"},
        {},
        [],
    )
    for ax, model in zip(axes.flat, MODELS, strict=True):
        for (index, ordering), grouping in product(enumerate(ORDERINGS), (False, True)):
            values, times = np.transpose(
                [
                    on_grid(*model).with_time(ordering, count, grouping)
                    for count in (30, 60)
                ]
            )
            style = "o-" if grouping else "o:"
            (line,) = ax.loglog(
                times, values, style, color=f"C{index}", mfc=None if grouping else "w"
            )
            legend[ordering + (", grouped" if grouping else "")] = line
        for name, results in rival_results(*model).items():
            (legend[name],) = ax.loglog(*np.transpose(results)[::-1], markers[name])
        ax.set_title(f"nu = {model[0]}, range {model[1]}")
        rows.append(
            [
                *model,
                *(on_grid(*model).of(ordering, 30, False) for ordering in ORDERINGS),
            ]
        )
        rows[-1] += [on_grid(*model).of("maxmin", count, True) for count in (30, 60)]
    figure.supxlabel(
        "Time of one likelihood (s); each line runs from 30 to 60 neighbours"
    )
    figure.supylabel("KL divergence (nats)")
    figure.legend(
        legend.values(), legend.keys(), loc="outside right center", frameon=False
    )
    publish(
        "paper_divergence",
        ["nu", "Range", *ORDERINGS, "Default, 30", "Default, 60"],
        rows,
    )
    publish_figure("paper_divergence", figure)

    rows, owners = [], GreedyGrouping(candidates="owners")
    for (range_, count), published in PUBLISHED_GAINS.items():
        measure = on_grid(0.5, range_).of
        papers = measure("coordinate", count, False, RandomTies()) / measure(
            "approximate_maxmin", count, owners, RandomTies()
        )
        default = measure("coordinate", count, False) / measure("maxmin", count, True)
        rows.append([range_, count, published, papers, default])
    publish(
        "paper_gains",
        ["Range", "m", "The paper", "Ours, with its steps", "Our default"],
        rows,
    )


def rivals() -> None:
    """The rivals' divergence and time, as multiples of our default's with 30 neighbours."""
    settings = {
        "independent blocks": ["10 x 10", "5 x 5", "3 x 3"],
        "tapering": [f"taper range {value}" for value in TAPER_RANGES],
        "SPDE": [f"margin {value}" for value in SPDE_MARGINS],
    }
    rows, owners = [], GreedyGrouping(candidates="owners")
    for model in sorted(model for model in MODELS if model[0] <= 1):
        ours, seconds = on_grid(*model).with_time("maxmin", 30, True)
        papers = on_grid(*model).of("approximate_maxmin", 30, owners, RandomTies())
        for name, results in rival_results(*model).items():
            for setting, (value, time) in zip(settings[name], results, strict=True):
                rows.append(
                    [
                        *model,
                        f"{name}, {setting}",
                        value,
                        value / papers,
                        value / ours,
                        time / seconds,
                    ]
                )
    publish(
        "paper_rivals",
        [
            "nu",
            "Range",
            "Rival",
            "Divergence",
            "Over the paper's steps",
            "Over our default",
            "Time over ours",
        ],
        rows,
    )


def ungrouped_and_grouped(measure: Callable[..., float], *model: Any) -> list[Any]:
    """Make two rows, with a cell for each ordering with 30 neighbours."""
    return [
        [*model, answer, *(measure(ordering, 30, grouping) for ordering in ORDERINGS)]
        for answer, grouping in [("no", False), ("yes", True)]
    ]


def higher_dimensions() -> None:
    """Exponential models on the 19^3 and 9^4 grids, ungrouped and grouped."""
    figure, axes = plt.subplots(
        2, 3, figsize=(11, 6.5), sharex=True, sharey=True, layout="constrained"
    )
    counts, rows = (15, 30, 60, 120, 240), []
    for ax, ((side, n_dimensions), range_) in zip(
        axes.flat, product([(19, 3), (9, 4)], (0.1, 0.2, 0.4)), strict=True
    ):
        measure = Divergences(matern(0.5, range_), grid(side, n_dimensions)).of
        for ordering in ORDERINGS:
            ax.loglog(
                counts,
                [measure(ordering, count, False) for count in counts],
                "o-",
                label=ordering,
            )
        ax.set(title=f"{n_dimensions} dimensions, range {range_}")
        ax.set_xticks(counts, map(str, counts))
        ax.set_xticks([], minor=True)
        rows += ungrouped_and_grouped(measure, n_dimensions, range_)
    figure.supxlabel("Neighbours, ungrouped")
    figure.supylabel("KL divergence (nats)")
    figure.legend(
        *ax.get_legend_handles_labels(), loc="outside right center", frameon=False
    )
    publish("paper_dimensions", ["Dimensions", "Range", "Grouped", *ORDERINGS], rows)
    publish_figure("paper_dimensions", figure)


def scattered() -> None:
    """Whether the grids' lessons hold for 6,400 uniform points, at range 0.2."""
    rows = []
    for n_dimensions, nu in product((2, 3, 4), (0.5, 1.5)):
        measure = Divergences(matern(nu, 0.2), uniform(6400, n_dimensions)).of
        rows += ungrouped_and_grouped(measure, n_dimensions, nu)
    publish("paper_scattered", ["Dimensions", "nu", "Grouped", *ORDERINGS], rows)

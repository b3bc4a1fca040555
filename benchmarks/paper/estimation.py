"""What the approximation does to estimates: in theory, and on the Jason-3 winds."""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.gaussian_process.kernels import ConstantKernel, Kernel, WhiteKernel

from sklearn_vecchia import VecchiaGaussianProcessRegressor as Vecchia
from sklearn_vecchia.datasets import fetch_jason3
from sklearn_vecchia.diagnostics import relative_efficiency
from sklearn_vecchia.kernels import Matern, SpaceTimeMatern
from sklearn_vecchia.neighbors import OrderedNeighbors
from sklearn_vecchia.ordering import CoordinateOrdering, MaxMinOrdering

from ..common import fetched
from ..report import publish, publish_figure
from .settings import ORDERINGS, approximation, grid


class MaternByRange(Matern):
    """A Matérn whose `length_scale` is the paper's range.

    Efficiency depends on the parametrisation, and our length scale mixes range and nu.
    """

    def __call__(
        self, X: np.ndarray, Y: np.ndarray | None = None, eval_gradient: bool = False
    ) -> object:
        ours = Matern(
            self.length_scale * np.sqrt(2 * self.nu),
            nu=self.nu,
            nu_bounds=self.nu_bounds,
        )
        if not eval_gradient:
            return ours(X, Y)
        correlation, gradient = ours(X, Y, eval_gradient=True)
        gradient[..., 1] += gradient[..., 0] / 2
        return correlation, gradient


def efficiency() -> None:
    """Relative efficiency at nu = 1 and range 0.2, on the 80 x 80 grid."""
    kernel = ConstantKernel(2.0) * MaternByRange(0.2, nu=1.0, nu_bounds=(0.1, 5))
    choices = [(ordering, 30, False) for ordering in ORDERINGS]
    choices += [
        ("coordinate", 60, False),
        ("coordinate", 30, True),
        ("maxmin", 30, True),
    ]
    names = [
        f"{ordering}, {count}" + ", grouped" * grouping
        for ordering, count, grouping in choices
    ]
    found = 100 * np.array(
        [
            relative_efficiency(approximation(kernel, *choice), grid())
            for choice in choices
        ]
    )
    parameters = ["variance", "range", "smoothness"]
    publish(
        "paper_efficiency",
        ["Approximation", *map(str.capitalize, parameters)],
        [
            [name, *(f"{value:.1f}%" for value in row)]
            for name, row in zip(names, found, strict=True)
        ],
    )
    figure, ax = plt.subplots(figsize=(8, 3.5), layout="constrained")
    for parameter, values, marker in zip(parameters, found.T, "osx", strict=True):
        ax.plot(values, names, marker, mfc="none", label=parameter)
    ax.set_xlabel("Relative efficiency (%)")
    ax.grid(axis="y", color="0.9")
    ax.legend()
    publish_figure("paper_efficiency", figure)


def in_the_papers_terms(kernel: Kernel) -> list[float]:
    """List the variance, the two ranges and the smoothness."""
    matern = kernel.k1.k2
    ranges = np.array([matern.length_scale, matern.time_scale]) / np.sqrt(2 * matern.nu)
    return [kernel.k1.k1.constant_value, *ranges, matern.nu]


def jason3() -> None:
    """Estimates with 10 to 100 neighbours, found by space alone as in the paper."""
    data, space = fetched(fetch_jason3), slice(0, -1)
    kernel = (
        ConstantKernel() * SpaceTimeMatern(metric="chordal", nu_bounds=(0.2, 5))
        + WhiteKernel()
    )
    in_space = {"neighbors": OrderedNeighbors(columns=space)}
    variants = {
        "time": in_space | {"ordering": CoordinateOrdering(columns=[-1])},
        "random": in_space | {"ordering": "random"},
        "max-min in time": in_space | {"ordering": MaxMinOrdering(columns=[-1])},
        "max-min in space": in_space | {"ordering": MaxMinOrdering(columns=space)},
        "our default": {},
    }
    names = [
        "Variance (m²/s²)",
        "Spatial range (radii)",
        "Temporal range (s)",
        "Smoothness",
    ]
    figure, axes = plt.subplots(
        2, 2, figsize=(10, 6), sharex=True, layout="constrained"
    )
    counts, rows = list(range(10, 101, 10)), []
    for name, steps in variants.items():
        gp = Vecchia(
            kernel, n_neighbors=counts, approximation_tol=None, random_state=0, **steps
        ).fit(*data)
        estimates = np.array(
            [in_the_papers_terms(stage["kernel"]) for stage in gp.history_]
        )
        changes = np.abs(estimates / estimates[-1] - 1).max(axis=1)
        rows.append(
            [
                name,
                *(f"{changes[counts.index(count)]:.1%}" for count in (10, 30, 50, 80)),
                *estimates[-1],
            ]
        )
        for ax, label, values in zip(axes.flat, names, estimates.T, strict=True):
            ax.plot(counts, values, marker=".", label=name)
            ax.set_ylabel(label)
    figure.supxlabel("Neighbours")
    figure.legend(
        *axes[0, 0].get_legend_handles_labels(),
        loc="outside right center",
        frameon=False,
    )
    publish(
        "paper_jason3",
        ["Ordering", *(f"m = {count}" for count in (10, 30, 50, 80)), *names],
        rows,
    )
    publish_figure("paper_jason3", figure)

"""How often a default fit finds the best optimum, on varied seeded problems."""

import warnings
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
from joblib import Parallel, delayed
from scipy.linalg import cho_factor, cho_solve
from sklearn.gaussian_process.kernels import (
    RBF,
    ConstantKernel,
    ExpSineSquared,
    Kernel,
    WhiteKernel,
)

from sklearn_vecchia import VecchiaGaussianProcessRegressor as Vecchia
from sklearn_vecchia.kernels import Columns, Matern

from .common import timed
from .release import RELEASES, running
from .report import print_table, publish, run_studies

SEEDS, N_RESTARTS = range(2000, 2100), 12
MOST_DENSE_ROWS = 2000
RELEASE_2 = RELEASES[2]


class Problem(NamedTuple):
    """Data, the kernel that a user passes, and what made the data."""

    X: np.ndarray
    y: np.ndarray
    kernel: Kernel | None
    relevant: np.ndarray
    name: str


def problem(seed: int) -> Problem:
    """Mix 1 to 50 inputs, one to three scales, cycles, formulas, and any level of noise."""
    rng = np.random.default_rng([seed, 14])
    n_inputs = int(rng.choice([1, 1, 1, 2, 2, 3, 5, 8, 12, 20, 50]))
    sizes = [40, 100, 200, 400, 1000] + [6000, 20_000] * (n_inputs <= 2)
    n = int(rng.choice([size for size in sizes if size >= 5 * n_inputs]))
    relevant = rng.permutation(n_inputs)[: rng.integers(1, min(n_inputs, 6) + 1)]
    if n_inputs <= 12 and rng.random() < 0.4:
        relevant = np.arange(n_inputs)
    X = rng.random((n, n_inputs))
    inputs, spacing = X[:, relevant], n ** (-1 / len(relevant))

    n_scales = int(rng.integers(0, 4))
    if n_scales:
        longest = 0.4 * np.sqrt(len(relevant))
        scales = np.geomspace(longest, min(4 * spacing, longest), max(n_scales, 2))
        y = sum(
            0.4**rank * _field(inputs / scale, rng)
            for rank, scale in enumerate(scales[:n_scales])
        )
    else:
        y = _formula(4 * inputs - 2, rng)
    y /= y.std()
    period = max(rng.uniform(8, 40) / n, 0.4 * (n_inputs > 1) * rng.uniform(0.5, 1))
    if has_cycle := rng.random() < 0.3:
        y += rng.uniform(0.3, 1) * np.sin(2 * np.pi * inputs[:, 0] / period)
    noise = rng.choice([0, 0.01, 0.1, 0.3, 1])
    y += noise * rng.normal(size=n)

    kernel, term = None, ConstantKernel() * Matern(np.ones(n_inputs), nu=2.5)
    if has_cycle and n_inputs == 1 and rng.random() < 0.5:
        cycle = ExpSineSquared(1.0, period, periodicity_bounds=(period / 2, 2 * period))
        kernel = term + ConstantKernel() * Columns(cycle, 0) + WhiteKernel()
    elif n_inputs <= 3 and n_scales > 1 and rng.random() < 0.5:
        kernel = ConstantKernel() * RBF() + ConstantKernel() * Matern() + WhiteKernel()
    elif rng.random() < 0.2:
        kernel = term + WhiteKernel()
    name = (
        f"{n} x {n_inputs}, {len(relevant)} relevant, {n_scales} scale(s), noise {noise}"
        + ", cycle" * has_cycle
        + ("" if kernel is None else f", {kernel.n_dims} parameters")
    )
    return Problem(X, y, kernel, relevant, name)


def _field(inputs: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw a Matérn field by random features."""
    freedom, count = 2 * rng.choice([0.5, 1.5, 2.5, 50]), 500
    frequencies = rng.normal(size=(inputs.shape[1], count))
    frequencies /= np.sqrt(rng.chisquare(freedom, count) / freedom)
    frequencies *= rng.uniform(0.6, 1.6, (inputs.shape[1], 1))
    waves = np.cos(inputs @ frequencies + rng.uniform(0, 2 * np.pi, count))
    return waves @ rng.normal(size=count) / np.sqrt(count / 2)


def _formula(inputs: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    first, middle, last = inputs[:, [0, inputs.shape[1] // 2, -1]].T
    return [
        (inputs**2).sum(axis=1),
        np.sin(2 * first) * middle + last**2 + inputs.sum(axis=1) / 4,
        np.exp(-(inputs**2).mean(axis=1)) + np.tanh(3 * first * last),
        np.log1p(np.exp(inputs @ rng.normal(size=inputs.shape[1]))),
    ][rng.integers(4)]


def judged(case: Problem, kernel: Kernel) -> float:
    """Compute the exact log-likelihood or, for large data, a sharp approximation."""
    X, y = case[:2]
    if len(X) > MOST_DENSE_ROWS:
        sharp = Vecchia(kernel, optimizer=None, approximation_tol=0.01, n_neighbors=60)
        return sharp.fit(X, y).log_marginal_likelihood()
    try:
        root = cho_factor(kernel(X))
    except np.linalg.LinAlgError:
        return -np.inf
    weights = cho_solve(root, np.ones(len(y)))
    errors = y - weights @ y / weights.sum()
    log_determinant = 2 * np.log(root[0].diagonal()).sum() + len(y) * np.log(2 * np.pi)
    return -(log_determinant + errors @ cho_solve(root, errors)) / 2


def default_fit(seed: int) -> tuple[np.ndarray, int, float]:
    """Return the estimate, the iterations and the seconds."""
    warnings.simplefilter("ignore")
    X, y, kernel, *_ = problem(seed)
    seconds, gp = timed(lambda: Vecchia(kernel, n_jobs=1).fit(X, y))
    return gp.kernel_.theta, gp.n_iter_, seconds


def restarts(case: Problem, kernel: Kernel, seed: int) -> list[np.ndarray]:
    """Maximise from random starts, of which every third knows the relevant inputs."""
    from sklearn_vecchia._estimators.data.training import TrainingData
    from sklearn_vecchia._fitting.stages import Fitter
    from sklearn_vecchia._fitting.starts import start_from_data
    from sklearn_vecchia._model.parameters import Parameters
    from sklearn_vecchia._solvers.factory import FirstSolvers, dense_solver

    X, y = case[:2]
    data = TrainingData.read(Vecchia(case.kernel), X, y, None, None).dataset
    build: Any = dense_solver if len(X) <= 400 else FirstSolvers()
    parameters = Parameters.of(kernel, data)
    fitter = Fitter(
        data, parameters, build, FirstSolvers().pilot_for, "fisher_scoring", 300, 1e-2
    )
    names = np.array(
        [
            s.name
            for s in kernel.hyperparameters
            if not s.fixed
            for _ in range(s.n_elements)
        ]
    )
    is_scale = np.char.endswith(names, "length_scale")
    rng, stages = np.random.default_rng(seed), []
    for turn in range(N_RESTARTS):
        changes = rng.normal(size=len(names)) * ~np.char.endswith(names, "periodicity")
        changes[is_scale] += rng.uniform(-np.log(len(X)) / X.shape[1], 1.5)
        changes[np.char.endswith(names, "noise_level")] -= rng.uniform(0, 6)
        if turn % 3 == 0 and is_scale.sum() == X.shape[1]:
            changes[np.delete(np.flatnonzero(is_scale), case.relevant)] += 6
        start = np.clip(start_from_data(parameters, data) + changes, *kernel.bounds.T)
        stages.append(fitter.stage(30, [start])[0])
    stages.sort(key=lambda stage: -stage.evaluation.value)
    return [stage.kernel.theta for stage in stages[:2]]


def shortfalls(seed: int, thetas: list[np.ndarray]) -> tuple[np.ndarray, float]:
    """Measure how far some estimates are below the best of all, and what is allowed."""
    warnings.simplefilter("ignore")
    case = problem(seed)
    unfitted = Vecchia(case.kernel, optimizer=None, approximation_tol=None)
    kernel = unfitted.fit(case.X, case.y).kernel_
    rivals = [*thetas, *restarts(case, kernel, seed)]
    values = np.array(
        [judged(case, kernel.clone_with_theta(theta)) for theta in rivals]
    )
    return values.max() - values[: len(thetas)], max(1, 1e-4 * abs(values.max()))


def suite() -> None:
    """The share of default fits within 1 unit, or 0.01%, of the best that anything found."""
    with (
        running(None) as ours,
        running(RELEASE_2) as release,
        ThreadPoolExecutor() as pool,
    ):
        fits = list(
            pool.map(lambda run: [run(default_fit, s) for s in SEEDS], [ours, release])
        )
    results = Parallel(n_jobs=-1)(
        delayed(shortfalls)(seed, [new[0], old[0]])
        for seed, new, old in zip(SEEDS, *fits, strict=True)
    )
    gaps, allowed = map(np.array, zip(*results, strict=True))
    rows = [
        [
            name,
            f"{np.mean(gap <= allowed):.0%}",
            sum(n_iter >= 100 for _, n_iter, _ in side),
            sum(seconds for *_, seconds in side),
        ]
        for name, gap, side in zip(["this", "release 2"], gaps.T, fits, strict=True)
    ]
    header = ["Found the best", "Reached `max_iter`", "All fits (s)"]
    publish("optima", header, [rows[0][1:]])
    print_table(["Version", *header], rows)
    misses = np.flatnonzero(gaps[:, 0] > allowed)
    print_table(
        ["seed", "our miss", "units below", "release 2's"],
        [[SEEDS[k], problem(SEEDS[k]).name, *gaps[k]] for k in misses],
    )


if __name__ == "__main__":
    run_studies([suite])

"""The table of a fit, for a terminal and for a notebook."""

import html
from collections.abc import Iterator
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from sklearn.gaussian_process.kernels import Kernel

from .._compiled.jit import Floats
from .._covariance.binding import split_targets
from .._covariance.effects import summands
from .._covariance.expression import Leaf, leaves, parse
from .._model.transforms import LOG, Transforms
from .._selection.search import Trial
from .._structure.approximation import INFERENCE_NAMES
from ..kernels import Coregion
from .data.training import TrainingData
from .model import Model

Row = tuple[str, str, str, str]
_MOST_ROWS_TO_MEASURE = 10_000  # unasked, since it can take longer than the fit
_STEP = 1e-5  # in a log-shape: about the cube root of the rounding error
_HEADER = ("parameter", "estimate", "std. error", "note")


class Summary(str):
    """Text that shows without quotes at a prompt, and as a table in a notebook."""

    _html: str

    def __repr__(self) -> str:
        return str(self)

    def __reduce__(self) -> tuple[type[str], tuple[str]]:
        return str, (str(self),)  # a pickle must not name this private class

    def _repr_html_(self) -> str:
        return self._html


def summarize(estimator: Any, model: Model) -> Summary:
    """Describe a fitted estimator."""
    data, last = model.data, estimator.history_[-1]
    if not estimator.n_iter_:
        convergence = "not run; this fit kept the kernel that it started from"
    else:
        verdict = "converged" if model.converged else "did NOT converge"
        convergence = f"{verdict} after {estimator.n_iter_} iteration(s)"
    criterion = "REML" if data.is_restricted else "ML"
    if family := data.dataset.family:
        criterion = (
            f"{family.name}, by {INFERENCE_NAMES[model.approximation.inference]}"
        )
    facts = [
        ("kernel", repr(model.user_kernel)),
        (
            "data",
            f"{_size(data)}, {_n_neighbors(model, last['n_neighbors'])} neighbors",
        ),
        (
            "log-likelihood",
            f"{last['log_marginal_likelihood']:.3f} ({criterion})",
        ),
        ("optimizer", convergence),
        ("approximation", _approximation(estimator, model)),
    ]
    facts += map(_verdict, model.trials)
    if data.transforms is not None:
        facts += _transform_facts(data.transforms)
    if (data.target_scale != 1).any():
        facts.append(("units", "the kernel's variances are those of the normalized y"))
    rows = [
        *_kernel_rows(model, estimator.theta_cov_),
        *_likelihood_rows(estimator, model),
        *_power_rows(data),
        *_mean_rows(model),
    ]
    summary = Summary(_as_text(facts, rows))
    summary._html = _as_html(facts, rows)
    return summary


def joined(titles: list[str], parts: list[Summary]) -> Summary:
    """Put several summaries one below the other."""
    pairs = list(zip(titles, parts, strict=True))
    summary = Summary("\n\n".join(f"{title}\n{part}" for title, part in pairs))
    summary._html = "".join(
        f"<h4>{html.escape(title)}</h4>{part._html}" for title, part in pairs
    )
    return summary


def _verdict(trial: Trial) -> tuple[str, str]:
    if trial.gain == -np.inf:
        return "rejected", f"{trial.name}: it could not be fitted like the others"
    text = (
        f"{trial.name}: gained {trial.gain:.1f} in log-likelihood, against a penalty of "
        f"{trial.price:.1f}"
    )
    if trial.harm:
        text += f"; loss at unseen stations {trial.harm:+.1%}"
    return "kept" if trial.is_kept else "rejected", text


def _size(data: TrainingData) -> str:
    n_missing = np.count_nonzero(np.isnan(data.y))
    missing = f", {n_missing:,} of {data.y.size:,} values missing" if n_missing else ""
    return f"{len(data.X):,} rows{missing}"


def _n_neighbors(model: Model, asked: int) -> int:
    """Count those that the likelihood has, where a tolerance may have changed that."""
    approximation = model.approximation
    return (
        asked
        if model.is_papers or approximation.is_exact
        else approximation.structure.width
    )


def _approximation(estimator: Any, model: Model) -> str:
    method = model.approximation.method
    if model.approximation.is_dense:
        return method
    if model.excess is None and len(model.data.X) > _MOST_ROWS_TO_MEASURE:
        return f"{method}; its error is not measured until approximation_ is read"
    return (
        f"{method}; latent RMSE an estimated {estimator.approximation_.excess_error:.1%} "
        "above the exact model's"
    )


class Estimate(NamedTuple):
    """One number of a kernel, in its own units."""

    name: str
    value: float
    note: str  # why it has no standard error, if so
    slopes: dict[int, float] | None = None  # of the value, by entries of theta


def hyperparameters(kernel: Kernel, data: TrainingData) -> list[Estimate]:
    """List the numbers of a kernel in the users' form, named after their classes."""
    theta = kernel.theta
    bounds = kernel.bounds
    owners = leaves(parse(kernel, data.n_seen))
    between = [split_targets(term)[0] for term in summands(kernel)]
    kinds = [type(leaf.kernel) for leaf in owners]
    estimates: list[Estimate] = []
    for place, (leaf, kind) in enumerate(zip(owners, kinds, strict=True), 1):
        owner = kind.__name__ + (
            f"#{kinds[:place].count(kind)}" if kinds.count(kind) > 1 else ""
        )
        if kind is Coregion:
            is_of_targets = any(leaf.kernel is matrix for matrix in between)
            labels = data.target_labels if is_of_targets else _level_labels(leaf, data)
            estimates += _between_levels(leaf, owner, labels, theta, bounds)
            continue
        for spec in leaf.kernel.hyperparameters:
            values = np.ravel(leaf.kernel.get_params()[spec.name])
            unit = getattr(leaf.kernel, "_linear_units", {}).get(spec.name)
            if values.dtype == object:  # coefficients that were left at zero
                values = np.zeros(spec.n_elements)
            for index, value in enumerate(values):
                name = f"{owner}.{spec.name}" + (
                    f"[{index}]" if len(values) > 1 else ""
                )
                if spec.fixed:
                    estimates.append(Estimate(name, value, "fixed"))
                    continue
                slot = leaf.slots[spec.name][index]
                note = _bound_note(theta[slot], bounds[slot])
                slope = value if unit is None else 1 / unit
                estimates.append(Estimate(name, value, note, {slot: slope}))
    return estimates


def _between_levels(
    leaf: Leaf, owner: str, labels: list[str], theta: Floats, bounds: Floats
) -> Iterator[Estimate]:
    """Give a `Coregion`'s variances and correlations, which say more than its loadings."""
    matrix, changes = leaf.kernel.covariance, leaf.kernel._changes()
    for level, label in enumerate(labels):
        name, value = f"{owner}.variance[{label}]", matrix[level, level]
        if "variance" not in leaf.slots:
            yield Estimate(name, value, "fixed")
            continue
        slot = leaf.slots["variance"][level]
        yield Estimate(
            name, value, _bound_note(theta[slot], bounds[slot]), {slot: value}
        )
    slots = leaf.slots.get("loadings", ())
    for pair in combinations(range(len(labels)), 2):
        scale = np.sqrt(matrix.diagonal()[list(pair)].prod())
        slopes = {
            slot: change[pair] / scale
            for slot, change in zip(slots, changes["loadings"], strict=False)
            if change[pair]
        }
        name = f"{owner}.correlation[{labels[pair[0]]}, {labels[pair[1]]}]"
        yield Estimate(name, matrix[pair] / scale, "" if slots else "fixed", slopes)


def _level_labels(leaf: Leaf, data: TrainingData) -> list[str]:
    texts = data.roles.levels(data.roles.seen(data.X.shape[1])[leaf.columns[0]])
    return list(texts) or [f"{level:g}" for level in leaf.kernel._levels()]


def _bound_note(value: float, bounds: Floats) -> str:
    at_lower, at_upper = np.isclose(value, bounds)
    if at_lower:
        return "at lower bound"
    return "at upper bound" if at_upper else ""


def _kernel_rows(model: Model, theta_cov: Any) -> Iterator[Row]:
    """Give standard errors by the delta method."""
    for name, value, note, slopes in hyperparameters(model.user_kernel, model.data):
        error = ""
        if slopes and not note:
            gradient, slots = np.array(list(slopes.values())), list(slopes)
            block = theta_cov[np.ix_(slots, slots)]
            variance = (
                gradient @ block @ gradient if np.isfinite(block).all() else np.inf
            )
            error = f"{np.sqrt(max(variance, 0.0)):.3g}"
        yield name, f"{value:.6g}", error, note


def _likelihood_rows(estimator: Any, model: Model) -> Iterator[Row]:
    """Give standard errors by the delta method. Each depends on its shape alone."""
    family, shapes = model.data.dataset.family, model.parameters.shapes
    if family is None or not len(shapes):
        return
    with estimator._running() as backend:
        variances, is_kernel_held = model.shape_variances(backend)
    above, below = (
        family.parameters(shapes * np.exp(step)) for step in (_STEP, -_STEP)
    )
    bounds = np.log(model.parameters.shape_bounds)
    for slot, (name, value) in enumerate(family.parameters(shapes).items()):
        slope = (above[name] - below[name]) / (2 * _STEP)
        # Tweedie's power falls as its shape rises.
        limits = bounds[slot] if slope > 0 else bounds[slot, ::-1]
        error, note = "", _bound_note(np.log(shapes[slot]), limits)
        if not note:
            error = f"{np.sqrt(variances[slot]) * abs(slope):.3g}"
            note = "given the kernel" if is_kernel_held else ""
        yield f"likelihood.{name}", f"{value:.6g}", error, note


def _transform_facts(transforms: Transforms) -> list[tuple[str, str]]:
    text = "; ".join(transform.description for transform in transforms.by_target)
    units = (
        "the kernel and the mean describe the transformed y; the log-likelihood is y's"
    )
    return [("transform", text), ("units", units)]


def _power_rows(data: TrainingData) -> Iterator[Row]:
    by_target = () if data.transforms is None else data.transforms.by_target
    for target, transform in zip(data.target_labels, by_target, strict=False):
        if transform.kind != LOG:
            name = f"power[{target}]" if len(by_target) > 1 else "power"
            error = (
                "" if transform.power_error is None else f"{transform.power_error:.3g}"
            )
            note = "" if error else "at a bound, or not determined by the data"
            yield name, f"{transform.power:.6g}", error, note


def _mean_rows(model: Model) -> Iterator[Row]:
    roles, names = model.data.roles, model.data.coef_names()
    intercept, values, covariance = model.coefficients()
    if roles.basis.has_intercept:
        names, values = ["intercept", *names], np.vstack([intercept, values])
    for target in range(len(intercept)):
        owner = (
            f"mean[{model.data.target_labels[target]}]"
            if len(intercept) > 1
            else "mean"
        )
        for index, name in enumerate(names):
            error = np.sqrt(max(covariance[index, index, target], 0.0))
            yield f"{owner}.{name}", f"{values[index, target]:.6g}", f"{error:.3g}", ""


def _as_text(facts: list[tuple[str, str]], rows: list[Row]) -> str:
    widths = [max(map(len, column)) for column in zip(_HEADER, *rows, strict=True)]
    lines = [
        f"{name:<{widths[0]}}  {value:>{widths[1]}}  {error:>{widths[2]}}  {note}".rstrip()
        for name, value, error, note in [_HEADER, *rows]
    ]
    lines.insert(1, "-" * (sum(widths) + 6))
    return "\n".join([*(f"{name:<16}{text}" for name, text in facts), "", *lines])


def _as_html(facts: list[tuple[str, str]], rows: list[Row]) -> str:
    def line(cells: tuple[str, ...], tag: str, sides: tuple[str, ...]) -> str:
        items = (
            f'<{tag} style="text-align: {side}">{html.escape(cell)}</{tag}>'
            for cell, side in zip(cells, sides, strict=True)
        )
        return f"<tr>{''.join(items)}</tr>"

    sides = ("left", "right", "right", "left")
    overview = "".join(line(fact, "td", ("left", "left")) for fact in facts)
    body = "".join(line(row, "td", sides) for row in rows)
    return f"<table>{overview}</table><table>{line(_HEADER, 'th', sides)}{body}</table>"

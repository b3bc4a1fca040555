"""Kernels and starting values that follow the data's units."""

from collections.abc import Sequence

import numpy as np
from sklearn.gaussian_process import kernels as sk

from ..._compiled.jit import Floats
from ..._covariance.expression import (
    COREGIONS,
    Leaf,
    Node,
    Product,
    Sum,
    has_noise,
    leaves,
    parts,
)
from ..._covariance.geometry import embed, features_of
from ..._model.dataset import Dataset
from ..._model.parameters import Parameters
from ...kernels import Matern, VaryingNoise

_NOISE_SHARE = 0.1  # of the targets' variance
_SCALE_SHARE = 0.2  # of the data's spread, in one dimension
_SPACINGS = 2.0  # between rows, in a short scale: about the finest that they resolve
_QUANTILES = np.array([0, 0.1, 0.9, 1])
# The default kernel's bounds, relative to the data's spread or variance. The ratio of
# signal to noise is at most 1e12, which double precision can factorise.
_LEAST, _MOST_SCALE, _MOST_SIGNAL, _MOST_NOISE = 1e-8, 1e8, 1e4, 1e2
_NU_BOUNDS = (0.1, 8.0)
_MOST_ABOVE_BULK = (
    100  # that outliers may raise the variance which sets the lower bounds
)
_RESOLUTION = 1e-12  # the least spread of targets, relative to their size
_IRRELEVANT_SCALE = 1e30
_RESTART_WIDTH = np.log(1e10)  # that of scikit-learn's default bounds
_SCALE_SEPARATION = 5.0  # between terms, which would otherwise stay twins


def spreads(points: Floats) -> Floats:
    """Measure each column's extent, ignoring outliers; 0 if it is constant."""
    ranked = np.sort(points, axis=0)
    places = _QUANTILES * (len(points) - 1)
    below, above = ranked[places.astype(int)], ranked[np.ceil(places).astype(int)]
    lowest, low, high, highest = below + (above - below) * (places % 1)[:, None]
    extent = np.where(high > low, high - low, highest - lowest)
    rounding = 4 * np.finfo(float).eps * np.abs(high)
    return np.where(extent > rounding, extent, 0.0)


def _variance(dataset: Dataset) -> float:
    """Measure the targets' spread about the mean, or their size if that is all there is."""
    variance = float(np.mean(dataset.residuals**2))
    size = (
        float(np.mean(dataset.least_squares**2)) if dataset.least_squares.size else 0.0
    )
    return max(variance, _RESOLUTION**2 * size) or 1.0


def prior_kernel(kernel: sk.Kernel | None) -> sk.Kernel:
    """Return the kernel of an unfitted estimator; None is as in scikit-learn."""
    return (
        sk.ConstantKernel(1.0, "fixed") * sk.RBF(1.0, "fixed")
        if kernel is None or isinstance(kernel, str)
        else kernel
    )


def default_kernel(dataset: Dataset, is_latent: bool = False) -> sk.Kernel:
    """Build constant x Matérn + noise, with starts and bounds in the data's units.

    A latent field has no noise, and too little evidence to estimate a smoothness.
    """
    variance, spread = _variance(dataset), spreads(dataset.coordinates)
    extent = np.maximum(np.ptp(dataset.coordinates, axis=0), spread)
    share = _SCALE_SHARE * np.sqrt(np.count_nonzero(spread) or 1)
    # A constant column says nothing of its scale, so it is taken to be irrelevant.
    extent[spread == 0] = spread[spread == 0] = _IRRELEVANT_SCALE
    # An offset, or a wild row with a large known noise, must not raise the floor.
    bulk = float(np.mean(spreads(dataset.residuals) ** 2)) or variance
    floor = _LEAST * min(variance, _MOST_ABOVE_BULK * bulk)
    matern = Matern(
        length_scale=share * spread,
        length_scale_bounds=np.column_stack([_LEAST * spread, _MOST_SCALE * extent]),
        nu=1.0,
        nu_bounds=_NU_BOUNDS,
    )
    signal = sk.ConstantKernel(
        (1 - _NOISE_SHARE) * variance, (floor, _MOST_SIGNAL * variance)
    )
    if is_latent:
        return signal * matern.set_params(nu=1.5, nu_bounds="fixed")
    weight = dataset.typical_weight
    noise = sk.WhiteKernel(
        _NOISE_SHARE * variance * weight,
        (floor * weight, _MOST_NOISE * variance * weight),
    )
    return signal * matern + noise


def start_from_data(
    parameters: Parameters,
    dataset: Dataset,
    n_rows: int | None = None,
    swap: bool = False,
) -> Floats:
    """Set free scales and variances from the data, inside their bounds.

    Scales are a share of the data's spread or, given `n_rows`, a few times the spacing
    of that many points. From a long start, fine structure can pass for noise. Among
    terms on the same columns, the user's longest scale stays the longest, unless `swap`.
    """
    root, theta, bounds = parameters.root, parameters.theta, parameters.bounds
    scaled = [leaf for leaf in leaves(root) if _scale_slots(leaf)]
    scaled.sort(key=lambda leaf: -theta[_scale_slots(leaf)].mean())
    scaled = scaled[::-1] if swap else scaled
    for index, leaf in enumerate(scaled):
        n_longer = sum(other.columns == leaf.columns for other in scaled[:index])
        n_varying = np.count_nonzero(spreads(dataset.coordinates[:, leaf.columns])) or 1
        share = _SCALE_SHARE / _SCALE_SEPARATION**n_longer
        is_shortest = all(
            other.columns != leaf.columns for other in scaled[index + 1 :]
        )
        if n_rows and is_shortest:
            share = min(share, _SPACINGS * n_rows ** (-1 / n_varying))
        _set_scales(theta, leaf, dataset, share)

    terms, variance = parts(root, Sum), _variance(dataset)
    n_noises = sum(map(has_noise, terms))
    for term in terms:
        share = (1 - _NOISE_SHARE) / max(len(terms) - n_noises, 1)
        if has_noise(term):
            share = _NOISE_SHARE * dataset.typical_weight / n_noises
        _set_variance(theta, term, dataset, variance * share)
    return np.clip(theta, *bounds.T)


def _scale_slots(leaf: Leaf) -> list[int]:
    if isinstance(leaf.kernel, sk.ExpSineSquared) or leaf.geometry() is None:
        return []  # a period is for the user to know
    return [*leaf.slots.get("length_scale", ()), *leaf.slots.get("time_scale", ())]


def _set_scales(theta: Floats, leaf: Leaf, dataset: Dataset, share: float) -> None:
    geometry = leaf.geometry()
    assert geometry is not None
    spread = spreads(embed(dataset.coordinates, features_of(leaf, geometry)))
    in_scales = spread / geometry.scales * share * np.sqrt(np.count_nonzero(spread))
    for name in ("length_scale", "time_scale"):
        elements = geometry.derivatives.get(name, [])
        for slot, element in zip(leaf.slots.get(name, ()), elements, strict=False):
            ((first_axis, _, count),) = element
            stretch = np.sqrt(np.mean(in_scales[first_axis : first_axis + count] ** 2))
            if stretch:
                theta[slot] += np.log(stretch)


def _set_variance(theta: Floats, term: Node, dataset: Dataset, variance: float) -> None:
    """Scale one free level of a term, so that the term has about this variance."""
    level = 1.0
    slots: list[Sequence[int]] = []  # each can scale the term
    for factor in parts(term, Product):
        if isinstance(factor, Leaf):
            level *= np.mean(factor.kernel.diag(dataset.coordinates[:, factor.columns]))
            if factor.is_a(sk.ConstantKernel, sk.WhiteKernel):
                slots += factor.slots.values()
            elif factor.is_a(VaryingNoise, *COREGIONS):
                names = factor.slots.keys() & {"noise_level", "variance"}
                slots += [factor.slots[name] for name in names]
        else:
            for part in factor.parts:
                _set_variance(theta, part, dataset, 1.0)
    if slots and level > 0:
        theta[list(slots[0])] += np.log(variance / level)


def start_within_bounds(parameters: Parameters) -> Floats:
    """Return the user's own start, moved inside the bounds."""
    lower, upper = parameters.bounds.T
    theta = np.clip(parameters.theta, lower, upper)
    if not (lower <= upper).all() or not np.isfinite(theta).all():
        raise ValueError(
            f"The bounds of the kernel {parameters.kernel} must be pairs of positive "
            "numbers, the lower first."
        )
    return theta


def random_starts(
    parameters: Parameters,
    dataset: Dataset,
    count: int,
    random_state: np.random.RandomState,
) -> list[Floats]:
    """Draw uniformly from the bounds, or if they are vast, from a part around the data."""
    if not count:
        return []
    lower, upper = parameters.bounds.T
    if not np.isfinite([lower, upper]).all():
        raise ValueError(
            "Multiple optimizer restarts (n_restarts_optimizer>0) requires that all "
            "bounds are finite."
        )
    width = np.minimum(upper - lower, _RESTART_WIDTH)
    center = start_from_data(parameters, dataset)
    lower = np.clip(center - width / 2, lower, upper - width)
    return [random_state.uniform(lower, lower + width) for _ in range(count)]

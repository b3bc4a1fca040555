"""Rows that share a location.

Once a site has more repeats than a conditioning set has room for, nearest neighbours
see nothing but that site. The likelihood then splits the rows, exactly, into each
site's mean and the independent scatter about it, and approximates only the means.
"""

from dataclasses import replace

import numpy as np
from sklearn.gaussian_process.kernels import Kernel

from .._compiled.jit import Floats, Integers
from .._covariance.geometry import embed
from .._covariance.lowering import lower, uniform_noise
from .._input.caller import warn_caller
from .._model.dataset import Dataset, Scatter
from .steps import Steps, Structure

_FEWEST_TO_POOL = 30


def distinct_rows(points: Floats) -> tuple[Integers, Integers]:
    """Return the first row of each distinct point, and which of them every row is."""
    rows = np.arange(len(points))
    # Most data have no repeats, which a sort of hashes shows quickly.
    hashes = np.zeros(len(points), np.uint64)
    for column in points.T:
        hashes ^= (column + 0.0).view(np.uint64)
        hashes ^= hashes >> np.uint64(32)
        hashes *= np.uint64(0x9E3779B97F4A7C15)
    hashes.sort()
    if (hashes[1:] != hashes[:-1]).all():
        return rows, rows
    order = np.lexsort(points.T)
    is_first = np.r_[True, (points[order[1:]] != points[order[:-1]]).any(axis=1)]
    first_of_row = np.empty_like(rows)
    first_of_row[order] = order[is_first][np.cumsum(is_first) - 1]
    return np.unique(first_of_row, return_inverse=True)


def precision_weighted(
    values: Floats, noise: Floats, site_of_row: Integers
) -> tuple[Floats, Floats]:
    """Return each site's mean of the values, and its noise. A row's may be zero."""
    least_noise = np.full(site_of_row.max() + 1, np.inf)
    np.minimum.at(least_noise, site_of_row, noise)
    shares = np.ones(len(site_of_row))
    np.divide(least_noise[site_of_row], noise, out=shares, where=noise > 0)
    totals = np.bincount(site_of_row, shares)
    means = [np.bincount(site_of_row, shares * column) / totals for column in values.T]
    return np.column_stack(means), least_noise / totals


def sites_of(dataset: Dataset, kernel: Kernel) -> tuple[Integers, Integers]:
    """Return each site's first row, and each row's site."""
    return distinct_rows(
        embed(dataset.coordinates, lower(kernel, dataset.n_columns).features)
    )


def field_sites(
    dataset: Dataset, kernel: Kernel, may_share: bool
) -> tuple[Dataset, Integers]:
    """Return the sites that a factor is built on, and each row's.

    Gaussian rows are their own sites. Other rows give sites without data, and `may_share`
    them, unless white noise gives each row a latent value of its own.
    """
    coordinates, sites = dataset.coordinates, np.arange(len(dataset))
    if dataset.family is None:
        return dataset, sites
    if may_share and uniform_noise(kernel, dataset.n_columns) == 0:
        firsts, sites = sites_of(dataset, kernel)
        coordinates = coordinates[firsts] if len(firsts) < len(sites) else coordinates
    return Dataset.without_data(coordinates), sites


def noisy_sites(dataset: Dataset, kernel: Kernel, noise: Floats) -> Dataset:
    """Give a field's sites the noise of the mean of their rows' pseudo-observations."""
    sites, site_of_row = field_sites(dataset, kernel, may_share=True)
    return replace(sites, noise=1 / np.bincount(site_of_row, 1 / noise))


def pooled_if_crowded(
    dataset: Dataset, kernel: Kernel, steps: Steps, n_neighbors: int, warn: bool = True
) -> Dataset:
    """Pool repeats if they would crowd out other sites, or warn if that is impossible."""
    most = np.bincount(sites_of(dataset, kernel)[1]).max()
    if most <= max(n_neighbors, _FEWEST_TO_POOL) or not steps.are_built_in:
        return dataset
    if _common_noise(dataset, kernel) is not None or not warn:
        return pooled_if_possible(dataset, kernel)
    warn_caller(
        f"One location has {most:,} rows, more than n_neighbors={n_neighbors}, so its "
        "repeats crowd out all others and the estimates may be poor. They can be pooled "
        "only with a compiled kernel and the same noise on every row. Average them, and "
        "pass the variances of the averages as noise_variance.",
    )
    return dataset


def _common_noise(dataset: Dataset, kernel: Kernel) -> float | None:
    noise = uniform_noise(kernel, dataset.n_columns)
    return None if noise is None or np.ptp(dataset.noise) else noise + dataset.noise[0]


def pooled_if_possible(dataset: Dataset, kernel: Kernel) -> Dataset:
    """Pool repeats if all rows have one noise, which is not zero."""
    return pooled(dataset, kernel) if _common_noise(dataset, kernel) else dataset


def pooled(dataset: Dataset, kernel: Kernel) -> Dataset:
    """Replace rows by the means of their sites, and summarise the rest."""
    firsts, sites = sites_of(dataset, kernel)
    weights = np.ones(len(sites)) if dataset.weights is None else dataset.weights
    totals, n_terms = np.bincount(sites, weights), dataset.design.shape[1]
    values = dataset.values()
    # Measuring from each site's first row makes equal values cancel exactly.
    offsets = values - values[firsts][sites]
    shifts = np.column_stack(
        [np.bincount(sites, weights * column) / totals for column in offsets.T]
    )
    means = values[firsts] + shifts
    offsets = (offsets - shifts[sites]) * np.sqrt(weights)[:, None]
    products = np.vstack(
        [
            np.einsum("ij,ik->jk", offsets[:, :n_terms], offsets),
            (offsets**2).sum(axis=0),
        ]
    )
    return replace(
        dataset,
        coordinates=dataset.coordinates[firsts],
        design=means[:, :n_terms],
        residuals=means[:, n_terms:],
        noise=dataset.noise[firsts],
        weights=totals.astype(float),
        scatter=Scatter(np.log(weights).sum(), len(sites) - len(firsts), products),
    )


def order_of_rows(site_order: Integers, sites: Integers) -> Integers:
    """Put the first rows in their sites' order, then the repeats, site by site."""
    firsts = np.unique(sites, return_index=True)[1]
    repeats = np.delete(np.arange(len(sites)), firsts)
    return np.r_[firsts[site_order], repeats[np.argsort(sites[repeats], kind="stable")]]


def structure_of_rows(
    of_sites: Structure, order: Integers, sites: Integers, n_neighbors: int
) -> Structure:
    """Extend a structure to repeats, each conditioned on the latest rows of its site."""
    n_sites, n_rows = len(of_sites.order), len(order)
    if n_sites == n_rows:
        return Structure(order, of_sites.neighbors, of_sites.groups)
    width = max(min(n_neighbors, n_rows - 1), of_sites.neighbors.shape[1])
    neighbors = np.full((n_rows, width), -1, np.int32)
    neighbors[:n_sites, : of_sites.neighbors.shape[1]] = of_sites.neighbors
    by_site = np.argsort(sites[order], kind="stable")
    site = sites[order][by_site]
    for lag in range(1, width + 1):
        is_repeat = site[lag:] == site[:-lag]
        neighbors[by_site[lag:][is_repeat], lag - 1] = by_site[:-lag][is_repeat]
    alone = of_sites.groups.max() + 1 + np.arange(n_rows - n_sites, dtype=np.int32)
    return Structure(order, neighbors, np.r_[of_sites.groups, alone])


def pooled_like(
    dataset: Dataset, kernel: Kernel, of_rows: Structure
) -> tuple[Dataset, Structure]:
    """Pool a dataset, and undo `structure_of_rows` to match."""
    firsts, sites = sites_of(dataset, kernel)
    own = slice(len(firsts))
    of_sites = Structure(
        sites[of_rows.order[own]], of_rows.neighbors[own], of_rows.groups[own]
    )
    return pooled(dataset, kernel), of_sites

"""What every call of the block routine needs: memory, input from Python, and a verdict."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy.linalg import LinAlgWarning
from sklearn.gaussian_process.kernels import Kernel

from .._backends.settings import peer_count
from .._compiled.algebra.blocks import FAILED, LARGEST_JITTER, Workspace
from .._compiled.algebra.likelihood import N_SCRATCH_PANELS
from .._compiled.covariance.program import STATIONARY, fill_covariance, run_other_step
from .._compiled.covariance.warped import fill_warped
from .._compiled.jit import Floats
from .._compiled.vectors.emitter import LANES
from .._compiled.vectors.operations import aligned_zeros, whole_vectors
from .._compiled.vectors.triangles import triangle_size
from .._input.caller import warn_caller
from .._input.limits import require_memory
from .lowering import LoweredKernel, added_noise


def workspace(
    lowered: LoweredKernel, size: int, n_values: int = 0, rank: int = 0
) -> Workspace:
    """Allocate scratch memory for blocks of up to `size` points."""
    n_numbers = lowered.program.n_planes * triangle_size(size + n_values)
    n_copies = 1 if lowered.fallback is None else 8  # a Python kernel's temporaries
    require_memory(
        8 * n_numbers * n_copies * peer_count(),
        f"Factoring blocks of {size:,} points",
        "Lower n_jobs, n_neighbors, n_neighbors_predict or the grouping's max_size.",
    )
    height = whole_vectors(size)
    n_panels = N_SCRATCH_PANELS + (
        1 if lowered.is_adjoint else lowered.jacobian.shape[1]
    )
    points = aligned_zeros(len(lowered.features), height)
    axes = aligned_zeros(max(lowered.program.n_axes, 1), height)
    planes = aligned_zeros(lowered.program.n_planes, triangle_size(size + n_values))
    program, other, warper = lowered.program, 0, 0
    if lowered.operations != {STATIONARY}:
        other = run_other_step.address(program, 0, size, planes[0], axes, planes)
    if lowered.is_warped:
        warper = fill_warped.address(program, 0, size, axes, planes)
    return Workspace(
        points=points,
        axes=axes,
        noise=np.zeros(height),
        shares=np.zeros(height),
        diagonal=np.empty(height),
        inverse_diagonal=np.empty(height),
        planes=planes,
        responses=np.empty(size + 1, np.int64),
        panels=aligned_zeros(n_panels, height * LANES),
        induced=aligned_zeros(height // LANES, rank * LANES),
        filler=fill_covariance.address(
            program, points, size, planes[0], axes, planes, (other, warper)
        ),
        extras=(other, warper),
    )


def supplied_matrices(
    lowered: LoweredKernel, blocks: Iterable[tuple[Floats, Floats | None]]
) -> Floats:
    """Call a kernel that is not compiled on each block's points.

    A block may come with the share of the kernel's white noise that each point has.
    """
    if (kernel := lowered.fallback) is None:
        return np.empty(0)
    matrices = []
    n_theta, n_directions = lowered.jacobian.shape
    level, by_level = added_noise(kernel, len(lowered.features))
    for points, shares in blocks:
        square = (len(points), len(points))
        if n_theta and n_directions:
            matrix, gradient = kernel(points, eval_gradient=True)
            gradient = _checked(gradient, (*square, n_theta), kernel)
            planes = np.concatenate(
                [_checked(matrix, square, kernel)[None], gradient.T], dtype=float
            )
        else:
            matrix = kernel(points, points if lowered.is_latent else None)
            planes = np.array([_checked(matrix, square, kernel)], dtype=float)
        if shares is not None:
            changes = np.outer(np.r_[level, by_level][: len(planes)], shares - 1)
            places = np.arange(len(points))
            planes[:, places, places] += changes
        matrices.append(planes)
    return np.concatenate(matrices, axis=None)


def _checked(array: Any, shape: tuple[int, ...], kernel: Kernel) -> Floats:
    if np.shape(array) != shape:
        raise ValueError(
            f"The kernel {kernel} returned an array of shape {np.shape(array)} for "
            f"{shape[0]} points; expected {shape}."
        )
    return np.asarray(array)


def report_jitter(jitter: float, kernel: Kernel, warn: bool = True) -> None:
    """Warn if blocks needed help to be factored, and raise if nothing helped."""
    if jitter == FAILED:
        raise np.linalg.LinAlgError(
            f"The kernel, {kernel}, is not returning a positive definite matrix, even "
            f"with a relative jitter of {LARGEST_JITTER:g}. Check that it is finite and "
            "valid in this many dimensions, or add a WhiteKernel."
        )
    if warn and jitter > 0:
        warn_caller(
            "Some covariance blocks were singular in floating point, so a relative "
            f"jitter of up to {jitter:.0e} was added to their diagonals. The cause is "
            "repeated points, or a very smooth kernel, with too little noise. Add a "
            "WhiteKernel to the kernel or, in the regressor, increase alpha.",
            LinAlgWarning,
        )

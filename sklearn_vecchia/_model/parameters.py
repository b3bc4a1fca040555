"""All that a fit estimates by optimisation, as one vector."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np
from sklearn.gaussian_process.kernels import Kernel

from .._compiled.jit import Floats
from .._covariance.expression import Node, parse, theta_and_bounds, with_theta
from .dataset import Dataset


@dataclass(frozen=True, eq=False)
class Parameters:
    """A kernel and a family's shapes. theta = (kernel.theta, log shapes).

    The mean's coefficients are not among them, since solvers profile those out.
    """

    kernel: Kernel
    n_columns: int  # that the kernel sees
    shapes: Floats = field(default_factory=lambda: np.empty(0))
    shape_bounds: Floats = field(default_factory=lambda: np.empty((0, 2)))

    @classmethod
    def of(cls, kernel: Kernel, dataset: Dataset, shapes: Floats | None = None) -> Self:
        """Add the shapes of the dataset's family, by default at their starts."""
        if (family := dataset.family) is None:
            return cls(kernel, dataset.n_columns)
        listed = family.shapes(family.latent_variance(dataset.residuals))
        table = np.reshape(listed, (-1, 3))
        if shapes is None:
            assert dataset.outcomes is not None
            shapes = family.starts(table[:, 0], dataset.outcomes[:, 0])
        return cls(kernel, dataset.n_columns, shapes, table[:, 1:])

    @cached_property
    def root(self) -> Node:
        """The kernel as a tree, whose leaves know their slots in theta."""
        return parse(self.kernel, self.n_columns)

    @property
    def theta(self) -> Floats:
        return np.concatenate([self._of_kernel[0], np.log(self.shapes)])

    @property
    def bounds(self) -> Floats:
        return np.concatenate([self._of_kernel[1], np.log(self.shape_bounds)])

    def __len__(self) -> int:
        return len(self._of_kernel[0]) + len(self.shapes)

    def at(self, theta: Floats) -> Self:
        """Give every free parameter a new value."""
        n_kernel = len(theta) - len(self.shapes)
        return replace(
            self,
            kernel=with_theta(self.kernel, theta[:n_kernel]),
            shapes=np.exp(theta[n_kernel:]),
        )

    def with_kernel(self, kernel: Kernel) -> Self:
        return replace(self, kernel=kernel)

    @cached_property
    def _of_kernel(self) -> tuple[Floats, Floats]:
        with np.errstate(all="ignore"):  # a user's value or bound may be zero
            return theta_and_bounds(self.root)

"""What a test's worker would do first, done once in the process that workers fork from."""

from sklearn_vecchia.kernels import Matern

Matern()([[0.0]])  # numba imports most of itself at the first compiled call

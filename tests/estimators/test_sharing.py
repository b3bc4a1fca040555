"""Several classes share one kernel, unless one of them clearly needs its own."""

import numpy as np
import pytest
from helpers import Classifier
from scipy.special import softmax
from sklearn.gaussian_process.kernels import ConstantKernel as C
from sklearn.gaussian_process.kernels import Matern

X = np.random.default_rng(0).random((400, 2))
ANGLES = 2 * np.pi * np.arange(3) / 3
ALIKE = 3 * np.sin(7 * X[:, :1] + 4 * X[:, 1:] + ANGLES)


def drawn(scores):
    cumulative = softmax(scores, axis=1).cumsum(axis=1)
    return (np.random.default_rng(1).random((len(X), 1)) > cumulative).sum(axis=1)


def n_kernels(gp):
    return len({part.kernel_.theta.tobytes() for part in gp.estimators_})


def test_the_shared_kernel_maximises_the_sum_of_the_likelihoods():
    gp = Classifier(C() * Matern(0.3), inference="ep").fit(X, drawn(ALIKE))
    assert n_kernels(gp) == 1
    assert gp.summary().count("3 classes share the kernel") == 3
    theta = gp.estimators_[0].kernel_.theta
    for change in ([0.7, 0], [-0.7, 0], [0, 0.4], [0, -0.4]):
        assert gp.log_marginal_likelihood(theta + change) < gp.log_marginal_likelihood()


def test_a_class_with_a_scale_of_its_own_gets_its_own_kernel():
    is_striped = np.sin(30 * X[:, 1]) > 0.9
    gp = Classifier().fit(X, np.where(is_striped, 3, drawn(ALIKE)))
    assert 1 < n_kernels(gp) < 4
    across, along = gp.estimators_[3].kernel_.k2.length_scale[::-1]
    assert along > 10 * across


@pytest.mark.parametrize(
    "setting", [{"approximation_tol": None}, {"multi_class": "one_vs_one"}]
)
def test_scikit_learns_method_keeps_a_kernel_for_each_field(setting):
    gp = Classifier(C(3.0, "fixed") * Matern(0.3), **setting).fit(
        X[:150], drawn(ALIKE)[:150]
    )
    assert n_kernels(gp) == 3


def test_a_class_of_one_row_shares_the_kernel_and_stays_rare():
    gp = Classifier().fit(X, np.where(np.arange(400) == 5, 3, drawn(ALIKE)))
    assert n_kernels(gp) == 1
    assert gp.predict_proba(X)[:, 3].mean() < 0.01

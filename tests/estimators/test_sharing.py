"""Several classes share one kernel and one structure, unless one needs its own."""

import pickle
import re

import numpy as np
import pytest
from helpers import Classifier
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import softmax
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process.kernels import RBF, Matern
from sklearn.gaussian_process.kernels import ConstantKernel as C

from sklearn_vecchia._estimators import predictor
from sklearn_vecchia.exceptions import ApproximationWarning
from sklearn_vecchia.kernels import NonstationaryMatern

X = np.random.default_rng(0).random((400, 2))
ANGLES = 2 * np.pi * np.arange(3) / 3
ALIKE = 3 * np.sin(7 * X[:, :1] + 4 * X[:, 1:] + ANGLES)


def drawn(scores):
    cumulative = softmax(scores, axis=1).cumsum(axis=1)
    return (np.random.default_rng(1).random((len(X), 1)) > cumulative).sum(axis=1)


def n_kernels(gp):
    return len({part.kernel_.theta.tobytes() for part in gp.estimators_})


def n_structures(gp):
    approximations = [part._model.approximation for part in gp.estimators_]
    return len({id(each.structure.neighbors) for each in approximations})


def test_the_shared_kernel_maximises_the_sum_of_the_likelihoods():
    gp = Classifier(C() * Matern(0.3), inference="ep").fit(X, drawn(ALIKE))
    assert n_kernels(gp) == n_structures(gp) == 1
    assert gp.summary().count("3 classes share the kernel") == 3
    theta = gp.estimators_[0].kernel_.theta
    for change in ([0.7, 0], [-0.7, 0], [0, 0.4], [0, -0.4]):
        assert gp.log_marginal_likelihood(theta + change) < gp.log_marginal_likelihood()


def test_a_class_with_a_scale_of_its_own_gets_its_own_kernel():
    is_striped = np.sin(30 * X[:, 1]) > 0.9
    gp = Classifier().fit(X, np.where(is_striped, 3, drawn(ALIKE)))
    assert 1 < n_kernels(gp) == n_structures(gp) < 4
    across, along = gp.estimators_[3].kernel_.k2.length_scale[::-1]
    assert along > 10 * across


@pytest.mark.parametrize(
    "setting", [{"approximation_tol": None}, {"multi_class": "one_vs_one"}]
)
def test_scikit_learns_method_keeps_a_kernel_for_each_field(setting):
    gp = Classifier(C(3.0, "fixed") * Matern(0.3), **setting).fit(
        X[:150], drawn(ALIKE)[:150]
    )
    assert n_kernels(gp) == n_structures(gp) == 3


def test_each_class_sizes_a_basis_that_is_left_to_the_data():
    kernel = C(4.0, "fixed") * NonstationaryMatern(0.3, "fixed")
    gp = Classifier(kernel).fit(X[:60], drawn(ALIKE)[:60])
    assert "auto" not in {part.kernel_.k2.n_basis for part in gp.estimators_}


def test_a_class_of_one_row_shares_the_kernel_and_stays_rare():
    gp = Classifier().fit(X, np.where(np.arange(400) == 5, 3, drawn(ALIKE)))
    assert n_kernels(gp) == 1
    assert gp.predict_proba(X)[:, 3].mean() < 0.01


@pytest.mark.parametrize(
    ("kernel", "n_neighbors", "method"),
    [
        (Matern(0.3), 30, "latent"),
        (Matern(0.3), 3, "latent, selected neighbors"),
        (RBF(0.3), 5, "latent, 32 inducing points"),
    ],
)
def test_a_shared_structure_predicts_as_each_class_would_alone(
    kernel, n_neighbors, method, rng
):
    # Repeats merge in some fields, and stay two rows of one site in others.
    rows, labels = np.r_[X[:380], X[:20]], drawn(ALIKE)
    settings = {"kernel": C(4.0) * kernel, "optimizer": None, "inference": "ep"}
    gp = Classifier(n_neighbors=n_neighbors, **settings).fit(rows, labels)
    assert n_structures(gp) == 1
    queries, places = rng.random((100, 2)), set()
    for label, part in enumerate(gp.estimators_):
        assert part.approximation_.method == method
        assert part.approximation_.excess_error <= 0.05
        solver = part._model.solver()
        sites, used = solver.layout.site_dataset.coordinates, solver.approximation
        places.add(sites[np.r_[used.order, used.inducing_sites]].tobytes())

        alone = Classifier(approximation_tol=0.01, **settings).fit(
            rows, labels == label
        )
        mean, variance = part.latent_mean_and_variance(queries)
        mean_alone, variance_alone = alone.latent_mean_and_variance(queries)
        extra = np.mean((mean - mean_alone) ** 2) / variance_alone.mean()
        assert np.sqrt(1 + extra) < 1.05
        assert_allclose(variance.mean() ** 0.5, variance_alone.mean() ** 0.5, rtol=0.05)
    assert len(places) == 1


def test_a_class_that_misses_the_tolerance_chooses_its_own_structure(rng):
    # The commonest class is cleanly apart, so its labels say little of its field. The
    # others are both seen many times at each of their sites, which pins theirs down.
    is_mixed = X[:, 0] > 0.6
    rows = np.r_[X, X[is_mixed]]
    labels = np.r_[is_mixed * 1, np.full(is_mixed.sum(), 2)]
    gp = Classifier(C(4.0) * Matern(0.3), optimizer=None, n_neighbors=8, inference="ep")
    gp.fit(rows, labels, sample_weight=rng.uniform(10, 20, len(rows)))
    methods = [part.approximation_.method for part in gp.estimators_]
    assert methods[0] not in methods[1:]
    assert max(part.approximation_.excess_error for part in gp.estimators_) <= 0.05


def test_a_structure_stays_shared_through_storage_and_new_rows_on_any_threads():
    labels = drawn(ALIKE)
    settings = {"kernel": C(4.0) * RBF(0.3), "optimizer": None, "n_neighbors": 5}
    gp = Classifier(n_jobs=2, **settings).fit(X[:300], labels[:300])
    loaded = pickle.loads(pickle.dumps(gp))
    assert n_structures(loaded) == 1
    assert_allclose(loaded.predict_proba(X[300:]), gp.predict_proba(X[300:]), atol=1e-6)

    loaded.partial_fit(X[300:], labels[300:])
    assert n_structures(loaded) == 1
    whole = Classifier(n_jobs=1, **settings).fit(X, labels)
    assert_array_equal(loaded.predict_proba(X[:50]), whole.predict_proba(X[:50]))


TREES = np.array(["ash", "elm", "oak"])[(3 * X[:100, 0]).astype(int)]


def named_classes(caught):
    pattern = r"class (\w+) against the rest"
    return sorted(re.search(pattern, str(each.message))[1] for each in caught)


@pytest.mark.parametrize(
    ("kernel", "settings", "message"),
    [
        (C(400.0) * Matern(0.5), {"inference": "laplace", "optimizer": None}, "Laplace"),
        (C(1.0, "fixed") * Matern(9.0), {"approximation_tol": None, "max_iter": 1}, "conv"),
        (C(1.0, (0.5, 2)) * Matern(0.5, "fixed"), {"approximation_tol": None}, "bound"),
    ],
)  # fmt: skip
def test_a_warning_of_a_fit_names_its_class(kernel, settings, message):
    with pytest.warns(
        (ApproximationWarning, ConvergenceWarning), match=message
    ) as caught:
        Classifier(kernel, **settings).fit(X[:100], TREES)
    assert named_classes(caught) == ["ash", "elm", "oak"]


def test_a_warning_of_a_prediction_names_its_class_if_there_are_several(monkeypatch):
    three, two = (
        Classifier(Matern(0.5), optimizer=None).fit(X[:100], labels)
        for labels in (TREES, TREES == "ash")
    )
    monkeypatch.setattr(predictor, "excess_of", lambda *_: 0.5)
    with pytest.warns(ApproximationWarning, match="these queries") as caught:
        three.predict(X[:5])
    assert named_classes(caught) == ["ash", "elm", "oak"]
    with pytest.warns(ApproximationWarning, match=r"approximation_tol=0.75\.$"):
        two.predict(X[:5])


def test_a_shared_estimate_that_does_not_converge_warns_once():
    with pytest.warns(ConvergenceWarning, match="max_iter.*classes share") as caught:
        gp = Classifier(C() * Matern(0.5), max_iter=2, tol=0).fit(
            X[:100], drawn(ALIKE)[:100]
        )
    assert n_kernels(gp) == len(caught) == 1

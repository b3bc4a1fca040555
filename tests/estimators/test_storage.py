"""Stored models open in a new process, and in every later release."""

import copy
import pickle
import pickletools
from pathlib import Path

import joblib
import numpy as np
import pytest
from helpers import Vecchia, run_python, waves
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from stored_models.make import DUMPERS, load, results

from sklearn_vecchia._estimators.storage import STORAGE_FORMAT
from sklearn_vecchia.kernels import Columns, Matern

FOLDER = Path(__file__).parents[1] / "stored_models"
STORED = sorted(path for suffix in DUMPERS for path in FOLDER.glob(f"*/*{suffix}"))
# This left out the random intercepts. Its right value is in test_random_effects.py.
CORRECTED = {("format_2", "grouped", "theta_cov_")}


def test_every_format_has_fixtures():
    assert {path.parent.name for path in STORED} == {
        f"format_{k + 1}" for k in range(STORAGE_FORMAT)
    }


@pytest.mark.filterwarnings("ignore:numpy.core:DeprecationWarning")
@pytest.mark.parametrize(
    "path", STORED, ids=lambda path: f"{path.parent.name}/{path.name}"
)
def test_models_of_every_release_open_whole(path):
    gp = load(path)
    with np.load(path.with_suffix(".npz")) as expected:
        for name, value in results(gp, expected["queries"]).items():
            if (path.parent.name, path.stem, name) not in CORRECTED:
                assert_allclose(
                    value, expected[name], rtol=1e-6, atol=1e-9, err_msg=name
                )
    assert gp.history_[-1]["kernel"] == gp.kernel_
    assert f"{gp.log_marginal_likelihood():.3f}" in gp.summary()
    assert len(gp.coef_names_) == gp.coef_.shape[-1]
    assert (clone(gp).approximation_tol is None) == (path.parent.name == "format_1")


def test_a_new_process_gives_identical_results(tmp_path):
    X, y = waves(9000)
    gp = Vecchia(mean="linear", n_neighbors=10).fit(X, y, noise_variance=X[:, 0] / 1000)
    (tmp_path / "gp.pickle").write_bytes(pickle.dumps(gp))
    joblib.dump(gp, tmp_path / "gp.joblib")
    run_python(
        """
        import joblib, numpy as np, pickle
        from stored_models.make import results
        models = [pickle.load(open("gp.pickle", "rb"))]
        models += [joblib.load("gp.joblib", mmap_mode=mode) for mode in (None, "r")]
        queries = models[0].X_train_[:40] + 0.01
        found = [(results(gp, queries), gp.sample_y(queries, 3)) for gp in models]
        joblib.dump(found, "found")
        """,
        cwd=tmp_path,
    )
    queries = X[:40] + 0.01
    expected, expected_draws = results(gp, queries), gp.sample_y(queries, 3)
    for found, draws in joblib.load(tmp_path / "found"):
        assert_array_equal(draws, expected_draws)
        for name, value in expected.items():
            assert_array_equal(found[name], value, err_msg=name)


@pytest.mark.parametrize("path", STORED, ids=lambda path: path.name)
def test_the_stored_state_names_no_private_module(path):
    gp = load(path)
    gp.predict(gp.X_train_)
    texts = {str(argument) for _, argument, _ in pickletools.genops(pickle.dumps(gp))}
    ours = {text for text in texts if text.startswith("sklearn_vecchia")}
    assert f"sklearn_vecchia:{type(gp).__name__}" in ours
    assert not [name for name in ours if "._" in name]


class UsersRegressor(Vecchia):
    pass


@pytest.mark.parametrize("kind", [Vecchia, UsersRegressor])
@pytest.mark.parametrize("protocol", range(pickle.HIGHEST_PROTOCOL + 1))
def test_copies_keep_their_class(kind, protocol):
    gp = kind(Columns(Matern(0.3), [0]), n_neighbors=7)
    for other in (
        copy.copy(gp),
        copy.deepcopy(gp),
        pickle.loads(pickle.dumps(gp, protocol)),
    ):
        assert type(other) is kind
        assert (other.kernel, other.n_neighbors) == (gp.kernel, 7)


def test_a_newer_format_is_refused():
    state = Vecchia().fit(*waves(30)).__getstate__() | {
        "_storage_format": STORAGE_FORMAT + 1
    }
    with pytest.raises(ValueError, match=f"format {STORAGE_FORMAT + 1}.*Upgrade"):
        Vecchia().__setstate__(state)

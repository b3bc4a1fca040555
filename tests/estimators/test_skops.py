"""A model round-trips through skops, and only its estimator's class needs trust."""

import numpy as np
import pandas as pd
import pytest
from helpers import (
    SOLVERS,
    Classifier,
    Generalized,
    PythonRBF,
    Vecchia,
    case_for,
    field,
)
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.gaussian_process.kernels import WhiteKernel
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sklearn_vecchia._estimators.gaussian import update
from sklearn_vecchia.ordering import RandomOrdering

skops = pytest.importorskip("skops.io")


def through_skops(gp, *trusted):
    data = skops.dumps(gp)
    assert len(skops.get_untrusted_types(data=data)) == len(trusted)
    return skops.loads(data, trusted=list(trusted))


@pytest.mark.parametrize("solver", SOLVERS)
def test_every_solver_after_an_update(solver, monkeypatch):
    monkeypatch.setattr(update, "_FEWEST_ROWS", 0)
    gp, X, y = case_for(solver)
    again = through_skops(gp.fit(X[9:], y[9:]).partial_fit(X[:9], y[:9]), Vecchia)
    assert again.kernel_ == gp.kernel_ == again.kernel
    assert_allclose(again.predict(X[:50], True), gp.predict(X[:50], True), rtol=1e-7)


@pytest.mark.parametrize(
    "gp",
    [
        Vecchia("auto", random_state=np.random.RandomState(0)),
        Vecchia(covariates=slice(3, None), mean="linear", normalize_y=True),
        Generalized(likelihood="negative_binomial", covariates=["soil"]),
        Generalized(likelihood="hurdle_negative_binomial", covariates=["soil"], tol=1),
        Classifier(covariates=np.array(["soil"])),
    ],
)
def test_frames_with_dates_and_text(gp):
    X, y, _ = field(90)
    frame = pd.DataFrame(X, columns=["x", "y"]).assign(
        day=pd.date_range("2020", periods=90), soil=["clay", "peat"] * 45
    )
    y = np.digitize(y, np.quantile(y, [0.3, 0.6]))
    y = pd.Series(list("abc"))[y] if isinstance(gp, Classifier) else y
    again = through_skops(gp.fit(frame, y), type(gp))
    assert_array_equal(again.predict(frame), gp.predict(frame))
    assert again.summary() == gp.summary()


def test_steps_pipelines_and_a_users_kernel():
    X, y, queries = field(60)
    gp = Vecchia(
        PythonRBF(0.3) + WhiteKernel(), ordering=RandomOrdering(0), optimizer=None
    )
    pipeline = make_pipeline(StandardScaler(), gp).fit(X, y)
    again = through_skops(pipeline, Vecchia, RandomOrdering, PythonRBF)
    assert_array_equal(again.predict(queries), pipeline.predict(queries))


def test_a_stored_name_cannot_call_for_any_other_class():
    state = Vecchia(WhiteKernel()).__getstate__()
    state["kernel"]["packed_kernel"] = "pathlib.Path"
    with pytest.raises(ValueError, match="does not know"):
        Vecchia().__setstate__(state)


def test_the_paths_that_skops_files_name_stay():
    assert [kind.__module__ for kind in (Vecchia, Classifier, Generalized)] == [
        "sklearn_vecchia._estimators.gaussian.regressor",
        "sklearn_vecchia._estimators.laplace.classifier",
        "sklearn_vecchia._estimators.laplace.generalized",
    ]

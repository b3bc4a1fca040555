"""GPBoost. __init__.py describes the arguments, the files and the replies."""

import os
import sys
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import gpboost
import numpy as np


def prepared(task: str) -> Callable[[], Any]:
    """Do what is not timed, and return the call that is."""
    train, queries = np.loadtxt("train.txt"), np.loadtxt("queries.txt")
    X, y = train[:, :2].copy(), train[:, 2].copy()  # GPBoost misreads a strided y
    nu, variance, length_scale, noise, mean = np.loadtxt("model.txt")
    parameters = np.array([noise, variance, length_scale])
    new_model = partial(
        gpboost.GPModel,
        gp_coords=X,
        cov_function="matern",
        cov_fct_shape=nu,
        gp_approx="vecchia",
        num_neighbors=30,
    )

    def fit() -> np.ndarray:
        fitted = new_model().fit(y, np.ones((len(y), 1)))
        return np.ravel(fitted.get_cov_pars(format_pandas=False))[[1, 2, 0]]

    if task == "fit":
        return fit
    model = new_model()
    if task == "likelihood":
        return lambda: -model.neg_log_likelihood(parameters, y - mean)
    options = {"y": y - mean, "cov_pars": parameters, "predict_var": True}
    return lambda: mean + model.predict(gp_coords_pred=queries, **options)["mu"]


def serve(task: str, folder: str) -> None:
    """Take a turn for each line of input."""
    os.chdir(folder)
    call = prepared(task)
    print("\nreply", flush=True)
    for _ in sys.stdin:
        start = time.perf_counter()
        result = call()
        seconds = time.perf_counter() - start
        np.savetxt("result.txt", np.atleast_1d(result))
        print("\nreply", seconds, flush=True)


if __name__ == "__main__":
    if sys.argv[2] == "version":
        print("reply", gpboost.__version__)
    else:
        serve(*sys.argv[2:])

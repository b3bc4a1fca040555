"""A program written against a release keeps working."""

import inspect
import json
from pathlib import Path

import pytest
from helpers import Vecchia, waves
from numpy.testing import assert_array_equal
from released.record import interface, public_objects

RELEASES = sorted((Path(__file__).parent / "released").glob("*.json"))


def split(listed):
    arguments = [item for item in listed.split("; ") if item]
    positional = [item for item in arguments if item[0] != "*"]
    return positional, {item.lstrip("*") for item in arguments}


@pytest.mark.parametrize("path", RELEASES, ids=lambda path: path.stem)
def test_released_names_arguments_and_defaults_remain(path):
    released, current = json.loads(path.read_text()), interface()
    assert released.keys() <= current.keys()
    for name, listed in released.items():
        (positional, every), (positional_now, every_now) = map(
            split, [listed, current[name]]
        )
        assert positional_now[: len(positional)] == positional, name
        assert every <= every_now, name
        assert all("=" in added for added in every_now - every), name


@pytest.mark.parametrize("name", public_objects())
def test_the_source_of_public_objects_can_be_found(name):
    source = inspect.getsource(public_objects()[name])
    assert f" {name.rpartition('.')[2]}(" in source


def test_a_subclass_written_against_release_1_still_fits():
    class Older(Vecchia):
        def __init__(self):
            added = ("approximation_tol", "n_inducing")
            vars(self).update(
                {k: v for k, v in vars(Vecchia()).items() if k not in added}
            )

        def _fit(self, X, y):
            return self.fit(X, y)

    X, y = waves(100)
    expected = Vecchia(approximation_tol=None).fit(X, y).predict(X)
    assert_array_equal(Older()._fit(X, y).predict(X), expected)

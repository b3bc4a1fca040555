"""A program written against a release keeps working."""

import inspect
import json
from pathlib import Path

import pytest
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

"""The README runs, and the reference is complete."""

import re

import numpy as np
from check_installs import ROOT, readme_code
from released.record import public_objects


def test_the_readmes_code_recovers_its_function():
    exec(readme_code(), names := {})
    x, y = names["X_new"].T
    assert np.abs(names["mean"] - np.sin(x) * np.cos(y)).mean() < 0.02
    assert names["draws"].shape == (len(x), 100)


def test_the_public_names_are_exactly_those_in_the_reference():
    public = set(public_objects())
    reference = (ROOT / "doc" / "api" / "index.rst").read_text("utf-8")
    assert set(re.findall(r"^   (\w[\w.]*)$", reference, re.MULTILINE)) == public

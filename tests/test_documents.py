"""The README runs, the reference is complete, and the layers hold."""

import ast
import importlib
import pkgutil
import re

import numpy as np
from check_installs import ROOT, readme_code

import sklearn_vecchia

# A module may import only from its own layer, and from those before it.
LAYERS = [
    ["_compiled", "_limits", "_columns", "_backends"],
    ["_spatial", "_validation", "kernels"],
    ["ordering", "neighbors", "grouping", "metrics", "datasets"],
    ["_inference"],
    ["_parameters", "_training", "_model", "_predictor", "_summary", "_storage"],
    ["_regressor"],
    ["diagnostics", "plot", "__init__"],
]


def test_the_readmes_code_recovers_its_function():
    exec(readme_code(), names := {})
    x, y = names["X_new"].T
    assert np.abs(names["mean"] - np.sin(x) * np.cos(y)).mean() < 0.02
    assert names["draws"].shape == (len(x), 100)


def test_the_public_names_are_exactly_those_in_the_reference():
    public = set(sklearn_vecchia.__all__)
    for module in pkgutil.iter_modules(sklearn_vecchia.__path__):
        if not module.name.startswith("_"):
            names = importlib.import_module(f"sklearn_vecchia.{module.name}").__all__
            public |= {f"{module.name}.{name}" for name in names}
    reference = (ROOT / "doc" / "api" / "index.rst").read_text("utf-8")
    assert set(re.findall(r"^   (\w[\w.]*)$", reference, re.MULTILINE)) == public


def test_imports_point_one_way():
    layer = {name: rank for rank, names in enumerate(LAYERS) for name in names}
    package = ROOT / "sklearn_vecchia"
    for path in package.rglob("*.py"):
        parts = path.relative_to(package).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts):
                for name in (
                    [node.module]
                    if node.module
                    else [alias.name for alias in node.names]
                ):
                    assert layer[name.split(".")[0]] <= layer[parts[0]], (path, name)
                    assert parts[0] != "_compiled", "compiled code stands alone"

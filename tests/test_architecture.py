"""The layers hold, and no folder grows beyond an overview."""

import ast
import re
from importlib.util import resolve_name

import pytest
from check_installs import ROOT

PACKAGE = ROOT / "sklearn_vecchia"
# A part may import from the layers before its own, and from itself.
LAYERS = [
    ["_compiled.jit", "_backends", "_sklearn", "_public"],
    ["_compiled.vectors"],
    ["_compiled.covariance", "_compiled.spatial", "_compiled.quadrature"],
    ["_compiled.algebra"],
    ["_input", "_spatial", "_algebra", "exceptions"],
    ["kernels", "ordering", "neighbors", "grouping", "datasets"],
    ["_covariance"],
    ["_model"],
    ["_structure"],
    ["_solvers"],
    ["_fitting", "_prediction"],
    ["_refinement", "_selection"],
    ["_estimators"],
    ["_validation"],
    ["metrics"],
    ["diagnostics", "grids", "plot"],
]
RANKS = {part: rank for rank, parts in enumerate(LAYERS) for part in parts}


def imports():
    """Yield each module's name, with the full name of everything that it imports."""
    for path in PACKAGE.rglob("*.py"):
        parts = path.relative_to(ROOT).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom):
                source = "." * node.level + (node.module or "")
                source = resolve_name(source, ".".join(parts[:-1]))
                for alias in node.names:
                    yield ".".join(parts[1:]), f"{source}.{alias.name}"


def own_imports():
    for module, name in imports():
        if name.startswith("sklearn_vecchia.") and module != "__init__":
            yield module, name.removeprefix("sklearn_vecchia.")


def part_of(name):
    (part,) = (part for part in RANKS if f"{name}.".startswith(f"{part}."))
    return part


def test_imports_point_one_way():
    pairs = {(part_of(module), part_of(name)) for module, name in own_imports()}
    assert ("_estimators", "_solvers") in pairs
    assert not [(a, b) for a, b in pairs if a != b and RANKS[a] <= RANKS[b]]
    assert not [(a, b) for a, b in pairs if "_compiled" in a and "_compiled" not in b]


@pytest.mark.parametrize(
    ("part", "allowed"),
    [("_fitting", "_solvers.interface"), ("_prediction", "_solvers.posterior")],
)
def test_solvers_are_seen_through_their_interface(part, allowed):
    seen = {
        name.rpartition(".")[0]
        for module, name in own_imports()
        if part_of(module) == part and part_of(name) == "_solvers"
    }
    assert seen == {allowed}


def test_nothing_asks_a_solvers_type():
    questions = [
        ast.unparse(node)
        for path in PACKAGE.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.Call)
        and ast.unparse(node.func) in ("isinstance", "type")
    ]
    assert questions
    assert not [text for text in questions if re.search("(?i)solver|core", text)]


def test_one_module_imports_from_private_parts_of_scikit_learn():
    private = {
        m for m, name in imports() if name.startswith("sklearn.") and "._" in name
    }
    assert private == {"_sklearn"}


def test_no_folder_has_more_than_twelve_modules():
    folders = [marker.parent for marker in PACKAGE.rglob("__init__.py")]
    assert max(len(list(folder.glob("*.py"))) for folder in folders) <= 12

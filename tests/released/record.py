"""Print the public interface as JSON, for every later release to be held to.

Run this once for each release, into `release_<number>.json`. Never change older files.
"""

import importlib
import inspect
import json
import pkgutil

import numpy as np

import sklearn_vecchia


def public_objects():
    """Map each public name to its class or function."""
    found = {name: getattr(sklearn_vecchia, name) for name in sklearn_vecchia.__all__}
    for info in pkgutil.iter_modules(sklearn_vecchia.__path__):
        if not info.name.startswith("_"):
            module = importlib.import_module(f"sklearn_vecchia.{info.name}")
            found |= {f"{info.name}.{n}": getattr(module, n) for n in module.__all__}
    return found


def arguments(function):
    """Describe each argument as it is written; a star marks it as keyword-only."""
    return [
        ("*" if item.kind is item.KEYWORD_ONLY else "")
        + name
        + ("" if item.default is item.empty else f"={item.default!r}")
        for name, item in inspect.signature(function).parameters.items()
    ]


def interface():
    """Map names to their arguments, joined by semicolons. Attributes have none."""
    found = {}
    for name, item in public_objects().items():
        is_warning = isinstance(item, type) and issubclass(item, Warning)
        found[name] = "" if is_warning else "; ".join(arguments(item))
        for owner in getattr(item, "__mro__", []):
            if owner.__module__.startswith("sklearn_vecchia"):
                # scikit-learn generates the methods that request metadata.
                for key in vars(owner):
                    if not key.startswith(("_", "set_")) or key == "__call__":
                        member = getattr(item, key)
                        listed = arguments(member) if callable(member) else []
                        found[f"{name}.{key}"] = "; ".join(listed)
    gp, X = sklearn_vecchia.VecchiaGaussianProcessRegressor(), np.eye(3)
    for key in vars(gp.fit(X, X[0])):
        if not key.startswith("_") and key.endswith("_"):
            found[f"{type(gp).__name__}.{key}"] = ""
    return found


if __name__ == "__main__":
    print(json.dumps(interface(), indent=1, sort_keys=True))

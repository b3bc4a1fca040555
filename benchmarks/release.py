"""Run a release beside the working tree, in a process of its own."""

import argparse
import io
import multiprocessing
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from .report import ROOT

RELEASES = {1: "6f6bb82", 2: "165fabd"}
_PACKAGE = "sklearn_vecchia"
Runner = Callable[..., Any]


def source_of(text: str) -> str | Path:
    """Read a release's number as its commit, and anything else as a folder."""
    if text.isdigit() and int(text) in RELEASES:
        return RELEASES[int(text)]
    if not Path(text, _PACKAGE).is_dir():
        raise argparse.ArgumentTypeError(
            f"{text} is no release, and holds no {_PACKAGE}"
        )
    return Path(text)


@contextmanager
def running(source: str | Path | None) -> Iterator[Runner]:
    """Yield ``run(function, *arguments)``, which uses a commit's or a folder's package.

    None is the working tree, so that both sides of a comparison run alike.
    """
    folder = _checkout(source) if isinstance(source, str) else source or ROOT
    package = (folder / _PACKAGE).resolve()
    with (
        tempfile.TemporaryDirectory() as temporary,
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process,
    ):
        if source is None:
            entry = str(ROOT)
        else:  # a link to the package alone keeps the folder's own benchmarks out
            entry = temporary
            Path(entry, _PACKAGE).symlink_to(package)
        sys.path.insert(0, entry)  # a spawned process inherits the path
        try:
            found = process.submit(_package_folder).result()
        finally:
            del sys.path[0]
        if found != package:
            raise RuntimeError(f"The package was imported from {found}, not {package}.")
        yield lambda *call, **options: process.submit(*call, **options).result()


def best_times(
    sides: list[Runner], function: Callable[..., Any], *arguments: Any, turns: int = 5
) -> np.ndarray:
    """Alternate the sides on a function that returns times, and keep each one's best."""
    times = [[run(function, *arguments) for run in sides] for _ in range(turns)]
    return np.min(times, axis=0)


def _checkout(commit: str) -> Path:
    folder = ROOT / "build" / "releases" / commit
    if not folder.exists():
        command = ["git", "-C", str(ROOT), "archive", commit, _PACKAGE]
        with tarfile.open(
            fileobj=io.BytesIO(subprocess.check_output(command))
        ) as files:
            files.extractall(folder, filter="data")
    return folder


def _package_folder() -> Path:
    import sklearn_vecchia

    return Path(sklearn_vecchia.__file__).resolve().parent

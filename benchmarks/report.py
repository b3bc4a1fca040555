"""Run studies from the command line, and write their tables into the manual.

A study calls ``publish(name, header, rows)``. That writes doc/tables/NAME.md, which a page
includes, and the same text between the README's markers for that name, if it has any.
"""

import argparse
import os
import platform
import re
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any

import joblib

ROOT = Path(__file__).resolve().parents[1]
N_THREADS = joblib.cpu_count()
Rows = Sequence[Sequence[Any]]
# Only `run_studies` turns this on, so importing a study never edits the manual.
_is_writing = False


class UnavailableError(Exception):
    """A data set or a peer that a study needs is not on this machine."""


def run_studies(
    studies: Sequence[Callable[..., None]],
    parser: argparse.ArgumentParser | None = None,
) -> None:
    """Run the studies named on the command line, or all, with any options of `parser`."""
    global _is_writing
    by_name = {study.__name__: study for study in studies}
    parser = parser or argparse.ArgumentParser()
    parser.add_argument("names", nargs="*", help=f"any of: {', '.join(by_name)}")
    parser.add_argument("--print-only", action="store_true", help="write no table")
    options = vars(parser.parse_args())
    names = options.pop("names") or list(by_name)
    if unknown := set(names) - set(by_name):
        parser.error(f"no such study: {', '.join(unknown)}")
    _is_writing = not options.pop("print_only") and options.get("shrink", 1) == 1
    warnings.filterwarnings("ignore", ".*close to the specified (lower|upper) bound")
    print(describe_machine())
    for name in names:
        print(f"\n## {name}: {by_name[name].__doc__}\n", flush=True)
        try:
            by_name[name](**options)
        except UnavailableError as error:
            print(f"Skipped: {error}")


def sized_parser(rows: Sequence[str], repeats: int) -> argparse.ArgumentParser:
    """Offer the options that choose how much a benchmark does."""
    parser = argparse.ArgumentParser(
        formatter_class=argparse.ArgumentDefaultsHelpFormatter
    )
    add = parser.add_argument
    add("--rows", nargs="+", choices=rows, default=rows, help="what to measure")
    add("--repeats", type=positive, default=repeats, help="turns; the best counts")
    add("--shrink", type=positive, default=1, help="divide the data; writes no table")
    return parser


def positive(text: str) -> int:
    """Read a count."""
    if int(text) < 1:
        raise argparse.ArgumentTypeError("must be at least 1")
    return int(text)


def describe_machine(peers: Sequence[str] = ()) -> str:
    """Name the CPU and the versions, with those of any peers."""
    cpu = platform.processor()
    with suppress(OSError, StopIteration):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        cpu = next(line for line in lines if "model name" in line).partition(": ")[2]
    if target := os.environ.get("NUMBA_CPU_NAME"):
        cpu += f", compiled for {target}"
    packages = ["sklearn-vecchia", "numba", "NumPy", "SciPy", "scikit-learn"]
    versions = [f"{name} {version(name)}" for name in packages]
    return (
        f"Measured on {N_THREADS} cores of {cpu}, with Python "
        f"{platform.python_version()}, {', '.join([*versions, *peers])}."
    )


def print_table(header: Sequence[str], rows: Rows) -> None:
    """Print a table that is not for the manual."""
    print(_markdown(header, rows), flush=True)


def publish(
    name: str,
    header: Sequence[str],
    rows: Rows,
    peers: Sequence[str] = (),
    is_partial: bool = False,
) -> None:
    """Print a table, and write it into the manual with the machine and the versions.

    A partial table replaces only the rows that have the same first cell, provided that
    the others were measured on the same machine with the same versions.
    """
    print_table(header, rows)
    if not (_is_writing and rows):
        return
    path = ROOT / "doc" / "tables" / f"{name}.md"
    caption = f"\n*{describe_machine(peers)}*\n"
    if is_partial and path.exists():
        earlier = path.read_text("utf-8")
        if earlier.startswith(_markdown(header, [])) and earlier.endswith(caption):
            rows = _merged(earlier.removesuffix(caption), rows)
    text = _markdown(header, rows) + caption
    path.write_text(text, "utf-8")
    readme = ROOT / "README.md"
    markers = rf"(?s)(?<=<!-- table {name} -->\n).*?(?=<!-- end of table -->)"
    updated = re.sub(markers, lambda _: f"\n{text}\n", readme.read_text("utf-8"))
    readme.write_text(updated, "utf-8")
    print(f"Wrote {path.relative_to(ROOT)}\n")


def publish_figure(name: str, figure: Any) -> None:
    """Write a figure into the manual."""
    if _is_writing:
        figure.savefig(ROOT / "doc" / "figures" / f"{name}.png", dpi=100)


def _cell(value: Any) -> str:
    if isinstance(value, float):
        digits = f"{value:#.3g}".removesuffix(".")
        return f"{value:,.0f}" if abs(value) >= 999.5 else digits
    return f"{value:,}" if isinstance(value, int) else str(value)


def _markdown(header: Sequence[str], rows: Rows) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "".join(f"| {' | '.join(map(_cell, line))} |\n" for line in lines)


def _merged(table: str, rows: Rows) -> Rows:
    """Put rows in the place of those of a Markdown table that have their first cell."""
    earlier = [line[2:-2].split(" | ") for line in table.splitlines()[2:]]
    fresh = {row[0] for row in rows}
    kept = [row for row in earlier if row[0] not in fresh]
    order = [row[0] for row in [*earlier, *rows]]
    return sorted([*kept, *rows], key=lambda row: order.index(row[0]))

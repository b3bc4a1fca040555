"""The benchmarks write the manual's tables, and treat their peers fairly."""

import re
import sys

import numpy as np
import pytest
from check_installs import ROOT

from benchmarks import peers, report, speed

HEADER = ["Work", "Time (s)"]


def found_in(folder, files, pattern):
    texts = (path.read_text("utf-8") for path in (ROOT / folder).rglob(files))
    return {name for text in texts for name in re.findall(pattern, text)}


def test_every_table_has_a_page_and_a_benchmark():
    tables = {path.stem for path in (ROOT / "doc" / "tables").iterdir()}
    assert tables == found_in("doc", "*.md", r"\{include\} \S*tables/(\w+)\.md")
    writers = r'(?:publish|update|tabulate\w*)\(\s*"(\w+)"'
    assert tables == found_in("benchmarks", "*.py", writers)


def test_the_readme_holds_the_manuals_headline():
    headline = (ROOT / "doc" / "tables" / "headline.md").read_text("utf-8")
    assert headline in (ROOT / "README.md").read_text("utf-8")


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Publish some rows into an empty manual, and return the table."""
    table = tmp_path / "doc" / "tables" / "times.md"
    table.parent.mkdir(parents=True)
    readme = "Before\n<!-- table times -->\nstale\n<!-- end of table -->\nAfter\n"
    (tmp_path / "README.md").write_text(readme)
    monkeypatch.setattr(report, "ROOT", tmp_path)
    monkeypatch.setattr(report, "_is_writing", False)

    def run(rows, *arguments, **options):
        def study(**_):
            report.publish("times", HEADER, rows, **options)

        monkeypatch.setattr(sys, "argv", ["benchmark", *arguments])
        report.run_studies([study], report.sized_parser(["row"], 1))
        return table.read_text("utf-8") if table.exists() else None

    return run


def test_a_table_reaches_the_manual_and_the_readme(run, tmp_path):
    table = run([["fit", 1.5]], peers=["Peer 1.0"])
    assert "| fit | 1.50 |" in table
    assert f"NumPy {np.__version__}" in table
    assert "Peer 1.0" in table
    assert (tmp_path / "README.md").read_text("utf-8") == (
        f"Before\n<!-- table times -->\n\n{table}\n<!-- end of table -->\nAfter\n"
    )


@pytest.mark.parametrize("arguments", [["--print-only"], ["--shrink", "10"]])
def test_a_trial_writes_nothing(run, arguments):
    assert run([["fit", 1.5]], *arguments) is None


def test_a_partial_run_keeps_other_rows_only_with_the_same_versions(run):
    run([["fit", 1], ["fit", 2], ["draw", 3]])
    assert "--- |\n| fit | 4 |\n| draw | 3 |\n\n" in run([["fit", 4]], is_partial=True)
    assert "draw" not in run([["fit", 5]], is_partial=True, peers=["Peer 2.0"])


def test_sides_alternate_and_slow_peers_are_cut_short():
    calls = []

    def side(name, *times):
        remaining = iter(times)

        def turn(limit):
            calls.append(name)
            seconds = next(remaining)
            if name != speed.DEFAULT and limit and seconds > limit:
                raise TimeoutError
            return seconds, np.zeros(1)

        return name, turn

    sides = [side(speed.DEFAULT, 2.0, 1.0), side("slow", 50.0), side("slower", 400.0)]
    best = speed.race(dict(sides), repeats=2, patience=30)
    assert calls == [speed.DEFAULT, "slow", "slower", speed.DEFAULT]
    work = speed.Work("Fit", "fit", None, None, None, "Loss", lambda _: [0.0, 0.5])
    rows, headline = speed.tabulate(work, best)
    assert rows[2] == ["Fit", "slower", "over 50", "over 50", "Loss", ""]
    assert headline == [["Fit", 1.0, "slow", 50.0, 50.0, "Loss", "0.00", "0.50"]]


@pytest.mark.parametrize(
    ("command", "reason"),
    [
        (["no-such-program"], "needs no-such-program on the PATH"),
        ([sys.executable, "-c", "import absent"], "No module named 'absent'"),
    ],
)
def test_a_missing_peer_has_a_reason(monkeypatch, command, reason):
    monkeypatch.setitem(peers.COMMANDS, "Peer", command)
    with pytest.raises(report.UnavailableError, match=reason):
        peers.version_of("Peer")


@pytest.mark.parametrize(
    ("script", "limit", "error"),
    [("input(); input()", 0.01, TimeoutError), ("input()", None, ChildProcessError)],
)
def test_a_peer_may_hang_or_end(monkeypatch, script, limit, error):
    command = [sys.executable, "-u", "-c", f"print('reply'); {script}"]
    monkeypatch.setitem(peers.COMMANDS, "Peer", command)
    with peers.started("Peer", "fit") as turn, pytest.raises(error):
        turn(limit)

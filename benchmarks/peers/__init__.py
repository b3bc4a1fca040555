"""Time installed copies of other libraries, each in a process of its own.

A peer's script takes its name, a task and a folder. The folder holds tables of numbers:

    train.txt    two coordinates and the target
    queries.txt  two coordinates
    model.txt    nu, variance, length scale, noise variance and mean

The script does what is not timed and says ``reply``. For each line that it then reads, it
does the task once, writes result.txt and says ``reply SECONDS``. The result is the
log-likelihood, the estimates of the variance, length scale and noise, or the predicted
means. The task "version" takes no folder, and replies with the version.
"""

import os
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from ..report import N_THREADS, UnavailableError

_R = ["Rscript", str(Path(__file__).with_name("run.R"))]
COMMANDS = {
    "GpGp": _R,
    "gstat": _R,
    "GPBoost": [sys.executable, str(Path(__file__).with_name("run_gpboost.py"))],
}
# Given a limit in seconds or None, returns the seconds taken and the result.
Turn = Callable[[float | None], tuple[float, np.ndarray]]


def version_of(peer: str) -> str:
    """Name the installed version, or say why there is none."""
    command = [*COMMANDS[peer], peer, "version"]
    try:
        answer = subprocess.run(command, capture_output=True, text=True)
    except FileNotFoundError:
        raise UnavailableError(f"{peer} needs {command[0]} on the PATH.") from None
    if answer.returncode:
        reason = answer.stderr.strip().rpartition("\n")[2]
        raise UnavailableError(f"{peer} does not load: {reason}")
    return f"{peer} {answer.stdout.partition('reply ')[2].strip()}"


@contextmanager
def started(peer: str, task: str, **tables: np.ndarray) -> Iterator[Turn]:
    """Set a peer up for a task. A turn that passes its limit raises TimeoutError."""
    with tempfile.TemporaryDirectory() as folder:
        for name, table in tables.items():
            np.savetxt(Path(folder, f"{name}.txt"), table)
        process = subprocess.Popen(
            [*COMMANDS[peer], peer, task, folder],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            env=os.environ | {"OMP_NUM_THREADS": str(N_THREADS)},
        )

        def turn(limit: float | None) -> tuple[float, np.ndarray]:
            print(file=process.stdin, flush=True)
            seconds = float(_reply(process, limit))
            return seconds, np.loadtxt(Path(folder, "result.txt"))

        with process:
            try:
                _reply(process, None)
                yield turn
            finally:
                process.kill()


def _reply(process: subprocess.Popen, limit: float | None) -> str:
    """Wait for the next reply, past whatever else the library prints."""
    is_late = threading.Event()

    def stop() -> None:
        is_late.set()
        process.kill()

    timer = threading.Timer(limit, stop)  # which waits for ever if there is no limit
    timer.start()
    try:
        for line in process.stdout:
            if line.startswith("reply") and not is_late.is_set():
                return line.removeprefix("reply")
    finally:
        timer.cancel()
    if is_late.is_set():
        raise TimeoutError
    raise ChildProcessError(f"It ended with status {process.wait()}.")

"""How much memory this process may still use."""

import ctypes
import math
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import Any

_ROOT = Path("/")


def available_memory() -> float:
    """Take the tightest of the machine's, the control groups' and the process's limits."""
    limits = [math.inf]
    for source in _SOURCES.get(
        sys.platform, [_physical, _linux, _process, _control_groups]
    ):
        with suppress(OSError, ValueError, KeyError, AttributeError, ImportError):
            for limit in source():
                limits.append(limit)
    return max(min(limits), 0)


def _physical() -> Iterator[int]:
    if (n_pages := os.sysconf("SC_PHYS_PAGES")) > 0:
        yield n_pages * os.sysconf("SC_PAGE_SIZE")


def _linux() -> Iterator[int]:
    machine = _read_sizes("proc/meminfo")
    yield machine["MemAvailable"] + machine["SwapFree"]


def _process() -> Iterator[int]:
    import resource

    used = _read_sizes("proc/self/status")
    for kind, field in [
        (resource.RLIMIT_AS, "VmSize"),
        (resource.RLIMIT_DATA, "VmData"),
    ]:
        if (cap := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            yield cap - used[field]


def _control_groups() -> Iterator[int]:
    """Read the process's own group and all above it, since Slurm and systemd nest them."""
    used = _read_sizes("proc/self/status")["VmRSS"]
    for line in (_ROOT / "proc/self/cgroup").read_text().splitlines():
        _, controllers, path = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        mount = _ROOT / "sys/fs/cgroup" / controllers
        name = "memory.limit_in_bytes" if controllers else "memory.max"
        group = PurePosixPath(path.lstrip("/"))
        for level in (group, *group.parents):
            with suppress(OSError, ValueError):  # not mounted here, or "max"
                yield int((mount / level / name).read_text()) - used


def _macos() -> Iterator[int]:
    size, length = ctypes.c_uint64(), ctypes.c_size_t(8)
    ask = ctypes.CDLL(None).sysctlbyname
    if (
        ask(
            b"hw.memsize",
            ctypes.byref(size),
            ctypes.byref(length),
            None,
            ctypes.c_size_t(0),
        )
        == 0
    ):
        yield size.value


def _windows() -> Iterator[int]:
    # MEMORYSTATUSEX: its own length and the load, then seven sizes. The fourth of those
    # is what can still be committed, in memory or in the page file.
    status = (ctypes.c_uint64 * 8)(64)
    windows: Any = ctypes
    if windows.windll.kernel32.GlobalMemoryStatusEx(status):
        yield status[4]


_SOURCES: dict[str, list[Callable[[], Iterator[int]]]] = {
    "darwin": [_macos],
    "win32": [_windows],
}


def _read_sizes(path: str) -> dict[str, int]:
    lines = (line.split() for line in (_ROOT / path).read_text().splitlines())
    return {
        words[0].rstrip(":"): 1024 * int(words[1])
        for words in lines
        if words[2:] == ["kB"]
    }

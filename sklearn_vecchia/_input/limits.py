"""Size limits, checked before anything large is allocated."""

import math
import os
from contextlib import suppress
from pathlib import Path

MAX_ROWS = 2**31 - 1
MAX_NEIGHBORS = 5_000
MAX_BLOCK_SIZE = 4 * (MAX_NEIGHBORS + 1)
MAX_COVARIANCE_ROWS = 20_000

_TOO_SMALL_TO_CHECK = 2**26


class LimitError(MemoryError, ValueError):
    """A request is too large: both a bad argument and a lack of memory."""


def require_memory(n_bytes: float, what: str, advice: str) -> None:
    """Refuse to go on if `what` cannot fit in the memory that is left."""
    if n_bytes > _TOO_SMALL_TO_CHECK and n_bytes > (available := _available_memory()):
        raise LimitError(
            f"{what} needs about {n_bytes / 1e9:,.1f} GB of memory, but only "
            f"{available / 1e9:,.1f} GB is available. {advice}"
        )


def usable_neighbor_count(count: int, n_candidates: int, name: str) -> int:
    """Clip a neighbour count to the points that exist, and refuse a huge one."""
    usable = max(1, min(int(count), n_candidates))
    if usable > MAX_NEIGHBORS:
        raise LimitError(
            f"{name}={count} is above the limit of {MAX_NEIGHBORS:,}: a block's memory "
            "grows with its square and its time with its cube. 30 to 100 is usual."
        )
    return usable


def _available_memory() -> float:
    """Take the tightest of the machine's, the container's and the process's limits."""
    limits = [math.inf]
    unknown = (OSError, ValueError, KeyError, AttributeError, ImportError)
    with suppress(*unknown):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(*unknown):
        machine = _read_sizes("/proc/meminfo")
        limits.append(machine["MemAvailable"] + machine["SwapFree"])
    with suppress(*unknown):
        import resource

        used = _read_sizes("/proc/self/status")
        for kind, field in [
            (resource.RLIMIT_AS, "VmSize"),
            (resource.RLIMIT_DATA, "VmData"),
        ]:
            if (cap := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                limits.append(cap - used[field])
        for name in ("memory.max", "memory/memory.limit_in_bytes"):
            with suppress(*unknown):
                cap = int(Path("/sys/fs/cgroup", name).read_text())
                limits.append(cap - used["VmRSS"])
    return max(min(limits), 0)


def _read_sizes(path: str) -> dict[str, int]:
    lines = (line.split() for line in Path(path).read_text().splitlines())
    return {
        words[0].rstrip(":"): 1024 * int(words[1])
        for words in lines
        if words[2:] == ["kB"]
    }

"""Size limits, checked before anything large is allocated."""

from .memory import available_memory

MAX_ROWS = 2**31 - 1
MAX_NEIGHBORS = 5_000
MAX_BLOCK_SIZE = 4 * (MAX_NEIGHBORS + 1)
MAX_COVARIANCE_ROWS = 20_000

_TOO_SMALL_TO_CHECK = 2**26


class LimitError(MemoryError, ValueError):
    """A request is too large: both a bad argument and a lack of memory."""


def require_memory(n_bytes: float, what: str, advice: str) -> None:
    """Refuse to go on if `what` cannot fit in the memory that is left."""
    if n_bytes > _TOO_SMALL_TO_CHECK and n_bytes > (available := available_memory()):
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

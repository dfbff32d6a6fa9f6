"""How large a table may be, checked before the memory for it is taken."""

import sys
from pathlib import Path

import psutil

MOST_BYTES = 64 * 2**30
MOST_COLUMNS = 2_000_000
LONGEST_LINE = 64 * 2**20

_CURE = "fit it out of core, as Parquet parts: mmcore fit 'parts/*.parquet'"


def free_memory() -> int:
    """Return the bytes that this process may still take, within any container or ulimit."""
    free = psutil.virtual_memory().available
    if sys.platform == "linux":
        import resource

        usage, limit = psutil.Process().memory_info(), resource.getrlimit(resource.RLIMIT_AS)[0]
        free = free if limit == resource.RLIM_INFINITY else min(free, limit - usage.vms)
        for name in ("memory.max", "memory/memory.limit_in_bytes"):
            path = Path("/sys/fs/cgroup", name)
            if path.is_file() and (text := path.read_text().strip()).isdigit():
                free = min(free, int(text) - usage.rss)
    return free


def require_room(size: float, cells: float = 0, columns: int = 0) -> None:
    """Refuse a table of `size` bytes, unpacked, that passes a limit or cannot fit in memory."""
    if columns > MOST_COLUMNS:
        raise ValueError(f"it has {columns:,} columns, and the limit is {MOST_COLUMNS:,}")
    if size > MOST_BYTES:
        raise ValueError(
            f"it is too large: about {size / 2**30:.0f} GiB unpacked, and the limit is "
            f"{MOST_BYTES >> 30} GiB; {_CURE}"
        )
    # The text and a cleaned copy; the parsed columns, the matrix, and a working copy of that.
    if (needed := 2 * size + 24 * cells) > (free := free_memory()):
        raise ValueError(
            f"it is too large for memory: it needs about {needed / 2**30:.1f} GiB, and "
            f"{max(free, 0) / 2**30:.1f} GiB is free; {_CURE}"
        )

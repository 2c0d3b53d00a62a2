"""The one estimate of memory, from which every limit on size follows.

The estimates are floors, so that nothing is refused that could have run.
"""

import contextlib
import os
from pathlib import Path

#: Assumed where the system does not say.
_UNKNOWN = 2**36
#: The Python objects that name and describe one column of a design.
COLUMN_BYTES = 1000


def available() -> int:
    """The most bytes that this process could add to what it holds."""
    limits = []
    with contextlib.suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with contextlib.suppress(ImportError):
        import resource

        limit = resource.getrlimit(resource.RLIMIT_AS)[0]
        with contextlib.suppress(OSError, ValueError):  # libraries count against it
            pages = int(Path("/proc/self/statm").read_text().split()[0])
            if limit > 0:
                limit = max(1, limit - pages * resource.getpagesize())
        limits.append(limit)
    with contextlib.suppress(OSError, ValueError):  # a container's limit, or "max"
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min((limit for limit in limits if limit > 0), default=_UNKNOWN)


def require_room(size: float, what: str, remedy: str) -> None:
    """Raise unless `size` bytes can be had. `what` is the subject of "would need"."""
    if size > 2**27 and size > (room := available()):
        raise ValueError(
            f"{what} would need about {_gigabytes(size)} of memory, and there are "
            f"{_gigabytes(room)}. {remedy}"
        )


def require_fit(
    rows: int,
    columns: int,
    what: str,
    remedy: str,
    *,
    built: bool = False,
    spectrum: bool = False,
) -> None:
    """Raise unless there is room for a design, if it is not `built`, and for its fit.

    A fit reduces up to 4P rows at a time to min(n, P), of which it keeps two copies.
    The `spectrum` of a DPP kernel takes two more, for an SVD.
    """
    height = min(rows, 4 * columns) + 2 * min(rows, columns)
    if spectrum:
        height = max(height, 5 * min(rows, columns))
    size = 8 * columns * height + (0 if built else columns * (8 * rows + COLUMN_BYTES))
    require_room(size, f"{what} ({rows:,} rows, {columns:,} columns)", remedy)


def _gigabytes(size: float) -> str:
    if size > 1e18:  # An integer this large may not convert to a float.
        return "a billion GB or more"
    return f"{size / 1e9:,.{1 if size < 1e11 else 0}f} GB"

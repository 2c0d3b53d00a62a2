"""The one estimate of memory, from which every limit on size follows."""

import contextlib
import os
from pathlib import Path

#: Assumed where the system does not say.
_UNKNOWN = 2**36


def available() -> int:
    """The most bytes that this process could hold."""
    limits = []
    with contextlib.suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with contextlib.suppress(ImportError):
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    with contextlib.suppress(OSError, ValueError):  # a container's limit, or "max"
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min((limit for limit in limits if limit > 0), default=_UNKNOWN)


def require_room(size: float, what: str, remedy: str) -> None:
    """Raise unless `size` bytes can be had. `what` is the subject of "would need"."""
    if size > 2**27 and size > (room := available()):
        raise ValueError(
            f"{what} would need about {size / 1e9:,.3g} GB of memory, and there are "
            f"{room / 1e9:,.3g} GB. {remedy}"
        )

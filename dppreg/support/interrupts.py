"""Make Ctrl-C wait for a point at which Numba can stop.

Numba fills its registries once, as it is imported and as it loads or compiles its first
kernel. Stopped half-way, it fails for the rest of the process.
"""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

#: Whether Numba's work has been interrupted, which would explain any later failure.
happened = False


class _Holder:
    """A signal handler that keeps the first Ctrl-C, and passes on the second."""

    def __init__(self, handler: Any) -> None:
        self.handler = handler
        self.waiting: tuple[Any, ...] = ()

    def __call__(self, *arguments: Any) -> None:
        global happened
        happened = True
        self.release()
        self.waiting = arguments

    def release(self) -> None:
        arguments, self.waiting = self.waiting, ()
        if arguments:
            self.handler(*arguments)


@contextmanager
def postponed() -> Iterator[None]:
    """Put off Ctrl-C until this block ends, or one such block inside it."""
    global happened
    handler = signal.getsignal(signal.SIGINT)
    holder = handler if isinstance(handler, _Holder) else _Holder(handler)
    # Python runs its signal handlers in the main thread only.
    holds = callable(handler) and threading.current_thread() is threading.main_thread()
    try:
        if holds:
            signal.signal(signal.SIGINT, holder)
        yield
    except BaseException as error:
        happened |= not isinstance(error, Exception)
        raise
    finally:
        if holds:
            signal.signal(signal.SIGINT, handler)
            holder.release()

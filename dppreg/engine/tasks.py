"""Run independent tasks on threads or through joblib, in order, under one progress bar."""

import sys
import traceback
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from itertools import islice
from multiprocessing import parent_process
from typing import Any, TypeVar

from dppreg.support import jit

Result = TypeVar("Result")
Tasks = Iterable[tuple[Any, ...]]

#: Importing joblib takes tens of milliseconds, and it looks for results every ten.
_WORTH_JOBLIB = 0.04
_WORTH_THREADS = 0.01
#: Tasks for each worker that may be started before their results are asked for.
_AHEAD = 3
_QUIET_SECONDS = 2.0
_COMPILING = "dppreg: compiling, which later runs will not have to repeat..."
#: What a stream raises when it is None, closed, or a pipe that nobody reads.
_STREAM_ERRORS = (AttributeError, ValueError, OSError)


@dataclass(eq=False)
class Runner:
    """Where one fit's tasks run, and how their progress is shown.

    Work is measured in nominal seconds of one core. They need only be roughly right:
    the bar works out the time left from the observed rate.
    """

    n_jobs: int | None = None
    progress: bool | None = None
    #: Exact passes that would take longer than this are refused.
    max_hours: float = 24.0
    _bar: Any = None

    def workers(self, seconds: float, prefer: str = "threads") -> int:
        """How many workers a job of this length gets."""
        unconfigured = "joblib" not in sys.modules and self.n_jobs is None
        if self.n_jobs == 1 or (unconfigured and seconds < _WORTH_JOBLIB):
            return 1
        from joblib.parallel import get_active_backend

        backend = _backend(prefer)
        kind = type(backend).__name__
        if kind == "DaskDistributedBackend":
            if self.n_jobs is None and _called_from("joblib._dask"):
                return 1
            # One worker would make joblib run the tasks here, off the cluster.
            return max(2, backend.effective_n_jobs(self.n_jobs or -1))
        if seconds < (_WORTH_THREADS if kind == "ThreadingBackend" else _WORTH_JOBLIB):
            return 1
        # Under a hint or a constraint joblib would report 1, whatever was configured.
        configured = get_active_backend(prefer=None, require=None)[1]
        # Inside someone else's parallel loop the cores are already taken.
        nested = backend.nesting_level or _called_from(
            "dask.local", "distributed.worker"
        )
        n_jobs = self.n_jobs or configured or (1 if nested else -1)
        return backend.effective_n_jobs(n_jobs)

    def map(
        self,
        function: Callable[..., Result],
        tasks: Tasks,
        count: int,
        seconds: float,
        prefer: str = "threads",
    ) -> Iterator[Result]:
        """Yield function(*task) in order, for about `count` tasks of `seconds` in all.

        An interrupt waits for the tasks under way, so each should be short.
        """
        workers = self.workers(seconds, prefer) if count > 1 else 1
        if workers == 1:
            results = (function(*task) for task in tasks)
        elif type(backend := _backend(prefer)).__name__ == "ThreadingBackend":
            results = _on_threads(function, tasks, workers)
        else:
            results = _through_joblib(function, tasks, workers, backend)
        with self.watch(seconds):
            try:
                for result in results:
                    self._advance(seconds / count)
                    yield result
            except KeyboardInterrupt as interrupt:
                results.throw(interrupt)  # lets joblib cancel without a warning

    def on_threads(
        self, function: Callable[..., Result], tasks: Tasks, seconds: float
    ) -> Iterator[Result]:
        """As `map`, for tasks that share too much to be sent to other processes."""
        workers = self.workers(seconds)
        if workers > 1 and type(_backend("threads")).__name__ == "ThreadingBackend":
            return _on_threads(function, tasks, workers)
        return (function(*task) for task in tasks)

    @contextmanager
    def watch(self, seconds: float) -> Iterator[None]:
        """Show one bar for all that is mapped inside, unless one is showing already."""
        wanted = self.progress
        if wanted is None:
            wanted = seconds > _QUIET_SECONDS / 4 and _someone_is_watching()
        if self._bar is not None or not wanted:
            yield
            return
        from tqdm import tqdm

        self._bar = bar = tqdm(
            total=max(seconds, 1e-9),
            desc="dppreg",
            bar_format="{l_bar}{bar}| {elapsed} gone, {remaining} left",
            delay=0 if self.progress else _QUIET_SECONDS,
            leave=bool(self.progress),
            smoothing=0.05,
            file=_Stderr(),
            dynamic_ncols=True,
        )
        try:
            yield
            bar.n = bar.total
        finally:
            self._bar = None
            bar.close()

    @contextmanager
    def compiling(self) -> Iterator[None]:
        """Say so where the bar would be, and then clear the line."""
        wanted = _someone_is_watching() if self.progress is None else self.progress
        line, stream = _COMPILING.ljust(getattr(self._bar, "ncols", 0) or 0), _Stderr()
        if wanted:
            print(end=f"\r{line}", file=stream, flush=True)
        try:
            yield
        finally:
            if wanted:
                print(end=f"\r{' ' * len(line)}\r", file=stream, flush=True)

    def _advance(self, seconds: float) -> None:
        bar = self._bar
        if bar is not None:
            # A search may need more passes than was expected.
            bar.total = max(bar.total, 1.001 * (bar.n + seconds))
            bar.update(seconds)


def _backend(prefer: str) -> Any:
    """The joblib backend that the user has configured, or else the one preferred."""
    from joblib.parallel import ThreadingBackend, get_active_backend

    # Processes are joblib's default, and asking for them clashes with "sharedmem".
    backend, _ = get_active_backend(**{"prefer": prefer} if prefer == "threads" else {})
    if type(backend).__name__ == "LokyBackend":
        try:
            sys.stdout.flush()
            sys.stderr.flush()
        except _STREAM_ERRORS:  # loky does the same as it starts a process
            return ThreadingBackend(nesting_level=backend.nesting_level)
    return backend


def _called_from(*modules: str) -> bool:
    # Dask's local schedulers leave no other sign that they are running a task.
    frames = traceback.walk_stack(None)
    return any(frame.f_globals.get("__name__") in modules for frame, _ in frames)


def _on_threads(
    function: Callable[..., Result], tasks: Tasks, workers: int
) -> Generator[Result, None, None]:
    """Unlike joblib's threads, these hand a result over as soon as it is ready."""
    pool = ThreadPoolExecutor(workers, thread_name_prefix="dppreg")
    waiting: deque[Callable[[], Result]] = deque()
    try:
        for task in tasks:
            try:
                waiting.append(pool.submit(function, *task).result)
            except RuntimeError:  # pools take no work once the main thread has ended
                waiting.append(partial(function, *task))
            if len(waiting) >= _AHEAD * workers:
                yield waiting.popleft()()
        while waiting:
            yield waiting.popleft()()
    finally:
        pool.shutdown(cancel_futures=True)


def _through_joblib(
    function: Callable[..., Result], tasks: Tasks, workers: int, backend: Any
) -> Generator[Result, None, None]:
    from joblib import Parallel, delayed

    calls = (delayed(function)(*task) for task in tasks)
    # A memory-mapped argument would be read-only, or shared with the other tasks.
    parallel = partial(Parallel, workers, batch_size=1, max_nbytes=None)
    if getattr(backend, "supports_return_generator", False):
        yield from parallel(return_as="generator", pre_dispatch=_AHEAD * workers)(calls)
        return
    # This backend returns only whole lists, so short ones bound the memory.
    with parallel() as run:
        while some := list(islice(calls, 4 * _AHEAD * workers)):
            yield from run(some)


class _Stderr:
    """Standard error for the bar, which is not worth failing a fit for."""

    def __init__(self) -> None:
        self._stream = sys.stderr

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> None:
        with suppress(*_STREAM_ERRORS):
            self._stream.write(text)

    def flush(self) -> None:
        with suppress(*_STREAM_ERRORS):
            self._stream.flush()


def _someone_is_watching() -> bool:
    with suppress(*_STREAM_ERRORS):
        return "ipykernel" in sys.modules or sys.stderr.isatty()
    return False


if parent_process():  # a worker, whose digits must not depend on which tasks it got
    jit.stop_waiting()
else:
    jit.notice = Runner().compiling  # until a fit brings its own `progress`

"""Run independent tasks through joblib, in order, under one progress bar."""

import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

Result = TypeVar("Result")

#: Starting joblib's workers and waiting for them takes about 10 ms.
_WORTH_SHARING = 0.04
_QUIET_SECONDS = 2.0


@dataclass(eq=False)
class Runner:
    """Where one fit's tasks run, and how their progress is shown.

    Work is measured in nominal seconds of one core. They need only be roughly right:
    the bar works out the time left from the observed rate.
    """

    n_jobs: int | None = None
    progress: bool | None = None
    _bar: Any = None

    def workers(self, seconds: float) -> int:
        """How many workers a job of this length gets."""
        unconfigured = "joblib" not in sys.modules and self.n_jobs is None
        if self.n_jobs == 1 or (unconfigured and seconds < _WORTH_SHARING):
            return 1
        from joblib import effective_n_jobs
        from joblib.parallel import get_active_backend

        backend, configured = get_active_backend()
        if type(backend).__name__ == "DaskDistributedBackend":
            # One worker would make joblib run the tasks here, off the cluster.
            return max(2, effective_n_jobs(self.n_jobs or -1))
        if seconds < _WORTH_SHARING:
            return 1
        # Inside someone else's parallel loop the cores are already taken.
        default = 1 if backend.nesting_level else -1
        return effective_n_jobs(self.n_jobs or configured or default)

    def map(
        self,
        function: Callable[..., Result],
        tasks: Iterable[tuple[Any, ...]],
        count: int,
        seconds: float,
        prefer: str = "threads",
    ) -> Iterator[Result]:
        """Yield function(*task) in order, for about `count` tasks of `seconds` in all.

        An interrupt waits for the tasks under way, so each should be short.
        """
        workers = self.workers(seconds) if count > 1 else 1
        if workers == 1:
            results = (function(*task) for task in tasks)
        else:
            from joblib import Parallel, delayed

            parallel = Parallel(
                workers,
                prefer=prefer,
                return_as="generator",
                batch_size=1,
                pre_dispatch="3 * n_jobs",
            )
            results = parallel(delayed(function)(*task) for task in tasks)
        with self.watch(seconds):
            try:
                for result in results:
                    self._advance(seconds / count)
                    yield result
            except KeyboardInterrupt as interrupt:
                results.throw(interrupt)  # lets joblib cancel without a warning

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
        )
        try:
            yield
            bar.n = bar.total
        finally:
            self._bar = None
            bar.close()

    def _advance(self, seconds: float) -> None:
        bar = self._bar
        if bar is not None:
            # A search may need more passes than was expected.
            bar.total = max(bar.total, 1.001 * (bar.n + seconds))
            bar.update(seconds)


def _someone_is_watching() -> bool:
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())

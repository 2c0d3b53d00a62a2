"""Declare kernels: compiled by Numba where it works, and run as Python where it does not."""

import gc
import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import wraps
from importlib import metadata
from typing import Any

from dppreg.support import interrupts, uncompiled
from dppreg.support.types import DPPWarning

# Kernels work in arrays that their callers allocate. That lets them run without
# reference counting, which would otherwise cost more than their arithmetic.
_OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    "_nrt": False,
    "no_cfunc_wrapper": True,
    "fastmath": {"contract"},
}
_HELPER_OPTIONS: dict[str, Any] = {"no_cpython_wrapper": True}
#: Whether compiled code is used. While this is false every kernel runs as Python.
ENABLED = False
#: Run once, before any kernel. Each returns whether compiled code gave right numbers.
trials: list[Callable[[], bool]] = []
#: Why kernels run uncompiled. The first reason is the cause of the others.
_reasons: list[str] = []
_warned = False


def obstacle() -> str | None:
    """Why kernels run uncompiled, and so slowly, with the remedy; None if they do not.

    The first call tries one small kernel, which is cached like any other. A kernel that
    fails to compile later is an obstacle from then on.
    """
    _run_trials()
    return _reasons[0] if _reasons else None


def compiled(function: Callable[..., Any]) -> Any:
    """Compile a kernel that Python calls. It releases the GIL and cannot allocate.

    If it cannot be compiled it runs as Python, and so do its helpers.
    """

    @wraps(function)
    def call(*arguments: Any) -> Any:
        if trials:
            _run_trials()
        if ENABLED and kernel.dispatcher is not None:
            try:
                return kernel.dispatcher(*arguments)
            except Exception as error:
                # A kernel that has begun may have changed its arguments.
                if isinstance(error, MemoryError) or _ran(kernel.dispatcher, arguments):
                    raise
                _record_failure(error)
                kernel.dispatcher = None
        _warn_once()
        return uncompiled.run(kernel, *arguments)

    kernel: Any = call
    kernel.py_func, kernel.dispatcher = function, None
    if ENABLED:
        with guarded():
            kernel.dispatcher = dispatcher = _dispatcher(function, nogil=True)
            # What another kernel sees when it calls this one.
            kernel._numba_type_ = numba.typeof(dispatcher)
            with suppress(Exception):  # without a cache it is only slower to start
                from dppreg.support.cache import KernelCache

                dispatcher._cache = KernelCache(function)
    return kernel


def inlined(function: Any) -> Any:
    """Compile a helper that only kernels call, into each of them."""
    function.py_func = function
    if ENABLED:
        with guarded():
            options = _OPTIONS | _HELPER_OPTIONS
            numba.extending.register_jitable(forceinline=True, **options)(function)
    return function


def called(function: Any) -> Any:
    """Compile a long helper that only kernels call, once for all of them."""
    if ENABLED:
        with guarded():
            # register_jitable would compile it again for each caller's options.
            return _dispatcher(function, **_HELPER_OPTIONS)
    function.py_func = function
    return function


@contextmanager
def guarded() -> Iterator[None]:
    """For work with Numba's internals: an error in it only becomes the obstacle."""
    with interrupts.postponed():
        try:
            yield
        except MemoryError:
            raise
        except Exception as error:
            _record_failure(error)


def _dispatcher(function: Callable[..., Any], **options: Any) -> Any:
    dispatcher: Any = numba.njit(**options, **_OPTIONS)(function)
    dispatcher.compile = _compiling()(dispatcher.compile)
    return dispatcher


@contextmanager
def _compiling() -> Iterator[None]:
    # Numba makes so many objects that looking for garbage would take a tenth of its time.
    collecting = gc.isenabled()
    with interrupts.postponed():
        try:
            gc.disable()
            yield
        finally:
            if collecting:
                gc.enable()


def _ran(dispatcher: Any, arguments: tuple[Any, ...]) -> bool:
    """Whether there is compiled code for these arguments."""
    with suppress(Exception):
        return tuple(map(numba.typeof, arguments)) in dispatcher.signatures
    return False


def _run_trials() -> None:
    global ENABLED
    for trial in trials.copy():
        with guarded():
            if not trial():
                ENABLED = False
                raise ArithmeticError("a trial kernel gave wrong numbers")
    trials.clear()


def _record_failure(error: Exception) -> None:
    """Record an error that came from Numba or from our use of its internals."""
    if interrupts.happened:
        _reasons.append(
            "An interrupt stopped Numba half-way, and it can no longer compile "
            "dppreg's code. To mend that, restart Python."
        )
        return
    try:
        which = f"Numba {metadata.version('numba')}"
    except metadata.PackageNotFoundError:
        which = "Numba"
    # Numba quotes the error that began it all inside its own, pages long.
    text = f"{type(error).__name__}: {error}"
    last = [found.start() for found in re.finditer(r"\w+Error: ", text)] or [0]
    detail = " ".join(text[last[-1] :].partition("  raised from")[0].split())[:300]
    _reasons.append(
        f"dppreg's compiled code does not work with {which} here "
        f"({detail}). Upgrade dppreg, or install a Numba that "
        'it was tested with: pip install "numba>=0.59,<0.69".'
    )


def _warn_once() -> None:
    global _warned
    if _reasons and not _warned:
        _warned = True
        warnings.warn(
            f"{_reasons[0]} Until then dppreg runs uncompiled, with the same results "
            "but far more slowly.",
            DPPWarning,
            stacklevel=3,
        )


with guarded():
    import numba.extending

    ENABLED = not vars(numba.config)["DISABLE_JIT"]
    with suppress(Exception):  # without it compiling is only slower
        from dppreg.support.pipeline import HelperCompiler

        _HELPER_OPTIONS["pipeline_class"] = HelperCompiler
if not ENABLED and not _reasons:
    _reasons.append(
        "NUMBA_DISABLE_JIT is set, so dppreg's code cannot be compiled. "
        "Unset it before Python starts."
    )

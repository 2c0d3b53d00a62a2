"""Declare kernels: compiled by Numba where that works and pays, or else run as Python."""

import gc
import os
import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from functools import partial, wraps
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
#: The steps that a kernel may take as Python: in all, which is about as long as compiling
#: it; and in one call, which are lost if the call turns out to be longer.
_STEPS, _STEPS_AT_ONCE = 400_000, 60_000
#: After so many calls without compiled code, a process is taken to be looping over fits.
_calls_left = 0 if os.environ.get("DPPREG_COMPILE_AT_ONCE") else 400
#: Tells the user that a kernel is being compiled, for as long as that lasts.
notice: Callable[[], AbstractContextManager[None]] = nullcontext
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

    It runs as Python, and so do its helpers, for as long as that is quicker than
    compiling it, and if it cannot be compiled.
    """

    @wraps(function)
    def call(*arguments: Any) -> Any:
        if trials:
            _run_trials()
        if kernel.steps_left and can_wait(kernel):
            most = min(kernel.steps_left, _STEPS_AT_ONCE)
            with suppress(Exception):  # too long, or something that only Numba allows
                result, steps = uncompiled.attempt(kernel, arguments, most)
                kernel.steps_left -= steps
                return result
            kernel.steps_left = 0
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
    kernel.py_func, kernel.dispatcher, kernel.steps_left = function, None, _STEPS
    if ENABLED:
        with guarded():
            kernel.dispatcher = dispatcher = _dispatcher(function, nogil=True)
            dispatcher.compile = partial(_compile, dispatcher, dispatcher.compile)
            # What another kernel sees when it calls this one.
            kernel.helper = called(function)
            kernel._numba_type_ = numba.typeof(kernel.helper)
            with suppress(Exception):  # without a cache it is only slower to start
                from dppreg.support.cache import KernelCache

                dispatcher._cache = KernelCache(function)
    return kernel


def compiled_at_once(function: Callable[..., Any]) -> Any:
    """For a chain, or a kernel whose numbers one may start from; see `stop_waiting`."""
    kernel = compiled(function)
    kernel.steps_left = 0
    return kernel


def stop_waiting() -> None:
    """Use compiled code from now on. Whatever runs a chain does so first: Python rounds
    otherwise, and one last digit can send a chain another way."""
    global _calls_left
    _calls_left = 0


def can_wait(kernel: Any, small: bool = True) -> bool:
    """Whether one more call should do without a kernel's compiled code. No is final."""
    global _calls_left
    able = small and ENABLED and _calls_left > 0 and kernel.steps_left > 0
    if able and (kernel.steps_left < _STEPS or not _is_cached(kernel.dispatcher, None)):
        _calls_left -= 1
        return True
    kernel.steps_left = 0
    return False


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
            helper = _dispatcher(function, **_HELPER_OPTIONS)
            # Nor should it be compiled again for each constant that it is given.
            usual, plain = helper.compile, numba.types.unliteral
            helper.compile = lambda types: usual(tuple(map(plain, types)))
            return helper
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
    dispatcher.compile = interrupts.postponed()(dispatcher.compile)
    return dispatcher


def _compile(dispatcher: Any, usual: Callable[[Any], Any], types: Any) -> Any:
    # Numba makes so many objects that looking for garbage would take a tenth of its time.
    collecting = gc.isenabled()
    try:
        gc.disable()
        with nullcontext() if trials or _is_cached(dispatcher, types) else notice():
            return usual(types)
    finally:
        if collecting:
            gc.enable()


def _is_cached(dispatcher: Any, types: Any) -> bool:
    with suppress(Exception):
        return bool(dispatcher._cache.holds(types, dispatcher.targetctx.codegen()))
    return False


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

"""The one place that sets Numba's options, and that says so when Numba cannot serve."""

import re
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib import metadata
from typing import Any, NoReturn

import numpy as np

# Kernels work in arrays that their callers allocate. That lets them run without
# reference counting, which would otherwise cost more than their arithmetic.
_OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    "_nrt": False,
    "no_cfunc_wrapper": True,
    "fastmath": {"contract"},
}
#: Why the vector kernels cannot run. The first reason is the cause of the others.
_reasons: list[str] = []


class KernelError(RuntimeError):
    """A compiled kernel is needed and cannot run."""


def obstacle() -> str | None:
    """Why the vector kernels cannot run, with the remedy; None if they can.

    The first call tries one small kernel, which is cached like any other. A kernel that
    fails to compile later raises `KernelError`, and is an obstacle from then on.
    """
    if not _reasons:
        _try_lanes()
    return _reasons[0] if _reasons else None


def compiled(function: Callable[..., Any]) -> Any:
    """Compile a kernel that Python calls. It releases the GIL and cannot allocate.

    Without Numba it runs as Python, until it meets an operation on lanes.
    """
    if ENABLED:
        try:
            return _dispatcher(function)
        except Exception as error:
            blame(error)
    # Compiled code divides by zero without a word.
    return np.errstate(all="ignore")(function)


def inlined(function: Callable[..., Any]) -> Any:
    """Compile a helper that only kernels call, into each of them."""
    return _helper(function, inline=True)


def called(function: Callable[..., Any]) -> Any:
    """Compile a long helper that only kernels call, once for all of them."""
    return _helper(function, inline=False)


def blame(error: Exception) -> None:
    """Record an error that came from Numba or from our use of its internals."""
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


def refuse(*arguments: Any) -> NoReturn:
    """Stands in for each operation on lanes when there is no compiler for it."""
    raise KernelError(_reasons[0])


def _helper(function: Callable[..., Any], inline: bool) -> Any:
    if ENABLED:
        try:
            options = {"forceinline": inline, **_OPTIONS}
            if inline:
                return numba.extending.register_jitable(**options)(function)
            # That would compile it again for each caller whose options differ.
            options["no_cpython_wrapper"] = True
            return numba.njit(**options)(function)
        except Exception as error:
            blame(error)
    return function


def _dispatcher(function: Callable[..., Any]) -> Any:
    options: dict[str, Any] = {"nogil": True, **_OPTIONS}
    kernel: Any = numba.njit(**options)(function)
    with suppress(Exception):  # without a cache it is only slower to start
        from dppreg.support.cache import KernelCache

        kernel._cache = KernelCache(function)
    compile_for = kernel.compile

    def compile_or_explain(signature: Any) -> Any:
        try:
            return compile_for(signature)
        except (MemoryError, KernelError, numba.core.errors.ForceLiteralArg):
            raise
        except Exception as error:
            blame(error)
            raise KernelError(_reasons[0]) from error

    kernel.compile = compile_or_explain
    return kernel


@cache
def _try_lanes() -> None:
    from dppreg.support import lanes

    try:
        lanes.check()
    except Exception as error:
        blame(error)


try:
    import numba.extending

    ENABLED = not vars(numba.config)["DISABLE_JIT"]
except Exception as error:
    ENABLED = False
    blame(error)
if not ENABLED and not _reasons:
    _reasons.append(
        "NUMBA_DISABLE_JIT is set, and dppreg's vector code runs only when compiled. "
        "Unset it before Python starts."
    )

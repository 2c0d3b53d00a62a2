"""The one place that sets Numba's options and decides where compiled code is kept."""

import getpass
import os
import tempfile
import threading
from collections.abc import Callable
from typing import Any

import numba
from numba.extending import register_jitable

# Kernels work in arrays that their callers allocate. That lets them run without
# reference counting, which would otherwise cost more than their arithmetic.
_OPTIONS = {"error_model": "numpy", "_nrt": False, "fastmath": {"contract"}}
_CONFIG_LOCK = threading.Lock()


def compiled(function: Callable[..., Any]) -> Any:
    """Compile a kernel that Python calls. It releases the GIL and cannot allocate.

    Numba caches beside the source or, for a read-only install, in the user's cache
    folder. Failing both we use a private temporary folder, and then no cache.
    """
    options: dict[str, Any] = {"nogil": True, "no_cfunc_wrapper": True, **_OPTIONS}
    with _CONFIG_LOCK:
        try:
            return numba.njit(cache=True, **options)(function)
        except RuntimeError:
            pass
        config: Any = numba.config
        before = config.CACHE_DIR
        try:
            config.CACHE_DIR = _private_folder()
            return numba.njit(cache=True, **options)(function)
        except (RuntimeError, OSError, KeyError):
            return numba.njit(**options)(function)
        finally:
            config.CACHE_DIR = before


def inlined(function: Callable[..., Any]) -> Any:
    """Compile a helper that only kernels call, into each of them."""
    return register_jitable(forceinline=True, **_OPTIONS)(function)


def _private_folder() -> str:
    folder = os.path.join(tempfile.gettempdir(), f"dppreg-cache-{getpass.getuser()}")
    os.makedirs(folder, mode=0o700, exist_ok=True)
    status = os.lstat(folder)
    # The cache holds code, so nobody else may be able to write to it.
    if hasattr(os, "getuid") and (
        status.st_uid != os.getuid() or status.st_mode & 0o022
    ):
        raise PermissionError(folder)
    return folder

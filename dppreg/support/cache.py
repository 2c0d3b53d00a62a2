"""Keep compiled kernels on disk, under a hash of all that went into them.

Numba's own cache checks only a kernel's own file, so it runs old code when a helper or
a constant in another file changes, and it raises when a file is damaged. Here an entry
is one file, named `<kernel>-<machine><argument types>-<sources>.kernel`, that opens
with a checksum. Whatever goes wrong with it, the kernel is simply compiled again.
"""

import getpass
import hashlib
import os
import pickle
import re
import sys
import tempfile
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.serialize import dumps

_PACKAGE = Path(__file__).parents[1]
_STARTED = time.time()
_IMPORT = re.compile(
    rb"\n *(?:from (dppreg[\w.]*|\.[\w.]*) import (\([^)]*|.*)|import (dppreg[\w.]*))"
)
#: Several versions may share a folder, so an entry is not stale for being different.
_VERSIONS_KEPT = 8
_DAYS_KEPT = 30
#: The folders that hold this process's kernels; None if one could not be saved.
places: set[Path | None] = set()


class KernelCache(NullCache):
    """What a Numba dispatcher asks for code before it compiles, and tells afterwards."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._name = re.sub(r"[<>]", "", function.__qualname__)
        self._place = function.__module__, function.__code__.co_firstlineno
        # Hashed now: by the first call, pip may have replaced what was imported.
        files = sources(function.__globals__["__file__"])
        cells = [cell.cell_contents for cell in function.__closure__ or ()]
        self._sources = _hash(sorted(map(_digest, files)), cells and dumps(cells))
        self._files = files

    def holds(self, sig: Any, codegen: Any) -> bool:
        """Whether there is an entry, for any types of arguments if `sig` is None."""
        with suppress(Exception):
            name = self._entry(sig, codegen)
            return any(any(folder.glob(name)) for folder in _folders(create=False))
        return False

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        target_context.refresh()
        with suppress(Exception):
            name = self._entry(sig, target_context.codegen())
            for folder in _folders(create=False):
                with suppress(Exception):
                    parts = pickle.loads(_read(folder / name))
                    loaded = CompileResult._rebuild(target_context, *parts)
                    places.add(folder)
                    return loaded
        return None

    def save_overload(self, sig: Any, cres: Any) -> None:
        places.add(self._save(sig, cres))

    def _save(self, sig: Any, cres: Any) -> Path | None:
        with suppress(Exception):
            # Such code holds addresses that are valid in this process only.
            if cres.library.has_dynamic_globals:
                return None
            name, content = self._entry(sig, cres.codegen), dumps(cres._reduce())
            for folder in _folders(create=True):
                with suppress(OSError):
                    _prune(folder, name)
                    _write(folder / name, content)
                    return folder
        return None

    def _entry(self, sig: Any, codegen: Any) -> str:
        if any(map(_changed_while_running, self._files)):
            raise OSError("The sources on disk may not be those that were imported.")
        config: Any = numba.config
        tools = sys.version, numba.__version__, llvmlite.__version__, np.__version__
        machine = codegen.magic_tuple(), config.BOUNDSCHECK, tools
        types = "*" if sig is None else _hash([_describe(kind) for kind in sig])
        use = _hash(self._place[0], machine) + types
        return f"{self._name}-{use}-{_hash(self._sources, self._place)}.kernel"


def sources(file: str) -> set[str]:
    """This file and all of the package's that it imports, directly or through others."""
    found, waiting = set(), [file]
    while waiting:
        if (file := waiting.pop()) not in found:
            found.add(file)
            waiting += _imports(file)
    return found


@cache
def _imports(file: str) -> list[str]:
    # Parsing the files would take fifty times as long as this search.
    found = []
    for origin, names, whole in _IMPORT.findall(b"\n" + Path(file).read_bytes()):
        module = (origin or whole).decode()
        dots = len(module) - len(module.lstrip("."))
        root = Path(file).parents[dots - 1] if dots else _PACKAGE.parent
        path = os.path.join(root, *module[dots:].split("."))
        if not os.path.isfile(own := os.path.join(path, "__init__.py")):
            found.append(path + ".py")
            continue
        # From a package, a name is either a module or something in its __init__.py.
        for name in re.sub(r"#.*| as \w+|[(\s]", "", names.decode()).split(","):
            if name or whole:
                found.append(_module(os.path.join(path, name)) or own)
    return [file for file in found if os.path.isfile(file)]


def _module(path: str) -> str | None:
    files = path + ".py", os.path.join(path, "__init__.py")
    return next(filter(os.path.isfile, files), None)


@cache
def _digest(file: str) -> str:
    return hashlib.sha256(Path(file).read_bytes()).hexdigest()


def _changed_while_running(file: str) -> bool:
    status = os.stat(file)
    return any(_STARTED < t <= time.time() for t in (status.st_mtime, status.st_ctime))


def _describe(kind: Any) -> Any:
    """A Numba type as text, which by itself would leave out a named tuple's fields."""
    members = [_describe(member) for member in getattr(kind, "types", ())]
    owner = getattr(kind, "instance_class", None)
    return str(kind), str(owner), getattr(kind, "fields", None), members


def _hash(*parts: Any) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


def _checksum(path: Path, content: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + content).digest()


def _read(path: Path) -> bytes:
    # Damaged machine code would not raise an error: it would crash, or be wrong.
    stored = path.read_bytes()
    if stored[:32] != _checksum(path, stored[32:]):
        raise OSError(f"{path} is damaged.")
    with suppress(OSError):
        os.utime(path)  # marks it as in use
    return stored[32:]


def _write(path: Path, content: bytes) -> None:
    draft = path.with_name(f"{uuid.uuid4().hex}.kernel")
    try:
        draft.write_bytes(_checksum(path, content) + content)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def _prune(folder: Path, name: str) -> None:
    """Make way for a new entry: drop its oldest rivals, and whatever is long unused."""
    used = {}
    for path in folder.glob("*.kernel"):
        with suppress(OSError):  # another process may be pruning too
            used[path] = path.stat().st_mtime
    rivals = [path for path in used if path.name.startswith(name.rpartition("-")[0])]
    stale = sorted(rivals, key=used.__getitem__, reverse=True)[_VERSIONS_KEPT - 1 :]
    stale += [path for path in used if used[path] < time.time() - 86400 * _DAYS_KEPT]
    if _PACKAGE in folder.parents:
        stale += _PACKAGE.rglob("*.nb[ic]")  # pip leaves 0.1.0's cache behind
    for path in stale:
        with suppress(OSError):
            path.unlink()


def _folders(create: bool) -> Iterator[Path]:
    """Where entries may be, best first."""
    config: Any = numba.config
    if config.CACHE_DIR:
        folders = [Path(config.CACHE_DIR, "dppreg")]
    else:
        folders = [_PACKAGE / "__pycache__"]
        home = os.environ.get("LOCALAPPDATA" if os.name == "nt" else "XDG_CACHE_HOME")
        if os.path.isabs(home := home or os.path.expanduser("~/.cache")):
            folders.append(Path(home, "dppreg"))
    for folder in folders:
        if create:
            with suppress(OSError):
                folder.mkdir(parents=True, exist_ok=True)
        yield folder
    user = os.getuid() if hasattr(os, "getuid") else getpass.getuser()
    folder = Path(tempfile.gettempdir(), f"dppreg-cache-{user}")
    if create:
        folder.mkdir(mode=0o700, exist_ok=True)
    status = folder.lstat()
    # The cache holds code, so nobody else may be able to write to it.
    if os.name == "nt" or (status.st_uid == user and not status.st_mode & 0o022):
        yield folder

"""A state of plain Python and NumPy values, as a file.

The file is a zip archive of `state.json` and one `.npy` member for each array, so it does
not depend on the versions of Python, NumPy or pandas, and its checksums reveal any damage.
"""

import contextlib
import io
import json
import os
import stat
import sys
import uuid
import zipfile
import zlib
from functools import partial
from typing import Any

import numpy as np

_ACL = "system.posix_acl_access"


def write(path: str | os.PathLike[str], state: dict[str, Any]) -> None:
    """Write beside `path` and then rename, so that a failure leaves the old file."""
    target = os.path.realpath(os.path.expanduser(path))
    folder = os.path.dirname(target)
    if not os.path.isdir(folder):
        raise FileNotFoundError(
            f"Cannot save to {os.fspath(path)}: there is no folder {folder}."
        )
    arrays: list[np.ndarray] = []
    text = json.dumps({key: _encode(value, arrays) for key, value in state.items()})
    temporary = os.path.join(folder, f".dppreg-{uuid.uuid4().hex}.tmp")
    try:
        old = os.stat(target)
    except FileNotFoundError:
        old = None
    # Whoever opens a file keeps their access, so a replacement must start out private.
    opener = partial(os.open, mode=0o666 if old is None else 0o600)
    try:
        with open(temporary, "xb", opener=opener) as file:
            with zipfile.ZipFile(file, "w") as archive:
                archive.writestr("state.json", text, zipfile.ZIP_DEFLATED)
                for i, array in enumerate(arrays):
                    with archive.open(f"{i}.npy", "w", force_zip64=True) as member:
                        np.save(member, array, allow_pickle=False)
            file.flush()
            if old is not None and os.name == "posix":
                _inherit_access(file.fileno(), target, old)
            os.fsync(file.fileno())
        os.replace(temporary, target)
    finally:
        with contextlib.suppress(FileNotFoundError):
            os.remove(temporary)


def _inherit_access(file: int, target: str, old: os.stat_result) -> None:
    """Give the open `file` the owner, group, attributes and mode of `target`.

    Where that is not permitted, no one else gains access.
    """
    with contextlib.suppress(OSError):
        os.fchown(file, -1, old.st_gid)
    same_group = os.fstat(file).st_gid == old.st_gid
    mode = stat.S_IMODE(old.st_mode)
    if not same_group:  # Its members and everyone else get what both had before.
        shared = mode >> 3 & mode & 0o7
        mode = mode & 0o700 | shared << 3 | shared
    if sys.platform == "linux":
        names = []
        with contextlib.suppress(OSError):
            names = os.listxattr(target)
            os.removexattr(
                file, _ACL
            )  # From the folder; the old file may have shed it.
        if _ACL in names and not same_group:
            names.remove(_ACL)
            mode &= 0o700
        for name in names:
            try:
                os.setxattr(file, name, os.getxattr(target, name))
            except OSError:
                if name == _ACL:  # The mode's group bits were only the list's ceiling.
                    mode &= 0o700
    # Some file systems have no modes, and only root may give a file away.
    with contextlib.suppress(OSError):
        os.fchmod(file, mode)
    with contextlib.suppress(OSError):
        os.fchown(file, old.st_uid, -1)


def read(path: str | os.PathLike[str], newest: int) -> dict[str, Any]:
    """The state in a file; undecoded if its version is beyond `newest`."""
    damage = (
        zipfile.BadZipFile,
        zlib.error,
        EOFError,
        KeyError,
        TypeError,
        ValueError,
        OSError,
        RuntimeError,
    )
    with open(os.path.expanduser(path), "rb") as file:
        try:
            archive = zipfile.ZipFile(file)
            encoded = json.loads(archive.read("state.json"))
            if encoded["format_version"] > newest:
                return encoded  # for `from_state` to refuse; its encoding may differ
            return {key: _decode(value, archive) for key, value in encoded.items()}
        except damage as error:
            raise ValueError(
                f"{os.fspath(path)} is truncated or damaged, or was not written by "
                f"DPPResults.save ({error}). A pickled result is read with pickle.load."
            ) from error


def _encode(value: Any, arrays: list[np.ndarray]) -> Any:
    """JSON has no tuples, bytes or arrays, so each becomes {its kind: its content}."""
    if isinstance(value, np.ndarray | np.generic | bytes):
        kind = (
            "bytes"
            if isinstance(value, bytes)
            else "array"
            if value.shape or isinstance(value, np.ndarray)
            else "scalar"
        )
        arrays.append(
            np.frombuffer(value, np.uint8)
            if isinstance(value, bytes)
            else np.asarray(value)
        )
        return {kind: len(arrays) - 1}
    if isinstance(value, list):
        return [_encode(item, arrays) for item in value]
    if isinstance(value, tuple):
        return {"tuple": _encode(list(value), arrays)}
    if isinstance(value, dict):
        return {"dict": _encode([list(item) for item in value.items()], arrays)}
    return value


def _decode(value: Any, archive: zipfile.ZipFile) -> Any:
    if isinstance(value, list):
        return [_decode(item, archive) for item in value]
    if not isinstance(value, dict):
        return value
    ((kind, content),) = value.items()
    if kind in ("tuple", "dict"):
        return (tuple if kind == "tuple" else dict)(_decode(content, archive))
    array = np.load(io.BytesIO(archive.read(f"{content}.npy")), allow_pickle=False)
    return (
        array.tobytes() if kind == "bytes" else array[()] if kind == "scalar" else array
    )

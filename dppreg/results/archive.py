"""A state of plain Python and NumPy values, as a file.

The file is a zip archive of `state.json` and one `.npy` member for each array, so it does
not depend on the versions of Python, NumPy or pandas, and its checksums reveal any damage.
"""

import contextlib
import io
import json
import os
import uuid
import zipfile
import zlib
from typing import Any

import numpy as np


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
        with open(temporary, "xb") as file:
            with zipfile.ZipFile(file, "w") as archive:
                archive.writestr("state.json", text, zipfile.ZIP_DEFLATED)
                for i, array in enumerate(arrays):
                    with archive.open(f"{i}.npy", "w", force_zip64=True) as member:
                        np.save(member, array, allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        with contextlib.suppress(FileNotFoundError):
            os.chmod(temporary, os.stat(target).st_mode)
        os.replace(temporary, target)
    finally:
        with contextlib.suppress(FileNotFoundError):
            os.remove(temporary)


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

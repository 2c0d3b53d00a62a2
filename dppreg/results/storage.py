"""The saved form of a result.

The state is a dict of plain Python and NumPy values. A file is a zip archive of
`state.json` and one `.npy` member for each array, so it does not depend on the
versions of Python, NumPy or pandas, and its checksums reveal any damage.
"""

import contextlib
import io
import json
import os
import uuid
import zipfile
import zlib
from dataclasses import asdict
from typing import Any

import numpy as np

from dppreg._version import __version__
from dppreg.engine.exact import ExactPosterior
from dppreg.engine.hyper import Fitted, Hyper
from dppreg.engine.posterior import Posterior
from dppreg.engine.tasks import Runner
from dppreg.fitting import reduce_design
from dppreg.formula import Design
from dppreg.priors.space import ModelSpace
from dppreg.settings import Request

#: Raise this when the state changes, and keep reading every earlier version.
FORMAT_VERSION = 1


def to_state(
    design: Design, request: Request, posterior: Posterior, notes: list[str]
) -> dict[str, Any]:
    return {
        "format_version": FORMAT_VERSION,
        "dppreg_version": __version__,
        "design": design.to_state(),
        "request": asdict(request),
        "space": asdict(posterior.problem.space),
        "fitted": asdict(posterior.fitted),
        "method": posterior.method,
        "posterior": posterior.to_state(),
        "notes": list(notes),
    }


def from_state(state: dict[str, Any]) -> tuple[Design, Request, Posterior, list[str]]:
    _check_version(state)
    design, request = Design.from_state(state["design"]), Request(**state["request"])
    (problem,) = reduce_design(design, ModelSpace(**state["space"]), request.prior)
    fitted = Fitted(**{**state["fitted"], "hyper": Hyper(**state["fitted"]["hyper"])})
    kind: type[Posterior] = ExactPosterior
    if state["method"] == "mcmc":
        from dppreg.engine.sampler import SampledPosterior

        kind = SampledPosterior
    posterior = kind.from_state(problem, fitted, state["posterior"], Runner())
    return design, request, posterior, list(state["notes"])


def _check_version(state: dict[str, Any]) -> None:
    if state["format_version"] > FORMAT_VERSION:
        raise ValueError(
            f"This result was saved by a newer dppreg ({state.get('dppreg_version')}) in "
            f"format version {state['format_version']}; this one reads up to version "
            f"{FORMAT_VERSION}. Upgrade dppreg to load it."
        )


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


def read(path: str | os.PathLike[str]) -> dict[str, Any]:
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
            if encoded["format_version"] > FORMAT_VERSION:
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

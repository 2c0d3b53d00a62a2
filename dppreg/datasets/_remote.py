"""The air pollution data, which cannot ship with the package."""

import hashlib
import os
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from dppreg.support.optional import require

_URL = (
    "https://raw.githubusercontent.com/cran/SMPracticals/"
    "df365f14cbcb38bcec7b9649e4ed615e2e40d7f6/data/pollution.rda"
)
_SHA256 = "9438953a089e1b2d261893b82082f9f252f271a936610028cd896e9cafef02f8"
#: Of the table in thousandths, as little-endian 64-bit integers, row by row.
_VALUES_SHA256 = "36a3df93d9f9cf54d0481f3180e4a8c4f6f77ea1f88e2fe9572bb407ed125eab"
_COLUMNS = (
    "prec jant jult ovr95 popn educ hous dens nonw wwdrk poor hc nox so humid mort"
)
_PURPOSE = "fetch_pollution()"


def fetch_pollution() -> pd.DataFrame:
    """Mortality `mort` and 15 predictors for 60 US metropolitan areas.

    From McDonald and Schwing (1973), as in the R package SMPracticals. It is read
    from ``pollution.rda`` or ``pollution.csv`` in the folder that the environment
    variable ``DPPREG_DATA`` names, or else from the user's cache, into which it is
    downloaded once. All but the CSV need the ``data`` extra.
    """
    folder = os.environ.get("DPPREG_DATA")
    if folder:
        rda, csv = (
            Path(folder).expanduser() / f"pollution.{end}" for end in ("rda", "csv")
        )
        if rda.is_file():
            try:
                return _read_rda(rda)
            except ImportError:
                if not csv.is_file():
                    raise
        if csv.is_file():
            return _read_csv(csv)
    return _read_rda(_download())


def _download() -> Path:
    pooch = require("pooch", "data", _PURPOSE)
    cache = Path(pooch.os_cache("dppreg"))
    try:
        fetch = pooch.HTTPDownloader(timeout=30)
        return Path(
            pooch.retrieve(
                _URL, f"sha256:{_SHA256}", "pollution.rda", cache, downloader=fetch
            )
        )
    except (OSError, ValueError) as error:
        fault = (
            "its SHA-256 hash is wrong"
            if isinstance(error, ValueError)
            else type(error).__name__
        )
        raise OSError(
            f"Could not download the air pollution data ({fault}). Get {_URL} and put it "
            f"at {cache / 'pollution.rda'}, or put pollution.rda in a folder that the "
            "environment variable DPPREG_DATA names."
        ) from error


def _read_rda(path: Path) -> pd.DataFrame:
    if hashlib.sha256(path.read_bytes()).hexdigest() != _SHA256:
        raise ValueError(
            f"{path} does not have the expected SHA-256 hash. Replace it with {_URL}."
        )
    rdata = require("rdata", "data", _PURPOSE)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Unknown encoding")  # the file is ASCII
        frame = rdata.read_rda(path)["pollution"]
    return pd.DataFrame(
        frame.to_numpy(dtype=float), columns=[str(name) for name in frame]
    )


def _read_csv(path: Path) -> pd.DataFrame:
    """A CSV can be written in many ways, so its numbers are checked, not its bytes."""
    columns = _COLUMNS.split()
    try:
        frame = pd.read_csv(path, skipinitialspace=True)
        frame = frame.rename(columns=str.strip).dropna(how="all")
        values = frame[columns].to_numpy(dtype=float)
        if not np.isfinite(values).all() or _digest(values) != _VALUES_SHA256:
            raise ValueError("its rows or numbers differ from the published ones")
    except (KeyError, ValueError) as error:
        raise ValueError(
            f"{path} is not the air pollution data as a comma-separated UTF-8 file with "
            f"the columns {', '.join(columns)} ({error}). Put {_URL} beside it instead."
        ) from error
    return pd.DataFrame(values.round(3), columns=columns)


def _digest(values: np.ndarray) -> str:
    return hashlib.sha256(np.rint(1000 * values).astype("<i8").tobytes()).hexdigest()

"""Data that cannot ship with the package: found in a folder, or downloaded once."""

import hashlib
import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dppreg.support.optional import require
from dppreg.support.wording import listing


@dataclass(frozen=True)
class Remote:
    """A file of R's, which a CSV of the same numbers can stand in for."""

    title: str
    url: str
    sha256: str
    #: The name of the R object, and how it becomes a matrix.
    name: str
    matrix: Callable[[Any], Any]
    csv: str
    columns: list[str]
    #: Of the table in thousandths, as little-endian 64-bit integers, row by row.
    values_sha256: str

    @property
    def file(self) -> str:
        return self.url.rpartition("/")[2]

    def fetch(self) -> pd.DataFrame:
        if folder := os.environ.get("DPPREG_DATA"):
            rda, csv = (
                Path(folder).expanduser() / name for name in (self.file, self.csv)
            )
            if rda.is_file():
                try:
                    return self._read_rda(rda)
                except ImportError:
                    if not csv.is_file():
                        raise
            if csv.is_file():
                return self._read_csv(csv)
        return self._read_rda(self._download())

    def _download(self) -> Path:
        pooch = require("pooch", "data", f"Fetching {self.title}")
        cache = Path(pooch.os_cache("dppreg"))
        try:
            fetch = pooch.HTTPDownloader(timeout=30)
            known = f"sha256:{self.sha256}"
            return Path(
                pooch.retrieve(self.url, known, self.file, cache, downloader=fetch)
            )
        except (OSError, ValueError) as error:
            wrong = isinstance(error, ValueError)
            fault = "its SHA-256 hash is wrong" if wrong else type(error).__name__
            raise OSError(
                f"Could not download {self.title} ({fault}). Get {self.url} and put it at "
                f"{cache / self.file}, or put {self.file} in a folder that the environment "
                "variable DPPREG_DATA names."
            ) from error

    def _read_rda(self, path: Path) -> pd.DataFrame:
        if hashlib.sha256(path.read_bytes()).hexdigest() != self.sha256:
            raise ValueError(
                f"{path} does not have the expected SHA-256 hash. Replace it with {self.url}."
            )
        rdata = require("rdata", "data", f"Reading {self.title}")
        found = rdata.read_rda(path, default_encoding="ascii")[self.name]
        return pd.DataFrame(
            np.array(self.matrix(found), dtype=float), columns=self.columns
        )

    def _read_csv(self, path: Path) -> pd.DataFrame:
        """A CSV can be written in many ways, so its numbers are checked, not its bytes."""
        try:
            # As text, since pandas' own parser may be out in the last digit.
            frame = pd.read_csv(path, skipinitialspace=True, dtype=object)
            frame = frame.rename(columns=str.strip).dropna(how="all")
            values = frame[self.columns].to_numpy(dtype=float)
            if not np.isfinite(values).all() or _digest(values) != self.values_sha256:
                raise ValueError("its rows or numbers differ from the published ones")
        except (KeyError, ValueError) as error:
            raise ValueError(
                f"{path} is not {self.title} as a comma-separated UTF-8 file with the "
                f"columns {listing(self.columns, 16)} ({str(error)[:200]}). Put {self.url} "
                "beside it instead."
            ) from error
        return pd.DataFrame(values, columns=self.columns)


def _digest(values: np.ndarray) -> str:
    return hashlib.sha256(np.rint(1000 * values).astype("<i8").tobytes()).hexdigest()


_CRAN = "https://raw.githubusercontent.com/cran"
_POLLUTION = (
    "prec jant jult ovr95 popn educ hous dens nonw wwdrk poor hc nox so humid mort"
)
POLLUTION = Remote(
    "the air pollution data",
    f"{_CRAN}/SMPracticals/df365f14cbcb38bcec7b9649e4ed615e2e40d7f6/data/pollution.rda",
    "9438953a089e1b2d261893b82082f9f252f271a936610028cd896e9cafef02f8",
    "pollution",
    np.asarray,
    "pollution.csv",
    _POLLUTION.split(),
    "36a3df93d9f9cf54d0481f3180e4a8c4f6f77ea1f88e2fe9572bb407ed125eab",
)
GENOTYPES = Remote(
    "the genotypes",
    f"{_CRAN}/susieR/cd77d8f56a50a9c791bf0fada75cb67cc2f2f106/data/N3finemapping.RData",
    "23230f8d142e49a7b10c2f10b1e775593dea01d2d9237a64fe6421626997f6f0",
    "N3finemapping",
    lambda parts: np.column_stack([parts["Y"], parts["X"]]),
    "n3finemapping.csv.gz",
    ["y1", "y2", *(f"s{j}" for j in range(1, 1002))],
    "040898f4cc0511c1fec0068e28a7c0bbcb84de1bfa4cb5150a87b0ed9aa717cc",
)

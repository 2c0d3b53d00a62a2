"""Example data. CREDITS.md in this folder gives each one's source and terms."""

from importlib import resources

import pandas as pd

from dppreg.datasets import _remote

__all__ = [
    "fetch_genotypes",
    "fetch_pollution",
    "load_bodyfat",
    "load_hald",
    "load_meatspec",
    "load_uscrime",
]


def _load(name: str) -> pd.DataFrame:
    with (resources.files(__name__) / f"{name}.csv").open("rb") as file:
        return pd.read_csv(file)


def load_bodyfat() -> pd.DataFrame:
    """Body density and 13 measurements of 252 men.

    From Penrose, Nelson and Fisher (1985); free for non-commercial use. The response
    is `density` (g/cm^3). `bodyfat` (percent) is computed from it, so it is no
    predictor. `age` is in years, `weight` in pounds, `height` in inches, and the ten
    circumferences in cm.

    Examples
    --------
    >>> load_bodyfat().shape
    (252, 15)
    """
    return _load("bodyfat")


def load_hald() -> pd.DataFrame:
    """The heat `y` (cal/g) given off by 13 cements, and four ingredients (percent).

    From Woods, Steinour and Starke (1932). The ingredients sum to nearly 100.
    """
    return _load("hald")


def load_uscrime() -> pd.DataFrame:
    """The crime rate `y` of 47 US states in 1960, and 15 predictors.

    From Ehrlich (1973) and Vandaele (1978), untransformed, with the names and the
    scaling of R's ``MASS::UScrime``.
    """
    return _load("uscrime")


def load_meatspec() -> pd.DataFrame:
    """The `fat` (percent) of 215 meat samples, and their spectra `V1` to `V100`.

    Absorbances from 850 to 1050 nm, recorded on a Tecator Infratec Food and Feed
    Analyzer. Tecator asks that publications name the instrument and the company.
    """
    return _load("meatspec")


def fetch_pollution() -> pd.DataFrame:
    """Mortality `mort` and 15 predictors for 60 US metropolitan areas.

    From McDonald and Schwing (1973), as in the R package SMPracticals. It is read
    from ``pollution.rda`` or ``pollution.csv`` in the folder that the environment
    variable ``DPPREG_DATA`` names, or else from the user's cache, into which it is
    downloaded once. All but the CSV need the ``data`` extra.
    """
    return _remote.POLLUTION.fetch()


def fetch_genotypes() -> pd.DataFrame:
    """Real genotypes `s1` to `s1001` of 574 people, and two simulated responses.

    ``N3finemapping`` of the R package susieR (Wang, Sarkar, Carbonetto and Stephens,
    2020). `y1` depends on s403, s653 and s773, and `y2` on s474, s614 and s795. It is
    found as in `fetch_pollution`, as ``N3finemapping.RData`` or
    ``n3finemapping.csv.gz``.
    """
    return _remote.GENOTYPES.fetch()

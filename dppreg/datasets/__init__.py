"""Example data. CREDITS.md in this folder gives each one's source and terms."""

from importlib import resources

import pandas as pd

from dppreg.datasets._pollution import fetch_pollution

__all__ = [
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

"""Bayesian variable selection in linear regression with determinantal point process
priors, which keep collinear predictors from being selected together.

Start with `dppselect`.
"""

from dppreg import datasets
from dppreg._version import __version__
from dppreg.baseline import ridge
from dppreg.many import fit_many
from dppreg.model import DPPRegression, dppselect
from dppreg.priors.dpp import DPP
from dppreg.results.legacy import stand_in_for_old_classes as _stand_in
from dppreg.results.results import DPPResults, compare, load
from dppreg.support.types import DPPWarning

__all__ = [
    "DPP",
    "DPPRegression",
    "DPPResults",
    "DPPWarning",
    "__version__",
    "compare",
    "datasets",
    "dppselect",
    "fit_many",
    "load",
    "ridge",
]


_stand_in()

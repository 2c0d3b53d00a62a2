"""Exact enumeration.

`plan` splits the models into heads and tails, `heads` and `tails` compute their RSS
and determinants, and `tally`, `bins`, `averages` and `thinning` are the passes over
them. `search` finds the hyperparameters and `posterior` asks for the passes.
"""

from dppreg.engine.exact.enumerator import Enumerator
from dppreg.engine.exact.posterior import ExactPosterior
from dppreg.engine.exact.search import BINNING_TOLERANCE, Search
from dppreg.engine.hyper import Hyper
from dppreg.engine.problem import Problem
from dppreg.engine.tasks import Runner

__all__ = [
    "BINNING_TOLERANCE",
    "Enumerator",
    "ExactPosterior",
    "Search",
    "fit_exact",
]


def fit_exact(
    problem: Problem, wanted: Hyper, runner: Runner, enumerator: Enumerator
) -> ExactPosterior:
    """Estimate what `wanted` leaves free, and sum over every allowed model."""
    fitted = Search(enumerator, problem, wanted, runner).run()
    return ExactPosterior(enumerator, problem, fitted, runner)

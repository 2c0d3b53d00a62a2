"""What an engine is given for a binary or a count response."""

from dataclasses import dataclass

from dppreg.engine.hyper import Hyper
from dppreg.engine.problem import Problem
from dppreg.likelihoods.laplace.likelihood import Laplace
from dppreg.likelihoods.laplace.newton import Table
from dppreg.likelihoods.laplace.null import Observed


@dataclass(frozen=True, eq=False)
class GlmProblem(Problem):
    """`data` is the null fit's weighted least squares, which settles ranks and overlaps."""

    observed: Observed
    table: Table

    def likelihood(self, hyper: Hyper) -> Laplace:  # type: ignore[override]
        assert hyper.g is not None
        return Laplace(self.observed, self.data, self.table, self.space, hyper.g)

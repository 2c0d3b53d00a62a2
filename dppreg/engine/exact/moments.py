"""The exact posterior's means and covariances of the slopes."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

from dppreg.engine.exact.averages import Averages, Averaging, average_span
from dppreg.engine.exact.enumerator import each_span
from dppreg.engine.exact.tails import Tree
from dppreg.engine.exact.weighing import Weighting
from dppreg.engine.tasks import Runner
from dppreg.likelihoods.mixture import Mixture, t_variance
from dppreg.likelihoods.quadratic.normal import Normal
from dppreg.support.types import Floats

#: With more columns the covariances are too dear to come with the means unasked.
_MOST_COMBINED = 100
#: With more, variances come from the shortlist: if it is complete, and in any case.
_WIDE, _TOO_WIDE = 500, 10_000


@dataclass(frozen=True, eq=False)
class MomentPasses:
    tree: Tree
    weighting: Weighting
    log_total: float
    normal: Normal
    runner: Runner
    #: The shortlist's; see `thin_span`.
    cutoff: float
    #: Slopes near enough to their means for products about them to keep their digits.
    centre: Callable[[], Floats]

    @cached_property
    def combined(self) -> Averages:
        """All that a summary needs, from one pass, when the prior has several nodes."""
        return self._run(len(self.tree.plan.columns) <= _MOST_COMBINED, self.cutoff)

    def means(self) -> tuple[Floats, float]:
        """Of the slopes, and of sigma squared."""
        sums = self.combined if len(self.tree.kernels) > 1 else self._run(squares=False)
        first, mean = sums.first / sums.mass, np.zeros(self.normal.data.X.shape[1])
        mean[self.tree.plan.columns] = first[1:]
        return mean, float(first[0])

    def cov(self, mean: Floats) -> Floats:
        columns, gap = self.tree.plan.columns, mean - self.centre()
        combined = len(self.tree.kernels) > 1 and len(columns) <= _MOST_COMBINED
        sums = self.combined if combined else self._run(squares=True)
        cov = np.zeros((len(gap),) * 2)
        # The mass is 1 but for the rounding of a log evidence that may be large.
        cov[np.ix_(columns, columns)] = sums.second[1:, 1:] / sums.mass
        cov -= np.outer(gap, gap)
        return (cov + cov.T) / 2

    def _run(self, squares: bool, cutoff: float = -1.0) -> Averages:
        normal, centre = self.normal, np.empty(0)
        if squares:
            centre = np.append(0.0, self.centre()[self.tree.plan.columns])
        tables = normal.shrinkage_tables(
            normal.space.most_columns, normal.data.least_rss
        )
        task = Averaging(
            self.weighting,
            self.log_total,
            t_variance(normal.t_dof),
            tables,
            centre,
            cutoff,
        )
        parts = each_span(
            average_span, self.tree, task, self.runner, 12 if squares else 2
        )
        return reduce(Averages.plus, parts)


@dataclass(frozen=True, eq=False)
class ExactMoments:
    """`Moments`, each found when it is first needed."""

    means: Callable[[], tuple[Floats, float]]
    cov: Callable[[], Floats]
    shortlisted: Callable[[], Mixture]
    #: Whether the shortlist holds every model.
    complete: bool

    @property
    def mean(self) -> Floats:
        return self.means()[0]

    @property
    def noise_variance(self) -> float:
        return self.means()[1]

    def variances(self, rows: Floats | None = None) -> Floats:
        if len(self.mean) > (_WIDE if self.complete else _TOO_WIDE):
            return self.shortlisted().variances(rows)
        cov = self.cov()
        values = np.diag(cov) if rows is None else ((rows @ cov) * rows).sum(axis=1)
        return np.maximum(values, 0)

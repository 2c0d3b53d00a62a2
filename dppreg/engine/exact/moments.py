"""The exact posterior's means and covariances of the slopes, kept in its state."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import TYPE_CHECKING

import numpy as np

from dppreg.engine.exact.averages import Averages, Averaging, average_span
from dppreg.engine.exact.enumerator import each_span
from dppreg.likelihoods.quadratic.mixture import Mixture
from dppreg.support.types import Floats

if TYPE_CHECKING:
    from dppreg.engine.exact.posterior import ExactPosterior

#: With more columns the covariances are too dear to come with the means unasked.
_MOST_SURVEYED = 100
#: With more, variances come from the shortlist: if it is complete, and in any case.
_WIDE, _TOO_WIDE = 500, 10_000


@dataclass(frozen=True, eq=False)
class ExactMoments:
    posterior: "ExactPosterior"
    mixture: Callable[[], Mixture]

    @property
    def mean(self) -> Floats:
        return self._means()[0]

    @property
    def sigma2(self) -> float:
        return self._means()[1]

    def cov(self) -> Floats:
        own = self.posterior
        if "cov" not in own._known:
            columns, gap = own._tree.plan.columns, self.mean - _centre(own)
            surveyed = own._mixed and len(columns) <= _MOST_SURVEYED
            sums = own._survey if surveyed else _average(own, squares=True)
            cov = np.zeros((len(gap),) * 2)
            # The mass is 1 but for the rounding of a log evidence that may be large.
            cov[np.ix_(columns, columns)] = sums.second[1:, 1:] / sums.mass
            cov -= np.outer(gap, gap)
            own._known["cov"] = (cov + cov.T) / 2
        return own._known["cov"]

    def variances(self, rows: Floats | None = None) -> Floats:
        if len(self.mean) > (_TOO_WIDE if self.posterior._bar else _WIDE):
            return self.mixture().variances(rows)
        cov = self.cov()
        values = np.diag(cov) if rows is None else ((rows @ cov) * rows).sum(axis=1)
        return np.maximum(values, 0)

    def _means(self) -> tuple[Floats, float]:
        own = self.posterior
        if "mean" not in own._known:
            sums = own._survey if own._mixed else _average(own, squares=False)
            first, mean = sums.first / sums.mass, np.zeros(own.problem.data.X.shape[1])
            mean[own._tree.plan.columns] = first[1:]
            own._known["mean"] = mean, float(first[0])
        return own._known["mean"]


def survey(own: "ExactPosterior") -> Averages:
    """All that a summary needs, from one pass, when the prior has several nodes."""
    return _average(own, len(own._tree.plan.columns) <= _MOST_SURVEYED, own._bar)


def _centre(own: "ExactPosterior") -> Floats:
    """Slopes near enough to their means for products about them to keep their digits."""
    best = Mixture(own._normal, own.top(1)[0], np.ones(1)).mean
    return best * (np.repeat(own.inclusion, own.problem.space.widths) > 0.5)


def _average(own: "ExactPosterior", squares: bool, bar: float = -1.0) -> Averages:
    centre = np.empty(0)
    if squares:
        centre = np.append(0.0, _centre(own)[own._tree.plan.columns])
    tables, inflation = (
        own._normal.shrinkage_tables(*own._bounds),
        own._normal.inflation,
    )
    task = Averaging(own._weighting, own._log_total, inflation, tables, centre, bar)
    parts = each_span(average_span, own._tree, task, own._runner, 12 if squares else 2)
    return reduce(Averages.plus, parts)

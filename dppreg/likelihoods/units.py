"""From the standardised slopes of a normal model to the data's own units.

The intercept, and the mean response of any row, is a level, plus a row of numbers times
the slopes, plus independent noise from the mean of y.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from dppreg.likelihoods.base import Coefficients, Rows
from dppreg.likelihoods.mixture import Mixture, Moments
from dppreg.likelihoods.reduced import Reduced
from dppreg.support.types import Floats


def in_data_units(data: Reduced, slopes: Floats) -> Floats:
    """The intercept, if there is one, and the slopes, from standardised slopes."""
    slopes = slopes * data.y_scale / data.x_scale
    if not data.intercept:
        return slopes
    return np.concatenate([[data.y_mean - data.x_mean @ slopes], slopes])


def predict(data: Reduced, slopes: Floats, rows: Rows) -> Floats:
    """Predictions from standardised slopes."""
    used = rows.used
    # Centring first keeps the digits of columns that lie far from zero.
    centred = rows.X[:, used] - data.x_mean[used]
    values = data.y_mean + centred @ (slopes[used] * data.y_scale / data.x_scale[used])
    return values if rows.offset is None else values + rows.offset


@dataclass(frozen=True, eq=False)
class NormalCoefficients(Coefficients):
    """The mixture gives only quantiles, so it is not made until they are needed."""

    data: Reduced
    moments: Moments
    mixture: Callable[[], Mixture]
    t_dof: float

    @property
    def mean(self) -> Floats:
        return in_data_units(self.data, self.moments.mean)

    def sd(self) -> Floats:
        slopes = self._root(self.moments.variances()) * self._units
        return np.concatenate([self._row_sds(self._origin), slopes])

    def cov(self) -> Floats:
        cov, origin = self.moments.cov(), self._origin
        cross = origin @ cov
        own = cross @ origin.T + self.moments.sigma2 * self._centre_noise
        cov = np.block([[own, cross], [cross.T, cov]])
        if self.t_dof <= 2:
            cov = np.where(cov == 0, 0, np.copysign(np.inf, cov))
        units = np.concatenate([[self.data.y_scale] * len(origin), self._units])
        return cov * units * units[:, None]

    def quantiles(self, probs: Sequence[float]) -> Floats:
        slopes = self.mixture().quantiles(probs, None) * self._units[:, None]
        return np.vstack([self._row_quantiles(probs, self._origin, 0.0), slopes])

    def predict(self, rows: Rows) -> Floats:
        return predict(self.data, self.moments.mean, rows)

    def spread(self, rows: Rows, weights: Floats, probs: Sequence[float]) -> Floats:
        data, used, unit = self.data, rows.used, np.zeros(rows.X.shape)
        unit[:, used] = (rows.X[:, used] - data.x_mean[used]) / data.x_scale[used]
        limits = [
            self._row_quantiles(probs, unit, noise) for noise in (0.0, 1 / weights)
        ]
        offset = 0.0 if rows.offset is None else rows.offset[:, None]
        return np.column_stack([self._row_sds(unit), np.hstack(limits) + offset])

    @property
    def _units(self) -> Floats:
        return self.data.y_scale / self.data.x_scale

    @property
    def _origin(self) -> Floats:
        """The intercept is the mean response at x = 0. Without one there is no row."""
        return np.tile(-self.data.x_mean / self.data.x_scale, (self.data.intercept, 1))

    @property
    def _centre_noise(self) -> float:
        """The variance of the mean response at the centre, over sigma squared."""
        return self.data.intercept / self.data.total_weight

    def _root(self, variances: Floats) -> Floats:
        if self.t_dof <= 2:  # such a t distribution has no finite variance
            return np.where(variances > 0, np.inf, 0)
        return np.sqrt(variances)

    def _row_sds(self, rows: Floats) -> Floats:
        noise = self.moments.sigma2 * self._centre_noise
        return self._root(self.moments.variances(rows) + noise) * self.data.y_scale

    def _row_quantiles(
        self, probs: Sequence[float], rows: Floats, noise: Floats | float
    ) -> Floats:
        limits = self.mixture().quantiles(probs, rows, noise + self._centre_noise)
        return self.data.y_mean + self.data.y_scale * limits

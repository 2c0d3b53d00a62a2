"""From the standardised slopes to the data's own units.

Given the slopes and sigma, the coefficients with a flat prior (the intercept and the
adjusted terms') are normal about their least squares values on what the slopes leave.
So each of them, and the mean response of any row, is a `LinearForm`.
"""

from typing import NamedTuple

import numpy as np

from dppreg.likelihoods.base import Rows
from dppreg.likelihoods.reduced import Reduced
from dppreg.support.types import Floats, Ints


class LinearForm(NamedTuple):
    """level + y_scale (rows @ slopes + sigma root @ e), where e is standard normal."""

    level: Floats
    rows: Floats
    root: Floats

    @property
    def noise(self) -> Floats:
        return (self.root**2).sum(axis=1)


def linear_form(data: Reduced, one: Floats, z: Floats, x: Floats) -> LinearForm:
    """For rows of the constant, and of the centred adjusted and candidate columns."""
    flat = data.flat
    root = np.column_stack(
        [one * data.intercept / np.sqrt(data.total_weight), z @ flat.inverse]
    )
    return LinearForm(
        one * data.y_mean + z @ flat.on_y, (x - z @ flat.on_x) / data.x_scale, root
    )


def flat_form(data: Reduced) -> LinearForm:
    """The intercept, which is the mean response at zero, and the adjusted columns."""
    rank = len(data.flat.columns)
    one, x = np.eye(rank + 1)[0], np.zeros((rank + 1, len(data.x_mean)))
    z, x[0] = np.vstack([-data.flat.mean, np.eye(rank)]), -data.x_mean
    return linear_form(data, *(part[1 - data.intercept :] for part in (one, z, x)))


def coefficient_places(data: Reduced) -> Ints:
    """Where the flat coefficients, and then the slopes, stand among all."""
    columns = np.concatenate([data.flat.columns, data.flat.candidates])
    return np.concatenate([np.arange(data.intercept), data.intercept + columns])


def in_design_order(data: Reduced, flat: Floats, slopes: Floats) -> Floats:
    """Along the first axis, in the design's order; an aliased column gets zero."""
    out = np.zeros((data.intercept + data.flat.width, *slopes.shape[1:]))
    out[coefficient_places(data)] = np.concatenate([flat, slopes])
    return out


def in_data_units(data: Reduced, slopes: Floats) -> Floats:
    """All the coefficients, from standardised slopes."""
    flat, slopes = flat_form(data), slopes * data.y_scale
    return in_design_order(data, flat.level + flat.rows @ slopes, slopes / data.x_scale)


def predict(data: Reduced, slopes: Floats, rows: Rows) -> Floats:
    """Predictions from standardised slopes."""
    flat, used = data.flat, rows.used
    means = np.zeros(flat.width)
    means[flat.columns], means[flat.candidates] = flat.mean, data.x_mean
    slopes = in_data_units(data, slopes)[int(data.intercept) :]
    # Centring first keeps the digits of columns that lie far from zero.
    values = data.y_mean + (rows.X[:, used] - means[used]) @ slopes[used]
    return values if rows.offset is None else values + rows.offset

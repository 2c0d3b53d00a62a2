"""What follows from the slopes of Cox's model: survival curves, and checks of the fit."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dppreg.families.cox_loss import ObservedTimes
from dppreg.formula import Design
from dppreg.formula.survival import TIED
from dppreg.likelihoods.base import Rows
from dppreg.support.memory import require_room
from dppreg.support.types import Floats, Ints
from dppreg.support.wording import Caution


@dataclass(frozen=True, eq=False)
class Hazards:
    design: Design
    observed: ObservedTimes

    @property
    def stops(self) -> Floats:
        assert self.design.times is not None
        return self.design.times[:, 1]

    @property
    def follow_up(self) -> Floats:
        """By stratum, its last time."""
        return pd.Series(self.stops).groupby(self.design.strata).max().to_numpy()

    def checked(self, times: Any) -> Floats:
        """The times that were asked for; by default, those of the events."""
        if times is None:
            return np.unique(self.stops[self.observed.sets.events])
        times = np.atleast_1d(times)
        if times.dtype.kind not in "iuf" or times.ndim > 1:
            raise TypeError(
                "times must be a list of numbers, in the units of the fit's."
            )
        if not (times >= 0).all():
            raise ValueError("times cannot be negative or missing.")
        return times

    def beyond(self, times: Any, strata: Ints) -> list[str]:
        """A caution if rows of these strata were not followed for so long."""
        ends = self.follow_up
        end = ends[strata[strata >= 0]].min(initial=np.inf)
        caution = Caution(
            f"Follow-up{' in one of these strata' * (len(ends) > 1)} ends at {end:.6g}. "
            "The curve stays level after that, so it overstates survival."
        )
        return [caution] if (times > end * (1 + TIED)).any() else []

    def survival(
        self, weights: Floats, slopes: Floats, rows: Rows, strata: Ints, times: Floats
    ) -> Floats:
        """The mean of Breslow's curves, for models with these weights and rows of slopes."""
        what = f"{len(strata):,} curves at {len(times):,} times"
        require_room(32.0 * len(strata) * len(times), what, "Give fewer rows or times.")
        design, loss = self.design, self.observed.loss.breslow
        events, offset = loss.sets.events, 0 if rows.offset is None else rows.offset
        groups = []
        for stratum in np.unique(strata[strata >= 0]):
            own = slice(*design.strata[events].searchsorted([stratum, stratum + 1]))
            passed = self.stops[events[own]].searchsorted(times * (1 + TIED), "right")
            groups.append((np.flatnonzero(strata == stratum), own, passed))
        fitted, X = (design.X - design.origin)[:, rows.used], rows.X[:, rows.used]
        found = np.zeros((len(strata), len(times)))
        for weight, beta in zip(weights, slopes[:, rows.used], strict=True):
            jumps = loss.log_jumps(fitted @ beta + self.observed.offset)
            eta = X @ beta + offset
            for some, own, passed in groups:
                baseline = np.logaddexp.accumulate(np.r_[-np.inf, jumps[own]])[passed]
                logs = np.minimum(eta[some, None] + baseline, 700)
                found[some] += weight * np.expm1(-np.exp(logs))
        found[strata < 0] = np.nan
        return np.maximum(1 + found, 0)

    def checks(self, eta: Floats, columns: Ints) -> tuple[Floats, Floats, Floats]:
        """For a model of these columns: the events' times; by column, their scaled Schoenfeld
        residuals, which estimate how far its slope is then from the fit's (Grambsch and
        Therneau); and by row, the squared distance that the slopes move without it."""
        loss, Z = self.observed.loss, (self.design.X - self.design.origin).T[columns]
        curvature = loss.at(eta).along(Z)[1]
        units = np.sqrt(np.maximum(curvature.diagonal(), 1e-100))
        units = np.outer(units, units)
        cov = np.linalg.pinv(curvature / units, 1e-12, hermitian=True) / units
        copies = 1 if self.design.clusters else np.maximum(loss.weights, 1)
        scores = loss.by_row(eta, Z)[0] / copies
        scaled = self.observed.n * cov @ loss.schoenfeld(eta, Z)
        return (
            self.stops[loss.sets.events],
            scaled,
            (scores * (cov @ scores)).sum(axis=0),
        )

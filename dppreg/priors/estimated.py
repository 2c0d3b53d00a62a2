"""The prior's sums by size at any shape: in closed form, or estimated.

An estimate is made at a few shapes, the *anchors*, and a spline joins them.
"""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.special import bdtrc, expit

from dppreg.priors.correlation import KernelMatrix
from dppreg.priors.kernels import Kernel
from dppreg.priors.normaliser import (
    ClosedForm,
    FreeTerms,
    closed_form,
    closed_inclusion,
    optional_terms,
    with_always,
)
from dppreg.priors.particles import GROUPS
from dppreg.priors.sizes import SizeSums, log_polynomial
from dppreg.priors.space import ModelSpace, log_binomials
from dppreg.priors.tied import TiedSums, limits_only_terms
from dppreg.support import jit
from dppreg.support.types import Floats

#: The gap between anchors, as `_place` measures it.
_GAP = 0.23
#: The usual effort, and the time below which more effort is as good as free.
_EFFORT, _LEAST_SECONDS = 4.0, 0.15
#: Where the kernel's rank changes, the last anchor before it is this near.
_NEAR = 1e-9


def size_sums(
    space: ModelSpace,
    kernel: Kernel,
    shapes: Floats,
    rng: np.random.Generator,
    reach: int | None = None,
    seconds: float = 3.0,
) -> "Exact | Estimate":
    """The sums at any shape from the least of `shapes` to the largest.

    An estimate is precise for models of up to `reach` terms. Its first run takes a
    nominal `seconds` at most, if the least possible effort allows.
    """
    shapes = np.unique(shapes)
    tried = (*shapes[[0, -1]].tolist(), float(shapes[0] + shapes[-1]) / 2)
    if all(closed_form(space, kernel.matrix(shape)) for shape in tried):
        return Exact(space, kernel)
    jit.stop_waiting()
    return Estimate(space, kernel, shapes, rng, reach, seconds)


@dataclass(eq=False)
class Exact:
    """Closed forms, with the interface of an `Estimate`."""

    space: ModelSpace
    kernel: Kernel
    groups: int = 0
    seconds: float = 0.0
    _forms: dict[float, ClosedForm] = field(default_factory=dict)

    def sums(self, shape: float, leave_out: int | None = None) -> SizeSums:
        return self._form(shape).sums

    def refine(self) -> None:
        """There is nothing to gain."""

    def inclusion(self, shapes: Floats, log_a: Floats) -> Floats:
        return closed_inclusion([self._form(shape) for shape in shapes], log_a)

    @cached_property
    def _free(self) -> FreeTerms:
        return FreeTerms.of(self.space, optional_terms(self.space))

    def _form(self, shape: float) -> ClosedForm:
        if shape not in self._forms:
            matrix = self.kernel.matrix(shape)
            self._forms[shape] = ClosedForm(self.space, matrix, self._free)
        return self._forms[shape]


@dataclass(eq=False)
class Estimate:
    """Sums that are smooth in the shape. No work is done before it is needed."""

    space: ModelSpace
    kernel: Kernel
    shapes: Floats
    rng: np.random.Generator
    reach: int | None
    first_seconds: float
    #: How many independent replicates there are for `leave_out` to choose from.
    groups: int = GROUPS
    #: The nominal cost so far.
    seconds: float = 0.0
    _runs: int = 1
    _frees: dict[bytes, list[FreeTerms]] = field(default_factory=dict)
    _tables: dict[tuple[TiedSums, int | None], tuple[Floats, Any]] = field(
        default_factory=dict
    )

    def __post_init__(self) -> None:
        self._seed = int(self.rng.integers(2**62))

    def sums(self, shape: float, leave_out: int | None = None) -> SizeSums:
        space, first = self.space, len(self.space.always)
        logs = self._at(self._limited, shape, leave_out)
        log_c = with_always(space, _extended(space, logs, space.spare_terms))
        if limits_only_terms(space) and space.spare_terms == len(space.optional):
            return SizeSums(log_c)
        return SizeSums(log_c, partial(self._log_z, shape, leave_out, log_c[first:]))

    def refine(self) -> None:
        """Double the effort."""
        self._runs *= 2
        self._tables.clear()

    def inclusion(self, shapes: Floats, log_a: Floats) -> Floats:
        """Each term's prior probability, with a row of `log_a` for each shape."""
        space, tied = self.space, self._limited
        log_c = [self.sums(shape).log_c for shape in shapes]
        by_node = np.exp(log_a + log_c)[:, len(space.always) :]
        # The anchors on either side of a shape share its mass.
        anchors = self._anchors[0]
        shares = [np.interp(shapes, anchors, row) for row in np.eye(len(anchors))]
        by_size = np.array(shares) @ by_node
        top = min(tied.top, space.spare_terms)
        masses = np.zeros((len(anchors), tied.top + 1))
        masses[:, : top + 1] = by_size[:, : top + 1]
        masses[:, top] += by_size[:, top + 1 :].sum(axis=1)
        probs, optional = tied.inclusion(masses), list(space.optional)
        # Beyond the reach, terms are taken to fill up evenly.
        missing = 1 - probs[optional]
        beyond = by_size.sum(axis=0)[top:] @ np.arange(space.spare_terms + 1 - top)
        probs[optional] += missing * beyond / max(missing.sum(), 1e-300)
        probs[list(space.always)] = 1
        return np.clip(probs, 0, 1)

    def _log_z(
        self, shape: float, leave_out: int | None, limited: Floats, log_w: Floats
    ) -> Floats:
        space, tied = self.space, self._unlimited
        logs = self._at(tied, shape, leave_out)
        if tied.top < space.spare_terms and limited[tied.top] > -np.inf:
            # Both are guessed from here on, and only their ratio matters.
            guess = logs[-1] + limited[tied.top + 1 :] - limited[tied.top]
            logs = np.append(logs, guess)
        log_c, top, count = with_always(space, logs), len(logs) - 1, len(space.optional)
        known = log_polynomial(log_c, log_w)
        if top == count or logs[top] == -np.inf:
            return known
        # Larger sizes go on as in `_extended`, which makes their sum a binomial tail.
        x = log_w + logs[top] - logs[top - 1] - np.log((count - top + 1) / top)
        with np.errstate(divide="ignore"):
            tail = np.log(bdtrc(top, count, expit(x))) + count * np.logaddexp(0, x)
        tail -= log_binomials(count, top)[top] + top * x
        return np.logaddexp(known, tail + log_c[-1] + (len(log_c) - 1) * log_w)

    @cached_property
    def _unlimited(self) -> TiedSums:
        space = self.space
        most = len(space.always) + _with_margin(space.spare_terms)
        return self._tied(replace(space, max_terms=most, max_columns=sum(space.widths)))

    @cached_property
    def _limited(self) -> TiedSums:
        space = self.space
        return self._unlimited if limits_only_terms(space) else self._tied(space)

    def _tied(self, space: ModelSpace) -> TiedSums:
        reach = space.n_terms if self.reach is None else self.reach
        reach = _with_margin(max(reach - len(space.always), 0))
        return TiedSums(space, self._anchors[1], reach, self._frees)

    @cached_property
    def _anchors(self) -> tuple[Floats, list[KernelMatrix], slice]:
        """Their shapes and matrices, and those of them that the spline joins."""
        from scipy.optimize import brentq

        low, high = self.shapes[[0, -1]].tolist()
        shapes, joined = [low], slice(0, 1)
        if low < high:
            ranks = [
                len(self.kernel.matrix(shape).log_eigenvalues)
                for shape in (low, (low + high) / 2, high)
            ]
            jumps = ranks[0] != ranks[1], ranks[2] != ranks[1]
            near = _NEAR * (high - low)
            first, last = low + near * jumps[0], high - near * jumps[1]
            start, stop = self._place(first), self._place(last)
            gap = _GAP * (1 if self.first_seconds >= 0.5 else 2)
            places = np.linspace(
                start, stop, max(math.ceil((stop - start) / gap), 5) + 1
            )
            inner = [
                brentq(lambda x, at=at: self._place(x) - at, first, last, rtol=1e-15)
                for at in places[1:-1]
            ]
            shapes = [low] * jumps[0] + [first, *inner, last] + [high] * jumps[1]
            joined = slice(int(jumps[0]), len(shapes) - jumps[1])
        return np.array(shapes), list(map(self.kernel.matrix, shapes)), joined

    def _place(self, shape: float) -> float:
        """A scale on which the sums bend evenly: it grows as K moves away from I."""
        logs = self.kernel.matrix(shape).log_eigenvalues
        moved = math.sqrt(logs @ logs / max(len(logs), 1)) - logs.min(initial=0)
        return math.log(3 + shape - self.shapes[0] + moved)

    def _at(self, tied: TiedSums, shape: float, leave_out: int | None) -> Floats:
        if (tied, leave_out) not in self._tables:
            self._tables[tied, leave_out] = self._table(tied, leave_out)
        (table, spline), (shapes, _, joined) = (
            self._tables[tied, leave_out],
            self._anchors,
        )
        if spline is None or shape in shapes:
            return table[np.abs(shapes - shape).argmin()]
        inside = float(np.clip(shape, *shapes[joined][[0, -1]]))
        logs = spline(self._place(inside))
        return np.append(logs, np.full(table.shape[1] - len(logs), -np.inf))

    def _table(self, tied: TiedSums, leave_out: int | None) -> tuple[Floats, Any]:
        from scipy.interpolate import CubicSpline

        shapes, matrices, joined = self._anchors
        effort, seconds = self._effort(tied)
        while tied.runs < self._runs:
            tied.run(effort, self._seed + tied.runs)
            self.seconds += seconds
        table = tied.logs(leave_out)
        if len(matrices) == 1:
            return table, None
        # Kernels of one rank allow the same sizes, even if some runs missed the last.
        rows = table[joined]
        known = np.isfinite(rows).cumprod(axis=1).sum(axis=1)
        for row, count in zip(rows, known, strict=True):
            row[: known.max()] = _extended(self.space, row[:count], known.max() - 1)
        places = [self._place(shape) for shape in shapes[joined]]
        return table, CubicSpline(places, rows[:, : known.max()])

    def _effort(self, tied: TiedSums) -> tuple[float, float]:
        """The effort of a run, and its nominal cost."""
        count = len(tied.matrices)
        wanted = max(count, 4) * tied.sampler.quotas(_EFFORT)[1]
        wanted = min(max(wanted, _LEAST_SECONDS), self.first_seconds)
        for effort in _EFFORT * 2 ** np.arange(8, -4, -0.25):
            seconds = count * tied.sampler.quotas(effort)[1]
            if seconds <= wanted:
                break
        return float(effort), seconds


def _with_margin(size: int) -> int:
    """A prior that often has this many terms seldom has more than this."""
    return int(size + 3.5 * math.sqrt(size)) + 4


def _extended(space: ModelSpace, logs: Floats, top: int) -> Floats:
    """Sums up to `top` terms, continued as binomial coefficients would go."""
    last = len(logs) - 1
    if last >= top:
        return logs[: top + 1]
    if last < 1 or logs[last] == -np.inf:
        return np.append(logs, np.full(top - last, -np.inf))
    steps = np.diff(log_binomials(len(space.optional), top))[last - 1 :]
    steps += logs[last] - logs[last - 1] - steps[0]
    return np.append(logs, logs[last] + np.cumsum(steps[1:]))

"""A smooth likelihood, with the coefficients integrated out by Laplace's method."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain, pairwise

import numpy as np

from dppreg.likelihoods.base import Coefficients, Likelihood
from dppreg.likelihoods.gpriors import GPrior
from dppreg.likelihoods.laplace import integral, plain
from dppreg.likelihoods.laplace.coefficients import LaplaceCoefficients
from dppreg.likelihoods.laplace.integral import Found, Grid
from dppreg.likelihoods.laplace.newton import PRECISE, RowTable, Work
from dppreg.likelihoods.laplace.null import NewtonError, Observed
from dppreg.likelihoods.laplace.separation import Separation
from dppreg.likelihoods.quadratic.normal import Normal
from dppreg.likelihoods.reduced import Reduced
from dppreg.priors.overlap import overlap
from dppreg.priors.space import Model, ModelSpace
from dppreg.support import jit, lanes
from dppreg.support.types import Bools, Floats, Ints

#: Under separation the integral over g may diverge, since the intercept's flat prior
#: gains room as the slopes grow. So for a model that `_is_cut` it stops at this multiple
#: of `Laplace.scale`, or further by its columns' `RowTable.reach`.
_CUT = 1000.0
#: Where rounding error keeps a model from its tolerance, this one is accepted.
_ACCEPTED = 1e-4
#: Nominal seconds for one call of the kernel, which an interrupt must wait for.
_TASK_SECONDS = 0.02
#: Nominal seconds of a pass over the rows: in all, for each row, for each row and pair of
#: columns, and for each triple of columns. See `python benchmarks/glm_exact.py costs`.
_COMPILED_COST = 1.8e-6, 4e-9, 5e-11, 3e-10
_PLAIN_COST = 2e-5, 1.3e-7, 2e-10, 3e-10
_SPARSE_COST = 5e-4, 2e-7, 0.0, 2.5e-10
#: Cox's loss adds this for each column and piece or link, and lacks `newton._corrected`.
_RISK_COST, _MORE_PASSES = 1e-9, 1.5
#: From this many columns on, sparse products in NumPy beat the compiled dense ones.
_SPARSE_COLUMNS = 96
#: If all models take so many nominal seconds compiled, NumPy takes less than compiling.
_SMALL_SECONDS = 0.15


class ModelError(NewtonError):
    """Newton's method failed for this model."""

    def __init__(self, model: Sequence[int]) -> None:
        super().__init__(tuple(model))

    def __str__(self) -> str:
        return (
            f"Newton's method found no mode for a model of size {len(self.args[0])}, so "
            "it cannot be scored. That happens when a very large g meets separated "
            "data, or when counts, offsets or a predictor's values span very many orders "
            "of magnitude. Leave g out or make it smaller, and check the offset and any "
            "extreme values."
        )


@dataclass(frozen=True, eq=False)
class Laplace(Likelihood):
    """`data` is the weighted least squares problem of the null fit."""

    observed: Observed
    data: Reduced
    table: RowTable
    space: ModelSpace
    g: float | GPrior

    goodness_name = "deviance"

    def log_evidences(self, models: Sequence[Model]) -> Floats:
        logs = np.empty(len(models))
        for some in self.batches(len(models)):
            found = self.fit(models[some], PRECISE)
            logs[some] = self.relative(found)
            for i, k in enumerate(found.rank.tolist(), some.start):
                if self.has_idle_term(models[i], k):
                    logs[i] = -np.inf
        return logs

    def has_idle_term(self, model: Model, rank: int) -> bool:
        deficient = rank < sum(self.space.widths[term] for term in model)
        return deficient and bool(overlap(self.data.X, self.space, model).idle)

    def aliased(self, model: Model) -> Ints:
        return Normal(self.data, self.space, 1.0, 1.0).aliased(model)

    def goodness(self, models: Sequence[Model]) -> Floats:
        """The deviance at the posterior mean of the coefficients."""
        etas = map(self.linear_predictor, models)
        return np.array([self.observed.deviance(eta) for eta in etas])

    def coefficients(self, models: Sequence[Model], weights: Floats) -> Coefficients:
        return LaplaceCoefficients(self, models, weights)

    def linear_predictor(self, model: Model, tolerance: float = PRECISE) -> Floats:
        """Its posterior mean in one model, for the rows that were fitted."""
        found, table = self.fit([model], tolerance, slots=1), self.table
        size = table.flat + found.rank[0]
        theta = np.linalg.solve(
            found.triangle[0, :size, :size].T, found.mean[0, 0, :size]
        )
        eta = table.eta + theta @ table.columns[found.kept[0, :size]]
        return eta[: len(self.observed.y)]

    def separation(self, model: Model) -> Separation:
        """Its columns are the table's flat ones, and then `space.columns(model)`."""
        table = self.table
        own = table.flat + np.asarray(self.space.columns(model), dtype=np.int64)
        columns = table.columns[np.r_[: table.flat, own], : table.n]
        return self.observed.separation(columns)

    def separates(self, model: Model) -> bool:
        """Whether the model has no maximum likelihood estimate."""
        return bool(self.separation(model))

    def separating_terms(self, model: Model) -> Model:
        """Those with a column that takes part in some separating direction."""
        owners = np.repeat(np.arange(self.space.n_terms), self.space.widths)
        columns = np.asarray(self.space.columns(model), dtype=np.int64)
        taking_part = self.separation(model).columns[self.table.flat :]
        return tuple(np.unique(owners[columns[taking_part]]).tolist())

    def fit(
        self,
        models: Sequence[Model],
        tolerance: Floats | float,
        slots: int = 0,
        by_node: bool = False,
        precise: bool = False,
    ) -> Found:
        """With `slots`, the coefficients are found too; see `Found`. Sorted models are
        quickest, since each starts from the last."""
        if self.space.always:
            models = [self.space.in_order(model) for model in models]
        terms = np.fromiter(chain.from_iterable(models), np.int32)
        ends = np.array([0, *map(len, models)], dtype=np.int64).cumsum()
        widths = self.space.widths
        widest = max(sum(widths[term] for term in model) for model in models)
        nodes = by_node * len(self.grid.log_g)
        found = Found.of(len(models), self.table.flat + widest, slots, nodes)
        tolerances = np.full(len(models), tolerance, dtype=float)
        precise |= bool(tolerances.max() <= PRECISE)
        return self.score(terms, ends, tolerances, widest, found, None, precise)

    def score(
        self,
        terms: Ints,
        ends: Ints,
        tolerances: Floats,
        widest: int,
        found: Found,
        bars: Floats | None = None,
        precise: bool = False,
    ) -> Found:
        """As `fit`, for models end to end, of at most `widest` columns.

        A model for which Newton's method fails is marked, and has an upper bound for its
        evidence. It has no coefficients, so that is an error if they are wanted.

        `bars`, relative to the null model, may lower the tolerances; see `integral.score`.
        If `precise`, no result will err by more than `PRECISE`, whatever the tolerances.
        Only then may NumPy, whose errors differ, stand in for code not yet compiled.
        """
        found.error[:], bars = tolerances, None if bars is None else bars + self._null
        self._run(self.grid, terms, ends, widest, found, bars, precise)
        unsure = found.overran * (self.grid.cut_drift == np.inf) > 0
        for i in np.flatnonzero(unsure | np.isnan(found.log_evidence)).tolist():
            self._mend(tuple(terms[ends[i] : ends[i + 1]].tolist()), widest, found, i)
        return found

    def _run(
        self,
        grid: Grid,
        terms: Ints,
        ends: Ints,
        widest: int,
        found: Found,
        bars: Floats | None = None,
        precise: bool = False,
    ) -> None:
        table, bars = (
            self.table,
            np.full(len(ends) - 1, np.inf) if bars is None else bars,
        )
        small = precise and self._is_small
        waits = not self.is_compiled or jit.can_wait(integral.score, small)
        by_numpy = np.full(len(bars), waits)
        if table.raw.transform.size:
            columns = np.r_[0, np.diff(table.starts)[terms].cumsum()][ends]
            by_numpy |= table.flat + np.diff(columns) >= _SPARSE_COLUMNS
        if not by_numpy.any():
            levels = 1 + int((ends[1:] - ends[:-1]).max())
            work = Work.of(table, min(widest, len(self.data.y)), levels)
            path = np.empty((levels, 2), dtype=np.int64)
            shift = lanes.empty(len(table.y) // lanes.WIDTH).ravel()
            integral.score(table, grid, terms, ends, bars, work, path, shift, found)
        elif by_numpy.all():
            models = [tuple(terms[a:b].tolist()) for a, b in pairwise(ends.tolist())]
            loss = self.observed.loss
            plain.score(table, loss, grid, self.data, self.space, models, found)
        else:
            sizes = np.diff(ends)
            for some, most in ((by_numpy, widest), (~by_numpy, _SPARSE_COLUMNS)):
                own, held = found.like(found.error[some]), terms[some.repeat(sizes)]
                self._run(
                    grid, held, np.r_[0, sizes[some].cumsum()], most, own, bars[some]
                )
                found.put(np.flatnonzero(some), own)

    def _mend(self, model: Model, widest: int, found: Found, i: int) -> None:
        """Score the i-th again if it should have been cut, or if it failed."""
        grid, tolerance, overran = self.grid, found.error[i], found.overran[i]
        if grid.cut_drift == np.inf and (
            overran == integral.SURELY
            or (overran and self._is_cut(model, found.rank[i]))
        ):
            grid = grid._replace(cut_drift=-1.0)
        elif not np.isnan(found.log_evidence[i]):
            return
        terms, ends = np.array(model, dtype=np.int32), np.array([0, len(model)])
        accepted = max(tolerance, _ACCEPTED)
        for allowed in sorted({tolerance, accepted, max(tolerance, 1.0)}):
            own = found.like(np.array([allowed]))
            self._run(grid, terms, ends.astype(np.int64), widest, own)
            if not np.isnan(own.log_evidence[0]):
                break
        else:
            if len(found.kept):
                raise ModelError(model)
            own.log_evidence[0], own.error[0] = self._ceiling, np.inf
        if own.error[0] > accepted:
            own.log_evidence[0], own.error[0] = own.log_evidence[0] + allowed, np.inf
        own.error[0] = own.error[0] if own.failed[0] else tolerance
        found.put(np.array([i]), own)

    def _is_cut(self, model: Model, rank: int) -> bool:
        """Whether the separating directions span as many dimensions as the slopes do."""
        if self._anchored[self.space.columns(model)].any():
            return False
        return self.separation(model).span.shape[1] >= max(rank, 1)

    @cached_property
    def _anchored(self) -> Bools:
        """Columns that keep any model from being cut, as far as that is quickly seen.

        Rows that overlap under all the columns do so in every model. If they fix the
        flat coefficients and one more, too few directions are left.
        """
        table = self.table
        if len(table.columns) > min(table.n, 200):
            return np.zeros(len(table.columns) - table.flat, dtype=bool)
        rows = ~self.separation(tuple(range(self.space.n_terms))).rows
        compared = self.observed.loss.compared(table.columns[:, : table.n])
        flat, own = np.split(compared[:, rows].T, [table.flat], 1)
        fitted, _, rank, _ = np.linalg.lstsq(flat, own, rcond=1e-8)
        left = np.linalg.norm(own - flat @ fitted, axis=0)
        return (left > 1e-8 * np.linalg.norm(own, axis=0)) & (rank == table.flat)

    @cached_property
    def _ceiling(self) -> float:
        """Above any log evidence: every row is fitted perfectly, and the flat coefficients
        are as free as any g on the grid makes them."""
        table = self.table
        gain = self.observed.deviance(table.eta[: table.n]) / 2
        return float(self._null + gain + table.flat * max(self.grid.log_g[-1], 0) / 2)

    @property
    def is_compiled(self) -> bool:
        return not (math.isnan(self.table.d) or jit.obstacle())

    @cached_property
    def _is_small(self) -> bool:
        most = _SMALL_SECONDS / self.typical_seconds
        return self.space.log_count <= math.log(most)

    def relative(self, found: Found, bounds: bool = False) -> Floats:
        """The log evidences, relative to the null model's.

        A model that failed is an error, unless the caller will take its value as a bound.
        """
        if found.failed.any() and not bounds:
            raise ModelError(range(found.rank[found.failed][0]))
        return np.where(found.rank > 0, found.log_evidence - self._null, 0.0)

    def seconds(self, columns: float, precise: bool = True) -> float:
        """The nominal cost of one model of so many columns.

        At a tolerance of 0.01 and under a prior on g, it is a quarter of the precise cost.
        """
        size, mixed = columns + self.table.flat, isinstance(self.g, GPrior)
        passes = (30 if precise else 3) if mixed else (5 if precise else 1.5)
        cost = _COMPILED_COST if self.is_compiled else _PLAIN_COST
        if self.table.raw.transform.size and size >= _SPARSE_COLUMNS:
            cost = _SPARSE_COST
        n = len(self.table.y)
        each = float(np.dot(cost, [1, n, n * size * (size + 8), size**3]))
        if risks := self.table.risks:
            pieces = len(risks.row) + len(risks.time)
            passes, each = (
                passes * _MORE_PASSES,
                each + _RISK_COST * pieces * (size + 6),
            )
        return passes * each

    def batches(self, count: int, precise: bool = True) -> Iterator[slice]:
        """Cut a list of models into tasks, whatever the number of workers."""
        each = self.seconds(self.typical_columns, precise)
        step = max(int(_TASK_SECONDS / each), 16 if self.is_compiled else 256)
        return (slice(i, min(i + step, count)) for i in range(0, count, step))

    @property
    def typical_seconds(self) -> float:
        return self.seconds(self.typical_columns)

    @property
    def typical_columns(self) -> float:
        """Of a model that is taken from all those allowed."""
        space = self.space
        optional = sum(space.widths[term] for term in space.optional)
        return min(space.most_columns, sum(space.widths) - optional / 2)

    @cached_property
    def scale(self) -> float:
        """n, or the null fit's Pearson chi-square if more: no term gains much more."""
        return max(self.observed.n, self.data.y_scale**2)

    @cached_property
    def grid(self) -> Grid:
        ranks = np.arange(sum(self.space.widths) + 1)
        if not isinstance(self.g, GPrior):
            return _only(self.g, len(ranks))
        step, top, n = self.g.step / 8, math.log(_CUT * self.scale), self.observed.n
        cut = int((top + 30) / step)
        log_g = top + step * np.arange(
            -cut, int((40 + self.table.reach.max(initial=0)) / step)
        )
        mass = self.g.log_density(log_g, n) + math.log(step)  # type: ignore[arg-type]
        below, above = (np.logaddexp.accumulate(m) for m in (mass, mass[::-1]))
        least = self.g.log_least(ranks, n, self.table.flat)  # type: ignore[arg-type]
        peak = cut - int(math.log(_CUT) / step)
        beyond = np.stack([below, above[::-1]])
        legacy = self.observed.family.legacy
        rules = (integral.DRIFT, 10.0) if legacy else (np.inf, 10.0 + self.scale)
        return Grid(
            log_g, mass, beyond, least.astype(float), 1 / step, 8.0, peak, cut, *rules
        )

    @cached_property
    def _null(self) -> float:
        terms, ends = np.empty(0, dtype=np.int32), np.zeros(2, dtype=np.int64)
        null, found = replace(self, space=replace(self.space, always=())), Found.of(1)
        found.error[0] = PRECISE
        null._run(_only(1.0, 1), terms, ends, 0, found, precise=True)
        if np.isnan(found.log_evidence[0]):
            raise ModelError(())
        return float(found.log_evidence[0])


def _only(g: float, ranks: int) -> Grid:
    nothing = np.full((2, 1), -np.inf)
    return Grid(
        np.log([g]), np.zeros(1), nothing, np.zeros(ranks), 0.0, 0.0, 0, 0, np.inf, 0.0
    )

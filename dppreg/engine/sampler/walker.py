"""A model that gains and loses terms, and knows its posterior density."""

from typing import Any, NamedTuple

import numpy as np

from dppreg.engine.sampler.factor import (
    extend,
    is_spanned,
    rebuild,
    regress_passed,
    remove,
)
from dppreg.engine.sampler.factor_arrays import ModelFactor, record
from dppreg.engine.sampler.source import HEALTHY, Source
from dppreg.engine.sampler.staging import ratios, stage
from dppreg.likelihoods.quadratic.normal import Form, log_fit
from dppreg.support import lanes
from dppreg.support.jit import called, inlined
from dppreg.support.lanes import (
    fill,
    if_above,
    lane,
    larger,
    load,
    log,
    store,
)
from dppreg.support.types import Bools, Floats, Ints


class Target(NamedTuple):
    """The density a[node, size] det(K_model) times the likelihood, less the odds."""

    data: Source
    kernel: Source
    #: False if every node's kernel is the identity.
    repels: bool
    form: Form
    #: It ends with -inf, for one term too many.
    log_a: Floats
    #: Term t has the columns from starts[t], and the parents from parent_starts[t].
    starts: Ints
    parent_starts: Ints
    parents: Ints
    #: By term, its columns that are zero.
    zeros: Ints
    always: Ints
    max_columns: int
    #: The columns that there is room for, in the factors and in `form`.
    room: int


class Walker(NamedTuple):
    """The current model, with its factors."""

    data: ModelFactor
    kernel: ModelFactor
    #: size, width (in columns), zeros, node, and the power of the likelihood. `suspect` says
    #: that a term may be idle. `widest` and `least_rss` are of all the models tried.
    now: Any
    terms: Ints
    held: Bools
    #: By term, how many others need it; `always` counts as one.
    needed: Ints
    columns: Ints
    #: The log density with each of the terms that `score` was given.
    scores: Floats
    #: Work space for `is_spanned`.
    table: Floats
    log_a: Floats
    form: Form
    starts: Ints
    parent_starts: Ints
    parents: Ints
    zeros: Ints

    @classmethod
    def of(cls, target: Target) -> "Walker":
        room, count = target.room, len(target.starts) - 1
        now = record(
            size=0, width=0, zeros=0, node=0, power=1.0, suspect=False, widest=0, least_rss=1.0,
            repels=target.repels, room=room, max_columns=target.max_columns,
        )  # fmt: skip
        needed = np.bincount(target.always, minlength=count).astype(np.int64)
        terms, columns = np.zeros((2, room + 1), dtype=np.int64)
        widest = min(int(np.diff(target.starts).max()), room)
        return cls(
            ModelFactor.empty(target.data, room), ModelFactor.empty(target.kernel, room), now,
            terms, np.zeros(count, dtype=bool), needed, columns, lanes.empty(),
            np.empty((widest, room)), target.log_a, target.form, target.starts,
            target.parent_starts, target.parents, target.zeros,
        )  # fmt: skip


@inlined
def width_of(w: Walker, term: int) -> int:
    return w.starts[term + 1] - w.starts[term]


@inlined
def has_room(w: Walker, terms: int, columns: int) -> bool:
    """Whether the limits allow this many more. Lacking work space is put on record."""
    now = w.now
    if (
        now.size + terms >= w.log_a.shape[1] - 1
        or now.width + columns > now.max_columns
    ):
        return False
    now.widest = max(now.widest, now.width + columns)
    return now.width + columns <= now.room


@inlined
def may_enter(w: Walker, term: int) -> bool:
    for parent in w.parents[w.parent_starts[term] : w.parent_starts[term + 1]]:
        if not w.held[parent]:
            return False
    return not w.held[term] and has_room(w, 1, width_of(w, term))


@inlined
def _enrol(w: Walker, term: int) -> None:
    now = w.now
    w.terms[now.size], w.held[term] = term, True
    now.size, now.zeros = now.size + 1, now.zeros + w.zeros[term]
    for column in range(w.starts[term], w.starts[term + 1]):
        w.columns[now.width] = column
        now.width += 1
    for parent in w.parents[w.parent_starts[term] : w.parent_starts[term + 1]]:
        w.needed[parent] += 1


@called
def become(w: Walker, terms: Ints) -> None:
    """Take up another model; `factor_kernel` has to follow."""
    for term in w.terms[: w.now.size]:
        w.held[term] = False
        for parent in w.parents[w.parent_starts[term] : w.parent_starts[term + 1]]:
            w.needed[parent] -= 1
    w.now.size, w.now.width, w.now.zeros, w.now.suspect = 0, 0, 0, True
    for term in terms:
        _enrol(w, term)
    rebuild(w.data, np.int64(0), w.columns[: w.now.width])


@inlined
def factor_kernel(w: Walker, node: int) -> None:
    w.now.node = node
    if w.now.repels:
        rebuild(w.kernel, node, w.columns[: w.now.width])


@called
def add(w: Walker, term: int) -> None:
    first, passed = w.now.width, w.data.now.passed
    _enrol(w, term)
    columns = w.columns[: w.now.width]
    if not extend(w.data, columns[first:]):
        rebuild(w.data, np.int64(0), columns)
    if w.now.repels and not extend(w.kernel, columns[first:]):
        rebuild(w.kernel, w.now.node, columns)
    w.now.suspect |= w.data.now.passed > passed


@called
def drop(w: Walker, term: int) -> None:
    now, start, stop = w.now, w.starts[term], w.starts[term + 1]
    _delete(w.terms[: now.size], term, 1)
    _delete(w.columns[: now.width], start, stop - start)
    now.size, now.width, w.held[term] = now.size - 1, now.width - (stop - start), False
    now.zeros -= w.zeros[term]
    for parent in w.parents[w.parent_starts[term] : w.parent_starts[term + 1]]:
        w.needed[parent] -= 1
        now.suspect |= w.needed[parent] == 0
    if not remove(w.data, start, stop):
        rebuild(w.data, np.int64(0), w.columns[: now.width])
    if now.repels and not remove(w.kernel, start, stop):
        rebuild(w.kernel, now.node, w.columns[: now.width])


@inlined
def _delete(values: Ints, first: int, count: int) -> None:
    at = len(values) - count
    while values[at] != first:
        at -= 1
    for i in range(at, len(values) - count):
        values[i] = values[i + count]


@inlined
def log_prior(w: Walker) -> float:
    """Less the terms' odds, which moves account for themselves."""
    singular = not w.kernel.source.nodes[w.now.node].ridge
    if w.kernel.now.passed or (singular and w.data.now.passed > w.now.zeros):
        return -np.inf
    return w.log_a[w.now.node, w.now.size] + w.kernel.now.log_det


@inlined
def log_likelihood(w: Walker) -> float:
    fit = w.data.now
    w.now.least_rss = min(w.now.least_rss, fit.rss)
    return lane(log_fit(w.form, fill(fit.rank), fill(min(fit.rss, 1.0))), 0)


@called
def log_density(w: Walker) -> float:
    prior = log_prior(w)
    if prior == -np.inf:
        return prior
    if w.now.suspect and w.data.now.passed:
        regress_passed(w.data)
        for term in w.terms[: w.now.size]:
            start, stop = w.starts[term], w.starts[term + 1]
            if w.needed[term] or stop - start > w.data.now.passed:
                continue
            if is_spanned(w.data, start, stop, w.table):
                return -np.inf
    w.now.suspect = False
    return prior + w.now.power * log_likelihood(w)


@called
def score(w: Walker, terms: Ints, first: int) -> None:
    """Put in `scores` the log density with each of up to eight terms added or dropped.

    It is good from the term `first` on, for terms of one column and a possible model.
    NaN says that only making the change can tell.
    """
    data, kernel, now, starts, held = w.data, w.kernel, w.now, w.starts, w.held
    stage(data, terms, first, starts, held)
    fit, pivots, products = data.now, load(data.pivots, 0), load(data.products, 0)
    sides, sizes = load(data.sides, 0), w.log_a[now.node]
    rss = min(fit.rss, 1.0) - products * products / pivots
    rss = if_above(ratios(data), 0.0, rss, 0.0)
    # The form is good for the least RSS that `log_likelihood` has been asked about.
    floor = max(HEALTHY, now.least_rss)
    logs = log_fit(
        w.form, larger(fit.rank + sides, 0.0), if_above(rss, floor, rss, 1.0)
    )
    logs = if_above(rss, floor, logs * now.power, np.nan)
    if now.repels:
        stage(kernel, terms, first, starts, held)
        ratio = ratios(kernel)
        ratio = if_above(ratio, 1e150, 0.0, ratio)  # the range of `log`
        logs += if_above(ratio, 1e-150, log(ratio), np.nan) + kernel.now.log_det
    logs += if_above(sides, 0.0, sizes[now.size + 1], sizes[now.size - 1])
    store(w.scores, 0, logs)
    fit.work += 150

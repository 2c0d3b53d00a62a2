"""How the allowed models are split into heads, tails and tasks.

The tail is up to 11 one-column terms on which nothing but the size limits bears.
A head is an allowed set of the other terms, and stands for the 2**t models that add
any part of the tail. Heads are listed one at a time, so that no forbidden one is
ever visited; tails are expanded for eight heads at once.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dppreg.priors.correlation import KernelMatrix
from dppreg.priors.space import Model, ModelSpace
from dppreg.support.jit import compiled
from dppreg.support.types import Bools, Floats, Ints

_LONGEST_TAIL = 11
#: The log prior odds of a tail's term are within this, so that products stay in range.
_LARGEST_LOG_ODDS = 12.0
#: Nominal seconds of one core for a model in a tail, in a pass without a kernel.
_MODEL_SECONDS = 1.7e-9
_TASK_SECONDS = (0.004, 0.08)


@dataclass(frozen=True, eq=False)
class Span:
    """A run of consecutive heads: the first one, as in `Plan.heads`, and how many."""

    first: Ints
    count: int


class Layout(NamedTuple):
    """A plan's head as kernels read it. Terms are numbered by their place in it."""

    #: Where in the plan's `columns` each term starts; it runs downwards.
    first_columns: Ints
    widths: Ints
    widest: int
    #: Term j needs parents[parent_ends[j] : parent_ends[j + 1]].
    parent_ends: Ints
    parents: Ints
    #: The numbers of terms in `always` and in the tail.
    forced: int
    tail: int
    max_columns: int
    full_rank: bool


@dataclass(frozen=True, eq=False)
class Plan:
    """A space with its tail chosen.

    Attributes
    ----------
    depth
        How many rows the factors have, which sets the cost of a head.
    """

    space: ModelSpace
    tail: Model
    depth: int

    @cached_property
    def head(self) -> Ints:
        """The other terms: those of `always`, then the optional ones."""
        rest = (term for term in self.space.optional if term not in self.tail)
        return np.array([*self.space.always, *rest], dtype=np.int64)

    @cached_property
    def widths(self) -> Ints:
        return np.array(self.space.widths, dtype=np.int64)[self.head]

    @cached_property
    def columns(self) -> Ints:
        """The order of the columns in a factor: the tail, then the head reversed."""
        head = self.space.columns(self.head.tolist())
        return np.concatenate([self.space.columns(self.tail), head[::-1]])

    @cached_property
    def layout(self) -> Layout:
        space, widths = self.space, self.widths
        position = {term: i for i, term in enumerate(self.head.tolist())}
        lists = [[position[q] for q in space.parents[term]] for term in position]
        return Layout(
            len(self.columns) - 1 - np.cumsum(widths) + widths,
            widths,
            int(widths.max(initial=0)),
            np.cumsum([0, *map(len, lists)], dtype=np.int64),
            np.array([q for some in lists for q in some], np.int64),
            len(space.always),
            len(self.tail),
            space.max_columns,
            space.full_rank,
        )

    @cached_property
    def bit_counts(self) -> Ints:
        """The number of terms in each of the 2**t tails."""
        counts = np.zeros(1, dtype=np.int64)
        for _ in self.tail:
            counts = np.concatenate([counts, counts + 1])
        return counts

    @cached_property
    def largest_head(self) -> tuple[int, int]:
        """The most terms, and the most columns, that a head can have."""
        size = min(self.space.largest_size, len(self.head))
        widest = int(np.sort(self.widths)[::-1][:size].sum())
        return size, min(widest, self.space.max_columns)

    @cached_property
    def n_heads(self) -> float:
        """Exact unless heredity or a limit on columns makes it an estimate."""
        optional = tuple(self.head[len(self.space.always) :].tolist())
        log_count = replace(self.space, optional=optional).log_count
        return float(np.rint(np.exp(min(log_count, 700))))

    @cached_property
    def seconds(self) -> float:
        """The nominal cost of one pass without a kernel."""
        t, spare = len(self.tail), self.space.spare_terms
        # The last term of a typical head has about this many columns before it.
        width = t + 1 + len(self.head) / (1 + spare)
        rows = min(width, self.depth)
        sweep = 4e-9 * rows + 1e-9 * rows * t if t else 1e-9 * rows
        # Very wide factors take time to make, and to copy for each batch of heads.
        cells = sum(self.space.widths) * self.depth
        head = 6e-8 + 2 * sweep + 3e-13 * cells + _MODEL_SECONDS * 2**t
        return self.n_heads * head + 1e-10 * cells * self.depth

    def _heads_per_task(self, cost: int) -> int:
        # This must not depend on the number of workers, or sums would too.
        whole = cost * self.seconds
        seconds = min(max(whole / 64, _TASK_SECONDS[0]), _TASK_SECONDS[1])
        return 8 * max(1, int(self.n_heads * seconds / whole) // 8)

    def n_tasks(self, cost: int) -> int:
        """About how many `spans` there are."""
        return int(-(-self.n_heads // self._heads_per_task(cost)))

    def spans(self, cost: int) -> Iterator[Span]:
        """Cut the heads into tasks for a pass of `cost` times `seconds`."""
        cursor, count = self._first.copy(), self._heads_per_task(cost)
        while cursor[0] >= 0:
            first = cursor.copy()
            yield Span(first, self._advance(cursor, count, 0)[0])

    def heads(self, span: Span | None = None, batch: int = 2**16) -> Iterator[Ints]:
        """The heads of a span, or all, in batches, with a row for each.

        A row holds the head's size, its number of columns, and then the positions
        of its terms in `head`, in increasing order.
        """
        cursor = (self._first if span is None else span.first).copy()
        left = 2**62 if span is None else span.count
        batch = min(batch, int(2 * self.n_heads))
        while left and cursor[0] >= 0:
            count, rows = self._advance(cursor, min(batch, left), min(batch, left))
            left -= count
            yield rows[:count]

    def models(self, heads: Ints, masks: Ints) -> list[Model]:
        """The models with these heads, whose tail terms are the set bits of `masks`."""
        absent, width = self.space.n_terms, heads.shape[1] - 2
        places = np.where(np.arange(width) < heads[:, :1], heads[:, 2:], -1)
        bits = masks[:, None] >> np.arange(len(self.tail)) & 1
        tails = np.where(bits, np.array(self.tail, dtype=np.intp), absent)
        terms = np.sort(np.hstack([np.append(self.head, absent)[places], tails]))
        sizes = (terms < absent).sum(axis=1)
        # Zipping columns makes the tuples of one size without a list for each.
        models = np.empty(len(terms), dtype=object)
        models.fill(())
        for size in np.unique(sizes[sizes > 0]).tolist():
            tuples = zip(*terms[sizes == size, :size].T.tolist(), strict=True)
            models[sizes == size] = np.fromiter(tuples, object)
        return models.tolist()

    @cached_property
    def _first(self) -> Ints:
        forced = len(self.space.always)
        cursor = np.zeros(2 + self.largest_head[0], dtype=np.int32)
        cursor[: 2 + forced] = (forced, self.widths[:forced].sum(), *range(forced))
        return cursor

    def _advance(self, cursor: Ints, count: int, keep: int) -> tuple[int, Ints]:
        rows = np.empty((keep, len(cursor)), dtype=np.int32)
        held = np.zeros(len(self.head), dtype=np.bool_)
        return _list(cursor, count, rows, held, self.layout), rows


@compiled
def _list(cursor: Ints, count: int, rows: Ints, held: Bools, layout: Layout) -> int:
    """Step through up to `count` heads from `cursor`, which is left at the next one.

    The order is lexicographic: (), (0), (0 1), (0 1 2), (0 2), (1), (1 2), (2). After
    the last head the cursor's size is -1. Heads are copied to `rows` if it has room.
    """
    size, columns, widths = np.int64(cursor[0]), np.int64(cursor[1]), layout.widths
    for i in range(size):
        held[cursor[2 + i]] = True
    for done in range(count):
        if len(rows):
            for i in range(len(cursor)):
                rows[done, i] = cursor[i]
        term = cursor[1 + size] + 1 if size else 0
        while True:
            if term == len(widths) or size == len(cursor) - 2:
                if size == layout.forced:
                    cursor[0] = -1
                    return done + 1
                size -= 1
                term = cursor[2 + size]
                held[term] = False
                columns -= widths[term]
            else:
                fits = columns + widths[term] <= layout.max_columns
                for i in range(layout.parent_ends[term], layout.parent_ends[term + 1]):
                    fits &= held[layout.parents[i]]
                if fits:
                    break
            term += 1
        held[term] = True
        cursor[2 + size] = term
        size += 1
        columns += widths[term]
        cursor[0], cursor[1] = size, columns
    return count


def make_plan(
    space: ModelSpace, rows: int, extreme: KernelMatrix | None = None
) -> Plan:
    """The cheapest plan for data of `rows` rows and kernels no further from I than `extreme`."""
    bound = {q for term in space.optional for q in space.parents[term]}
    free = [
        term
        for term in space.optional
        if space.widths[term] == 1
        and not space.parents[term]
        and term not in bound
        and abs(space.log_odds[term] if space.log_odds else 0) < _LARGEST_LOG_ODDS
    ]
    longest = min(_LONGEST_TAIL, len(free), len(space.optional) - 3)
    if extreme is not None and not extreme.is_identity:
        # A tail's determinants are plain products, which must stay within range.
        spread = np.sort(np.abs(centred_logs(extreme)[1]))[::-1]
        while longest > 0 and spread[:longest].sum() > 300:
            longest -= 1
    lengths = (
        {longest, 0} if space.spare_terms == len(space.optional) else {longest, 7, 4, 0}
    )
    plans = [
        Plan(space, tuple(free[len(free) - t :]), rows)
        for t in sorted(lengths)
        if t == 0 or 3 <= t <= longest
    ]
    return min(plans, key=lambda plan: plan.seconds)


def centred_logs(matrix: KernelMatrix) -> tuple[float, Floats]:
    """The mean log of K's non-zero eigenvalues, and their logs less that mean."""
    logs = matrix.log_eigenvalues
    mean = float(logs.sum()) / max(1, len(logs))
    return mean, logs - mean

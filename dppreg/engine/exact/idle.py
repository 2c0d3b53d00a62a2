"""Whether a head with aliased columns holds an idle term: `overlap`, compiled.

Each aliased column gives a combination of the head's columns that is zero. If f has
the columns (f1, f2) and g1 = f1, the one combination is (1, 0, -1): it reaches one of
f's two directions, so f is not idle; and g is only if g1 is all of it.
"""

from typing import NamedTuple

import numpy as np

from dppreg.engine.exact.plan import Layout
from dppreg.support.jit import compiled, inlined
from dppreg.support.linalg import DEPENDENT
from dppreg.support.types import Bools, Floats, Ints


class Aliasing(NamedTuple):
    """The aliased columns along a head. Depth counts its columns, as included."""

    #: By depth: how many came before it, and whether one of those was not zero.
    counts: Ints
    overlaps: Bools
    #: For each, its combination by depth; and room to eliminate in a term's part of them.
    zeros: Floats
    part: Floats

    @classmethod
    def empty(cls, deepest: int, layout: Layout) -> "Aliasing":
        return cls(
            np.zeros(deepest + 1, dtype=np.int64),
            np.zeros(deepest + 1, dtype=np.bool_),
            np.empty((deepest, deepest)),
            np.empty((layout.widest, deepest)),
        )


@compiled
def note_aliased(aliasing: Aliasing, rows: Floats, columns: Ints, d: int) -> None:
    """Find the combination for the column at depth d, by back-substitution."""
    zero = aliasing.zeros[aliasing.counts[d]]
    aliasing.counts[d + 1] += 1
    for e in range(d, len(zero)):
        zero[e] = -1.0 if e == d else 0.0
    for e in range(d - 1, -1, -1):
        rest = 0.0
        for later in range(e + 1, d + 1):
            rest -= rows[e, columns[later]] * zero[later]
        zero[e] = rest / rows[e, columns[e]] if rows[e, columns[e]] else 0.0
        aliasing.overlaps[d + 1] |= zero[e] != 0


@compiled
def has_idle_term(aliasing: Aliasing, layout: Layout, head: Ints) -> bool:
    if layout.full_rank:
        return True
    count, d = aliasing.counts[head[1]], 0
    for place in range(head[0]):
        term = head[2 + place]
        width = layout.widths[term]
        spanned = place >= layout.forced and _spans(aliasing, count, d, width)
        if spanned and not _is_needed(layout, head, place):
            return True
        d += width
    return False


@inlined
def _is_needed(layout: Layout, head: Ints, place: int) -> bool:
    for later in range(place + 1, head[0]):
        child = head[2 + later]
        for i in range(layout.parent_ends[child], layout.parent_ends[child + 1]):
            if layout.parents[i] == head[2 + place]:
                return True
    return False


@inlined
def _spans(aliasing: Aliasing, count: int, first: int, width: int) -> bool:
    """Whether the combinations have full rank at these depths, by Gram-Schmidt."""
    part = aliasing.part
    if width > count:
        return False
    for i in range(width):
        for a in range(count):
            part[i, a] = aliasing.zeros[a, first + i]
        for j in range(i + 1):
            product = 0.0
            for a in range(count):
                product += part[i, a] * part[j, a]
            if j == i and product < DEPENDENT:
                return False
            for a in range(count):
                old = part[i, a]
                part[i, a] = (
                    old - product * part[j, a] if j < i else old / np.sqrt(product)
                )
    return True

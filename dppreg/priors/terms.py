"""What the kernel sees of each term: the directions that it adds to those it needs."""

from collections.abc import Sequence

import numpy as np

from dppreg.priors.space import Model
from dppreg.support.linalg import independent
from dppreg.support.types import Bools, Floats


def orthonormal_terms(
    unit: Floats, widths: Sequence[int], needs: Sequence[Model], intercept: bool
) -> tuple[Floats, Bools]:
    """A root of R, and the columns that add nothing to their term and its needs.

    `unit` has the centred columns, of length 1 or 0. Each term's become an orthonormal
    basis of their residuals on the terms that it needs. So x:f spans the same directions
    wherever x has its zero, and is no substitute for f.

    A column that adds nothing gets a row of its own, which leaves determinants as they
    are. Without an intercept a term can span the constant, which centring removes. All
    such terms share the constant's row.
    """
    starts, lost = np.cumsum([0, *widths]), ~np.asarray(unit.any(axis=0))
    changed = [j for j, some in enumerate(needs) if some or widths[j] > 1]
    if not changed and not lost.any():
        return unit, lost
    root, constant = np.array(unit, order="F"), np.zeros(len(lost), dtype=bool)
    for j in changed:
        own = np.arange(starts[j], starts[j + 1])
        before = [
            column for q in needs[j] for column in range(starts[q], starts[q + 1])
        ]
        block = unit[:, [*before, *own]]
        kept = independent(block)
        lost[own] = ~kept[len(before) :]
        basis = np.linalg.qr(block[:, kept])[0]
        root[:, own] = 0
        root[:, own[~lost[own]]] = basis[:, kept[: len(before)].sum() :]
    for j in () if intercept else (j for j, some in enumerate(needs) if not some):
        constant[starts[j] + np.flatnonzero(lost[starts[j] : starts[j + 1]])[:1]] = True
    private = np.flatnonzero(lost & ~constant)
    rows = np.zeros((len(private), len(lost)))
    rows[np.arange(len(private)), private] = 1
    return np.vstack([root, constant, rows]), lost

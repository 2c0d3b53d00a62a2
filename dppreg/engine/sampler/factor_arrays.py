"""What a model's triangular factor holds. `factor` changes it, and `staging` reads it."""

from typing import Any, NamedTuple

import numpy as np

from dppreg.engine.sampler.source import Source
from dppreg.support import lanes
from dppreg.support.lanes import WIDTH
from dppreg.support.types import Floats, Ints


def record(**fields: Any) -> Any:
    """Named numbers that a kernel can change."""
    kinds = [(name, type(value)) for name, value in fields.items()]
    return np.rec.array([tuple(fields.values())], np.dtype(kinds, align=True))[0]


class ModelFactor(NamedTuple):
    """A factor of some columns of `source`, with its work space."""

    source: Source
    #: node, careful, rank, passed, rss, log_det, and the work done in nanoseconds.
    #: `projected` counts the coordinates known of the staged columns, or is -1 for none.
    now: Any
    #: The independent columns in the order of U, and those that were passed over.
    columns: Ints
    passed: Ints
    U: Floats
    #: The right-hand sides: the coordinates of y in column 0, then those of the columns
    #: passed over.
    rhs: Floats
    #: The rows of Q', and y's residual. Only a careful factor keeps them.
    basis: Floats
    residual: Floats
    staged: Ints
    #: For each of them, 1 if it is outside the model, -1 if inside, and 0 if it has moved.
    sides: Floats
    #: In lanes: the staged columns, c, the pivots, and x'r.
    vectors: Floats
    coordinates: Floats
    pivots: Floats
    products: Floats
    #: Regressions on the model's columns: of a staged one, which leaves `rest`, and
    #: then of those passed over.
    slopes: Floats
    rest: Floats
    #: The coordinates of the column that is being added.
    entering: Floats

    @classmethod
    def empty(cls, source: Source, room: int) -> "ModelFactor":
        """With room for this many columns."""
        rows, groups = source.roots.shape[2], room // WIDTH + 2
        now = record(
            node=0, careful=False, rank=0, passed=0, projected=-1, rss=1.0, log_det=0.0,
            work=0.0,
        )  # fmt: skip
        columns, passed = np.zeros((2, room + 1), dtype=np.int64)
        U, rhs, slopes = np.zeros((3, room + 1, groups * WIDTH))
        return cls(
            source, now, columns, passed, U, rhs, np.empty((room + 1, rows)),
            np.empty(rows), np.zeros(WIDTH, dtype=np.int64), np.zeros(WIDTH),
            lanes.empty(rows),
            lanes.empty(room + 4), lanes.empty(), lanes.empty(), slopes, np.empty(rows),
            np.empty(room + 1),
        )  # fmt: skip

"""The kernel of the columns that are still undecided, for many models at once."""

import math

import numpy as np

from dppreg.support.jit import compiled
from dppreg.support.linalg import triangle
from dppreg.support.types import Bools, Floats, Ints


class Triangles:
    """For K = root' root + ridge I, each model's triangular root of the next columns.

    A triangle is packed by rows, so that what follows a term is its tail.
    """

    def __init__(self) -> None:
        self.packed, self._stores = np.empty((0, 0)), [np.empty(0), np.empty(0)]

    def use(self, root: Floats, ridge: float, floor: float) -> None:
        """Begin again with this kernel. Squared pivots below `floor` are zero."""
        self.root, self.ridge, self.floor, self.carried = root, ridge, floor, 0
        self.gram = root.T @ root + ridge * np.eye(root.shape[1])

    def start(self, held: Bools, carried: int) -> None:
        """Take up the block of columns that follows those of `held`."""
        self._make_room(len(held), carried)
        if held.size:
            factor(self.gram, held, self.packed, carried)
            return
        ridge = np.sqrt(self.ridge) * np.eye(carried)
        R = triangle(np.vstack([self.root[:, :carried], ridge]))
        self.packed[:] = R[np.triu_indices(carried)]

    def log_gains(self, width: int) -> Floats:
        rows = np.arange(width)
        pivots = self.packed[:, rows * self.carried - rows * (rows - 1) // 2] ** 2
        with np.errstate(divide="ignore"):
            return np.log(np.where(pivots > self.floor, pivots, 0)).sum(axis=1)

    def advance(self, source: Ints, takes: Bools, width: int) -> None:
        old = self.packed
        self._make_room(len(source), self.carried - width)
        _advance(old, source, takes, np.zeros((width + 1, self.carried)), self.packed)

    def _make_room(self, count: int, carried: int) -> None:
        # Fresh memory would cost more than the arithmetic that is done in it.
        need = count * carried * (carried + 1) // 2
        self._stores.reverse()
        if len(self._stores[0]) < need:
            self._stores[0] = np.empty(4 * need)
        self.packed, self.carried = self._stores[0][:need].reshape(count, -1), carried


@compiled
def _advance(old: Floats, source: Ints, takes: Bools, top: Floats, new: Floats) -> None:
    """Drop the first term's columns from each triangle [[A, B], [0, C]].

    Given the term, the root of the rest is C. Without it, it is C with B's rows
    rotated into it: [[1, 3], [0, 4]] becomes [4] or [5].
    """
    width, rest = len(top) - 1, top.shape[1]
    for i in range(len(source)):
        R, out = old[source[i]], new[i]
        tail = R[len(R) - len(out) :]
        for c in range(len(out)):
            out[c] = tail[c]
        if takes[i]:
            continue
        at = 0
        for a in range(width):
            at += width - a
            for c in range(rest):
                top[a, c] = R[at + c]
            at += rest
        at = 0
        for j in range(rest):
            row = out[at : at + rest - j]
            at += rest - j
            # Two rows at a time, which is why `top` ends with a row of zeros.
            for a in range(0, width, 2):
                u, v = top[a, j:], top[a + 1, j:]
                # The pivot's square must not underflow.
                pivot = row[0] if abs(row[0]) > 1e-150 else 1e-150
                first = math.sqrt(pivot * pivot + u[0] * u[0])
                second = math.sqrt(pivot * pivot + u[0] * u[0] + v[0] * v[0])
                cos_u, sin_u = pivot / first, u[0] / first
                cos_v, sin_v = first / second, v[0] / second
                for c in range(len(row)):
                    x, y, z = row[c], u[c], v[c]
                    x, u[c] = cos_u * x + sin_u * y, cos_u * y - sin_u * x
                    row[c], v[c] = cos_v * x + sin_v * z, cos_v * z - sin_v * x


def factor(gram: Floats, held: Bools, packed: Floats, carried: int) -> Floats:
    """log det of each row's columns. `packed` gets the root of the next, given them."""
    most = int(held.sum(axis=1).max()) + carried
    logs, columns = np.zeros(len(held)), np.empty(most, dtype=np.intp)
    _factor(gram, held, carried, columns, np.empty((most, most)), packed, logs)
    return logs


@compiled
def _factor(
    gram: Floats,
    held: Bools,
    carried: int,
    columns: Ints,
    U: Floats,
    packed: Floats,
    logs: Floats,
) -> None:
    for i in range(len(held)):
        k, at = 0, 0
        for column in range(held.shape[1] + carried):
            if column >= held.shape[1] or held[i, column]:
                columns[k] = column
                k += 1
        for j in range(k):
            row, cross = U[j, j:k], gram[columns[j]]
            for c in range(k - j):
                row[c] = cross[columns[j + c]]
            for a in range(j):
                other = U[a, j:k]
                x = other[0]
                for c in range(k - j):
                    row[c] -= x * other[c]
            pivot = row[0] if row[0] > 1e-13 * cross[columns[j]] else 0.0
            scale = 1 / math.sqrt(pivot) if pivot else 0.0
            for c in range(k - j):
                row[c] *= scale
            if j < k - carried:
                logs[i] += math.log(pivot) if pivot else -np.inf
            else:
                for c in range(k - j):
                    packed[i, at + c] = row[c]
                at += k - j

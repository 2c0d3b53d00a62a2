"""Elementary symmetric polynomials: e[s] sums the products of s different values.

They soon overflow, but their ratios r[s] = e[s] / e[s - 1] are as tame as the values.
A further value x makes e[s] + x e[s - 1] of e[s], and so

    r[s] becomes (r[s] + x) r[s - 1] / (r[s - 1] + x),

which subtracts nothing. For example 2 and 3 have e = 1, 5, 6 and r = 5, 6/5. With
x = 1 that becomes r = 6, 11/6, 6/11, and indeed 1, 2 and 3 have e = 1, 6, 11, 6.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dppreg.support.jit import compiled
from dppreg.support.types import Floats


@dataclass(frozen=True, eq=False)
class Symmetric:
    """The polynomials of `values` and of `copies` times `repeated`, to `degree`."""

    values: Floats
    repeated: float
    copies: int
    degree: int

    @cached_property
    def logs(self) -> Floats:
        """log e[s] for s from 0 to the degree."""
        ratios = self._ratios(2)[len(self.values) % 2]
        with np.errstate(divide="ignore"):
            return np.append(0.0, np.cumsum(np.log(ratios)))

    def chances(self, by_size: Floats) -> tuple[Floats, Floats]:
        """The chances that each value is picked, and that it is passed over.

        A row of `by_size` is a distribution of sizes, and a set of each size is picked
        in proportion to its product. A last column stands for any one of the copies.
        """
        left, count = np.array(by_size, order="C"), len(self.values)
        picked, passed = np.zeros((2, len(left), count + 1))
        _pick(self.values, self._ratios(count + 1), left, picked, passed)
        picked[:, -1] = left @ np.arange(self.degree + 1) / max(self.copies, 1)
        passed[:, -1] = left.sum(axis=1) - picked[:, -1]
        return picked, passed

    def _ratios(self, rows: int) -> Floats:
        """The ratios before each value and after the last, in rows used in turn."""
        ratios, sizes = np.zeros((rows, self.degree)), np.arange(1, self.degree + 1)
        ratios[0] = self.repeated * np.maximum(self.copies + 1 - sizes, 0) / sizes
        if self.degree:
            _add_values(self.values, ratios)
        return ratios


@compiled
def _add_values(values: Floats, ratios: Floats) -> None:
    for i in range(len(values)):
        x, old, new = values[i], ratios[i % len(ratios)], ratios[(i + 1) % len(ratios)]
        new[0] = old[0] + x
        for s in range(len(old) - 1):
            new[s + 1] = (old[s + 1] + x) * (old[s] / (old[s] + x))


@compiled
def _pick(
    values: Floats, ratios: Floats, left: Floats, picked: Floats, passed: Floats
) -> None:
    """From the last value back: with s left to pick, x has chance x / (r[s] + x)."""
    for i in range(len(values) - 1, -1, -1):
        x, r = values[i], ratios[i]
        for row in range(len(left)):
            sizes = left[row]
            yes, no = 0.0, sizes[0]
            for s in range(len(r)):
                share = sizes[s + 1] / (r[s] + x)
                sizes[s] += share * x
                sizes[s + 1] = share * r[s]
                yes += share * x
                no += share * r[s]
            picked[row, i], passed[row, i] = yes, no

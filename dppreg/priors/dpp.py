"""A discrete determinantal point process, for exploring what such priors do."""

from collections.abc import Iterable
from numbers import Integral
from typing import Any

import numpy as np

from dppreg.support.types import Floats, Ints


class DPP:
    """The distribution over subsets with P(S) = det(L_S) / det(L + I).

    Parameters
    ----------
    L : array of shape (p, p)
        A symmetric positive semi-definite kernel. Items count from 0.

    Examples
    --------
    Items 0 and 1 are alike, so they seldom come together:

    >>> dpp = DPP([[1, 0.9, 0], [0.9, 1, 0], [0, 0, 1]])
    >>> round(dpp.prob([0, 2]), 3), round(dpp.prob([0, 1]), 3)
    (0.157, 0.03)
    """

    def __init__(self, L: Any) -> None:
        if np.iscomplexobj(L):
            raise TypeError("L must be real, not complex.")
        L = np.array(L, dtype=float)
        if L.ndim != 2 or L.shape[0] != L.shape[1]:
            raise ValueError(f"L must be a square matrix, but its shape is {L.shape}.")
        if not np.isfinite(L).all():
            raise ValueError("L must be finite, but it holds NaN or infinity.")
        # Judge L by its correlations, so that no item's scale hides another's.
        scale = np.sqrt(np.abs(np.diag(L)))
        scale[scale == 0] = 1
        unit = L / scale / scale[:, None]
        if not np.allclose(unit, unit.T, rtol=0, atol=1e-10):
            raise ValueError("L must be symmetric.")
        values, vectors = np.linalg.eigh(unit)
        if values.min(initial=0) < -1e-10 * max(1, len(L)):
            raise ValueError(
                "L must be positive semi-definite, but it has a negative eigenvalue."
            )
        values[values < 4e-16 * len(L) * values.max(initial=0)] = 0
        self._unit, self._scale = unit, scale
        # With L = B'B and [B; I] = QR, det(L + I) = det(R)^2, and the lower half of
        # Q is a root of (L + I)^-1, whose eigenvectors are L's.
        root = np.sqrt(values)[:, None] * vectors.T * scale
        q, r = np.linalg.qr(np.vstack([root, np.eye(len(L))]))
        self._log_normaliser = 2 * float(np.log(np.abs(np.diag(r))).sum())
        self._marginal = np.eye(len(L)) - q[len(L) :] @ q[len(L) :].T

    def log_prob(self, subset: Iterable[int]) -> float:
        """The log of the probability of exactly this subset."""
        items = self._items(subset)
        values = np.linalg.eigvalsh(self._unit[np.ix_(items, items)])
        if values.min(initial=1) <= 4e-16 * len(items):
            return -np.inf
        log_det = np.log(values).sum() + 2 * np.log(self._scale[items]).sum()
        return float(log_det) - self._log_normaliser

    def prob(self, subset: Iterable[int]) -> float:
        """The probability of exactly this subset."""
        return float(np.exp(self.log_prob(subset)))

    def inclusion_probs(self) -> Floats:
        """Each item's probability of being in the subset."""
        return np.clip(np.diag(self._marginal), 0, 1)

    def sample(self, size: int | None = None, random_state: Any = None) -> Any:
        """Draw a subset, as a sorted tuple of items, or a list of `size` of them."""
        if size is not None and (
            isinstance(size, bool) or not isinstance(size, Integral) or size < 0
        ):
            raise ValueError(f"size must be a number of subsets to draw, not {size!r}.")
        rng = np.random.default_rng(random_state)
        return (
            self._draw(rng) if size is None else [self._draw(rng) for _ in range(size)]
        )

    def _draw(self, rng: np.random.Generator) -> tuple[int, ...]:
        # Decide the items in turn. Conditioning on a decision is one step of
        # elimination on the marginal kernel, with the pivot less 1 for "out".
        kernel, items = self._marginal.copy(), []
        for i, uniform in enumerate(rng.random(len(kernel))):
            pivot = kernel[i, i]
            if uniform < pivot:
                items.append(i)
            else:
                pivot -= 1
            rest = kernel[i, i + 1 :]
            kernel[i + 1 :, i + 1 :] -= np.outer(rest, rest / pivot)
        return tuple(items)

    def _items(self, subset: Iterable[int]) -> Ints:
        items, count = list(subset), len(self._scale)
        for item in items:
            if isinstance(item, bool) or not isinstance(item, Integral):
                raise TypeError(
                    f"A subset lists items by number, such as [0, 2]; {item!r} is not one."
                )
            if not 0 <= item < count:
                raise ValueError(
                    f"There is no item {item}: items count from 0 to {count - 1}."
                )
        if len(set(items)) < len(items):
            raise ValueError(f"The subset {items} repeats an item.")
        return np.array(items, dtype=np.intp)

    def __repr__(self) -> str:
        return f"<DPP on {len(self._scale)} items>"

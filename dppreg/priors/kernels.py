"""The four kernels. Each is a function of the eigenvalues of the correlation matrix."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dppreg.support.types import Floats, Ints

#: Stands for the limit of alpha from above, where that differs from alpha = 0.
JUST_ABOVE_ZERO = 1e-7


@dataclass(frozen=True, eq=False)
class Correlation:
    """The correlation matrix R = root' root, which is never formed."""

    root: Floats

    @cached_property
    def spectrum(self) -> tuple[Floats, Floats]:
        """R's non-zero eigenvalues, largest first, and their eigenvectors as rows."""
        if not self.root.size:
            return np.empty(0), np.empty((0, self.root.shape[1]))
        _, singular, vectors = np.linalg.svd(self.root, full_matrices=False)
        # Rounding noise must be an exact zero: a small power would blow it up.
        real = singular > singular[0] * max(1e-13, 4e-16 * max(self.root.shape))
        return singular[real] ** 2, vectors[real]


@dataclass(frozen=True, eq=False)
class KernelMatrix:
    """K = vectors' diag(values) vectors + ridge I, with orthonormal rows in vectors."""

    values: Floats
    vectors: Floats
    ridge: float

    @property
    def is_identity(self) -> bool:
        return self.ridge == 1 and not len(self.values)

    @property
    def root(self) -> Floats:
        """B with K = B'B + ridge I. Its rows shrink downwards, as QR needs."""
        return np.sqrt(self.values)[:, None] * self.vectors

    def log_dets(self, columns: Ints) -> Floats:
        """log det of the submatrix for each row of `columns`."""
        count, k = columns.shape
        root = np.sqrt(self.values)[:, None] * self.vectors[:, columns].transpose(
            1, 0, 2
        )
        ridge = np.broadcast_to(np.sqrt(self.ridge) * np.eye(k), (count, k, k))
        if not k:
            return np.zeros(count)
        R = np.asarray(np.linalg.qr(np.concatenate([root, ridge], axis=1), mode="r"))
        with np.errstate(divide="ignore"):
            return 2 * np.log(np.abs(R.diagonal(axis1=1, axis2=2))).sum(axis=1)

    @cached_property
    def log_eigenvalues(self) -> Floats:
        """The logs of K's non-zero eigenvalues, largest first."""
        rest = self.vectors.shape[1] - len(self.values) if self.ridge else 0
        return np.log(np.concatenate([self.values, np.zeros(rest)]) + self.ridge)


@dataclass(frozen=True, eq=False)
class Kernel:
    """A family of kernels on one correlation matrix, indexed by its shape."""

    correlation: Correlation

    name = ""
    #: The user's name for the shape, if the family has one.
    shape_name = ""

    def matrix(self, shape: float) -> KernelMatrix:
        raise NotImplementedError

    def grid(self) -> Floats:
        """Shapes from bound to bound, close enough to separate the maxima."""
        return np.zeros(1)

    def _identity(self) -> KernelMatrix:
        columns = self.correlation.root.shape[1]
        return KernelMatrix(np.empty(0), np.empty((0, columns)), 1.0)


class Bernoulli(Kernel):
    """K = I."""

    name = "bernoulli"

    def matrix(self, shape: float) -> KernelMatrix:
        return self._identity()


class Plain(Kernel):
    """K = R."""

    name = "dpp"

    def matrix(self, shape: float) -> KernelMatrix:
        return KernelMatrix(*self.correlation.spectrum, 0.0)


class Linear(Kernel):
    """K = theta R + (1 - theta) I."""

    name = "ldpp"
    shape_name = "theta"

    def matrix(self, shape: float) -> KernelMatrix:
        if shape == 0:
            return self._identity()
        values, vectors = self.correlation.spectrum
        return KernelMatrix(shape * values, vectors, 1.0 - shape)

    def grid(self) -> Floats:
        # The prior keeps changing until 1 - theta is below R's least eigenvalue.
        least = self.correlation.spectrum[0].min(initial=1.0)
        gaps = 0.03 * 0.15 ** np.arange(10)
        near_one = 1 - gaps[gaps > 0.2 * least]
        return np.array([0, 0.12, 0.28, 0.45, 0.62, 0.78, 0.9, *near_one, 1])


class Geometric(Kernel):
    """K = R ** alpha."""

    name = "gdpp"
    shape_name = "alpha"

    def matrix(self, shape: float) -> KernelMatrix:
        if shape == 0:
            return self._identity()
        values, vectors = self.correlation.spectrum
        largest = np.abs(np.log(values)).max(initial=0.0)
        if shape * largest > 300:
            raise ValueError(
                f"alpha={shape:g} takes the eigenvalues of the correlation matrix "
                f"beyond floating point; use at most {int(300 / largest)}."
            )
        return KernelMatrix(values**shape, vectors, 0.0)

    def grid(self) -> Floats:
        values, vectors = self.correlation.spectrum
        # For a singular R the prior jumps at zero: R ** 0+ is a projection, not I.
        jump = [JUST_ABOVE_ZERO] if len(values) < vectors.shape[1] else []
        return np.array([0, *jump, 0.1, 0.25, 0.5, 0.8, 1.2, 1.7, 2.3, 3])


KERNELS: dict[str, type[Kernel]] = {
    kernel.name: kernel for kernel in (Bernoulli, Plain, Linear, Geometric)
}

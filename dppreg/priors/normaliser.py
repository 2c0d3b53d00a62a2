"""The prior's sums by size, c[s] of `sizes`, where they have a closed form."""

from dataclasses import dataclass

import numpy as np

from dppreg.priors.correlation import KernelMatrix
from dppreg.priors.space import ModelSpace
from dppreg.support.jit import compiled
from dppreg.support.types import Floats


@dataclass(frozen=True, eq=False)
class ClosedForm:
    """A prior whose optional terms form a DPP with at most a limit on their number.

    Such a DPP picks a set of eigenvectors with weight a[size] times the product of
    their eigenvalues, so c[s] is an elementary symmetric polynomial.
    """

    space: ModelSpace
    #: The kernel of the optional terms, given those of `always`.
    matrix: KernelMatrix
    log_det_always: float

    def log_c(self) -> Floats:
        sums = self._prefix_sums(self.matrix.log_eigenvalues)[-1]
        too_small = np.full(len(self.space.always), -np.inf)
        return np.concatenate([too_small, sums + self.log_det_always])

    def inclusion(self, log_a: Floats) -> Floats:
        """Each term's prior probability."""
        space, matrix = self.space, self.matrix
        logs = matrix.log_eigenvalues
        before = self._prefix_sums(logs)
        # after[s]: the weight of all completions of s eigenvectors by later ones.
        after = log_a[len(space.always) :] + self.log_det_always
        picked = np.zeros(len(space.optional))
        for i in reversed(range(len(logs))):
            picked[i] = np.exp(before[i, :-1] + logs[i] + after[1:]).sum()
            after[:-1] = np.logaddexp(after[:-1], logs[i] + after[1:])
        rank = len(matrix.values)
        null = picked[rank] if rank < len(picked) else 0.0
        probs = np.zeros(space.n_terms)
        probs[list(space.always)] = 1
        probs[list(space.optional)] = null + (picked[:rank] - null) @ matrix.vectors**2
        return np.clip(probs, 0, 1)

    def _prefix_sums(self, logs: Floats) -> Floats:
        sums = np.full((len(logs) + 1, self.space.spare_terms + 1), -np.inf)
        _symmetric_polynomials(logs, sums)
        return sums


@compiled
def _symmetric_polynomials(logs: Floats, out: Floats) -> None:
    """out[i, s] = log e_s of the first i values: e_s(.., x) = e_s(..) + x e_s-1(..)."""
    out[0, 0] = 0.0
    for i in range(len(logs)):
        out[i + 1, 0] = 0.0
        for s in range(1, min(i + 2, out.shape[1])):
            out[i + 1, s] = np.logaddexp(out[i, s], logs[i] + out[i, s - 1])


def closed_form(space: ModelSpace, matrix: KernelMatrix) -> ClosedForm | None:
    """The prior in closed form, or None where it has to be summed or sampled."""
    if not space.only_size_limits:
        return None
    if matrix.is_identity:
        empty = np.empty((0, len(space.optional)))
        return ClosedForm(space, KernelMatrix(np.empty(0), empty, 1.0), 0.0)
    if space.has_groups:
        return None
    if len(space.optional) == space.n_terms:
        return ClosedForm(space, matrix, 0.0)
    # The SVD below has an absolute error, which would swamp tiny eigenvalues.
    if not space.optional or np.ptp(matrix.log_eigenvalues) > np.log(1e12):
        return None
    # The Schur complement of the `always` block is again of low rank plus the ridge.
    root = matrix.root
    forced = root[:, space.columns(space.always)]
    k = forced.shape[1]
    stacked = np.vstack([forced, np.sqrt(matrix.ridge) * np.eye(k)])
    q, r = np.linalg.qr(stacked, mode="complete")
    rest = q[: len(root), k:].T @ root[:, space.columns(space.optional)]
    _, singular, vectors = np.linalg.svd(rest, full_matrices=False)
    real = singular > 1e-13 * np.sqrt(matrix.values[0])
    given = KernelMatrix(singular[real] ** 2, vectors[real], matrix.ridge)
    with np.errstate(divide="ignore"):
        return ClosedForm(space, given, 2 * float(np.log(np.abs(np.diag(r))).sum()))

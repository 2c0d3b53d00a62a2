"""The fit of some columns by maximum likelihood, with its usual or its robust covariance."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, special

from dppreg.families.base import Family
from dppreg.formula import Design
from dppreg.formula.roles import Roles, columns_of
from dppreg.likelihoods.jackknife import Jackknife
from dppreg.likelihoods.laplace.null import NewtonError
from dppreg.likelihoods.reduced import Quadratic
from dppreg.support.linalg import independent, lengths
from dppreg.support.memory import require_room
from dppreg.support.types import Bools, Floats, Ints

#: A maximum with a direction this much flatter than the others lies at infinity.
_FLAT = 1e-11
_BLOCK = 2048


@dataclass(frozen=True, eq=False)
class Unshrunk:
    """`theta` estimates ``root @ coefficients``, where any intercept comes first.

    `root` is a triangle in the columns that are `kept`, which span the others. In its
    coordinates the curvature of the log likelihood is the identity.
    """

    theta: Floats
    root: Floats
    kept: Bools
    cov: Floats
    #: The degrees of freedom of `cov`.
    df: float
    #: Pearson's estimate of the dispersion.
    scale: float
    robust: Jackknife | None
    #: The linear predictor, less any offset.
    eta: Floats

    def coefficients(self, vectors: Floats) -> Floats:
        """Those of the columns that are kept, for each of these values of `theta`."""
        return linalg.solve_triangular(self.root[:, self.kept], vectors)


def with_sampling_weights(design: Design) -> Design:
    """A robust fit's weights have no scale of their own, so they get a mean of 1."""
    if design.clusters is None or design.weights is None:
        return design
    return replace(design, weights=design.weights / design.weights.mean())


def unshrunk(
    family: Family, design: Design, columns: Ints, form: Quadratic | None = None
) -> Unshrunk:
    """Raises NewtonError if there is no maximum, or no residual to judge it by.

    `form` is the least squares of these columns, if that is at hand.
    """
    design = family.centred(with_sampling_weights(design))
    require_room(32.0 * len(design.y) * len(columns), "The fit", "Use fewer columns.")
    basis, root, kept = _basis(design, columns, form)
    if (spare := len(basis) - len(root)) < 1 and design.clusters:
        raise NewtonError
    fit = family.maximum(design, basis)
    curves = np.linalg.eigvalsh(fit.curvature)
    if len(curves) and not curves[0] > _FLAT * curves[-1]:
        raise NewtonError
    upper, scale = np.linalg.cholesky(fit.curvature).T, fit.pearson / max(spare, 1)
    cov: Floats = np.eye(len(root))
    found, df = None, np.inf
    if design.clusters:
        found = family.jackknife(design, basis, fit, np.linalg.inv(upper))
        cov, df = found.cov + scale * found.alone.T @ found.alone, found.clusters - 1
    elif family.working_sd is None:
        cov, df = scale * cov, spare
    if df < 1:
        raise NewtonError
    eta = basis @ fit.theta
    return Unshrunk(upper @ fit.theta, upper @ root, kept, cov, df, scale, found, eta)


def plain_effects(
    family: Family, design: Design, roles: Roles, probs: Sequence[float]
) -> list[Floats]:
    """The treatments' columns with only their lower-order terms, and then with all terms:
    each one's estimate, standard error and limits, or NaN where there is none."""
    own, tables = columns_of(design, roles.treatments), []
    lower = {q for term in roles.treatments for q in design.terms[term].parents}
    # Without an intercept, another factor may stand in for it.
    sums = (
        design.X[:, t.columns].sum(axis=1)
        for t in design.terms
        if t.columns[0] not in own
    )
    level = design.intercept or (
        not design.has_level and any(np.allclose(s, 1) for s in sums)
    )
    every = set(range(len(design.terms)))
    for terms, fitted in ((lower, replace(design, intercept=level)), (every, design)):
        others = columns_of(design, sorted(terms - set(roles.treatments)))
        tables.append(np.full((len(own), 2 + len(probs)), np.nan))
        if design.intercept + len(others) + len(own) > len(design.y):
            continue
        with suppress(NewtonError):
            fit = unshrunk(family, fitted, np.append(others, own))
            if fit.kept[-len(own) :].all():
                rows = fit.coefficients(np.eye(len(fit.theta)))[-len(own) :]
                means, sds = rows @ fit.theta, np.sqrt((rows @ fit.cov * rows).sum(1))
                limits = means + np.outer(
                    special.stdtrit(min(fit.df, 1e12), probs), sds
                )
                tables[-1] = np.vstack([means, sds, limits]).T
    return tables


def _basis(
    design: Design, columns: Ints, form: Quadratic | None
) -> tuple[Floats, Floats, Bools]:
    """Orthonormal columns under the weights; the factor that gives the intercept and the
    design's columns from them; and which of those are independent."""
    whole = np.array_equal(columns, np.arange(len(design.columns)))
    X, first = design.X if whole else design.X[:, columns], int(design.intercept)
    form = form or Quadratic.of_rows(X, design.y[:, None], design.weights)
    level, R = np.sqrt(form.total_weight), form.R
    if not first:
        R = np.vstack([level * form.x_mean, R])
    kept = independent(R / np.maximum(lengths(R), np.finfo(float).tiny))
    q, r = np.linalg.qr(R[:, kept])
    turn = np.zeros((len(columns), first + len(r)))
    turn[kept, first:] = np.linalg.inv(r)
    basis, root = np.empty((len(X), turn.shape[1])), q.T @ R
    for rows in (slice(i, i + _BLOCK) for i in range(0, len(X), _BLOCK)):
        np.matmul(X[rows] - first * form.x_mean, turn, out=basis[rows])
    if first:
        basis[:, 0], kept = 1 / level, np.append(True, kept)
        root = np.vstack([level * np.append(1, form.x_mean), np.insert(root, 0, 0, 1)])
    return basis, root, kept

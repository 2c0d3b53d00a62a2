"""The fits that come before any model's: the null fit, and the dispersion."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dppreg.likelihoods.laplace.families import Counts, Family, NegativeBinomial
from dppreg.likelihoods.laplace.newton import Table
from dppreg.likelihoods.reduced import Reduced
from dppreg.likelihoods.units import linear_form
from dppreg.support import lanes
from dppreg.support.linalg import independent, lengths
from dppreg.support.types import Floats, Ints

_MOST_STEPS = 100
#: The dispersion is estimated beside all the columns, if there are no more than this
#: many and each has this many rows. Otherwise forward selection chooses among them.
_MOST_COLUMNS, _ROWS_EACH = 200, 3
#: There a slope, per standard deviation, has this prior precision, and so stays finite.
_WEAK_RIDGE = 1e-2
#: The bounds on an estimate: on the dispersion times the mean count, and on itself.
_LEAST_EXCESS, _MOST_DISPERSION = 1e-4, 1e4
_SEPARATED_BY_FLAT = (
    "the terms in `adjust` predict some rows perfectly, as a level with no events does, "
    "and under their flat prior a coefficient is then infinite. Put them in `always`, "
    "merge levels, or leave those rows out."
)
_OUT_OF_RANGE = (
    "the counts or the offset span too many orders of magnitude. An offset is added to "
    "the linear predictor, so an exposure enters as offset(log(exposure))."
)


class NewtonError(ArithmeticError, ValueError):
    """A mode was not found."""


@dataclass(frozen=True, eq=False)
class Observed:
    """The response. `y` is per unit of weight, so for the binomial a proportion."""

    family: Family
    y: Floats
    weights: Floats
    offset: Floats

    @cached_property
    def counts(self) -> Counts:
        return self.family.counts(self.y, self.weights)

    @cached_property
    def n(self) -> float:
        """The number of trials, or of counts."""
        return float(self.weights.sum())

    def basis(self, X: Floats, intercept: bool) -> Floats:
        """Columns that span X and any intercept, orthogonal and of mean square 1."""
        root = np.sqrt(self.weights / self.n)[:, None]
        if intercept:
            X = np.column_stack([np.ones(len(X)), X - self.weights @ X / self.n])
        sizes = lengths(X * root)
        unit = X * root / np.where(sizes > 0, sizes, 1)
        return np.linalg.qr(unit[:, independent(unit)])[0] / root

    def mode(
        self, Z: Floats, ridge: Floats | float = 0.0, eta: Floats | None = None
    ) -> tuple[Floats, float]:
        """The linear predictor at the mode, and Laplace's log evidence less a constant.

        Z is a `basis`, `ridge` its prior precisions, and `eta` a guess.
        """
        if eta is None:
            eta = self._guess()
        theta = self.weights * (eta - self.offset) @ Z / self.n
        prior = np.eye(len(theta)) * ridge

        def at(theta: Floats) -> tuple[float, Floats, Floats]:
            logs, slopes, curves = self.counts.at(self.offset + Z @ theta)
            pull = prior @ theta
            height = logs.sum() - pull @ theta / 2
            return height, slopes @ Z - pull, Z.T * curves @ Z + prior

        height, gradient, curvature = at(theta)
        for _ in range(_MOST_STEPS):
            try:
                step = np.linalg.solve(curvature, gradient)
            except np.linalg.LinAlgError:
                break
            moved = np.abs(Z @ step).max()
            if moved < 1e-7:
                log_det = np.linalg.slogdet(curvature)[1]
                return self.offset + Z @ (theta + step), height - log_det / 2
            if not moved < np.inf:
                break
            step, moved = step * min(1, 20 / moved), min(moved, 20)
            while (ahead := at(theta + step))[0] < height and moved > 1:
                step, moved = step / 2, moved / 2
            theta, (height, gradient, curvature) = theta + step, ahead
        raise NewtonError

    def _guess(self) -> Floats:
        level = self.family.link(self.weights @ self.y / self.n)
        return self.offset - self.weights @ self.offset / self.n + level

    @property
    def least_dispersion(self) -> float:
        return _LEAST_EXCESS / max(float(self.weights @ self.y) / self.n, 1)


def null_fit(
    observed: Observed, X: Floats, adjusted: Ints, intercept: bool
) -> tuple[Observed, Floats, Floats]:
    """With its dispersion settled; and the null fit's working response and weights."""
    flat = observed.basis(X[:, adjusted], intercept)
    try:
        if observed.family.has_dispersion and observed.family.dispersion is None:
            observed = replace(observed, family=_estimated(observed, flat, X))
        eta = observed.mode(flat)[0]
    except NewtonError:
        cause = _SEPARATED_BY_FLAT if len(adjusted) else _OUT_OF_RANGE
        raise NewtonError(f"The null model cannot be fitted: {cause}") from None
    weights = np.maximum(observed.weights * observed.family.information(eta), 1e-200)
    residuals = observed.counts.at(eta)[1] / weights
    if np.abs(residuals).max() < 1e-11:
        raise ValueError(
            "The null model, with any offset and `adjust`, fits the response exactly, so "
            "there is nothing left to explain."
        )
    return observed, eta + residuals, weights


def _estimated(observed: Observed, flat: Floats, X: Floats) -> Family:
    """The negative binomial whose dispersion maximises the evidence of a generous model.

    That is Cox and Reid's adjusted profile likelihood. `flat` is the null fit's `basis`.
    """
    most = min(_MOST_COLUMNS, int(observed.n - flat.shape[1]) // _ROWS_EACH)
    every = X.shape[1] <= most
    chosen = list(range(X.shape[1])) if every else []
    while True:
        Z = observed.basis(
            np.column_stack([flat, _rest(observed, flat, X[:, chosen])]), False
        )
        ridge = _WEAK_RIDGE * (np.arange(Z.shape[1]) >= flat.shape[1])
        fitted, eta = _best_dispersion(observed, Z, ridge)
        if every or len(chosen) >= most:
            break
        _, slopes, curves = fitted.counts.at(eta)
        scores = score_tests(Z, X, slopes, curves)
        # Among so many columns of noise, the best would seldom pass this.
        if scores.max() < 2 * np.log(2 * X.shape[1]):
            break
        chosen.append(int(scores.argmax()))
    return fitted.family


def _rest(observed: Observed, flat: Floats, X: Floats) -> Floats:
    """What `flat` leaves of X, where that is more than rounding."""
    left = X - flat @ (flat.T * observed.weights @ X / observed.n)
    return left[:, lengths(left) > 1e-13 * lengths(X)]


def score_tests(Z: Floats, X: Floats, slopes: Floats, curves: Floats) -> Floats:
    """Rao's chi-square for each column of X, added to the fit of Z."""
    root = np.sqrt(curves)[:, None]
    Q, X = np.linalg.qr(Z * root)[0], X * root
    left = X - Q @ (Q.T @ X)
    sizes = lengths(left)
    sizes[sizes <= 1e-10 * lengths(X)] = np.inf
    return (slopes / np.maximum(root[:, 0], 1e-150) @ left / sizes) ** 2


def _best_dispersion(
    observed: Observed, Z: Floats, ridge: Floats
) -> tuple[Observed, Floats]:
    from scipy.optimize import minimize_scalar

    eta = None

    def loss(log_d: float) -> float:
        nonlocal eta
        family = NegativeBinomial(float(np.exp(log_d)))
        eta, log_evidence = replace(observed, family=family).mode(Z, ridge, eta)
        return -log_evidence - float(
            observed.weights @ family.log_constants(observed.y)
        )

    least = observed.least_dispersion
    bounds = np.log([least, _MOST_DISPERSION])
    best = minimize_scalar(loss, bounds=bounds, options={"xatol": 1e-6})
    d = least if loss(bounds[0]) < best.fun + 1e-6 else float(np.exp(best.x))
    fitted = replace(observed, family=NegativeBinomial(d, estimated=True))
    return fitted, fitted.mode(Z, ridge, eta)[0]


def standardised(data: Reduced, X: Floats) -> tuple[Floats, Floats]:
    """For rows of the design: the null fit's linear predictor less its offset, and the
    columns of a `Table`, which are the flat ones and then the candidates."""
    flat = data.flat
    level, rows, root = linear_form(
        data,
        np.ones(len(X)),
        X[:, flat.columns] - flat.mean,
        X[:, flat.candidates] - data.x_mean,
    )
    return level, np.hstack([root[:, 1 - data.intercept :], rows])


def tabulate(
    observed: Observed, X: Floats, data: Reduced, weights: Floats, starts: Ints
) -> Table:
    """`data` is the reduction of X under the null fit's working `weights`."""
    n, flat = len(X), data.intercept + len(data.flat.columns)
    width, groups = flat + data.X.shape[1], -(-n // lanes.WIDTH)
    block = lanes.empty(width + 4, groups).reshape(width + 4, -1)
    block[:, n:] = 0
    columns, (y, f, eta, w) = block[:width], block[width:]
    step = max(1, 2**18 // max(width, 1))
    for rows in (slice(i, min(i + step, n)) for i in range(0, n, step)):
        level, own = standardised(data, X[rows])
        eta[rows], columns[:, rows] = level + observed.offset[rows], own.T
    columns[flat:][~data.X.any(axis=0)] = 0
    y[:n], f[:n], w[:n] = *observed.counts[:2], weights
    starts = flat + starts.astype(np.int64)
    return Table(columns, flat, starts, y, f, observed.counts.d, eta, w)

"""A family whose spread has a parameter of its own, which is one for all models."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from dppreg.engine.posterior import Posterior
from dppreg.engine.request import Request
from dppreg.families.base import Setting
from dppreg.families.glm import Glm
from dppreg.formula import Design
from dppreg.likelihoods.laplace.loss import Derivatives
from dppreg.likelihoods.laplace.null import Observed
from dppreg.support.linalg import lengths
from dppreg.support.types import Floats
from dppreg.support.wording import Caution, counted

#: The dispersion is estimated beside all the columns, if there are no more than this
#: many and each has this many rows. Otherwise forward selection chooses among them.
_MOST_COLUMNS, _ROWS_EACH = 200, 3
#: There a slope, per standard deviation, has this prior precision, and so stays finite.
_WEAK_RIDGE = 1e-2
#: With an estimate on so few degrees of freedom, 95% intervals cover at most 93%.
_FEW_DF = 15


@dataclass(frozen=True)
class Dispersed(Glm):
    #: None is to be estimated.
    dispersion: float | None = None
    estimated: bool = False
    on_bound: bool = False
    #: The degrees of freedom of an estimate.
    df: float | None = None

    has_dispersion = True
    #: The variance in terms of mu and of the dispersion d.
    variance_label: ClassVar[str]
    #: All the columns are also used if they leave this many degrees of freedom.
    enough_df: ClassVar[float] = np.inf

    @abstractmethod
    def log_constant(self, y: Floats, weights: Floats) -> float:
        """What `log_likelihood` leaves out of the whole, so far as it depends on d."""

    @abstractmethod
    def bounds(self, observed: Observed) -> tuple[float, float]:
        """On an estimate of d."""

    @property
    def d(self) -> float:
        return self.dispersion or 1.0

    def scales(self, sigma2: Setting) -> dict[str, Setting]:
        status = "estimated" + ", on a bound" * self.on_bound
        meaning = f"variance = {self.variance_label}"
        return {"dispersion": (self.d, status if self.estimated else "fixed", meaning)}

    def notes(
        self, design: Design, names: list[str], request: Request, posterior: Posterior
    ) -> list[str]:
        notes = super().notes(design, names, request, posterior)
        if self.df is None or self.df > _FEW_DF:
            return notes
        caution = Caution(
            f"The dispersion is estimated on only {counted(round(self.df), 'degree')} of "
            "freedom and then taken as known, so the probabilities and intervals may be "
            "far too sure, or too vague. Try other values of `dispersion`."
        )
        return [*notes, caution]

    def settled(self, observed: Observed, flat: Floats, X: Floats) -> Glm:
        """d maximises the evidence of a generous model, which is Cox and Reid's adjusted
        profile likelihood."""
        if self.dispersion is not None:
            return self
        spare = int(observed.n - flat.shape[1])
        most = min(_MOST_COLUMNS, spare // _ROWS_EACH)
        every = X.shape[1] <= max(most, min(_MOST_COLUMNS, spare - self.enough_df))
        chosen = list(range(X.shape[1])) if every else []
        while True:
            rest = _rest(observed, flat, X[:, chosen])
            Z = observed.basis(np.column_stack([flat, rest]), False)
            ridge = _WEAK_RIDGE * (np.arange(Z.shape[1]) >= flat.shape[1])
            family, eta = self._best(observed, Z, ridge)
            if every or len(chosen) >= most:
                return family
            scores = _score_tests(Z, X, replace(observed, family=family).loss.at(eta))
            # Among so many columns of noise, the best would seldom pass this.
            if scores.max() < 2 * np.log(2 * X.shape[1]):
                return family
            chosen.append(int(scores.argmax()))

    def _best(self, observed: Observed, Z: Floats, ridge: Floats) -> tuple[Glm, Floats]:
        """The family that suits the basis Z, and the linear predictor at its mode."""
        from scipy.optimize import minimize_scalar

        eta = None

        def loss(log_d: float) -> float:
            nonlocal eta
            family = replace(self, dispersion=float(np.exp(log_d)))
            eta, log_evidence = replace(observed, family=family).mode(Z, ridge, eta)
            return -log_evidence - family.log_constant(observed.y, observed.weights)

        least, most = self.bounds(observed)
        best = minimize_scalar(
            loss, bounds=np.log([least, most]), options={"xatol": 1e-6}
        )
        on_bound = bool(loss(np.log(least)) < best.fun + 1e-6)
        d = least if on_bound else float(np.exp(best.x))
        df = observed.n - Z.shape[1]
        family = replace(self, dispersion=d, estimated=True, on_bound=on_bound, df=df)
        return family, replace(observed, family=family).mode(Z, ridge, eta)[0]


def _rest(observed: Observed, flat: Floats, X: Floats) -> Floats:
    """What `flat` leaves of X, where that is more than rounding."""
    left = X - flat @ (flat.T * observed.shares @ X)
    return left[:, lengths(left) > 1e-13 * lengths(X)]


def _score_tests(Z: Floats, X: Floats, at: Derivatives) -> Floats:
    """Rao's chi-square for each column of X, added to the fit of Z."""
    root = np.sqrt(at.curves)[:, None]
    Q, X = np.linalg.qr(Z * root)[0], X * root
    left = X - Q @ (Q.T @ X)
    sizes = lengths(left)
    sizes[sizes <= 1e-10 * lengths(X)] = np.inf
    return (at.slopes / np.maximum(root[:, 0], 1e-150) @ left / sizes) ** 2

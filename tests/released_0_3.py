"""What 0.3.0 added: more links, gamma, offsets, true posteriors, weighted samples, format 3.

`python tests/released_0_3.py`, run at that release, wrote `reference/release_0.3.0/`.
"""

import released
import released_0_2
import statsmodels.api as sm
from released import estimates, plain, quiet_fit
from released_0_2 import LOGIT, MCMC, POISSON, STATES, TRIAL, numbers, of_model

from dppreg import DPPRegression

THREE = "~ Po1 + Ineq + region"
RATE = {"exposure": "Pop", **POISSON}
FITS = {
    "probit": ("high ~ M + Prob + region", STATES, {"family": "probit", "g": 47}),
    "cloglog": (f"cbind(hits, Pop - hits) {THREE}", STATES, {"family": "cloglog"}),
    "gamma": (f"y {THREE}", STATES, {"family": "gamma", "weights": "So + 1"}),
    "offset": (f"y {THREE}", STATES, {"offset": "2 * Po2"}),
    "exposure": (f"count {THREE}", STATES, RATE),
}
SAMPLED = {"weighted sample": (f"count {THREE} + M + Ed", STATES, RATE | MCMC)}
#: Its coefficients come from Hamiltonian draws, whose paths rounding can change.
DRAWN = {"separated": ("y ~ arm", TRIAL, LOGIT)}
SAVED = {**FITS, **SAMPLED, **DRAWN}


def objects():
    """One of each kind of thing that a user can hold, and so pickle."""
    fits = {name: quiet_fit(*call) for name, call in SAVED.items()}
    for res in fits.values():  # fill what is computed on demand
        res.conf_int()
    gamma = sm.families.Gamma(sm.families.links.Log())
    return fits | {
        "gamma hpm": fits["gamma"].hpm,
        "rates": fits["exposure"].bma,
        "rate model": DPPRegression.from_formula(f"count {THREE}", STATES, **RATE),
        "gamma model": DPPRegression(STATES.y, STATES[["Po1", "Ineq"]], family=gamma),
    }


#: What is asked of each of `objects`.
USES = {
    **{n: lambda res, data=call[1]: numbers(res, data) for n, call in SAVED.items()},
    "gamma hpm": lambda of: estimates(of, STATES),
    "rates": lambda of: [
        plain(of.predict(STATES.head(2), exposure=1)),
        plain(of.get_prediction(STATES.head(2), offset=[0.5, 1]).summary_frame()),
    ],
    "rate model": of_model,
    "gamma model": of_model,
}


def surface(things):
    """As `released.surface`, for one object of each class."""
    return released.surface({n: things[n] for n in ("gamma", "rates", "rate model")})


if __name__ == "__main__":
    released_0_2.record(SAVED, objects, USES, surface)

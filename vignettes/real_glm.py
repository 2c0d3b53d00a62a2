"""The study on real data sets in "Binary and count responses".

The list was chosen from the data sets' documentation, and fixed before any run. So was
the design. Each set is split at random, to train on three quarters of its rows (at most
1,000) and again on 5p + 50 for p columns, and to test on at most 1,000 others. Counts are
fitted as negative binomial. The loss is the log loss, or the negative binomial deviance.
Methods are compared by the geometric mean over data sets of their ratio of mean losses.
"""

import time
import warnings
from functools import cache

import numpy as np
import real_data
import statsmodels.api as sm
from scipy import optimize, special
from sklearn import linear_model
from sklearn.model_selection import KFold

from dppreg import dppselect

#: As in real_data.py. The columns left out are labels, other outcomes, those that the
#: response helps to define, and those that only recode others.
BINARY = {
    "MASS/Pima.te": ("type", "", ""),
    "MASS/biopsy": ("class", "ID", ""),
    "MASS/birthwt": ("low", "bwt", "race"),
    "AER/SwissLabor": ("participation", "", ""),
    "AER/HMDA": ("deny", "insurance", "chist mhist"),
    "carData/Mroz": ("lfp", "lwg", ""),
    "carData/Wells": ("switch", "", ""),
    "ISLR/OJ": (
        "Purchase",
        "SalePriceMM SalePriceCH PriceDiff ListPriceDiff Store7 STORE",
        "StoreID",
    ),
    "ISLR/Smarket": ("Direction", "Today", ""),
    "modeldata/credit_data": ("Status", "", ""),
    "vcdExtra/ICU": ("died", "coma white", ""),
    "openintro/email": ("spam", "time", ""),
}
COUNTS = {
    "MASS/quine": ("Days", "", ""),
    "AER/NMES1988": ("visits", "nvisits ovisits novisits emergency hospital", ""),
    "AER/RecreationDemand": ("trips", "quality", ""),
    "AER/PhDPublications": ("articles", "", ""),
    "AER/Medicaid1986": ("visits", "", ""),
    "carData/Ornstein": ("interlocks", "", ""),
    "wooldridge/crime1": ("narr86", "nfarr86 nparr86", ""),
}
FITS = {"default": {}, "Bernoulli": {"prior": "bernoulli"}}
MOST_ROWS = 1000
#: With more terms the posterior is sampled, where the default might sum it: the answer
#: is the same to within Monte Carlo error, and a sum can take 40 seconds.
MOST_TERMS_SUMMED = 15


@cache
def load(name):
    """The complete rows, their columns, and the dispersion that scores predictions.

    That is None for a binary response. For counts it comes from all rows, so that every
    method and split has the same loss, and no fit is given it.
    """
    frame = real_data.load(name, BINARY | COUNTS)
    X = real_data.dummies(frame).to_numpy(float)
    if name in BINARY:
        return frame.assign(y=1 * (frame.y == max(frame.y))), X, None
    return frame, X, dispersion(standardised(X, X), frame.y.to_numpy())


def standardised(X, like):
    """The columns that vary in `like`, on its scale."""
    varies = np.ptp(like, axis=0) > 0
    return (X - like.mean(0))[:, varies] / like.std(0)[varies]


def family(d):
    return (
        sm.families.Binomial() if d is None else sm.families.NegativeBinomial(alpha=d)
    )


def loss(y, mu, d):
    """The mean log loss or deviance. As in R, a probability stops just short of 0 or 1."""
    if d is None:
        return -np.log(np.maximum(np.where(y, mu, 1 - mu), np.finfo(float).eps)).mean()
    rest = (y + 1 / d) * (np.log1p(d * mu) - np.log1p(d * y))
    return 2 * (special.xlogy(y, y / mu) + rest).mean()


def maximum_likelihood(X, y, d):
    """Reweighted least squares can diverge under separation; a line search cannot."""
    model = sm.GLM(y, sm.add_constant(X), family(d))
    fit = model.fit()
    if fit.deviance <= fit.null_deviance:
        return fit
    return model.fit(method="bfgs", maxiter=1000, max_start_irls=0)


def dispersion(X, y):
    """By maximum likelihood with all terms, in turn with the means, as in `glm.nb`."""

    def minus_log_likelihood(log_d, mu):
        return -family(np.exp(log_d)).loglike(y, mu)

    d = 1.0
    for _ in range(25):
        mu, before = maximum_likelihood(X, y, d).mu, d
        best = optimize.minimize_scalar(
            minus_log_likelihood, bounds=(-9, 5), args=(mu,)
        )
        d = np.exp(best.x)
        if abs(d - before) < 1e-3 * d:
            break
    return d


def lasso_path(X, y, d, penalties, new):
    """For each penalty, the means that the lasso predicts for the rows `new`.

    scikit-learn has no lasso for counts, so this is glmnet's reweighted least squares.
    """
    link, mean = (special.logit, special.expit) if d is None else (np.log, np.exp)
    eta, slopes = np.full(len(y), link(y.mean())), np.zeros(X.shape[1])
    for penalty in penalties:
        for _ in range(25):
            mu, before = mean(eta), eta
            rate = np.maximum(mu * (1 - mu) if d is None else mu, 1e-5)
            weights = rate if d is None else rate / (1 + d * mu)
            z, root = eta + (y - mu) / rate, np.sqrt(weights)
            centre, level = weights @ X / weights.sum(), weights @ z / weights.sum()
            A, b = np.asfortranarray(root[:, None] * (X - centre)), root * (z - level)
            slopes = linear_model.lasso_path(
                A, b, alphas=[penalty], coef_init=slopes, precompute=A.T @ A, Xy=A.T @ b,
                tol=1e-6, max_iter=50_000, check_input=False,
            )[1][:, 0]  # fmt: skip
            eta = level + (X - centre) @ slopes
            if np.average((eta - before) ** 2, weights=weights) < 1e-5:
                break
        yield mean(level + (new - centre) @ slopes)


def lasso(X, y, d, new):
    """At the best of 30 penalties, down from the least that keeps every term out."""
    largest = np.abs(X.T @ (y - y.mean())).max() / len(y) / (1 + (d or 0) * y.mean())
    penalties = largest * np.geomspace(1, 1e-3, 30)
    losses = [
        [loss(y[b], mu, d) for mu in lasso_path(X[a], y[a], d, penalties, X[b])]
        for a, b in KFold(5).split(X)
    ]
    best = np.mean(losses, axis=0).argmin()
    return list(lasso_path(X, y, d, penalties[: best + 1], new))[-1]


def predictions(task):
    """For each method: the held-out loss, processor seconds, and what it warned of."""
    name, training, seed = task
    frame, X, scoring = load(name)
    most = min(round(0.75 * len(frame)), MOST_ROWS)
    rows = most if training == "75%" else min(5 * X.shape[1] + 50, most)
    train, test = real_data.split(frame, rows, np.random.default_rng(seed), MOST_ROWS)
    X, new = standardised(X[train], X[train]), standardised(X[test], X[train])
    y, kind = frame.y[train].to_numpy(), "binomial" if name in BINARY else "negbin"
    d = None if name in BINARY else dispersion(X, y)

    def predict(method):
        if method in FITS:
            how = {"family": kind, "n_jobs": 1, "random_state": seed, **FITS[method]}
            if frame.shape[1] - 1 > MOST_TERMS_SUMMED:
                how["method"] = "mcmc"
            return dppselect("y ~ .", frame.loc[train], **how).predict(frame.loc[test])
        if method == "lasso":
            return lasso(X, y, d, new)
        if method == "ML":
            return maximum_likelihood(X, y, d).predict(np.insert(new, 0, 1, axis=1))
        return y.mean()

    found = []
    for method in (*FITS, "lasso", "ML", "no terms"):
        start = time.process_time()
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            held_out = loss(
                frame.y[test].to_numpy(), np.asarray(predict(method)), scoring
            )
        said = sorted({str(warning.message) for warning in caught})
        seconds = time.process_time() - start
        found.append((name, training, seed, method, held_out, seconds, said))
    return found

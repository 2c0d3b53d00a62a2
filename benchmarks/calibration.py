"""Do probabilities and intervals mean what they say?

    python benchmarks/calibration.py [section ...]

The sections are prior (simulation-based calibration) and treatment; both by default.
"""

import sys
import warnings
from itertools import product

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.api import OLS, add_constant
from tabulate import tabulate

from dppreg import DPPRegression, DPPWarning

ROWS, TERMS = 30, 8


def from_the_prior(X, rng):
    """theta, the model, its mean response and a response, by the definitions alone."""
    theta, probability = rng.random(2)
    kernel = theta * np.corrcoef(X.T) + (1 - theta) * np.eye(TERMS)
    kernel *= probability / (1 - probability)
    models = np.array(list(product([False, True], repeat=TERMS)))
    weights = np.linalg.det(
        np.where(models[:, None] & models[..., None], kernel, np.eye(TERMS))
    )
    held = models[rng.choice(len(models), p=weights / weights.sum())]
    g = stats.invgamma.rvs(0.5, scale=ROWS / 2, random_state=rng)
    slopes, root = np.zeros(TERMS), np.linalg.qr(X[:, held], mode="r")
    slopes[held] = np.sqrt(g) * np.linalg.solve(root, rng.normal(size=held.sum()))
    # The priors on the intercept and on sigma are invariant, so any values will do.
    return theta, slopes, X @ slopes + rng.normal(size=ROWS)


def calibration(method, count, seed):
    """Each term's probability and truth; and for each data set, what was covered."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(ROWS, TERMS)) + 1.2 * rng.normal(size=(ROWS, 2)).repeat(
        4, axis=1
    )
    X -= X.mean(axis=0)
    terms, covered = [], []
    for _ in range(count):
        theta, slopes, y = from_the_prior(X, rng)
        res = DPPRegression(y, X).fit(
            inference="bayes", method=method, random_state=rng
        )
        terms += zip(res.inclusion_probs, slopes != 0, strict=True)
        row = res.get_prediction(X[:1]).summary_frame().iloc[0]
        mean, limits = X[0] @ slopes, res.conf_int().to_numpy()[1:]
        _, low, high = res._view.hyperposterior(0.05)["theta"]
        covered.append(
            {
                "mean response": row.mean_ci_lower <= mean <= row.mean_ci_upper,
                "new observation": row.obs_ci_lower
                <= mean + rng.normal()
                <= row.obs_ci_upper,
                "theta": low <= theta <= high,
                "slopes": np.mean((limits[:, 0] <= slopes) & (slopes <= limits[:, 1])),
            }
        )
    return pd.DataFrame(terms, columns=["prob", "real"]), pd.DataFrame(
        covered, dtype=float
    )


def prior():
    """Terms given probability q should be real a fraction q of the time."""
    for method, count in (("exact", 1000), ("mcmc", 300)):
        terms, covered = calibration(method, count, seed=1)
        bins = pd.cut(terms.prob, [0, 0.1, 0.3, 0.5, 0.7, 0.9, 1], include_lowest=True)
        table = terms.groupby(bins, observed=True).agg(
            terms=("prob", "size"), given=("prob", "mean"), real=("real", "mean")
        )
        print(
            f"\n{method}, {count:,} data sets\n{tabulate(table, 'keys', floatfmt='.3f')}"
        )
        print("95% intervals cover:", covered.mean().round(3).to_dict())


def treatment(count=500, rows=100, covariates=10):
    """Coverage of a treatment's 95% interval, when three covariates confound it."""
    ways = {
        "always, averaged": lambda m: m.fit(always="x1").bma,
        "adjust, selected model": lambda m: m.fit(adjust="x1"),
        'adjust, inference="bayes"': lambda m: m.fit(adjust="x1", inference="bayes"),
    }
    settings = {
        "randomised": (0, 0.5),
        "strong on both": (0.6, 0.7),
        "strong on the treatment, weak on y": (1, 0.15),
    }
    table = {}
    for setting, (on_treatment, on_y) in settings.items():
        rng, hits = np.random.default_rng(2), []
        for _ in range(count):
            Z = rng.normal(size=(rows, covariates))
            t = on_treatment * Z[:, :3].sum(axis=1) + rng.normal(size=rows)
            y = 0.5 * t + on_y * Z[:, :3].sum(axis=1) + rng.normal(size=rows)
            model = DPPRegression(y, X := np.c_[t, Z])
            limits = {
                name: way(model).conf_int().loc["x1"] for name, way in ways.items()
            }
            limits["least squares on all"] = OLS(y, add_constant(X)).fit().conf_int()[1]
            hits.append(
                {name: low <= 0.5 <= high for name, (low, high) in limits.items()}
            )
        table[setting] = pd.DataFrame(hits).mean()
    print(
        f"\n{count} data sets each\n{tabulate(pd.DataFrame(table), 'keys', floatfmt='.3f')}"
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", DPPWarning)
    sections = {section.__name__: section for section in (prior, treatment)}
    for name in sys.argv[1:] or sections:
        sections[name]()

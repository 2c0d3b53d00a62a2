"""Time model-averaged intervals and fully Bayesian fits, beside BAS if R has it.

    DPPREG_DATA=folder python benchmarks/bayes.py [intervals] [fit]

Every target is a ratio of two times from the same run. The exit status is 1 if an
interval is not within 1e-4 standard deviations of the plain solver's.
"""

import sys
import tempfile
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
from exact import PEERS, ozone
from peers import has_r_package, run_r
from tabulate import tabulate
from timing import best_time

from dppreg import datasets, dppselect
from dppreg.likelihoods.quadratic.listed import ListedSlopes

CRIME = datasets.load_uscrime()
FITS = {
    "fixed g": {"prior": "bernoulli", "g": 47, "w": 0.5, "sigma2": "jeffreys"},
    'inference="bayes"': {"inference": "bayes"},
}


def bas_seconds(frames, setup, timed):
    """The time that `timed` takes in R, which has these frames; NaN without BAS."""
    if not has_r_package("BAS"):
        return np.nan
    with tempfile.TemporaryDirectory() as folder:
        code = ["library(BAS)"]
        for name, frame in frames.items():
            frame.to_csv(path := Path(folder, name), index=False)
            code.append(f'{name} <- read.csv("{path.as_posix()}")')
        code += [setup, f'cat("seconds", system.time({timed})[["elapsed"]], "\\n")']
        return run_r("\n".join(code))["seconds"][0]


def intervals():
    """Intervals for 500 new rows of US crime, over its 32,768 models."""
    rng = np.random.default_rng(0)
    new = CRIME.sample(500, replace=True, random_state=0, ignore_index=True)
    new = new + rng.normal(size=new.shape) * CRIME.std().to_numpy() / 4
    peer = bas_seconds(
        {"d": CRIME, "new": new},
        'f <- bas.lm(y ~ ., d, prior = "g-prior", alpha = 47, modelprior = uniform())',
        'confint(predict(f, new, estimator = "BMA", se.fit = TRUE))',
    )
    rows, right = [], True
    for name, options in FITS.items():
        bma = dppselect("y ~ .", CRIME, **options).bma
        found = bma.get_prediction(new[:25]).summary_frame()
        with mock.patch.object(ListedSlopes, "_needs_all_digits", return_value=True):
            plain = bma.get_prediction(new[:25]).summary_frame()
        error = (found - plain).abs().div(plain.mean_se, axis=0).max(axis=None)
        # A result keeps its list of models, so each repeat gets a new one.
        fresh = [dppselect("y ~ .", CRIME, **options).bma for _ in range(3)]
        seconds = min(best_time(b.get_prediction(new).summary_frame, 1) for b in fresh)
        right &= bool(error < 1e-4)
        rows.append([name, seconds, peer, peer / seconds, 100, error])
    headers = ["fit", "seconds", "BAS, fixed g", "ratio", "target", "error in sd"]
    print(tabulate(rows, headers, floatfmt=".3g"))
    return right


def fit():
    """A fully Bayesian fit of 20 predictors of the ozone data, with its summary."""
    data, rows = ozone(20), []
    peer = bas_seconds({"d": data}, "", PEERS["BAS"][0])

    def summary(prior):
        return str(dppselect("y ~ .", data, prior, inference="bayes").summary())

    for prior in ("ldpp", "bernoulli"):
        seconds = best_time(partial(summary, prior), 4)
        rows.append([prior, seconds, peer, peer / seconds, 30])
    print(
        tabulate(
            rows,
            ["prior", "seconds", "BAS, fixed g", "ratio", "target"],
            floatfmt=".3g",
        )
    )
    return True


if __name__ == "__main__":
    sections, right = {"intervals": intervals, "fit": fit}, True
    for name in sys.argv[1:] or sections:
        print(f"\n{sections[name].__doc__}\n")
        right &= sections[name]()
    sys.exit(not right)

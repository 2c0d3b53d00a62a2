"""Time a first fit, with an empty cache, against a process that runs statsmodels' OLS.

    python benchmarks/first_fit.py

Each time is the CPU time of a whole process, which imports, fits and makes the summary.
Each ratio is the median of three.
The exit status is 1 if a ratio misses its target. It needs Linux or macOS.
"""

import os
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

from timing import show

from dppreg import datasets

OLS = f"""
import pandas as pd, statsmodels.formula.api as smf
cement = pd.read_csv({str(Path(datasets.__file__).with_name("hald.csv"))!r})
str(smf.ols("y ~ x1 + x2 + x3 + x4", cement).fit().summary())
"""
OURS = """
import numpy as np, pandas as pd
from dppreg import datasets, dppselect
crime, rng = datasets.load_uscrime(), np.random.default_rng(0)
events = pd.DataFrame(rng.normal(size=(500, 8))).add_prefix("x")
events["y"] = events.x0 - events.x1 / 2 + rng.logistic(size=500) > 0
str(dppselect({}).summary())
"""
SIX = "'y ~ M + So + Ed + Po1 + Po2 + LF', crime"
#: The arguments of each fit, and its target.
FITS = {
    "the README's 4 terms": ("'y ~ .', datasets.load_hald()", 2.5),
    "6 terms": (SIX, 2.5),
    '6 terms, "bayes"': (f"{SIX}, inference='bayes'", 2.5),
    "logistic, 8 terms": ("'y ~ .', events, family='binomial'", 4),
    '15 terms, "bayes"': ("'y ~ .', crime, inference='bayes'", 8),
    "sampled": ("'y ~ .', crime, inference='bayes', method='mcmc', random_state=0", 17),
}


def cpu_seconds(code):
    with tempfile.TemporaryDirectory() as empty:
        env = os.environ | {"NUMBA_CACHE_DIR": empty, "OPENBLAS_NUM_THREADS": "1"}
        before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
        subprocess.run(
            [sys.executable, "-W", "ignore", "-c", code], env=env, check=True
        )
        return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before


def main():
    rows = []
    for name, (arguments, target) in FITS.items():
        # The machine's speed drifts, so each run has its own yardstick.
        own = OURS.format(arguments)
        runs = [(cpu_seconds(OLS), cpu_seconds(own)) for _ in range(3)]
        ols, ours = sorted(runs, key=lambda run: run[1] / run[0])[1]
        rows.append([name, ours, ols, ours / ols, target])
    show(rows, "first fit", "seconds", "OLS", "ratio", "at most")
    return any(ratio > target for *_, ratio, target in rows)


if __name__ == "__main__":
    sys.exit(main())

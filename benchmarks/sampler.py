"""Measure the sampler's speed and the honesty of its errors.

    DPPREG_DATA=folder python benchmarks/sampler.py [section ...]

The sections are ozone, spectra, wide, growth and errors; all by default. The exit
status is 1 if an answer misses its target. Times are only reported.
"""

import json
import os
import resource
import subprocess
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from peers import has_r_package, run_r
from tabulate import tabulate
from timing import best_time

from dppreg import DPPWarning, datasets, dppselect

OZONE = Path(os.environ.get("DPPREG_DATA", ".")) / "ozone35.csv"
REFERENCE = Path(__file__).parent.parent / "tests" / "reference" / "ozone35_exact.json"
BAS = """
suppressMessages(library(BAS)); d <- read.csv("{path}"); set.seed(1)
seconds <- system.time(f <- bas.lm(y ~ ., d, prior = "g-prior", alpha = 178,
    modelprior = uniform(), method = "MCMC", MCMC.iterations = 1e6, n.models = 2^20))
cat("seconds", seconds[["elapsed"]], "\\n"); cat("inclusion", f$probne0[-1], "\\n")
"""
misses = []


def check(name, passed):
    if not passed:
        misses.append(name)


def sample(formula, data, prior="ldpp", seed=0, **options):
    """A sampled fit and its seconds."""
    start = time.perf_counter()
    res = dppselect(
        formula,
        data,
        prior,
        method="mcmc",
        random_state=seed,
        progress=False,
        **options,
    )
    return res, time.perf_counter() - start


def blocks(p, n=200):
    """Blocks of 20 predictors with correlation 0.8, and five signals."""
    rng = np.random.default_rng(0)
    shared = np.repeat(rng.normal(size=(n, p // 20)), 20, axis=1)
    X = np.sqrt(0.8) * shared + np.sqrt(0.2) * rng.normal(size=(n, p))
    signals = np.arange(5) * (p // 5) + 7
    y = X[:, signals] @ [1, -1, 1, -1, 1] + rng.normal(size=n)
    data = pd.concat([pd.DataFrame(X).add_prefix("x"), pd.Series(y, name="y")], axis=1)
    return data, [f"x{j}" for j in signals]


def ozone():
    """Default runs from 40 seeds against all 2^35 models, and against BAS."""
    if not OZONE.is_file():
        print("Skipped: set DPPREG_DATA to a folder with ozone35.csv.")
        return
    data = pd.read_csv(OZONE)
    exact = pd.Series(json.loads(REFERENCE.read_text()))[data.columns.drop("y")]
    options = {"g": 178, "w": 0.5, "sigma2": "jeffreys"}
    runs = [sample("y ~ .", data, "bernoulli", seed, **options) for seed in range(40)]
    errors = [(res.inclusion_probs - exact).abs().max() for res, _ in runs]
    seconds = np.median([seconds for _, seconds in runs])
    rows = [["dppreg", seconds, np.median(errors), max(errors), None]]
    if has_r_package("BAS"):
        bas = run_r(BAS.format(path=OZONE.as_posix()))
        error, (slow,) = (exact - bas["inclusion"]).abs().max(), bas["seconds"]
        rows.append(["BAS, 1e6 steps", slow, error, None, slow / seconds])
    headers = ["", "seconds", "largest error", "of the worst seed", "ratio (target 30)"]
    print(tabulate(rows, headers, floatfmt=".3g"))
    check("ozone", max(errors) <= 0.01)


def spectra():
    """The default fit of the meat spectra, from two seeds."""
    data = datasets.load_meatspec()
    runs = [sample("fat ~ .", data, seed=seed) for seed in (0, 1)]
    rows = [
        {"seconds": seconds, "mcse": res.diagnostics.mcse.max(), **res.hyperparams}
        for res, seconds in runs
    ]
    gap = (runs[0][0].inclusion_probs - runs[1][0].inclusion_probs).abs().max()
    print(tabulate(rows, "keys", floatfmt=".3g"))
    print(f"largest difference {gap:.3f} (target 0.05)")
    check("spectra", gap <= 0.05)


def wide():
    """The default fit of 200 rows and 10,000 predictors, in a process of its own."""
    check("wide", subprocess.run([sys.executable, __file__, "--wide"]).returncode == 0)


def wide_process():
    data, signals = blocks(10_000)
    res, seconds = sample("y ~ .", data)
    probs, unit = res.inclusion_probs, 1 if sys.platform == "darwin" else 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6
    print(f"{seconds:.1f} s, peak {peak:.0f} MB, selected {res.selected}")
    print(
        f"least probability of a signal {probs[signals].min():.3f}, "
        f"largest of the rest {probs.drop(signals).max():.3f}"
    )
    check("wide", res.selected == signals)


def growth():
    """The cost of a step on one core, from two runs that differ only in length."""
    options = {"g": 200, "theta": 0.5, "sigma2": "jeffreys", "chains": 1, "n_jobs": 1}
    rows = []
    for p in (100, 300, 1000, 3000, 10_000):
        data, extra = blocks(p)[0], 60_000 if p > 200 else 1_000_000

        def run(steps, data=data, p=p):
            return sample("y ~ .", data, w=5 / p, steps=steps, **options)

        short = best_time(lambda: run(2000), 2)
        long = best_time(lambda extra=extra: run(2000 + extra), 2)
        rows.append([p, (long - short) / extra * 1e6])
    print(tabulate(rows, ["predictors", "microseconds a step"], floatfmt=".3g"))


def errors():
    """Real errors over reported ones, from 30 seeds, where enumeration gives the truth."""
    crime = datasets.load_uscrime()
    given = {"g": 47, "w": 0.5, "sigma2": "jeffreys"}
    bayes = {"g": "hyper-g", "w": "uniform"}
    grouped = "y ~ C(So) * Ineq + poly(Ed, 2) + Po1 * Prob + Po2 + M + U1 + U2"
    cases = [
        ("dpp, all given", "y ~ .", "dpp", given),
        ("ldpp, all estimated", "y ~ .", "ldpp", {}),
        ("dpp, heredity, integrated", grouped, "dpp", bayes),
        ("gdpp, heredity, estimated", grouped, "gdpp", {}),
    ]
    rows = []
    for name, formula, prior, options in cases:
        exact = dppselect(formula, crime, prior, method="exact", **options)
        unsure = exact.inclusion_probs.between(0.01, 0.99)
        z, losses = [], []
        for seed in range(30):
            res, _ = sample(formula, crime, prior, seed, **options)
            gaps = res.inclusion_probs - exact.inclusion_probs
            z.append((gaps / res.diagnostics.mcse)[unsure])
            there = dppselect(formula, crime, prior, method="exact", **res.hyperparams)
            losses.append(exact.log_evidence - there.log_evidence)
        ratio = np.sqrt(np.mean(np.square(z)))
        rows.append([name, ratio, np.mean(np.abs(z) < 2), max(losses)])
        check(name, 0.7 < ratio < 1.3 and max(losses) <= 0.05)
    headers = ["US crime", "real / reported", "within 2 errors", "most evidence lost"]
    print(tabulate(rows, headers, floatfmt=".2g"))


SECTIONS = {f.__name__: f for f in (ozone, spectra, wide, growth, errors)}


def main(names):
    warnings.simplefilter("ignore", DPPWarning)
    if unknown := set(names) - {*SECTIONS, "--wide"}:
        sys.exit(f"No section {', '.join(unknown)}; choose from {', '.join(SECTIONS)}.")
    sample("y ~ .", datasets.load_hald(), "dpp")  # compiles, or loads the cache
    if names == ["--wide"]:
        wide_process()
    else:
        for name in names or SECTIONS:
            print(f"\n{name}: {SECTIONS[name].__doc__}", flush=True)
            SECTIONS[name]()
    sys.exit(f"Missed: {', '.join(misses)}" if misses else 0)


if __name__ == "__main__":
    main(sys.argv[1:])

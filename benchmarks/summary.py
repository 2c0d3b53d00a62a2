"""Fine mapping from summary statistics and from genotypes, beside SuSiE.

    DPPREG_DATA=folder python benchmarks/summary.py [panels] [flips] [speed] [large]

It needs pysusie. Times are of the CPU, on one thread.

The constants of the rule for panels were chosen on the first half of each data set's
markers. These loci are from the second half.
"""

import os
import sys
import warnings
from collections import Counter
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd
import pysusie
from threadpoolctl import threadpool_limits
from timing import cpu_time, show

from dppreg import DPPRegression

PEOPLE, MARKERS, LOCI = 50_000, 200, 60
#: The data, and either the size of a resampled panel or how the people are split in two.
PANELS = {
    "500 resampled": ("n3finemapping", 500),
    "2,000 resampled": ("n3finemapping", 2000),
    "287 other people": ("n3finemapping", "at random"),
    "299 other lines of wheat": ("wheat", "at random"),
    "the same, of other ancestry": ("wheat", "by ancestry"),
}


@cache
def genotypes(name):
    """With each person's score on the first principal component."""
    data = pd.read_csv(Path(os.environ.get("DPPREG_DATA", ".")) / f"{name}.csv.gz")
    X = data.drop(columns=["y", "y1", "y2"], errors="ignore").to_numpy(float)
    first = np.linalg.svd(X - X.mean(axis=0), full_matrices=False)[0][:, 0]
    return X, first / first.std()


def locus(name, panel, seed):
    """z, the panel's ld and size, and one to three effects, the largest a z of 10 to 40."""
    rng, (X, ancestry) = np.random.default_rng([1, seed]), genotypes(name)
    start = rng.integers(X.shape[1] // 2, X.shape[1] - MARKERS)
    X = X[:, start : start + MARKERS]
    if isinstance(panel, int):
        study, others = X, X[rng.integers(len(X), size=panel)]
    else:
        keys = rng.normal(size=len(X)) + ancestry * (panel == "by ancestry")
        study, others = np.array_split(X[np.argsort(keys)], 2)
    varying = (study.std(axis=0) > 0.1) & (others.std(axis=0) > 0.1)
    # The study is resampled from its people, and so is known by their counts.
    counts = rng.multinomial(PEOPLE, np.full(len(study), 1 / len(study)))
    X = (study - counts @ study / PEOPLE)[:, varying] * np.sqrt(counts)[:, None]
    X /= np.linalg.norm(X, axis=0)
    real = rng.choice(X.shape[1], 1 + seed % 3, replace=False)
    sizes = np.append(lead := rng.uniform(10, 40), rng.uniform(5, lead, len(real) - 1))
    y = X[:, real] @ (sizes * rng.choice([-1, 1], len(real))) + rng.normal(size=len(X))
    r = y @ X / np.sqrt(y @ y + PEOPLE - len(X))
    return to_z(r), np.corrcoef(others[:, varying].T), len(others), set(real.tolist())


def to_z(r):
    return r * np.sqrt((PEOPLE - 2) / (1 - r * r))


def ours(z, ld, panel, prior="ldpp"):
    model = DPPRegression.from_summary(z, ld, PEOPLE, panel=panel)
    sets = model.fit(prior, random_state=0, n_jobs=1).credible_sets().terms
    return [{int(name[1:]) - 1 for name in some} for some in sets]


def susie(z, ld, panel):
    # Its check of the prior would stop it on many of these loci.
    fit = pysusie.susie_rss(z, ld, PEOPLE, check_prior=False)
    return [set(some) for some in fit.sets["cs"] or ()]


def panels():
    rows = []
    for label, source in PANELS.items():
        loci = [locus(*source, seed) for seed in range(LOCI)]
        for method in (susie, ours):
            tally = Counter()
            for *given, real in loci:
                sets = method(*given)
                right = [len(some) for some in sets if some & real]
                tally.update(effects=len(real), held=len(real & set().union(*sets)))
                tally.update(sets=len(sets), right=len(right), members=sum(right))
            effects, held, sets, right, members = tally.values()
            false = f"{sets - right} of {sets}"
            rows.append([label, method.__name__, effects, held, false, members / right])
    show(rows, "panel", "method", "effects", "held", "false sets", "size of true sets")


def flips():
    """One marker's sign is turned, among the ten with the largest z."""

    def named(z, ld, panel):
        notes = DPPRegression.from_summary(z, ld, PEOPLE, panel=panel)._design.notes
        return " ".join(note for note in notes if "flipped" in note)

    rows = []
    for label, source in PANELS.items():
        alarms = found = 0
        for seed in range(LOCI):
            z, ld, size, _ = locus(*source, seed)
            alarms += bool(named(z, ld, size))
            j = np.random.default_rng(seed).choice(np.argsort(-np.abs(z))[:10])
            z[j] *= -1
            found += (
                f"x{j + 1}"
                in named(z, ld, size).replace(",", "").replace(".", "").split()
            )
        rows.append([label, LOCI, found, alarms])
    show(rows, "panel", "loci", "flips named", "false alarms")


def mosaic(people, markers, rng):
    """Real genotypes, from another person in each run of 100 markers."""
    X = genotypes("n3finemapping")[0][:, :1000]
    X = np.round(X - X.min(axis=0)).clip(0, 2).astype(np.int8)
    runs = np.hsplit(X, 10) * (markers // 1000)
    return np.hstack([run[rng.integers(len(X), size=people)] for run in runs])


def response(X, rng):
    signals = X[:, [100, X.shape[1] // 2, -100]]
    return signals @ (0.06 / signals.std(axis=0)) + rng.normal(size=len(X))


def summary_times(markers, repeats):
    rng = np.random.default_rng(0)
    X, rows = mosaic(PEOPLE, markers, rng), []
    panel = mosaic(500, markers, rng)
    varying = panel.std(axis=0) > 0
    y, X = response(X, rng), X.astype(np.float32)
    means = X.mean(axis=0, dtype=float)
    products = (X.T @ X).astype(float) - PEOPLE * np.outer(means, means)
    sizes, y = np.sqrt(np.diag(products)), y - y.mean()
    z = to_z(np.einsum("i,ij->j", y, X) / sizes / np.linalg.norm(y))
    for given in (
        (z, products / sizes / sizes[:, None], "in-sample"),
        (z[varying], np.corrcoef(panel[:, varying].T), 500),
    ):
        peer = cpu_time(partial(susie, *given), repeats)[0]
        for prior in ("ldpp", "bernoulli"):
            own = cpu_time(partial(ours, *given, prior), repeats)[0]
            rows.append(
                [f"{markers:,} markers, {given[2]}", prior, own, peer, own / peer, 2]
            )
    return rows


def row_times():
    rng = np.random.default_rng(0)
    X, rows = mosaic(PEOPLE, 2000, rng).astype(float), []
    y = response(X, rng)
    peer = cpu_time(lambda: pysusie.susie(X, y))[0]

    def fit(prior):
        options = {"inference": "bayes", "g": 50, "random_state": 0, "n_jobs": 1}
        return DPPRegression(y, X).fit(prior, **options).credible_sets()

    for prior in ("ldpp", "bernoulli"):
        own = cpu_time(partial(fit, prior))[0]
        rows.append(["50,000 x 2,000 genotypes", prior, own, peer, own / peer, 1])
    return rows


def times(rows):
    show(rows, "data", "prior", "seconds", "SuSiE's", "ratio", "target")


SECTIONS = {
    "panels": panels,
    "flips": flips,
    "speed": lambda: times(summary_times(1000, 3) + row_times()),
    "large": lambda: times(summary_times(5000, 1)),
}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with threadpool_limits(1):
        ours(*locus("wheat", 500, 0)[:3])  # to load the compiled kernels
        for section in sys.argv[1:] or SECTIONS:
            SECTIONS[section]()

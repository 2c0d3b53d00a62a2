# %% [markdown]
# # Fine mapping
#
# Neighbouring genetic markers are inherited together, so the data often cannot say which
# of them has an effect. No single marker then gets a high probability, although one of
# the group is surely needed. A [credible set](../docs/credible-sets.md) names such a
# group. The idea is that of SuSiE (Wang, Sarkar, Carbonetto and Stephens, 2020), and so
# are the data: real genotypes of 574 people at 1,001 markers.
#
# ## One response
#
# `y1` was simulated from s403, s653 and s773.

# %% Inclusion probabilities along the chromosome, with the credible sets
import time

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pysusie
from common import conclude, run_all, sized, verdict

from dppreg import DPPRegression, datasets, dppselect

genes = datasets.fetch_genotypes()
res = dppselect("y1 ~ . - y2", genes, inference="bayes", g=50, random_state=0)
print(res.selected)
for found in res.credible_sets().itertuples():
    print(f"{found.prob:.3f}: at least one of {', '.join(found.terms)}")
res.plot_sets()
plt.show()

# %% [markdown]
# ## Many planted effects
#
# Each draw picks one to five markers at random and gives them normal effects, which
# together explain 5%, 10%, 20% or 40% of the variance. SuSiE, in the package `pysusie`,
# runs with its defaults. Our fits are fully Bayesian, with the default prior on g or with
# `g=50`. That value was chosen on other draws than these.

# %%
X = genes.drop(columns=["y1", "y2"])


def susie_sets(fit):
    return [set(X.columns[some]) for some in fit.sets["cs"] or ()]


def our_sets(model, **options):
    fit = model.fit(inference="bayes", random_state=0, n_jobs=1, **options)
    return [set(terms) for terms in fit.credible_sets().terms]


METHODS = {
    "SuSiE": lambda y: susie_sets(pysusie.susie(X.to_numpy(), y)),
    "default g": lambda y: our_sets(DPPRegression(y, X)),
    "g=50": lambda y: our_sets(DPPRegression(y, X), g=50),
}


def score(sets, real):
    return {
        "effects": len(real),
        "held": real.isin(set().union(*sets)).sum(),
        "sets": len(sets),
        "right": sum(real.isin(some).any() for some in sets),
        "members": sum(map(len, sets)),
    }


def study(plant, methods, count):
    def draw(seed):
        (data, real), rows = plant(seed, np.random.default_rng([1, seed])), {}
        for name, method in methods.items():
            start = time.process_time()
            rows[name] = score(method(data), real)
            rows[name]["seconds"] = time.process_time() - start
        return pd.DataFrame(rows).T

    keys = range(count)
    draws = pd.concat(run_all(draw, keys), keys=keys, names=["draw", "method"])
    by_method = draws.groupby("method", sort=False)
    totals = by_method.sum()
    table = totals[["effects", "held", "sets"]].astype(int)
    table["coverage"] = totals.right / totals.sets
    table["mean size"] = totals.members / totals.sets
    table["median seconds"] = by_method.seconds.median()
    print(table.round(3))
    return draws.held.unstack(), table


def response(signal, share, rng):
    noise = rng.normal(size=len(signal))
    return signal / signal.std() * np.sqrt(share / (1 - share)) + noise


def scattered(seed, rng):
    real = X.columns[rng.choice(X.shape[1], 1 + seed % 5, replace=False)]
    signal = X[real].to_numpy() @ rng.normal(size=len(real))
    return response(signal, (0.4, 0.2, 0.1, 0.05)[seed % 4], rng), real


held, scores = study(scattered, METHODS, sized(small=1, default=20, full=200))

# %% [markdown]
# `held` counts the real effects that are in some set, and `coverage` is the share of the
# 95% sets that hold a real effect. Seconds are of one core, for the fit and its sets.
#
# ## Opposite effects in high LD
#
# Two markers with a correlation of 0.9 to 0.97 get equal and opposite effects, which
# explain a fifth of the variance. Neither shows much alone, so a method that improves one
# effect at a time can miss both. susieR's `refine=TRUE`, not run here, is meant for that.

# %%
R = X.corr()
pairs = np.argwhere(np.triu((R > 0.9) & (R < 0.97)))


def opposed(seed, rng):
    real = X.columns[rng.choice(pairs)]
    return response((X[real] / X[real].std()).to_numpy() @ [1, -1], 0.2, rng), real


two = {name: METHODS[name] for name in ("SuSiE", "g=50")}
held_pairs, _ = study(opposed, two, sized(small=1, default=5, full=20))

# %% [markdown]
# ## From summary statistics
#
# With the study's own correlations, z-scores give the fit on the rows.


# %%
def z_scores(X, y):
    r = X.corrwith(pd.Series(y))
    return r * np.sqrt((len(X) - 2) / (1 - r**2))


model = DPPRegression.from_summary(z_scores(X, genes.y1), R, 574, panel="in-sample")
print(model.fit(random_state=0).credible_sets().round(3))

# %% [markdown]
# More often the correlations come from a reference panel. Here a study of 20,000 and a
# panel of 500 are drawn from the 574 people, at the last 200 markers. Two effects explain
# 3% of the variance. `susie_rss` takes the panel as exact.


# %%
def with_panel(seed, rng):
    people, panel = (
        X.iloc[rng.integers(574, size=n), -200:].reset_index(drop=True)
        for n in (20_000, 500)
    )
    markers = panel.columns[panel.std() > 0.1]
    real = markers[rng.choice(len(markers), 2, replace=False)]
    y = response(people[real].to_numpy() @ rng.normal(size=2), 0.03, rng)
    return (z_scores(people[markers], y), panel[markers].corr()), real


def susie_rss(data):
    z, ld = data
    fit = pysusie.susie_rss(z.to_numpy(), ld.to_numpy(), 20_000, check_prior=False)
    return [set(z.index[some]) for some in fit.sets["cs"] or ()]


two = {
    "SuSiE": susie_rss,
    "panel=500": lambda data: our_sets(
        DPPRegression.from_summary(*data, 20_000, panel=500)
    ),
}
_, panels = study(with_panel, two, sized(small=1, default=5, full=30))

# %% [markdown]
# The allowance for a panel has a price: larger sets, and weak effects lost beside strong
# ones. [The guide](../docs/credible-sets.md) has other panels, and times.
#
# ## In short
#
# A difference counts when it is over two standard errors, paired by draw.


# %% tags=["verdicts"]
def as_many(held, name):
    gain = held[name] - held["SuSiE"]
    text = f"{held[name].sum():.0f} against {held['SuSiE'].sum():.0f}"
    return text, verdict(gain.mean() >= -2 * np.nan_to_num(gain.sem()))


def covers(table, name):
    own, peer = table.loc[name], table.coverage["SuSiE"]
    text = f"{own.coverage:.1%} of {own.sets:.0f} sets; SuSiE's {peer:.1%}"
    return text, verdict(own.coverage > 0.95 - 2 * np.sqrt(0.95 * 0.05 / own.sets))


ours, theirs = panels["mean size"][["panel=500", "SuSiE"]]
rows = [
    ("With g=50, do 95% sets cover?", *covers(scores, "g=50")),
    ("Do they hold as many effects as SuSiE's?", *as_many(held, "g=50")),
    ("And with the default g?", *as_many(held, "default g")),
    ("And of opposite pairs?", *as_many(held_pairs, "g=50")),
    ("With a panel, do they cover?", *covers(panels, "panel=500")),
    (
        "Are they then as small as SuSiE's?",
        f"{ours:.1f} markers against {theirs:.1f}",
        verdict(ours <= theirs),
    ),
]
conclude(rows, ("Question", "Our result", "Answer"))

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
res = dppselect("y1 ~ . - y2", genes, inference="bayes", random_state=0)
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
# runs with its defaults. Our fits are fully Bayesian. All seeds were fixed before any run.

# %%
DRAWS = sized(small=1, default=20, full=200)
X = genes.drop(columns=["y1", "y2"])


def susie_sets(y, seed):
    fit = pysusie.susie(X.to_numpy(), y)
    return [set(X.columns[some]) for some in fit.sets["cs"] or ()]


def our_sets(prior):
    def sets(y, seed):
        model = DPPRegression(y, X)
        fit = model.fit(prior, inference="bayes", random_state=seed, n_jobs=1)
        return [set(terms) for terms in fit.credible_sets().terms]

    return sets


METHODS = {
    "SuSiE": susie_sets,
    **{p: our_sets(p) for p in ("bernoulli", "ldpp", "dpp")},
}


def score(sets, real):
    return {
        "effects": len(real),
        "held": real.isin(set().union(*sets)).sum(),
        "sets": len(sets),
        "right": sum(real.isin(some).any() for some in sets),
        "members": sum(map(len, sets)),
    }


def draw(seed):
    rng = np.random.default_rng(seed)
    real = X.columns[rng.choice(X.shape[1], 1 + seed % 5, replace=False)]
    signal = X[real].to_numpy() @ rng.normal(size=len(real))
    share = (0.4, 0.2, 0.1, 0.05)[seed % 4]
    y = signal / signal.std() * np.sqrt(share / (1 - share)) + rng.normal(size=len(X))
    rows = {}
    for name, method in METHODS.items():
        start = time.process_time()
        rows[name] = score(method(y, seed), real) | {
            "seconds": time.process_time() - start
        }
    return pd.DataFrame(rows).T


draws = pd.concat(
    run_all(draw, range(DRAWS)), keys=range(DRAWS), names=["draw", "method"]
)
by_method = draws.groupby("method", sort=False)
totals = by_method.sum()
scores = pd.DataFrame(
    {
        "sets": totals.sets.astype(int),
        "coverage": totals.right / totals.sets,
        "power": totals.held / totals.effects,
        "mean size": totals.members / totals.sets,
        "median seconds": by_method.seconds.median(),
    }
)
print(f"{DRAWS} draws, {totals.effects.iloc[0]:.0f} effects\n{scores.round(3)}")

# %% [markdown]
# `coverage` is the share of the 95% sets that hold a real effect, and `power` the share
# of the real effects that are in some set. Seconds are of one core, for the fit and its
# sets.
#
# ## In short
#
# A difference counts when it is over two standard errors, paired by draw.

# %% tags=["verdicts"]
held, rows = draws.held.unstack(), []
for prior in ("bernoulli", "dpp"):
    own, gain = scores.loc[prior], held[prior] - held["SuSiE"]
    error = np.sqrt(0.95 * 0.05 / own.sets)
    rows += [
        (
            f"Under {prior!r}, do 95% sets cover?",
            f"{own.coverage:.1%} of {own.sets:.0f} sets; SuSiE's {scores.coverage['SuSiE']:.1%}",
            verdict(own.coverage > 0.95 - 2 * error),
        ),
        (
            "Do they hold as many real effects as SuSiE's?",
            f"{held[prior].sum():.0f} against {held['SuSiE'].sum():.0f}",
            verdict(gain.mean() >= -2 * gain.sem()),
        ),
    ]
conclude(rows, ("Question", "Our result", "Answer"))

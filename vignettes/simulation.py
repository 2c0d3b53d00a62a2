# %% [markdown]
# # The simulation
#
# Section 4 of Kojima and Komaki's paper asks how well each method estimates the
# coefficients of a badly collinear regression. Three predictors are independent, and
# each of three more is the sum of two of those and a little noise. The true
# coefficients are (1, −1, 0, 0, 0, 0), there is no intercept, and σ² = 0.81 is known.
#
# One design of 400 rows is drawn, and a sample of size n uses its first n rows. The
# paper gives no seed, so our design is not theirs, and all that follows is conditional
# on ours. The seeds were fixed before any run: 0 for the design, and n for the noise.

# %%
from functools import partial

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from common import PRIORS, STYLES, conclude, cores, resume, run_all, sized, verdict
from tqdm import tqdm

from dppreg import fit_many, ridge

SAMPLE_SIZES = sized(
    small=[20, 100, 400], default=range(20, 401, 20), full=range(20, 401, 20)
)
REPETITIONS = sized(small=100, default=400, full=10_000)
BETA, SIGMA2 = np.array([1, -1, 0, 0, 0, 0]), 0.81

x1, x2, x3, e4, e5, e6 = np.random.default_rng(0).normal(size=(6, 400))
design = pd.DataFrame({"x1": x1, "x2": x2, "x3": x3})
design["x4"] = x1 + x2 + 0.1 * e4
design["x5"] = x1 + x3 + 0.1 * e5
design["x6"] = x2 + x3 + 0.1 * e6
print(f"Condition number of the correlations: {np.linalg.cond(design.corr()):,.0f}")

# %% [markdown]
# Note that x1 − x2 is nearly x5 − x6. So the true model has a rival of the same size
# that fits almost as well, and choosing it costs a loss of about 1.
#
# ## The methods
#
# EB is the paper's name for the Bernoulli prior. For each response, the four priors
# estimate their hyperparameters by type II maximum likelihood, as ridge does its
# penalty. The oracle is least squares on the two true predictors. The loss is the
# largest absolute error among the six coefficients, and the risk is its mean.
#
# `fit_many` fits many responses on one design, with the code that `dppselect` runs.
# Every method sees the same responses.


# %%
def losses(X, Y):
    """The maximum loss, with a row for each column of Y and a column a method."""
    estimates = {
        name: fit_many(Y, X, prior, sigma2=SIGMA2, intercept=False, n_jobs=1).params
        for name, prior in PRIORS.items()
    }
    estimates["ridge"] = [
        ridge("y ~ . - 1", X, sigma2=SIGMA2, standardize=False).params
        for y in Y.T  # as in R, a formula can name a variable that is not in the data
    ]
    estimates["OLS"] = np.linalg.lstsq(X, Y, rcond=None)[0].T
    estimates["oracle"] = np.zeros_like(estimates["OLS"])
    estimates["oracle"][:, :2] = np.linalg.lstsq(X[["x1", "x2"]], Y, rcond=None)[0].T
    return pd.DataFrame(
        {name: np.abs(np.array(b) - BETA).max(axis=1) for name, b in estimates.items()}
    )


def simulate(n):
    """The losses at one sample size."""
    X = design.head(n)
    noise = np.random.default_rng(n).normal(size=(REPETITIONS, n))
    Y = (X.to_numpy() @ BETA + np.sqrt(SIGMA2) * noise).T
    parts = run_all(partial(losses, X), np.array_split(Y, cores(), axis=1))
    return pd.concat(parts, ignore_index=True)


tables = [resume(simulate, n) for n in tqdm(SAMPLE_SIZES, disable=None)]
loss = pd.concat(tables, keys=SAMPLE_SIZES, names=["n", "repetition"])
print(
    f"{len(SAMPLE_SIZES)} sample sizes, {REPETITIONS:,} repetitions: "
    f"{len(loss) * len(PRIORS):,} fits of the priors and {len(loss):,} of ridge."
)

# %% [markdown]
# ## The risk
#
# As in the paper, the lower panel enlarges the upper one, and the bars reach three
# standard errors to each side. The three DPP priors nearly coincide, so LDPP and GDPP
# are drawn a little to the left and to the right.

# %% The risk of each method against the sample size
risk, error = loss.groupby("n").mean(), loss.groupby("n").sem()
fig, (whole, detail) = plt.subplots(2, 1, figsize=(7, 8), sharex=True)
for ax in (whole, detail):
    for name in risk:
        line = {"label": name, "ms": 4, "lw": 1, "capsize": 2, **STYLES[name]}
        at = risk.index + {"LDPP": -4, "GDPP": 4}.get(name, 0)
        ax.errorbar(at, risk[name], 3 * error[name], **line)
    ax.set(ylabel="Mean of the maximum loss", ylim=(0, None))
detail.set(xlabel="Sample size", ylim=(0, 1.1 * risk.DPP.max()))
whole.legend(ncols=2)
plt.show()
print(risk.to_string(float_format="{:.3f}".format))

# %% [markdown]
# Ridge shares the effect among the rival models. That limits its loss while the data
# cannot tell them apart, and keeps it from falling much once they can.
#
# ## The paper's claims
#
# The methods share their responses, so we judge a pair by its differences in loss. One
# beats another at a sample size when the mean difference is over three of its standard
# errors. A claim holds if that is so at every sample size, fails if at none, and is
# otherwise mixed. A run with few repetitions may be unable to tell.

# %% tags=["verdicts"]
rows = []
for rival in ("EB", "ridge", "OLS"):
    for name in ("DPP", "LDPP", "GDPP"):
        gain = (loss[rival] - loss[name]).groupby("n")
        wins, defeats = gain.mean() > 3 * gain.sem(), gain.mean() < -3 * gain.sem()
        ratio = risk[name] / risk[rival]
        lost = ", ".join(f"n = {n}" for n in defeats.index[defeats]) or "none"
        result = (
            f"Lower at {wins.sum()} of {len(wins)} sizes, higher at {lost}; "
            f"{ratio.min():.2f} to {ratio.max():.2f} times the risk"
        )
        rows.append((f"{name} has a lower risk than {rival}", result, verdict(wins)))
conclude(rows)

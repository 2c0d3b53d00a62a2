# %% [markdown]
# # Meat spectra
#
# Kojima and Komaki close by expecting DPP priors to do well with many, severely
# collinear predictors. Near-infrared spectra are such a case: we predict the fat
# content of 215 meat samples from their absorbance at 100 wavelengths. The data were
# recorded on a Tecator Infratec Food and Feed Analyzer.

# %% The spectra, shaded by fat content
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from common import GREY, PRIORS, STYLES, conclude, resume, run_all, sized, verdict
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LassoLarsCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from dppreg import datasets, dppselect, ridge

SPLITS = range(sized(small=2, default=2, full=6))
EVERY = sized(small=10, default=4, full=1)  # the shorter runs thin out the channels

meat = datasets.load_meatspec()
spectra = meat.drop(columns="fat")
print(f"The least correlation of two channels is {spectra.corr().min(axis=None):.3f}.")

fig, ax = plt.subplots(figsize=(6.4, 3.4))
shade = plt.cm.ScalarMappable(plt.Normalize(0, meat.fat.max()), "viridis")
ax.set_prop_cycle(color=shade.to_rgba(meat.fat.to_numpy()))
ax.plot(range(1, 101), spectra.T, lw=0.5)
ax.set(xlabel="Channel (850 to 1050 nm)", ylabel="Absorbance")
fig.colorbar(shade, ax=ax, label="Fat (%)")
plt.show()

# %% [markdown]
# The spectra differ mostly in their overall level, and fat shows in their shape. So the
# signal lies in differences between highly correlated channels, which is a hard case
# for a prior that keeps such channels apart.
#
# ## The comparison
#
# Each split holds out a random fifth of the samples. The seeds are 0, 1, 2 and so on,
# fixed before any run. There are too many models to sum, so we sample them, and
# estimate the hyperparameters from the samples. EB is the paper's name for the
# Bernoulli prior. Each prior predicts in two ways: from the best model that the sampler
# found, which is the paper's estimator, and from the average over models.
#
# Ridge takes its penalty from type II maximum likelihood, and the lasso from ten-fold
# cross-validation along its path. Both standardise the channels. Everything is
# learnt from the training rows alone.

# %%
channels = list(spectra.columns[::EVERY])
data = meat[[*channels, "fat"]]


def one_split(seed):
    """Each method's root mean squared error on the held-out rows, and its size."""
    order = np.random.default_rng(seed).permutation(len(data))
    test, train = data.iloc[order[:43]], data.iloc[order[43:]]

    def rmse(predictions):
        return np.sqrt(np.mean((test.fat - predictions) ** 2))

    rows = {}
    for name, prior in PRIORS.items():
        res = dppselect(
            "fat ~ .", train, prior, method="mcmc", random_state=seed, n_jobs=1
        )
        rows[name] = {
            "error": rmse(res.predict(test)),
            "averaged": rmse(res.bma.predict(test)),
            "terms": len(res.selected),
            "mcse": res.diagnostics.mcse.max(),
            "rhat": res.diagnostics.rhat.max(),
            "shape": res.hyperparams.get("theta", res.hyperparams.get("alpha")),
        }
    lasso = make_pipeline(StandardScaler(), LassoLarsCV(cv=10, max_iter=5000))
    with warnings.catch_warnings():
        # A path can stop just short of least squares, where the penalty is all but 0.
        warnings.simplefilter("ignore", ConvergenceWarning)
        lasso.fit(train[channels], train.fat)
    rows["lasso"] = {
        "error": rmse(lasso.predict(test[channels])),
        "terms": np.count_nonzero(lasso[-1].coef_),
    }
    shrunk = ridge("fat ~ .", train)
    rows["ridge"] = {"error": rmse(shrunk.predict(test)), "terms": len(channels)}
    return pd.DataFrame.from_dict(rows, orient="index", dtype=float)


splits = run_all(lambda seed: resume(one_split, seed), SPLITS)
scores = pd.concat(splits, keys=SPLITS, names=["split", "method"])
methods = list(splits[0].index)
error, averaged, terms = (
    scores[column].unstack()[methods] for column in ("error", "averaged", "terms")
)
table = pd.DataFrame(
    {
        "error": error.mean(),
        "sd": error.std(),
        "error of the average": averaged.mean(),
        "terms": terms.mean(),
    }
)
print(f"{len(channels)} channels; means over {len(SPLITS)} splits")
print(table.to_string(float_format="{:.2f}".format, na_rep=""))

# %% [markdown]
# Errors are in percentage points of fat. A grey line joins the results of one split.

# %% Held-out error and model size, by method and split
fig, axes = plt.subplots(1, 2, figsize=(8, 3.6))
for ax, values in zip(axes, (error, terms), strict=True):
    ax.plot(methods, values.T.to_numpy(), color=GREY, lw=0.5, alpha=0.6)
    for name in methods:
        ax.plot([name] * len(values), values[name], ls="", ms=5, **STYLES[name])
    ax.set_ylim(bottom=0)
axes[0].set_ylabel("Held-out root mean squared error")
axes[1].set_ylabel("Channels used")
plt.show()

# %% [markdown]
# ## How far to trust the fits
#
# Below are the range, over the splits, of each fit's largest Monte Carlo error of an
# inclusion probability, of its largest R-hat, and of its θ or α. A fit warns of an
# error above 0.01 or an R-hat above 1.05. Neighbouring channels are nearly
# interchangeable, so do not read much into which of them the best model holds.

# %%
checks = scores[["mcse", "rhat", "shape"]].groupby("method").agg(["min", "max"])
print(checks.loc[list(PRIORS)].to_string(float_format="{:.4g}".format, na_rep=""))

# %% [markdown]
# ## The outcome
#
# The splits overlap, so they are not independent and we make no test. A prior wins a
# split when its best model has the lower error or size, and a difference below 0.01 is
# a tie. The answer is yes if it wins three quarters of the splits, no if it wins at
# most a quarter, and otherwise mixed.

# %% tags=["verdicts"]
rows = []
for question, values, rivals in (
    ("Do the DPP priors predict better than {}?", error, ("EB", "lasso", "ridge")),
    ("Do they use fewer channels than {}?", terms, ("EB", "lasso")),
):
    for rival in rivals:
        records, answers = [], {}
        for name in ("DPP", "LDPP", "GDPP"):
            gain = values[rival] - values[name]
            won, lost = gain >= 0.01, gain <= -0.01
            records.append(f"{name} {won.sum()}-{(~won & ~lost).sum()}-{lost.sum()}")
            answers[name] = verdict(won, share=0.75)
        answer = "; ".join(f"{name} {word}" for name, word in answers.items())
        if len(set(answers.values())) == 1:
            answer = answers["DPP"]
        result = "Splits won-tied-lost: " + ", ".join(records)
        rows.append((question.format(rival), result, answer))
conclude(rows, ("Question", "Our result", "Answer"))

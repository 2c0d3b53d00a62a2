# %% [markdown]
# # Getting started
#
# Which body measurements predict a man's body density? The data, from Penrose, Nelson
# and Fisher (1985), are those of section 5.2 of Kojima and Komaki's paper
# ([arXiv:1406.2100](https://arxiv.org/abs/1406.2100)). Big men are big everywhere, so
# the predictors are collinear.
#
# ## From formula to summary
#
# Formulas are R's: `.` stands for every other column. Percent body fat is computed
# from density, so we take it out.

# %%
import matplotlib.pyplot as plt
import numpy as np
from common import conclude, verdict

from dppreg import datasets, dppselect

fat = datasets.load_bodyfat()
res = dppselect("density ~ . - bodyfat", fat)
print(res.summary())

# %% [markdown]
# Read it from the top.
#
# - **Models.** Every subset of the terms is a model. The sum over them is exact, so
#   there is no Monte Carlo error and no seed.
# - **Hyperparameters** maximise the evidence, the probability of the data with the
#   model and its slopes summed out. `g` scales Zellner's prior on the slopes, `w` is
#   the prior's taste for large models, and `theta` is how strongly it keeps collinear
#   terms apart. At `theta` = 0 the data have asked for no repulsion at all.
# - **`P(in)`** is the posterior probability that a term is in the model. Read it
#   against `prior`, the same probability before the response was seen. It is not a
#   p-value, and a low one may only mean that another term does the same job.
# - **`coef`** is the paper's estimator: least squares in the most probable model,
#   shrunk by g / (1 + g), in the data's own units.
# - **Notes** list whatever was dropped, capped or on a bound. Always read them.

# %% Posterior and prior inclusion probabilities of the terms
res.plot_inclusion()
plt.show()

# %% [markdown]
# ## The top models
#
# `selected` is the most probable model, which need not be a probable one. Look at its
# rivals before you report it. Terms that they all hold are well supported. Terms that
# take turns are substitutes, between which the data cannot choose.

# %% The terms that each of the most probable models holds
top = res.model_probs(5)
print(res.selected)
print(top.round(4).to_string())
res.plot_models()
plt.show()

# %% [markdown]
# ## Prediction
#
# `predict` takes new rows. `get_prediction` adds 95% intervals: `mean_ci` for the mean
# density of men with these measurements, and `obs_ci` for one man. Both take the
# selected model as given, whereas `res.bma` averages over all the models and so allows
# for the choice.

# %%
men = fat.head(3)
print(res.predict(men).round(4).to_list())
print(res.get_prediction(men).summary_frame().round(4).to_string())
print(res.bma.get_prediction(men).summary_frame().round(4).to_string())

# %% [markdown]
# ## The paper's claims
#
# We check what the paper assumes of these data and says of its estimator, and its
# reason for the prior, by refitting under the plain DPP prior and under the Bernoulli
# prior, which ignores correlation. The determinant of a model's correlation matrix is
# 1 for uncorrelated terms and falls towards 0 as they become collinear. The paper's
# test of prediction is in [Body fat](body_fat.md).

# %% tags=["verdicts"]
R = fat.drop(columns=["density", "bodyfat"]).corr()
inflation = np.diag(np.linalg.inv(R)).max()
ratios = (res.params / res.to_statsmodels().params)[res.selected]
shrinkage = res.hyperparams["g"] / (1 + res.hyperparams["g"])
dets, chosen = {}, {}
for prior in ("dpp", "bernoulli"):
    terms = dppselect("density ~ . - bodyfat", fat, prior).selected
    dets[prior] = np.linalg.det(R.loc[terms, terms])
    chosen[prior] = f"{' + '.join(terms)} (determinant {dets[prior]:.3f})"
conclude(
    [
        (
            "The predictors are collinear",
            f"The largest variance inflation factor is {inflation:.0f}",
            verdict(inflation > 10),
        ),
        (
            "The estimator is least squares times g / (1 + g)",
            f"The ratio is {ratios.mean():.6f}, and g / (1 + g) is {shrinkage:.6f}",
            verdict(np.isclose(ratios, shrinkage, rtol=1e-9, atol=0)),
        ),
        (
            "The DPP prior selects less collinear terms",
            f"DPP selects {chosen['dpp']}; Bernoulli {chosen['bernoulli']}",
            verdict(dets["dpp"] > dets["bernoulli"]),
        ),
    ]
)

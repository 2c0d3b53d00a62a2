# %% [markdown]
# # Air pollution
#
# Section 5.1 of Kojima and Komaki's paper predicts mortality in 60 US metropolitan
# areas from 15 collinear predictors (McDonald and Schwing, 1973). The data do not ship
# with the package. `fetch_pollution` reads them from the folder that `DPPREG_DATA`
# names, or downloads them once.
#
# ## The design
#
# Collinearity hurts prediction most when the new row is unlike the training rows, so
# the paper arranges that. It ranks the areas by the Mahalanobis distance of their
# predictors from the mean. Each of 60 repetitions draws one test row from the 10
# farthest, and 20 training rows, which we draw without replacement, from all but the
# 20 farthest. [extrapolation.py](extrapolation.py) has the code.
#
# EB is the paper's name for the Bernoulli prior. All hyperparameters are estimated
# from the training rows, on which ridge also standardises the predictors. The paper
# gives no seed, so we repeat its whole study with the seeds 0, 1, 2 and so on, fixed
# before any run.

# %%
import extrapolation as ex
import matplotlib.pyplot as plt
import pandas as pd
from common import conclude, sized

from dppreg import datasets

SEEDS = range(sized(small=2, default=2, full=20))
REPETITIONS = sized(small=8, default=60, full=60)
PUBLISHED = 0.058

pollution = datasets.fetch_pollution()
far, near = ex.split(pollution, "mort", set_aside=20)
plan = {"seeds": SEEDS, "repetitions": REPETITIONS, "rows": 20}
print(f"{len(far)} rows to test on, {len(near)} to train on")
print(f"{len(SEEDS)} seeds of {REPETITIONS} repetitions")

# %% [markdown]
# ## With the paper's screening
#
# To save time, the paper estimates the hyperparameters from the subsets of the first
# ten predictors that least angle regression enters. That is `screen=10`. We read it
# literally: the prior stays that of all 15 predictors, and the best model is then
# sought among all their subsets. The paper might also mean that the other predictors
# are dropped altogether, which we do not try.
#
# The box plots show the first seed, which is one study of the paper's size. The table
# pools the seeds, and `terms` is the mean size of the selected model.

# %% Absolute prediction errors with screening, for the first seed
screened = ex.study(far, near, "mort", **plan, screen=10)
ex.plot_errors(screened.loc[0], "Absolute error in mortality")
plt.show()
print(ex.describe(screened).to_string(float_format="{:.1f}".format, na_rep=""))

# %% [markdown]
# ## Without screening
#
# We can afford the sum over all the models. The draws are the same, so ridge and OLS
# do not change. Compare the `terms` columns: a sum that leaves out every model with an
# unscreened predictor favours a small w, so screening is a prior for small models as
# well as a short cut.

# %% Absolute prediction errors without screening, for the first seed
unscreened = ex.study(far, near, "mort", **plan)
ex.plot_errors(unscreened.loc[0], "Absolute error in mortality")
plt.show()
print(ex.describe(unscreened).to_string(float_format="{:.1f}".format, na_rep=""))

# %% [markdown]
# ## Does DPP beat EB?
#
# The paper answers with a one-sided Wilcoxon signed rank test on the paired errors.
# It does not say how it treats ties, which matter here: when both priors select no
# predictor, or all of them, their predictions can agree to rounding error, and the sign
# of that error is no evidence. We round each difference to a millionth of the
# response's standard deviation, drop the zeros, give ties their mean rank, and use the
# normal approximation with corrections for ties and continuity. Pratt's version, which
# ranks the zeros before dropping them, is shown as a check.

# %% The p-value of each seed, against the published one
studies = {"screened": screened, "unscreened": unscreened}
resolution = 1e-6 * pollution.mort.std()
tests = {name: ex.wilcoxon_by_seed(e, "EB", resolution) for name, e in studies.items()}
ex.plot_p_values({name: test.p for name, test in tests.items()}, PUBLISHED)
plt.show()
print(pd.concat(tests, axis=1).to_string(float_format="{:.3g}".format))
for name, errors in studies.items():
    print(f"\n{name.capitalize()}\n{ex.pooled(errors, 'EB', resolution)}")

# %% [markdown]
# The seeds all draw on the same 10 test rows. Their spread shows how much one study
# owes to its random draws, and says nothing of other cities.
#
# ## The paper's claims
#
# The paper takes p = 0.058 as support, so we count a seed as support when p < 0.1. Its
# ranking of the methods comes from box plots, so we rank by median error. A claim holds
# if three quarters of the seeds support it, fails if three quarters do not, and is
# otherwise mixed.

# %% tags=["verdicts"]
rows = []
for name, errors in studies.items():
    rows += [
        (
            f"DPP beats EB, p = {PUBLISHED} ({name})",
            *ex.judge_test(tests[name].p, PUBLISHED, level=0.1),
        ),
        *(
            (
                f"DPP, LDPP, GDPP and ridge all beat {rival} ({name})",
                *ex.judge_order(errors, ["DPP", "LDPP", "GDPP", "ridge"], [rival]),
            )
            for rival in ("EB", "OLS")
        ),
    ]
conclude(rows)

# %% [markdown]
# # Body fat
#
# Section 5.2 of Kojima and Komaki's paper predicts the body density of 252 men from 13
# measurements (Penrose, Nelson and Fisher, 1985). Percent body fat is computed from
# density, so it is not a predictor.
#
# ## The design
#
# As for [air pollution](air_pollution.md), the test rows are chosen to be unlike the
# training rows. The men are ranked by the Mahalanobis distance of their measurements
# from the mean. Each of 100 repetitions draws one test row from the 10 farthest, and 30
# training rows, which we draw without replacement, from all but the 50 farthest. There
# is no screening. [extrapolation.py](extrapolation.py) has the code.
#
# EB is the paper's name for the Bernoulli prior. All hyperparameters are estimated
# from the training rows, on which ridge also standardises the predictors. The paper
# gives no seed, so we repeat its whole study with the seeds 0, 1, 2 and so on, fixed
# before any run.

# %%
import extrapolation as ex
import matplotlib.pyplot as plt
import numpy as np
from common import conclude, sized, verdict

from dppreg import datasets, dppselect

SEEDS = range(sized(small=2, default=6, full=20))
REPETITIONS = sized(small=15, default=100, full=100)
PUBLISHED = 9.9e-4

fat = datasets.load_bodyfat().drop(columns="bodyfat")
far, near = ex.split(fat, "density", set_aside=50)
print(f"{len(far)} rows to test on, {len(near)} to train on")
print(f"{len(SEEDS)} seeds of {REPETITIONS} repetitions\n")
print(far.sort_index().drop(columns="density").to_string())

# %% [markdown]
# These are the test rows. Some are far out because of a value that is hard to believe:
# look at the smallest height (inches) and the largest ankles (cm). The paper mentions
# no corrections, so we make none. The study is thus partly a test of how each method
# bears a wrong entry, which does no harm to a model that leaves that predictor out.
#
# ## Prediction errors
#
# The box plots show the first seed, which is one study of the paper's size. The table
# pools the seeds, and `terms` is the mean size of the selected model.

# %% Absolute prediction errors for the first seed
errors = ex.study(far, near, "density", seeds=SEEDS, repetitions=REPETITIONS, rows=30)
ex.plot_errors(errors.loc[0], "Absolute error in density (g/cm³)")
plt.show()
print(ex.describe(errors).to_string(float_format="{:.4g}".format, na_rep=""))

# %% [markdown]
# The mean error on each test row shows where the differences come from.

# %%
print(errors.groupby("test row")[ex.METHODS].mean().round(4))

# %% [markdown]
# ## Does DPP beat ridge?
#
# The paper answers with a one-sided Wilcoxon signed rank test on the paired errors,
# and does not say how it treats ties. Both methods can shrink every slope to zero, and
# then agree to rounding error. We round each difference to a millionth of the
# response's standard deviation, drop the zeros, give ties their mean rank, and use the
# normal approximation with corrections for ties and continuity. Pratt's version, which
# ranks the zeros before dropping them, is shown as a check.

# %% The p-value of each seed, against the published one
resolution = 1e-6 * fat.density.std()
tests = ex.wilcoxon_by_seed(errors, "ridge", resolution)
ex.plot_p_values({"DPP against ridge": tests.p}, PUBLISHED)
plt.show()
print(tests.to_string(float_format="{:.3g}".format))
print("\n" + ex.pooled(errors, "ridge", resolution))

# %% [markdown]
# The seeds all draw on the same 10 test rows. Their spread shows how much one study
# owes to its random draws, and says nothing of other men.
#
# ## The paper's claims
#
# We count a seed as support for the test when p < 0.05. The paper's ranking of the
# methods comes from box plots, so we rank by median error. A claim holds if three
# quarters of the seeds support it, fails if three quarters do not, and is otherwise
# mixed. The pooled test asks less: whether there is any advantage, even one too small
# for a study of the paper's size to find.
#
# The first three rows use all 252 men. They check what the paper assumes of these data
# and says of its estimator, and its reason for the prior. The determinant of a model's
# correlation matrix is 1 for uncorrelated terms, and falls to 0 as they become collinear.

# %% tags=["verdicts"]
R = fat.drop(columns="density").corr()
inflation = np.diag(np.linalg.inv(R)).max()
res = dppselect("density ~ .", fat)
ratios = (res.params / res.to_statsmodels().params)[res.selected]
shrinkage = res.hyperparams["g"] / (1 + res.hyperparams["g"])
dets, chosen = {}, {}
for prior in ("dpp", "bernoulli"):
    terms = dppselect("density ~ .", fat, prior).selected
    dets[prior] = np.linalg.det(R.loc[terms, terms])
    chosen[prior] = f"{' + '.join(terms)} (determinant {dets[prior]:.3f})"
priors = ["EB", "DPP", "LDPP", "GDPP"]
pooled = ex.signed_rank(errors.DPP - errors.ridge, resolution).p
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
        (
            f"DPP beats ridge, p = {PUBLISHED}",
            *ex.judge_test(tests.p, PUBLISHED, level=0.05),
        ),
        (
            "DPP beats ridge, with the seeds pooled",
            f"p = {pooled:.2g} over {len(errors):,} repetitions; the mean error is "
            f"{errors.DPP.mean() / errors.ridge.mean():.2f} times ridge's",
            verdict(pooled < 0.05),
        ),
        ("All four priors beat ridge", *ex.judge_order(errors, priors, ["ridge"])),
        ("All four priors beat OLS", *ex.judge_order(errors, priors, ["OLS"])),
    ]
)

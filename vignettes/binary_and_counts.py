# %% [markdown]
# # Binary and count responses
#
# `family=` fits logistic, Poisson and negative binomial regressions, and returns the
# same kind of result as a linear fit. [docs/glm.md](../docs/glm.md) defines them. Both
# data sets here come with statsmodels.
#
# ## A vote
#
# In the American National Election Study of 1996, 944 people said whether they would
# vote for Clinton or for Dole. They also placed themselves and the two candidates on a
# scale from left to right. We leave out party identification, which is nearly the vote.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from common import conclude, run_all, sized, verdict
from scipy import special, stats
from sklearn.linear_model import Lasso
from sklearn.model_selection import KFold
from statsmodels.datasets import anes96, randhie

from dppreg import dppselect

votes = anes96.load_pandas().data.drop(columns=["PID", "popul"])
votes["vote"] = np.where(votes.vote == 1, "Dole", "Clinton")
res = dppselect("vote ~ .", votes, family="binomial")
print(res.summary(ratios=True))

# %% [markdown]
# Of two levels the second is the event, so the odds are of a vote for Dole. A prediction
# is a probability, averaged over the models, and its interval stays between 0 and 1.

# %% Binned residuals and calibration
print(res.get_prediction(votes[:4]).summary_frame().iloc[:, :4].round(3))
res.plot_diagnostics()
plt.show()

# %% [markdown]
# ## Visits to a doctor
#
# The RAND Health Insurance Experiment counted each person's visits in a year. We take
# 2,000 of its 20,190 rows at random, and treat them as independent. Counts like these
# vary far more than Poisson counts do. A Poisson fit takes that for signal, and warns.

# %%
everyone = randhie.load_pandas().data
visits = everyone.sample(2000, random_state=0)
poisson = dppselect("mdvis ~ .", visits, family="poisson")
negbin = dppselect("mdvis ~ .", visits, family="negbin")
both = {"poisson": poisson.inclusion_probs, "negbin": negbin.inclusion_probs}
print(pd.DataFrame(both).round(2))
print(f"\ndispersion {negbin.hyperparams['dispersion']:.2f}\n")
print(negbin.get_prediction(visits[:4]).summary_frame().round(2))

# %% [markdown]
# ## Held-out log loss, beside the lasso's
#
# Each split trains on a random 200 voters, or 500 patients, and tests on up to 2,000 others.
# The loss is minus the mean log probability of the test responses, at each method's
# predicted means. For the visits, both methods take the dispersion that dppreg estimates
# from the training rows.
#
# The lasso has the same family, standardised predictors, and a penalty chosen by five-fold
# cross-validation. scikit-learn has none for counts, so we fit both families by
# reweighted least squares.


# %%
def log_loss(y, mu, d):
    """`d` is the dispersion, and None for a binary response."""
    if d is None:
        return -stats.bernoulli.logpmf(y, mu).mean()
    return -stats.nbinom.logpmf(y, 1 / d, 1 / (1 + d * mu)).mean()


def lasso_path(X, y, d, penalties, new):
    """For each penalty, the means that the lasso predicts for the rows `new`."""
    link, mean = (special.logit, special.expit) if d is None else (np.log, np.exp)
    fit, eta = Lasso(warm_start=True), np.full(len(y), link(y.mean()))
    for penalty in penalties:
        for _ in range(25):
            mu, before = mean(eta), eta
            slope = mu * (1 - mu) if d is None else mu
            weights = slope if d is None else mu / (1 + d * mu)
            fit.set_params(alpha=penalty / weights.mean())
            eta = fit.fit(X, eta + (y - mu) / slope, weights).predict(X)
            if np.abs(eta - before).max() < 1e-2:
                break
        yield mean(fit.predict(new))


def lasso(X, y, d, new):
    X, new = (X - X.mean(0)) / X.std(0), (new - X.mean(0)) / X.std(0)
    penalties = np.geomspace(0.4, 0.002, sized(small=5, default=15, full=15))
    losses = [
        [log_loss(y[b], mu, d) for mu in lasso_path(X[a], y[a], d, penalties, X[b])]
        for a, b in KFold(5).split(X)
    ]
    return list(lasso_path(X, y, d, penalties, new))[np.mean(losses, axis=0).argmin()]


STUDIES = {
    "votes": (votes.assign(vote=1 * (votes.vote == "Dole")), "vote", "binomial", 200),
    "visits": (everyone, "mdvis", "negbin", 500),
}


def one_split(task):
    name, seed = task
    data, response, family, rows = STUDIES[name]
    data = data.sample(frac=1, random_state=seed)[: rows + 2000]
    fit = dppselect(f"{response} ~ .", data[:rows], family=family, n_jobs=1)
    X, y = data.drop(columns=response).to_numpy(float), data[response].to_numpy()
    d = fit.hyperparams.get("dispersion")
    means = {
        "dppreg": fit.predict(data[rows:]).to_numpy(),
        "lasso": lasso(X[:rows], y[:rows], d, X[rows:]),
        "no terms": y[:rows].mean(),
    }
    return {"data": name} | {k: log_loss(y[rows:], mu, d) for k, mu in means.items()}


SPLITS = sized(small=2, default=8, full=20)
tasks = [(name, seed) for name in STUDIES for seed in range(SPLITS)]
losses = pd.DataFrame(run_all(one_split, tasks)).set_index("data")
print(losses.groupby("data", sort=False).mean().round(4))

# %% tags=["verdicts"]
rows = []
for name in STUDIES:
    gaps = (losses.dppreg - losses.lasso)[name]
    result = f"Difference {gaps.mean():+.4f} (standard error {gaps.sem():.4f})"
    result += f"; lower in {(gaps < 0).sum()} of {SPLITS} splits"
    rows.append(
        [
            f"Lower log loss than the lasso on the {name}",
            result,
            verdict(gaps < 0, 0.75),
        ]
    )
sizes = len(poisson.selected), len(negbin.selected)
result = "{} terms against the negative binomial's {}".format(*sizes)
rows.append(
    [
        "Poisson selects more on overdispersed counts",
        result,
        verdict([sizes[0] > sizes[1]]),
    ]
)
conclude(rows, ("Question", "Our result", "Holds"))

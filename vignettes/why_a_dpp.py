# %% [markdown]
# # Why a DPP
#
# A determinantal point process (DPP) with kernel L gives a subset S the probability
# det(L_S) / det(L + I). If L holds the inner products of some vectors, det(L_S) is the
# squared volume that those in S span, and it is small when two of them point the same
# way. With the predictors' correlation matrix as the kernel, collinear predictors
# repel each other. This follows sections 2 and 3 of Kojima and Komaki's paper.
#
# ## A diagonal kernel is the Bernoulli prior
#
# In the paper's first example, L = w / (1 − w) I. Each item is then in the subset
# with probability w, independently of the others. Items count from 0 here.

# %%
from itertools import combinations

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import statsmodels.api as sm
from common import BLUE, GREY, RED, conclude, sized, verdict
from scipy.linalg import fractional_matrix_power

from dppreg import DPP, dppselect, fit_many


def subsets(p):
    return [s for k in range(p + 1) for s in combinations(range(p), k)]


w = 0.3
diagonal = DPP(w / (1 - w) * np.eye(3))
first = pd.DataFrame(
    [(s, diagonal.prob(s), w ** len(s) * (1 - w) ** (3 - len(s))) for s in subsets(3)],
    columns=["subset", "DPP", "Bernoulli"],
)
print(first.to_string(index=False))

# %% [markdown]
# ## Similar items repel
#
# In the second example the first two items have correlation 0.9, and the third is
# unrelated to both. Only the subsets that hold the similar pair lose probability.

# %%
R = np.array([[1, 0.9, 0], [0.9, 1, 0], [0, 0, 1]])
second = pd.DataFrame({"subset": subsets(3)})
second["DPP"] = [DPP(R).prob(s) for s in subsets(3)]
second["paper"] = [0.157, 0.157, 0.157, 0.157, 0.030, 0.157, 0.157, 0.030]
print(second.round(4).to_string(index=False))

# %% [markdown]
# ## What θ and α do to a collinear pair
#
# Two priors bridge Bernoulli and DPP. LDPP has the kernel θR + (1 − θ)I, and GDPP the
# matrix power R^α. Both are Bernoulli at 0 and DPP at 1, and α can go further.
#
# The figure shows the odds ratio between the inclusion of two predictors with
# correlation r: the factor by which having one multiplies the odds of the other. It is
# 1 under independence and does not depend on w.


# %% The prior odds ratio of a correlated pair, against theta and alpha
def odds_ratio(L):
    prob = DPP(L).prob
    return prob([0, 1]) * prob([]) / (prob([0]) * prob([1]))


kernels = {
    "theta": lambda R, theta: theta * R + (1 - theta) * np.eye(2),
    "alpha": fractional_matrix_power,
}
grids = {"theta": np.linspace(0, 1, 101), "alpha": np.linspace(0, 3, 101)}
fig, axes = plt.subplots(1, 2, figsize=(7.5, 3.2), sharey=True)
for ax, (name, kernel) in zip(axes, kernels.items(), strict=True):
    for r, color, line in ((0.5, GREY, ":"), (0.9, BLUE, "-"), (0.99, RED, "--")):
        pair = np.array([[1, r], [r, 1]])
        odds = [odds_ratio(kernel(pair, value)) for value in grids[name]]
        ax.plot(grids[name], odds, color=color, ls=line, label=f"r = {r}")
axes[0].set(title="LDPP", xlabel="θ", ylabel="Prior odds ratio of the pair")
axes[0].set(yscale="log", ylim=(1e-3, 1.3))
axes[1].set(title="GDPP", xlabel="α")
axes[0].legend()
plt.show()

# %% [markdown]
# Under LDPP the ratio is 1 − (θr)², so θ must be near 1 to matter much. Under GDPP it
# falls about geometrically in α.
#
# Now the posterior. Below, `x2` is a noisy copy of `x1`, and only `x1` drives the
# response. The other hyperparameters are fixed, so that θ and α alone change; a
# Bernoulli probability of one half is a weight of 1 in the other priors. Repulsion
# takes probability from the model with both. It cannot say which of the two is real.

# %%
rng = np.random.default_rng(0)
x1, other, noise = rng.normal(size=(3, 50))
data = pd.DataFrame({"x1": x1, "x2": x1 + 0.3 * other, "y": x1 + noise})
print(f"The correlation is {data.x1.corr(data.x2):.3f}.\n")

settings = {
    "Bernoulli": {"prior": "bernoulli", "w": 0.5},
    **{f"theta={t}": {"prior": "ldpp", "w": 1, "theta": t} for t in (0, 0.5, 0.9, 1)},
    "DPP": {"prior": "dpp", "w": 1},
    **{f"alpha={a}": {"prior": "gdpp", "w": 1, "alpha": a} for a in (0, 0.5, 1, 2, 3)},
}
posterior = pd.DataFrame(0.0, list(settings), ["neither", "x1", "x2", "x1 + x2"])
for label, options in settings.items():
    models = dppselect("y ~ x1 + x2", data, g=50, sigma2=1, **options).model_probs(4)
    for terms, prob in zip(models.terms, models.post_prob, strict=True):
        posterior.loc[label, " + ".join(terms) or "neither"] = prob
print(posterior.to_string(float_format="{:.5f}".format))

# %% [markdown]
# ## The Bernoulli prior can be AIC
#
# With σ² known, the most probable model under the Bernoulli prior minimises
# RSS / σ² + F × (number of terms), where
#
# F(g, w) = (1 + g) / g × (2 log((1 − w) / w) + log(1 + g)).
#
# So F = 2 is AIC, F = log n is BIC and F = 2 log p is RIC (section 3.1). We solve for
# w at a given g, and compare the selected model with the one that least squares on
# every subset gives. The effects are weak, so that the choice varies between responses.

# %%
n, p, g = 40, 6, 40
responses = sized(small=20, default=200, full=500)
rng = np.random.default_rng(1)
X = pd.DataFrame(rng.normal(size=(n, p)) + rng.normal(size=(n, 1))).add_prefix("x")
Y = X.to_numpy() @ [[0.5], [0.3], [0.2], [0], [0], [0]]
Y = Y + rng.normal(size=(n, responses))

candidates = [list(X.columns[list(s)]) for s in subsets(p)]
designs = [np.column_stack([np.ones(n), X[terms]]) for terms in candidates]
rss = np.array([[sm.OLS(y, design).fit().ssr for design in designs] for y in Y.T])
sizes = np.array([len(terms) for terms in candidates])

agree = {}
for name, F in {"AIC": 2, "BIC": np.log(n), "RIC": 2 * np.log(p)}.items():
    w = 1 / (1 + np.exp((F * g / (1 + g) - np.log(1 + g)) / 2))
    selected = fit_many(Y, X, "bernoulli", g=g, w=w, sigma2=1).selected
    best = [candidates[i] for i in (rss + F * sizes).argmin(axis=1)]
    agree[name] = [a == b for a, b in zip(selected, best, strict=True)]
    print(
        f"{name}: F = {F:.2f}, w = {w:.3f}; the same model for {sum(agree[name])} of "
        f"{responses} responses, among {len(set(map(tuple, best)))} different models"
    )

# %% [markdown]
# Such a criterion charges a model for its size alone. The DPP prior adds
# −2 (1 + g) / g × log det(R_S), a charge for collinearity.
#
# ## The paper's claims

# %% tags=["verdicts"]
gap = (first.DPP - first.Bernoulli).abs().max()
twins = [["theta=0", "alpha=0"], ["theta=1", "alpha=1"]]
ends = max(
    (posterior.loc[rows] - posterior.loc[end]).abs().max(axis=None)
    for rows, end in zip(twins, ["Bernoulli", "DPP"], strict=True)
)
both = posterior["x1 + x2"]
conclude(
    [
        (
            "A diagonal kernel gives the Bernoulli distribution",
            f"The probabilities differ by at most {gap:.0e}",
            verdict(gap < 1e-12),
        ),
        (
            "Subsets with the similar pair have probability 0.030, the others 0.157",
            f"{second.DPP.min():.4f} and {second.DPP.max():.4f}",
            verdict((second.DPP - second.paper).abs() <= 0.0005),
        ),
        (
            "LDPP and GDPP are Bernoulli at 0 and DPP at 1",
            f"The posteriors differ by at most {ends:.0e}",
            verdict(ends < 1e-10),
        ),
        (
            "Collinear predictors are less likely to be selected together",
            f"The pair has posterior probability {both['DPP']:.3f} under DPP and "
            f"{both['Bernoulli']:.3f} under Bernoulli",
            verdict(both["DPP"] < both["Bernoulli"]),
        ),
        (
            "With F(g, w) = 2 the Bernoulli prior selects the AIC model",
            f"It does for {sum(agree['AIC'])} of {responses} responses",
            verdict(agree["AIC"]),
        ),
    ]
)

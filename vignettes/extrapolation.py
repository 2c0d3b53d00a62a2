"""The study of the paper's section 5: train near the centre, predict far from it."""

from functools import partial

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from common import BLUE, GREY, PRIORS, RED, STYLES, run_all, verdict
from scipy.stats import wilcoxon

from dppreg import dppselect, ridge

METHODS = [*PRIORS, "ridge", "OLS"]


def split(data, response, set_aside):
    """The 10 farthest rows, and all but the `set_aside` farthest.

    The distance is Mahalanobis's, from the mean of the predictors.
    """
    X = data.drop(columns=response)
    X = (X - X.mean()).to_numpy()
    squared = (X * np.linalg.solve(np.cov(X.T), X.T).T).sum(axis=1)
    order = np.argsort(-squared, kind="stable")
    return data.iloc[order[:10]], data.iloc[order[set_aside:]]


def study(far, near, response, *, seeds, repetitions, rows, screen=None):
    """A row for each seed and repetition, with each method's absolute error.

    It also has the test row, and the size of the model that each prior selects.
    """
    one = partial(_one_seed, far, near, response, repetitions, rows, screen)
    return pd.concat(run_all(one, seeds), keys=seeds, names=["seed", "repetition"])


def _one_seed(far, near, response, repetitions, rows, screen, seed):
    rng, formula, records = np.random.default_rng(seed), f"{response} ~ .", []
    predictors = near.columns.drop(response)
    for _ in range(repetitions):
        test = far.iloc[[rng.integers(len(far))]]
        train = near.iloc[rng.choice(len(near), rows, replace=False)]
        fits = {
            name: dppselect(formula, train, prior, screen=screen, n_jobs=1)
            for name, prior in PRIORS.items()
        }
        record = {f"{name} size": len(fit.selected) for name, fit in fits.items()}
        fits["ridge"] = ridge(formula, train)
        guesses = {name: fit.predict(test).item() for name, fit in fits.items()}
        X, y = train[predictors], train[response]
        slopes = np.linalg.lstsq(X - X.mean(), y - y.mean(), rcond=None)[0]
        guesses["OLS"] = y.mean() + ((test[predictors] - X.mean()) @ slopes).item()
        record |= {name: abs(test[response].item() - guesses[name]) for name in METHODS}
        records.append({"test row": test.index[0], **record})
    return pd.DataFrame(records)


def signed_rank(differences, resolution):
    """One-sided Wilcoxon p-values, for the alternative that differences are negative.

    Differences are rounded to `resolution`, so that two fits which agree to the
    optimiser's precision count as equal. `p` drops the zeros, and `p (Pratt)` ranks
    them first. Ties share their mean rank, with the variance corrected for them.
    """
    steps = np.round(np.asarray(differences) / resolution)
    result = {"p": 1.0, "p (Pratt)": 1.0, "zeros": (steps == 0).sum()}
    if steps.any():
        for name, zeros in (("p", "wilcox"), ("p (Pratt)", "pratt")):
            result[name] = wilcoxon(
                steps,
                zero_method=zeros,
                correction=True,
                alternative="less",
                method="approx",
            ).pvalue
    return pd.Series(result)


def wilcoxon_by_seed(errors, rival, resolution):
    """The test that DPP beats `rival`, with a row for each seed."""
    by_seed = (errors["DPP"] - errors[rival]).groupby("seed")
    return by_seed.apply(signed_rank, resolution).unstack()


def pooled(errors, rival, resolution):
    """DPP against `rival`, with all the seeds taken as one long study."""
    differences = errors["DPP"] - errors[rival]
    return (
        f"All {len(differences):,} repetitions: DPP less {rival} has mean "
        f"{differences.mean():.3g} (se {differences.sem():.2g}), "
        f"p = {signed_rank(differences, resolution).p:.2g}"
    )


def describe(errors):
    """Each method's absolute error and mean model size, over all the seeds."""
    table = errors[METHODS].agg(["mean", "median", "max"]).T
    table.insert(1, "se", errors[METHODS].sem())
    table["terms"] = pd.Series({name: errors[f"{name} size"].mean() for name in PRIORS})
    return table


def plot_errors(errors, label):
    """Box plots with every outlier, and beside them the same up to the whiskers."""
    fig, axes = plt.subplots(1, 2, figsize=(8, 3.6))
    for ax, outliers in zip(axes, (True, False), strict=True):
        drawn = ax.boxplot(
            errors[METHODS],
            showfliers=outliers,
            patch_artist=True,
            medianprops={"color": "black"},
            flierprops={"markersize": 3, "markeredgecolor": GREY},
        )
        for box, name in zip(drawn["boxes"], METHODS, strict=True):
            box.set_facecolor(STYLES[name]["color"])
        ax.set_xticks(range(1, len(METHODS) + 1), METHODS)
        ax.set(ylim=(0, None), ylabel=label if outliers else None)
        ax.set_title("All errors" if outliers else "Enlarged, without outliers")
    return fig


def plot_p_values(p_values, published):
    """Each seed's p-value, in a row for each study, against the published one."""
    fig, ax = plt.subplots(figsize=(7, 1.5 + 0.7 * len(p_values)))
    for row, p in enumerate(p_values.values()):
        heights = row + np.linspace(-0.25, 0.25, len(p))
        ax.plot(p, heights, "o", color=BLUE, ms=4, label=None if row else "a seed")
    ax.axvline(published, color=RED, ls="--", label=f"published, {published:g}")
    ax.set_yticks(range(len(p_values)), list(p_values))
    ax.set(xscale="log", xlabel="One-sided Wilcoxon p-value")
    ax.set(xlim=(None, 1.15), ylim=(len(p_values) - 0.5, -0.5))
    ax.xaxis.set_major_formatter("{x:g}")
    fig.legend(loc="outside upper right", ncols=2)
    return fig


def judge_test(p, published, level):
    """Our result and the verdict, for the claim that the test rejects."""
    result = (
        f"p from {p.min():.2g} to {p.max():.2g}, median {p.median():.2g}; below "
        f"{level:g} for {(p < level).sum()} of {len(p)} seeds, and as small as "
        f"published for {(p <= published).sum()}"
    )
    return result, verdict(p < level, share=0.75)


def judge_order(errors, better, worse):
    """The same, for the claim that all of `better` have smaller median errors."""
    medians = errors[METHODS].groupby("seed").median()
    holds = medians[better].max(axis=1) < medians[worse].min(axis=1)
    return f"True for {holds.sum()} of {len(holds)} seeds", verdict(holds, share=0.75)

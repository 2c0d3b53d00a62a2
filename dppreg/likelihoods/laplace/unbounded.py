"""What only the prior sets, in models that separate the data."""

from collections.abc import Sequence
from functools import cache

import numpy as np

from dppreg.likelihoods.laplace.fitter import Fitter
from dppreg.likelihoods.laplace.separation import Separation
from dppreg.priors.space import Model
from dppreg.support.types import Floats, Ints


def unbounded_shares(
    likelihood: Fitter, models: Sequence[Model], weights: Floats, flat: Floats
) -> Floats:
    """By coefficient, the weights of the models in which it may fall without end, in which
    it may rise, and in which it has no mean under a prior on g. `flat` is as for
    `normal_error`, and those coefficients come first.

    If the separating directions of k slopes fill d dimensions, the evidence goes as
    g**((d - k) / 2). A prior's tail is g**-1.5 and a slope grows as sqrt(g), so its mean
    is infinite unless d < k.
    """
    table, space = likelihood.table, likelihood.space
    suspects = tuple(sorted(set().union(*models)))
    if not len(likelihood.aliased(suspects)):  # or one term could stand in for another
        suspects = likelihood.separating_terms(suspects)
    # The design's own columns, since an intercept's bounds depend on their origins.
    own = np.linalg.solve(
        flat[:, : table.flat].T, table.columns[: table.flat, : table.n]
    )
    own[: int(likelihood.data.intercept)] = 1

    @cache
    def separation(model: Model) -> tuple[Ints, Separation]:
        columns = table.flat + np.asarray(space.columns(model), dtype=int)
        Z = np.vstack(
            [own, table.columns[columns, : table.n] - flat[:, columns].T @ own]
        )
        Z[np.abs(Z) < 1e-12 * np.abs(Z).max(axis=1, keepdims=True)] = 0
        return np.r_[: table.flat, columns], likelihood.observed.separation(Z)

    shares = np.zeros((len(table.columns), 3))
    for model, weight in zip(models, weights, strict=True):
        columns, found = separation(tuple(term for term in model if term in suspects))
        if found:
            k = len(space.columns(model)) - len(likelihood.aliased(model))
            no_mean = found.columns & (found.span.shape[1] >= k)
            shares[columns] += weight * np.column_stack([*found.unbounded, no_mean])
    return shares

"""The paper's screening: the terms that least angle regression enters first."""

import warnings

import numpy as np

from dppreg.engine.problem import DEPENDENT, Problem
from dppreg.support.optional import require


def first_entered(problem: Problem, count: int) -> list[int]:
    """The first `count` optional terms to enter, with any that heredity demands.

    The terms of `always` are regressed out first, and a term enters with the first
    of its columns.
    """
    lars_path = require("sklearn.linear_model", "sklearn", "screen=").lars_path
    data, space = problem.data, problem.space
    basis = np.linalg.qr(data.X[:, space.columns(space.always)])[0]
    both = np.column_stack([data.X[:, space.columns(space.optional)], data.y])
    both -= basis @ (basis.T @ both)
    lengths = np.linalg.norm(both, axis=0)
    # scikit-learn's tolerances assume columns whose mean square is 1.
    both *= np.sqrt(len(both)) / np.where(lengths**2 > DEPENDENT, lengths, np.inf)
    with warnings.catch_warnings():
        # It warns when it passes over a dependent column, which is what we want.
        warnings.filterwarnings("ignore", module="sklearn")
        active = lars_path(both[:, :-1], both[:, -1], method="lar", return_path=False)[
            1
        ]
    owners = np.repeat(space.optional, [space.widths[term] for term in space.optional])
    entered = list(dict.fromkeys(owners[list(active)].tolist()))[:count]
    return sorted({q for term in entered for q in (term, *space.parents[term])})

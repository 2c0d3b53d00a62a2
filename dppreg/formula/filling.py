"""``missing="mean"``: fill the gaps of numeric predictors, at the fit and in new rows."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from dppreg.support.types import Floats
from dppreg.support.wording import Caution, counted, listing

#: Filling more of a predictor than this is a caution.
_MUCH = 0.25


def fill_with_means(
    names: Sequence[str], values: dict[int, Floats], weights: Floats | None
) -> tuple[dict[int, Any], list[str]]:
    """Fill these variables in place. Return their means, and a note of what was filled."""
    means, shares, total = {}, {}, 0
    for v, own in values.items():
        gaps = np.isnan(own).reshape(len(own), -1).any(axis=1)
        if gaps.all():
            raise ValueError(
                f"{names[v]!r} is missing in every row used, so it has no mean to fill "
                "in. Leave it out."
            )
        own[gaps] = 0
        known = ~gaps if weights is None else ~gaps * weights
        own[gaps] = mean = known @ own / known.sum()
        means[v] = mean.tolist()
        if count := int(gaps.sum()):
            shares[names[v]], total = count / len(own), total + count
    if not shares:
        return means, []
    worst = sorted(shares, key=lambda name: -shares[name])
    note = (
        f"Filled {counted(total, 'missing value')} with the mean of the predictor, which is "
        f"{100 * sum(shares.values()) / len(values):.2g}% of the numeric predictors' values: "
        f"{listing([f'{name} ({100 * shares[name]:.2g}%)' for name in worst])}."
    )
    if shares[worst[0]] <= _MUCH:
        return means, [note]
    advice = "With so much filled, effects are biased and their intervals too narrow."
    return means, [Caution(f"{note} {advice}")]


def filled(values: Any, mean: Any) -> Any:
    """A variable of new rows, with the fit's mean in its gaps if it has one."""
    return values if mean is None else np.where(np.isnan(values), mean, values)

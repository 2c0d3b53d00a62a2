"""The note on an adjusted term that a candidate spans names that term and no other."""

import warnings

import numpy as np
import pandas as pd
import pytest

from dppreg import dppselect


@pytest.mark.parametrize(
    ("right", "adjust", "named"),
    [
        ("C(f)", ["half", "z"], ["half"]),
        ("C(f)", ["I(1e9 * half + 1e12)", "z"], ["I("]),
        ("0 + C(f)", ["half", "z"], ["half"]),
        ("C(f)", ["nearly", "z"], []),
        ("C(a) * C(b)", ["z"], []),
        ("C(a) * C(b)", ["corner", "z"], ["corner"]),
    ],
)
@pytest.mark.parametrize("weights", [None, "w"])
def test_only_what_is_spanned_is_named(right, adjust, named, weights):
    rng, f = np.random.default_rng(0), np.arange(64) % 8
    data = pd.DataFrame(rng.normal(size=(64, 3)), columns=["y", "z", "e"])
    # Of the nine cells of a and b, one is empty.
    data = data.assign(f=f, a=(f + 1) // 3, b=(f + 1) % 3, w=rng.uniform(1, 2, 64))
    data = data.assign(half=1.0 * (f < 4), corner=1.0 * (f == 0))
    data["nearly"] = data.half + 1e-5 * data.e
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        formula = f"y ~ {right} + {' + '.join(adjust)}"
        res = dppselect(
            formula, data, "bernoulli", adjust=adjust, weights=weights, g=64, w=0.5
        )
    notes = [note for note in res.notes if "cannot be told" in note]
    assert len(notes) == len(named)
    for note, name in zip(notes, named, strict=True):
        assert note.startswith(f"The effect of {name}")

"""Write the files of reference/formulas_0.1.0. Run it with release 0.1.0 installed."""

import json
from pathlib import Path

import numpy as np
import pandas as pd

import dppreg

FOLDER = Path(__file__).parent / "reference" / "formulas_0.1.0"
TERMS = [
    "f.map(score)",
    "f.map(word)",
    "table['b'][f]",
    "t.map(rate)",
    "t.dt.to_period('Y').map(yearly)",
    "x.clip(0, 2)",
    "ifelse(as.character(flag) == 'TRUE', 0, x^2)",
    "as.character(flag)",
    "z.replace(np.nan, 0)",
    "z.groupby(level=0).cumsum()**2",
    "C(k, SAS)",
]
FORMULA = "y ~ " + " + ".join(f"I({t})" if "**" in t else t for t in TERMS)


def data():
    rng = np.random.default_rng(0)
    d = pd.DataFrame(rng.normal(size=(40, 3)), np.arange(40) % 4, ["y", "x", "z"])
    d["f"], d["k"] = rng.choice(list("abcde"), 40), rng.integers(-1, 2, 40)
    d["t"] = pd.to_datetime(rng.choice(["2020-01-01", "2021-01-01", "2022-01-01"], 40))
    d["flag"] = rng.random(40) < 0.5
    d.iloc[3, 2] = np.nan
    return d


def fit():
    days = pd.date_range("2020", periods=3, freq="YS")
    score = pd.Series([1.0, 4, 2, 8, 3], list("abcde"))  # noqa: F841
    word = pd.Series(["ü", "v", "v", "ü", "ü", None], list("abcdez"))  # noqa: F841
    table = pd.DataFrame({"a": "p", "b": [5, 1, 1, 2, 9]}, list("abcde"))  # noqa: F841
    rate = pd.Series([1.0, 3, 2], days)  # noqa: F841
    yearly = pd.Series([7.0, 1, 2], days.to_period("Y"))  # noqa: F841
    return dppreg.dppselect(
        FORMULA, data(), "bernoulli", g=40, w=0.9, sigma2="jeffreys"
    )


if __name__ == "__main__":
    assert dppreg.__version__ == "0.1.0"
    result, path = fit(), FOLDER / f"pandas{pd.__version__[0]}"
    result.save(path.with_suffix(".dppreg"))
    path.with_suffix(".json").write_text(
        json.dumps(result.bma.predict(data()).tolist())
    )

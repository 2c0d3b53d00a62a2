"""Lines end between names, and a ratio shows how far it is from 1."""

import re

import numpy as np
import pandas as pd
import pytest
from checks import quietly

from dppreg.report.wording import ratio

NAMES = {
    "plain": [f"serum_albumin.{letter}" for letter in "abcdefg"],
    "spaced": [f"body mass-index + {letter}" for letter in "abcdefg"],
    "wider than a cell": [f"{letter}_{'long' * 17}" for letter in "abcdefg"],
}


def summary_of(names):
    X = np.random.default_rng(0).normal(size=(200, 8))
    y = X[:, :7].sum(axis=1) + X[:, :4].prod(axis=1) + 0.1 * X[:, 7]
    data = pd.DataFrame(X[:, :7], columns=names).assign(y=y)
    quoted = [f"`{name}`" if " " in name else name for name in names]
    formula = f"y~{'+'.join(quoted)}+{':'.join(quoted[:4])}"
    return quietly(formula, data, "bernoulli", g=200, w=0.5, always=names[4:]).summary()


@pytest.mark.parametrize("kind", NAMES)
def test_no_line_ends_inside_a_name(kind):
    names = NAMES[kind]
    text = summary_of(names).as_text()
    assert max(map(len, text.splitlines())) <= 80
    for name in names:
        text = text.replace(name, "")
    assert not re.search("seru|alb|bum|body|mass|index|long", text)


@pytest.mark.parametrize("kind", ["plain", "spaced"])
def test_nor_may_one_in_latex(kind):
    source = summary_of(NAMES[kind]).as_latex()
    formula = next(line for line in source.splitlines() if line.startswith("Formula"))
    assert r"\allowbreak" in formula
    for name in NAMES[kind]:
        formula = formula.replace(name.replace("_", r"\_").replace(" ", "~"), "")
    assert not re.search("seru|alb|bum|body|mass|index", formula)


@pytest.mark.parametrize("digits", [1, 4, 12])
def test_a_ratio_keeps_its_distance_from_one(digits):
    for log in np.outer([-1, 1], np.geomspace(1e-30, 0.49, 200)).flat:
        text = ratio(log, digits)
        distance = float(text[1:]) if "e" in text else float(text) - 1
        assert distance == pytest.approx(np.expm1(log), rel=0.051, abs=0)
    assert [ratio(log) for log in (800, -800, np.nan)] == ["inf", "0", "n/a"]


def test_every_form_shows_a_small_ratio_and_its_limits():
    rng = np.random.default_rng(0)
    x = 1e4 * rng.normal(size=300)
    data = {"x": x, "y": rng.poisson(np.exp(2e-4 * x / 3))}
    res = quietly("y ~ x", data, "bernoulli", family="poisson", g=300, w=0.5)
    summary = res.summary(ratios=True)
    wanted = [f"{np.exp(log):.6f}" for log in (res.params.x, *res.conf_int().loc["x"])]
    assert len({*wanted, "1.000000"}) == 4
    for form in ("text", "html", "latex", "markdown"):
        assert all(cell in getattr(summary, f"as_{form}")() for cell in wanted)

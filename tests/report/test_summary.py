import re
from html.parser import HTMLParser

import numpy as np
import pytest
from brute import collinear, frame
from checks import PRIORS, quietly

from dppreg import compare, datasets, dppselect

HALD = datasets.load_hald()
AWKWARD = ["<b>", "a_b%", "a|b", "$x$ & *y*"]


def line_with(text, start):
    return next(line for line in text.splitlines() if line.startswith(start))


def test_the_summary_shows_the_fit():
    res = dppselect(
        "y ~ .", HALD.assign(x3=HALD.x3.where(HALD.index > 0)), "ldpp", g=100
    )
    text = str(res.summary())
    assert text == repr(res.summary()) == res.summary().as_text()
    assert "12 (1 dropped for missing values)" in text and "exact" in text
    assert "fixed" in line_with(text, "g ") and "on a bound" in line_with(text, "theta")
    numbers = [float(word) for word in line_with(text, "x2").split()[1:]]
    expected = [
        res.prior_inclusion_probs.x2,
        res.inclusion_probs.x2,
        res.params.x2,
        res.bse.x2,
        *res.conf_int().loc["x2"],
    ]
    assert numbers == pytest.approx(expected, rel=1e-3)
    assert all(note in " ".join(text.split()) for note in res.notes)


@pytest.mark.parametrize("estimator", ["bma", "mpm"])
def test_each_estimator_shows_its_own_coefficients(estimator):
    res = dppselect("density ~ . - bodyfat", datasets.load_bodyfat())
    estimates = getattr(res, estimator)
    cells = line_with(str(res.summary(estimator, alpha=0.1)), "wrist").split()[3:]
    expected = [
        estimates.params.wrist,
        estimates.bse.wrist,
        *estimates.conf_int(0.1).loc["wrist"],
    ]
    assert [float(cell) for cell in cells] == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("length", [40, 100])
@pytest.mark.parametrize("unit", [3e-5, -1e-100])
def test_long_names_and_small_coefficients_fit_in_80_columns(length, unit):
    X, _ = collinear(np.random.default_rng(0), 50, 4)
    y = unit * (X[:, 0] + 1e-6 * np.random.default_rng(1).normal(size=50))
    name = "systolic_blood_pressure_".ljust(length, "x")
    res = dppselect("y ~ .", frame(X, y).rename(columns={"x1": name}))
    for text in map(str, (res.summary(), res.summary("bma"), compare(*[res] * 9))):
        assert max(map(len, text.splitlines())) <= 80
        assert name in text.replace("\n", "")
    assert f"{unit:.3e}" in str(res.summary())


def test_many_terms_are_counted():
    X, y = collinear(np.random.default_rng(0), 80, 60, noise=0.1)
    text = " ".join(
        str(
            quietly("y ~ .", frame(X[:, ::-1], y), max_size=2).summary(max_terms=5)
        ).split()
    )
    assert "55 more terms not shown" in text and "x59 + x60" in text


@pytest.fixture(scope="module")
def awkward():
    data = HALD.set_axis([*AWKWARD, "y"], axis=1)
    res = dppselect("y ~ .", data.assign(**{"<i>const": 1}))
    return [res.summary(), compare(res, res)]


def test_names_stay_text_in_html(awkward):
    for summary in awkward:
        tags, texts = set(), []
        parser = HTMLParser()
        parser.handle_starttag = lambda tag, _, tags=tags: tags.add(tag)
        parser.handle_data = texts.append
        parser.feed(summary._repr_html_())
        assert "table" in tags and not tags & {"b", "i"}
        assert all(name in "".join(texts) for name in AWKWARD)


def test_names_stay_text_in_latex(awkward):
    for summary in awkward:
        latex = summary.as_latex()
        assert (
            r"a\_b\%" in latex
            and r"\textless{}b\textgreater{}" in latex
            and r"a\textbar{}b" in latex
        )
        assert not re.search(r"(?<!\\)[%_$<>|]", latex)


def test_names_stay_text_in_markdown(awkward):
    from markdown_it import MarkdownIt

    for summary in awkward:
        tokens = MarkdownIt().enable("table").parse(summary.as_markdown())
        cells = [
            t.children
            for before, t in zip(tokens, tokens[1:], strict=False)
            if before.type == "td_open"
        ]
        assert {child.type for cell in cells for child in cell} == {"text"}
        assert set(AWKWARD) <= {
            "".join(child.content for child in cell) for cell in cells
        }


def test_compare_ranks_by_evidence():
    text = str(compare(*(dppselect("y ~ .", HALD, prior) for prior in PRIORS)))
    assert line_with(text, "Rank").split()[1:] == ["4", "2", "2", "1"]
    assert line_with(text, "Log evidence").split()[2:] == [
        "-36.961",
        "-36.431",
        "-36.431",
        "-36.091",
    ]


@pytest.mark.parametrize(
    ("first", "formula", "options", "reason"),
    [
        ({}, "log(y) ~ .", {}, "different responses"),
        ({}, "y ~ .", {"subset": HALD.index > 0}, "or rows"),
        ({}, "y ~ .", {"weights": np.arange(1, 14)}, "different weights"),
        ({}, "y ~ .", {"g": "hyper-g"}, "relative to the null"),
        ({"g": "hyper-g"}, "y ~ . - 1", {"g": "hyper-g"}, "different intercepts"),
        ({}, "y ~ .", {"method": "mcmc", "random_state": 0}, "sampling does not give"),
    ],
)
def test_compare_refuses_to_rank(first, formula, options, reason):
    text = " ".join(
        str(
            compare(
                dppselect("y ~ .", HALD, **first), quietly(formula, HALD, **options)
            )
        ).split()
    )
    assert "Rank" not in text and "not comparable" in text and reason in text


def test_bad_arguments():
    res = dppselect("y ~ .", HALD)
    with pytest.raises(TypeError, match="not a list"):
        compare([res, res])
    with pytest.raises(ValueError, match="Unknown estimator"):
        res.summary("best")

"""Syntax, names, terms and the caller's objects."""

import itertools
import re

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from dppreg.formula import caller_namespace, design_from_formula


def names(design):
    return [term.name for term in design.terms]


@pytest.mark.parametrize(
    "right",
    [
        "f + g + a",
        "f * g",
        "0 + f",
        "C(f, Sum)",
        "C(k, Helmert) + C(f, Diff)",
        "C(k, Poly)",
        "C(f, Treatment(reference='mid'))",
        "C(k, Treatment(11)) + C(f, Treatment(1))",
        "C(f, levels=['mid', 'lo', 'hi'])",
        "C(f, [[1, 0], [0, 2], [3, 3]])",
        "center(a) + standardize(b) + standardize(k, center=False, ddof=1)",
        "bs(b, df=6)",
        "bs(b, knots=[3, 5], degree=1, lower_bound=0, upper_bound=10)",
        "0 + bs(b, df=5, include_intercept=True)",
        "0 + cr(b, df=4)",
        "cr(b, df=4, constraints='center')",
        "0 + cc(b, df=4)",
        "cc(b, df=3, constraints='center')",
        "0 + te(cr(a, df=3), cr(b, df=3))",
        "np.log(b) + I(a ** 2) + I(k // 2 * 3 % 4) + np.maximum(a, 0)",
        "I((a > 0) & (b < 5)) + np.where(g == 'u', a, 0)",
        "I(a - np.mean(a[g == 'u'])) + a.clip(0) + f.str.len() + np.power(b, 2)",
    ],
)
def test_python_spellings_match_patsy(frame, right):
    design = design_from_formula(f"y ~ {right}", frame)
    theirs = patsy.dmatrix(right, frame, return_type="dataframe")
    assert set(design.columns) == set(theirs.columns) - {"Intercept"}
    assert_allclose(design.X, theirs[list(design.columns)], atol=1e-12)
    again = design.new_rows(frame.iloc[[5]], range(len(design.terms)))
    assert_allclose(again.X, design.X[[5]], atol=1e-12)


def test_caret_is_a_power_and_integers_do_not_overflow(frame):
    frame["small"] = np.tile(np.array([100, 120, 90, 127], dtype=np.int8), 6)
    frame["large"] = frame.k * 10**17
    formula = "y ~ I(k^2) + I(small * small) + np.square(large) + small:large"
    X = design_from_formula(formula, frame).X
    assert X[:3, 0].tolist() == [49, 1, 121]
    assert_allclose(X[0, 1:], [1e4, 49e34, 7e19])


def test_numpy_works_in_double_precision_on_truth_values(frame):
    X = design_from_formula("y ~ np.exp(a > 0)", frame).X
    assert X.max() == np.e


@pytest.mark.parametrize(
    "name",
    ["M.F", "my x", "größe", "lambda", "class", "C", "Q", "I", "np", "log", "T", "NA"]
    + ["Intercept", "a:b", "a`b", "1st", "log(b)", "f[T.lo]", "x ~ z", "कीमत", 3, 0],
)
def test_any_column_name(frame, name):
    frame[name] = values = np.arange(24.0) ** 1.5 + 1
    design = design_from_formula("y ~ . + a:b + log(b) + I(a^2) + C(k)", frame)
    assert len({*design.columns, "Intercept"}) == len(design.columns) + 1
    assert len(set(names(design))) == len(design.terms)
    assert_array_equal(design.X[:, design.terms[5].columns[0]], values)
    quoted = "`" + str(name).replace("`", "\\`") + "`"
    assert design.term_index(quoted) == design.term_index(f"Q({name!r})") == 5
    if name not in ("a:b", "log(b)"):
        assert (design.terms[5].name, design.term_index(name)) == (str(name), 5)
    assert len(design_from_formula(f"y ~ . - {quoted}", frame).terms) == 5
    bare = name if re.fullmatch(r"[A-Za-zö.ß]+", str(name)) else quoted
    X = design_from_formula(f"y ~ {bare} + np.log({bare}) + log({quoted})", frame).X
    assert_allclose(X, np.c_[values, np.log(values), np.log(values)])


def test_accents_match_in_either_encoding(frame):
    frame = frame[["y", "a", "b"]].rename(columns={"a": "e\u0301", "y": "a\u0300"})
    assert names(design_from_formula("\u00e0 ~ . - \u00e9", frame)) == ["b"]


@pytest.mark.parametrize(
    "left",
    ["y", "log(y)", "Q('y')", "`y`", "y.clip(1.2)", "I(y - mean(y))", "d.y", "d$y"],
)
def test_dot_leaves_out_the_response(frame, left):
    assert names(
        design_from_formula(f"{left} ~ .", frame, namespace={"d": frame})
    ) == list("abkfg")


def test_empty_models(frame):
    for formula, data in [
        ("y ~ 1", frame),
        ("y ~ 0", frame),
        ("y ~ .^2", frame[["y"]]),
    ]:
        design = design_from_formula(formula, data)
        assert (design.X.shape, design.terms) == ((24, 0), ())
        assert design.new_rows(frame.head(2), []).X.shape == (2, 0)


def test_parents_are_all_the_named_subsets():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(40, 6)), columns=list("yabcde"))
    subsets = [s for r in range(1, 6) for s in itertools.combinations("abcde", r)]
    for _ in range(20):
        picked = rng.permutation(len(subsets))[: rng.integers(1, len(subsets))]
        written = [":".join(rng.permutation(subsets[i])) for i in picked]
        design = design_from_formula("y ~ " + " + ".join(written), data)
        assert names(design) == sorted(written, key=len)
        sets = [set(name.split(":")) for name in names(design)]
        for term, whole in zip(design.terms, sets, strict=True):
            assert term.parents == tuple(i for i, s in enumerate(sets) if s < whole)


def test_long_formulas_do_not_recurse():
    columns = [f"x{j}" for j in range(1500)]
    values = np.random.default_rng(0).normal(size=(5, 1501))
    data = pd.DataFrame(values, columns=["y", *columns])
    total = " + ".join(columns)
    assert_array_equal(design_from_formula(f"y ~ {total}", data).X, values[:, 1:])
    summed = design_from_formula(f"y ~ I({total})", data).X[:, 0]
    assert_allclose(summed, values[:, 1:].sum(axis=1))


def test_term_index(frame):
    frame["one"] = 1
    design = design_from_formula(
        "y ~ a * f + I(b^2) + C(g, levels=['v', 'u']) + one", frame
    )
    assert design.term_index(" f : `a`") == 4
    assert design.term_index("I(b ** 2)") == 2
    assert design.term_index('C(g,levels = ["v","u"])') == 3
    with pytest.raises(ValueError, match="'one' was dropped"):
        design.term_index("one")
    with pytest.raises(ValueError, match=r"Did you mean 'I\(b\^2\)'"):
        design.term_index("I(b^3)")
    with pytest.raises(ValueError, match="not a term"):
        design.term_index("a + f")


@pytest.mark.parametrize(
    ("formula", "note"),
    [
        ("y ~ a + b^2", r"write I\(b\^2\)"),
        ("y ~ a - b", "removed nothing"),
        ("y ~ a + y", "it is the response"),
        ("I(y > 1.5) ~ a", "1 for True"),
    ],
)
def test_likely_slips_earn_a_note(frame, formula, note):
    assert re.search(note, " ".join(design_from_formula(formula, frame).notes))


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("a + b", "no response"),
        ("~ a", "no response"),
        ("y ~", "missing"),
        ("y ~ a +", "missing"),
        ("y ~ a ~ b", "Did not expect '~'"),
        ("y ~ (a + b", r"Expected '\)'"),
        ("y ~ body mass", "backticks"),
        ("y ~ `a", "never closed"),
        ("y ~ 'a'", "backticks"),
        ("y ~ 2 * a", r"I\(2 \* x\)"),
        ("y ~ a/1", r"I\(a/1\)"),
        ("y ~ 1/a", r"I\(1/a\)"),
        ("y ~ a^0.5", r"I\(a\^0.5\)"),
        ("y ~ a + (1 | g)", "Random effects"),
        ("y ~ a + b > 3", r"inside I\(\)"),
        ("y ~ !a + b", r"inside I\(\)"),
        ("y ~ I(0 < a < 1)", "a < x & x < b"),
        ("y ~ I(a > 0 and b > 0)", "Write &"),
        ("y ~ I(not a)", "Write &"),
        ("y ~ I(a > 0 && b > 0)", "Write & for &&"),
        ("y ~ I(a - a[1])", "count rows differently"),
        ("y ~ I(a - mean(a[1:3]))", "range differently"),
        ("y ~ Q(a)", "in quotes"),
        ("y ~ C(f, c(1, NA, 2))", "finite"),
        ("y ~ I(a:b)", r"a \* b"),
        ("y ~ a:offset(b)", "offset cannot"),
        ("y ~ offset(f)", "offset must be numbers"),
        ("cbind(y, b) ~ a", "one response"),
        ("y ~ A", "Did you mean 'a'"),
        ("y ~ . - kk", "Did you mean 'k'"),
        ("y ~ log(bb)", "Did you mean 'b'"),
        ("y ~ a.x", "no column 'a.x'"),
        ("y ~ lgo(b)", r"Did you mean log\(\)"),
        ("y ~ s(a)", "ns"),
        ("y ~ is.odd(a)", r"calls is.odd\(\)"),
        ("y ~ mean(a)", "not a value for each row"),
        ("y ~ max(a, 0)", "pmax"),
        ("y ~ np.log(b, 2)", "takes 1 argument"),
        ("y ~ log(f)", "'f' holds text, such as 'hi' in row 0"),
        ("y ~ np.log(f)", "'f' holds text"),
        ("y ~ I(f == 1)", "'f' holds text"),
        ("y ~ I(k == '1')", "drop the quotes"),
        ("y ~ I(f > 'hi')", "%in%"),
        ("y ~ I(f == c('hi', 'lo'))", "%in%"),
        ("y ~ I(a * c(1, 2))", "one for each row"),
        ("y ~ as.numeric(factor(k))", "positions of the levels"),
        ("y ~ poly(a, b, degree = 2)", r"poly\(a, 2\) \* poly\(b, 2\)"),
        ("y ~ poly(k, 4)", "4 distinct values"),
        ("y ~ poly(a, 2)[, 1]", r"m\[:, 0\]"),
        ("y ~ bs(a, df = 2)", "at least 3"),
        ("y ~ ns(a, knots = 99)", "knots must lie"),
        ("y ~ ns(a, dof = 3)", "it got an unexpected keyword argument 'dof'"),
        ("y ~ relevel(f, ref = 'top')", "not among the levels"),
        ("y ~ C(f, Treatment('top'))", "contrasts of C.*'hi', 'lo' and 'mid'"),
        (
            "y ~ factor(f, levels = c('hi', 'lo'))",
            "no level in row 2, where f is 'mid'",
        ),
        ("y ~ cut(k, c(1, 5, 20))", "no level in row 1, where k is 1"),
        ("y ~ log(k - 1)", r"log\(k - 1\) is infinite in row 1, where k is 1"),
        ("y ~ sqrt(k - 2)", r"sqrt\(k - 2\) is NaN in row 1"),
        ("y ~ I(sqrt(k - 2) > 2)", "row 1, where k is 1"),
        ("y ~ {a + b}", r"write I\(a \+ b\)"),
        ("y ~ pmax(a, b, na.rm = TRUE)", "not take na.rm.*np.fmax"),
        ("y ~ I(a - a.mean(na.rm = TRUE))", "not take na.rm"),
        ("y ~ C(f, contr.treatment(base = 2))", r"C\(f, base = 2\)"),
        ("y ~ C(f, base = 'lo')", "relevel"),
        ("y ~ C(f, sum, base = 2)", "treatment contrasts only"),
        ("y ~ lag(a)", r"x.shift\(1\)"),
        ("y ~ poly(a, 10000, raw = TRUE)", "at most 5,000"),
        ("y ~ bs(a, degree = 1e5)", "at most 1,000"),
        ("y ~ cut(a, 1e7)", "at most 2,000,000"),
        ("y ~ cut(a, 1e13, labels = FALSE)", "GB of memory"),
        *((f"y ~ {s}(a, df = 1e7)", "GB of memory") for s in ("bs", "ns", "cr", "cc")),
        ("y ~ te(" + "bs(a, 10), " * 12 + ")", "GB of memory"),
        ("y ~ I(k %in% 1:1e13)", "GB of memory"),
        ("y ~ I(k %in% seq(0, 1, 1e-13))", "GB of memory"),
        ("y ~ C(f, contr.sum(1e7))", "GB of memory"),
        ("y ~ C(f, contr.SAS(1e7))", "GB of memory"),
        ("y ~ a" + ".abs()" * 5000, "nested too deeply"),
        ("y ~ a" + ".abs()" * 249, "nested too deeply"),
        ("y" + "[0]" * 5000 + " ~ a", "nested too deeply"),
        ("y ~ " + "(" * 2000 + "a" + ")" * 2000, "nested too deeply"),
    ],
    ids=lambda text: text[:30],
)
def test_errors_say_what_to_write(frame, formula, message):
    with pytest.raises(ValueError, match=message):
        design_from_formula(formula, frame)


@pytest.mark.parametrize("coding", ["SAS", "contr.SAS", "contr.SAS(3)"])
def test_sas_contrasts_take_the_last_level_whatever_its_name(frame, coding):
    frame["k"] = np.arange(24) % 3 - 1
    design = design_from_formula(f"y ~ C(k, {coding})", frame)
    assert_array_equal(design.X, np.c_[frame.k == -1, frame.k == 0])
    assert [name.split("[")[1] for name in design.columns] == ["T.-1]", "T.0]"]


@pytest.mark.parametrize(
    "condition",
    [
        "as.character(flag) == 'TRUE'",
        "as.character(flag) == 'True'",
        "as.character(factor(flag)) != 'FALSE'",
        "as.character(a > 0) %in% c('TRUE')",
        "as.character(flag).str.endswith('RUE')",
        "flag == 'TRUE'",
        "factor(flag) == 'TRUE'",
        "flag %in% c('TRUE', 'maybe')",
        "word %in% c(TRUE)",
        "interaction(flag, flag) == 'TRUE.TRUE'",
    ],
)
def test_truth_values_as_text_are_spelt_as_in_r(frame, condition):
    frame = frame.assign(flag=frame.a > 0, word=np.where(frame.a > 0, "TRUE", "FALSE"))
    design = design_from_formula(f"y ~ I({condition})", frame)
    assert_array_equal(design.X[:, 0], frame.flag)
    assert_array_equal(design.new_rows(frame[:1], [0]).X, design.X[:1])


def test_callers_objects(frame):
    def fit(formula):
        return design_from_formula(formula, frame, namespace=caller_namespace(1))

    from math import log  # noqa: F401  It takes no arrays, so ours is used.

    a = scale = 3  # noqa: F841  They hide neither the column nor the function.
    z, matrix = np.sqrt(np.arange(24)), np.c_[frame.a**3, frame.b**3]
    dose = pd.Series([0.7, 0.1, 1.1, 0.4], index=[7, 1, 11, 4])  # noqa: F841

    def exp(x):
        return 2**x

    design = fit("y ~ log(b) + scale(a, FALSE, scale) + exp(a) + z + matrix + dose[k]")
    expected = [np.log(frame.b), frame.a / 3, exp(frame.a), z, matrix, frame.k / 10]
    assert_allclose(design.X, np.column_stack(expected))
    assert "Took z and matrix from your variables" in design.notes[0]
    assert_allclose(fit("y ~ frame$a + frame.b + frame['k']").X, frame[["a", "b", "k"]])
    assert_allclose(fit("y ~ matrix[:, 1]").X[:, 0], matrix[:, 1])

    short, shuffled = z[:5], frame.a[::-1]  # noqa: F841
    with pytest.raises(ValueError, match="short has 5 values, but the data has 24"):
        fit("y ~ short")
    with pytest.raises(ValueError, match="'shuffled' is not aligned"):
        fit("y ~ shuffled")
    with pytest.raises(ValueError, match="no column 'exp'"):
        fit("y ~ exp")

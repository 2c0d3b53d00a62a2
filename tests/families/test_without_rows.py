"""A fit to estimates and their covariance, against the least squares fit on the rows."""

import pickle

import pytest
import statsmodels.api as sm
from glm_twin import simulate
from matplotlib import pyplot
from numpy.testing import assert_allclose

import dppreg
from dppreg import DPPRegression
from dppreg.families.estimates import Estimated

DATA = simulate("poisson")


def both(formula, **options):
    model = DPPRegression.from_formula(formula, DATA, weights="t")
    design = model._design
    X = sm.add_constant(design.X) if design.intercept else design.X
    ols = sm.WLS(design.y, X, design.weights).fit()
    adjusted = (
        design.terms[design.term_index(name)] for name in options.get("adjust", [])
    )
    df = len(X) - design.intercept - sum(len(term.columns) for term in adjusted)
    # Of the sum of squares that the form holds, this leaves `df` to the residuals.
    cov = ols.normalized_cov_params * ols.ssr / df
    family = Estimated(ols.params, cov, len(X), df, "Identity", has_mean=True)
    res = DPPRegression._of(design.without_rows, family).fit(**options)
    return res, model.fit(**options)


@pytest.mark.parametrize(
    "options",
    [
        {"inference": "bayes", "g": 90, "w": 0.5},
        {"inference": "bayes"},
        {"inference": "bayes", "method": "mcmc", "random_state": 0},
    ],
)
@pytest.mark.parametrize(
    ("right", "adjust"),
    [
        ("a * f + b + c", []),
        ("a + f + b + c", ["f", "c"]),
        ("0 + a + b + c", []),
        ("0 + a + b + c", ["b"]),
    ],
)
def test_it_is_the_fit_on_the_rows(right, adjust, options):
    if right.startswith("0"):  # the covariance does not hold the columns' means
        options = {**options, "prior": "bernoulli"}
    res, wanted = both(f"y ~ {right}", adjust=adjust, **options)
    tolerance = 0.03 if res.method == "mcmc" else 1e-6
    assert res.nobs == 90
    assert_allclose(res.inclusion_probs, wanted.inclusion_probs, atol=tolerance)
    assert_allclose(res.params, wanted.params, atol=tolerance * wanted.bse.max())
    assert_allclose(res.bse, wanted.bse, rtol=3 * tolerance, atol=1e-9)
    assert_allclose(res.predict(DATA), wanted.predict(DATA), atol=10 * tolerance)


@pytest.fixture(scope="module", params=["exact", "mcmc"])
def fits(request):
    options = {"inference": "bayes", "method": request.param, "random_state": 0}
    return both("y ~ a + log(t) + f + c", **options)


def test_summary_draws_and_saving(fits, tmp_path):
    res, wanted = fits
    assert "90, known only through estimates" in res.summary().as_text()
    assert_allclose(res.draws(20_000, 0).a.std(), wanted.bse.a, rtol=0.05)
    assert list(res.credible_sets().terms) == list(wanted.credible_sets().terms)
    assert not res._design.sources
    res.save(tmp_path / "fit")
    for again in (dppreg.load(tmp_path / "fit"), pickle.loads(pickle.dumps(res))):
        assert again.summary().as_text() == res.summary().as_text()
        assert_allclose(again.predict(DATA), res.predict(DATA))
    for name in ("inclusion", "sets", "models", "size", "evidence"):
        pyplot.close(getattr(res, f"plot_{name}")())
    pyplot.close(res.plot_coefficients(standardize=False))
    assert "Comparison" in dppreg.compare(res, wanted).as_text()


@pytest.mark.parametrize(
    "use",
    [
        lambda res: res.resid,
        lambda res: res.bma.fittedvalues,
        lambda res: res.predict(),
        lambda res: res.get_prediction(),
        lambda res: res.to_statsmodels(),
        lambda res: res.plot_effect("a"),
        lambda res: res.plot_diagnostics(),
        lambda res: res.plot_coefficients(),
    ],
)
def test_what_needs_rows_says_so(fits, use):
    with pytest.raises(ValueError, match="needs the rows"):
        use(fits[0])

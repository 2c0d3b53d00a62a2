import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from dppreg import datasets, dppselect
from dppreg.sklearn import DPPRegressor

FAT = datasets.load_bodyfat()
X, y = FAT.drop(columns=["density", "bodyfat"]), FAT.density


@parametrize_with_checks(
    [DPPRegressor(), DPPRegressor("dpp", g="hyper-g", w="uniform", estimator="bma")]
)
@pytest.mark.filterwarnings(
    "ignore::dppreg.DPPWarning", "ignore:No features were selected"
)
def test_estimator_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("estimator", ["selected", "bma", "mpm"])
def test_it_is_the_same_fit(estimator):
    res = dppselect("density ~ . - bodyfat", FAT, always="age")
    estimates = res if estimator == "selected" else getattr(res, estimator)
    wider = X.assign(zero=0.0)[["zero", *X]]
    model = DPPRegressor(estimator=estimator, always=[1]).fit(wider, y)
    assert_allclose(model.predict(wider), estimates.predict())
    assert_allclose(model.inclusion_probs_, [0, *res.inclusion_probs])
    assert (
        list(wider.columns[model.get_support()])
        == (res.mpm if estimator == "mpm" else res).selected
    )


def test_in_a_pipeline_as_regressor_and_as_selector():
    for steps in (
        [StandardScaler(), DPPRegressor()],
        [DPPRegressor(), LinearRegression()],
    ):
        assert np.mean(cross_val_score(make_pipeline(*steps), X, y)) > 0.6


def test_a_mask_is_not_read_as_positions():
    assert DPPRegressor(always=np.int64(0)).fit(X, y).get_support()[0]
    with pytest.raises(TypeError, match="position in always"):
        DPPRegressor(always=[False, True]).fit(X, y)

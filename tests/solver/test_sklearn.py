"""`jaxqr.sklearn.QuantileRegressor`, against scikit-learn's own."""

import numpy as np
import pytest
from sklearn import linear_model
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from jaxqr.sklearn import QuantileRegressor

_rng = np.random.default_rng(0)
X, WEIGHTS = _rng.normal(size=(300, 6)), _rng.uniform(0, 3, 300)
Y = 3 + X[:, 0] - X[:, 1] + _rng.standard_t(3, 300)


@parametrize_with_checks([QuantileRegressor()])
def test_the_estimator_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("alpha", [0, 0.05, 1])
@pytest.mark.parametrize("fit_intercept", [True, False])
def test_each_quantile_is_that_of_scikit_learn(alpha, fit_intercept):
    options = {"alpha": alpha, "fit_intercept": fit_intercept}
    ours = QuantileRegressor(quantile=[0.8, 0.3], **options).fit(X, Y, WEIGHTS)
    for at, tau in enumerate(ours.quantile):
        theirs = linear_model.QuantileRegressor(quantile=tau, **options).fit(X, Y, WEIGHTS)
        np.testing.assert_allclose(ours.coef_[at], theirs.coef_, atol=1e-8)
        np.testing.assert_allclose(ours.predict(X)[:, at], theirs.predict(X), atol=1e-8)


def test_collinear_columns_need_no_penalty():
    twice = QuantileRegressor(alpha=0).fit(np.hstack([X, X]), Y).predict(np.hstack([X, X]))
    np.testing.assert_allclose(twice, QuantileRegressor(alpha=0).fit(X, Y).predict(X))


@pytest.mark.parametrize("quantile", [0.5, [0.4, 0.6]])
def test_a_grid_search_over_a_pipeline_finds_the_light_penalty(quantile):
    pipeline = make_pipeline(StandardScaler(), QuantileRegressor(quantile=quantile))
    search = GridSearchCV(pipeline, {"quantileregressor__alpha": [1, 0.01]}).fit(X, Y)
    assert search.best_params_ == {"quantileregressor__alpha": 0.01}

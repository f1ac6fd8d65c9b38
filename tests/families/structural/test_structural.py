"""The two structural estimators, from formulas."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy.stats import norm

from jaxqr import FitWarning, average_derivative, control_variate
from tests.datasets import real, triangular
from tests.oracles import highs

GRID = [0.27, 0.51, 0.77], [0.31, 0.71]
FORMULA = "y ~ x + [d ~ z]"
both = pytest.mark.parametrize("estimator", [control_variate, average_derivative])


def surface(fit, term="d", column="estimate"):
    return fit.tidy().query("term == @term")[column].to_numpy().reshape(3, 2)


def by_hand(estimator, model, data, tau1, tau2):
    """Effects of d and x in y ~ x + d:x + I(d**2) + np.log(d), by HiGHS and finite differences."""
    y, d, x, z = (data[name].to_numpy() for name in "ydxz")
    Z = np.column_stack([np.ones_like(x), x, z])
    beta = highs(Z, d, tau2, data.w)

    def columns(d, x, s):
        """`s` is the control variate, or the instrument."""
        scaled = [d * s] if model != "location" else []
        shifted = [s] if model != "scale" else []
        return np.column_stack([x**0, x, d, d * x, d**2, np.log(d), *shifted, *scaled])

    is_cv = estimator is control_variate
    coef = highs(columns(d, x, d - Z @ beta if is_cv else z), y, tau1, data.w)
    at = np.array([Z @ beta, x, 0 * z if is_cv else z])
    steps = 1e-4 * np.eye(3)[..., None]
    by_d, by_x, by_z = ((columns(*at + s) - columns(*at - s)) @ coef / 2e-4 for s in steps)
    ratio = 0 if is_cv else by_z / beta[2]
    return np.average([by_d + ratio, by_x - ratio * beta[1]], axis=1, weights=data.w)


@pytest.mark.filterwarnings("ignore:.*cross at")
@both
@pytest.mark.parametrize("model", ["location", "scale", "location-scale"])
def test_nonlinear_terms_against_a_calculation_by_hand(estimator, model):
    data = triangular(400)
    formula = "y ~ x + d:x + I(d**2) + np.log(d) + [d ~ z]"
    fit = estimator(formula, data, *GRID, model=model, control="residual", weights="w")
    expected = [[by_hand(estimator, model, data, t1, t2) for t2 in GRID[1]] for t1 in GRID[0]]
    assert_allclose(np.dstack([surface(fit), surface(fit, "x")]), expected, rtol=1e-6)


@both
def test_a_known_surface_with_two_instruments_and_a_factor(estimator):
    data = triangular(60_000)
    fit = estimator("y ~ x + g + [d ~ z + z2]", data, *GRID)
    shock = norm.ppf(GRID[0])[:, None] + 0.5 * norm.ppf(GRID[1])
    for term, truth in {"d": 3 + 0.2 * shock, "x": 2, "g[T.b]": 0, "g[T.c]": 0}.items():
        error = surface(fit, term, "std_error")
        assert np.all(np.abs(surface(fit, term) - truth) < 3.5 * error)
        assert np.all(error < 0.1)
    at = pd.DataFrame({"d": [9.5, 11], "x": [0, 1], "g": ["a", "b"]})
    structural = [
        1 + 2 * x + 3 * d + (1 + 0.2 * d) * shock.ravel() for d, x in zip(at.d, at.x, strict=True)
    ]
    assert_allclose(fit.predict(at), structural, atol=0.15)


@both
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The spread of")  # in one sample of twenty, by its level
def test_errors_match_the_spread_over_samples(estimator):
    """The first stage carries much of the noise here, so errors without it would be too small."""

    def draw(seed):
        data = triangular(seed=seed)
        data["y"] += 4 * (data.d - 0.5 * data.x - data.z)
        return estimator(FORMULA, data, *GRID).tidy()

    tables = [draw(seed) for seed in range(300)]
    spread = np.std([table.estimate for table in tables], axis=0)
    error = np.mean([table.std_error for table in tables], axis=0)
    assert_allclose(error, spread, rtol=0.15)


def test_in_a_location_model_with_one_instrument_the_two_agree():
    data = triangular(400)
    formula = "y ~ x + d:x + I(d**2) + np.log(d) + [d ~ z]"
    fits = [
        f(formula, data, *GRID, model="location") for f in (control_variate, average_derivative)
    ]
    assert_frame_equal(fits[0].tidy(), fits[1].tidy(), rtol=1e-6)
    assert_frame_equal(fits[0].predict(), fits[1].predict(), rtol=1e-6)


@both
class TestSharedProgram:
    def test_tidy_and_the_stages(self, estimator):
        data = triangular()
        fit = estimator(FORMULA, data, *GRID)
        assert list(fit.tidy())[:4] == ["term", "tau1", "tau2", "estimate"]
        assert fit.nobs == fit.first_stage.nobs == fit.second_stage.nobs == 1500
        Z = np.column_stack([np.ones(1500), data.x, data.z])
        assert_allclose(fit.first_stage.predict(data)[0.31], Z @ highs(Z, data.d, 0.31))
        assert "d:control_variate" in fit.second_stage.tidy().term.tolist()
        paper = estimator(FORMULA, data, *GRID, control="residual")
        added = paper.second_stage.tidy().term.unique()[3:].tolist()
        assert added in (["control_variate", "d:control_variate"], ["z", "I(d ** 2)", "d:x", "d:z"])
        assert f"{surface(fit)[0, 1]:.3f}" in fit.summary()
        assert "First stage of d: F at each tau2" in fit.summary()

    def test_large_f_statistics_stay_apart(self, estimator):
        data = triangular()
        summary = estimator(FORMULA, data.assign(d=data.d + 100 * data.z), *GRID).summary()
        below = summary.partition("F at each tau2")[2]
        assert len(below.split()) == 2 * len(GRID[1])

    def test_units_do_not_matter(self, estimator):
        data = triangular()
        scaled = data.assign(y=data.y * 1e6, d=data.d * 1e-4 + 1, x=data.x * 1e5, z=data.z * 1e-7)
        plain, other = (estimator(FORMULA, frame, *GRID) for frame in (data, scaled))
        assert_allclose(surface(other), 1e10 * surface(plain), rtol=1e-6)
        assert_allclose(other.tidy().statistic, plain.tidy().statistic, rtol=1e-3)

    def test_new_data_and_new_quantiles_compile_nothing(self, estimator):
        estimator(FORMULA, triangular(), *GRID)
        with jax.no_tracing():
            fit = estimator(FORMULA, triangular(1480, seed=1), [0.8, 0.2, 0.8], [0.6, 0.4])
        assert_allclose(surface(fit)[0], surface(fit)[2])

    def test_an_irrelevant_instrument_is_marked_with_its_strength(self, estimator):
        data = triangular().assign(z=np.resize([-1.0, 1.0], 1500))
        data.loc[1::2, ["d", "x"]] = data.loc[::2, ["d", "x"]].to_numpy() + np.array([1e-3, 0])
        with pytest.warns(FitWarning, match=r"weak at every tau2.*'z', F = 0\.\d"):
            fit = estimator(FORMULA, data, *GRID)
        assert fit.tidy().weak_first_stage.all()

    def test_a_weak_instrument_warns(self, estimator):
        data = triangular().assign(z=np.resize([-1.0, 1.0], 1500))
        data.loc[1::2, ["d", "x"]] = data.loc[::2, ["d", "x"]].to_numpy() + np.array([0.27, 0])
        with pytest.warns(FitWarning) as caught:
            fit = estimator(FORMULA, data, *GRID)
        assert "The first stage is weak" in str(caught[0].message)
        assert fit.tidy().estimate.notna().all()

    def test_a_few_valued_treatment_warns_under_the_residual_control(self, estimator):
        data = triangular()
        with pytest.warns(FitWarning) as caught:
            estimator(FORMULA, data.assign(d=data.d.round().clip(8, 13)), *GRID, control="residual")
        assert "takes only 6 distinct values" in str(caught[0].message)

    def test_an_exact_outcome_has_effects_and_no_errors(self, estimator):
        data = triangular()
        with pytest.warns(FitWarning) as caught:
            fit = estimator(FORMULA, data.assign(y=3 * data.d - data.x), *GRID)
        assert_allclose(surface(fit), 3)
        assert fit.tidy().std_error.isna().all()
        assert "cannot be estimated" in str(caught[0].message)


@both
@pytest.mark.filterwarnings("ignore:The (spread|fitted quantiles) of 'd'")
def test_a_logarithm_of_a_negative_fitted_value_is_nan(estimator):
    data = triangular(400)
    data["d"] = np.exp(data.d - 10)
    formula = "y ~ x + d:x + I(d**2) + np.log(d) + [d ~ z]"
    with pytest.warns(FitWarning) as caught:
        fit = estimator(formula, data, *GRID)
    assert any("where a term is undefined" in str(warning.message) for warning in caught)
    assert fit.tidy().estimate.isna().all()
    with pytest.warns(FitWarning, match="A mean, or its standard error, is NaN"):
        assert fit.mean_effect().tidy().estimate.isna().all()

    data["inside"] = 1.0 * (fit.first_stage.predict().min(axis=1) > 0)
    fit = estimator(formula, data, *GRID, control="residual", average_weights="inside")
    assert fit.tidy().std_error.notna().all()


@both
def test_a_first_stage_slope_of_exactly_zero(estimator):
    formula = "lwage ~ black + south + smsa + [educ ~ nearc4]"
    with pytest.warns(FitWarning) as caught:
        fit = estimator(formula, real("card"), 0.5, [0.1, 0.25, 0.5, 0.75], control="residual")
    assert any("not identified at every tau2" in str(warning.message) for warning in caught)
    assert not any("failed" in str(warning.message) for warning in caught)
    assert fit.tidy().estimate.isna().all()


@pytest.mark.parametrize("estimator", [control_variate, average_derivative])
def test_no_new_rows_give_no_predictions(estimator):
    fit = estimator("y ~ x + I(x**2) + [d ~ z]", triangular(), 0.5, 0.5)
    assert fit.predict(triangular().head(0)).shape == (0, 1)

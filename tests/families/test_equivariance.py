"""Estimates and standard errors follow a change of sign, units, origin or basis in the data."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxqr
from tests.marks import slow_among

pytestmark = pytest.mark.filterwarnings("ignore::jaxqr.FitWarning")

TAUS = np.array([0.1, 0.45, 0.8])
TAU2 = {"tau2": [0.3, 0.6]}
ESTIMATORS = {
    "quantreg": (jaxqr.quantreg, {}),
    "quantreg, nid": (jaxqr.quantreg, {"density": "nid"}),
    "quantreg, ker": (jaxqr.quantreg, {"density": "ker", "optimal_weights": True}),
    "control_variate": (jaxqr.control_variate, TAU2),
    "average_derivative": (jaxqr.average_derivative, TAU2),
    "control_variate, scaled": (jaxqr.control_variate, {**TAU2, "control": "scaled"}),
    "average_derivative, scaled": (jaxqr.average_derivative, {**TAU2, "control": "scaled"}),
    "ivqr": (jaxqr.ivqr, {}),
    "ivqr, raw": (jaxqr.ivqr, {"instruments": "raw"}),
    "ivqr, smooth": (jaxqr.ivqr, {"method": "smooth"}),
    "two_stage": (jaxqr.two_stage, {}),
    "two_stage, trimmed": (jaxqr.two_stage, {"first_stage": "trimmed", "q": "optimal"}),
    "two_stage, median": (jaxqr.two_stage, {"first_stage": "median", "q": 0.5}),
    "mmqr": (jaxqr.mmqr, {}),
    "mmqr, kernel": (jaxqr.mmqr, {"density": "silverman"}),
}
COVARIANCES = {
    "robust": {},
    "weighted": {"weights": "w"},
    "iid": {"vcov": "iid"},
    "hac": {"vcov": "hac"},
    "cluster": {"cluster": "firm"},
    "two ways": {"cluster": ["firm", "year"]},
    "jackknife": {"cluster": "firm", "vcov": "jackknife"},
    "bootstrap": {"vcov": "bootstrap", "draws": 20},
}
every_estimator = pytest.mark.parametrize("estimator", ESTIMATORS)


def sample(seed, n=312):
    """No quantile is a whole number of rows, even less a cluster, so MM-QR's q is unique."""
    rng = np.random.default_rng(seed)
    x1, x2, z, shock, noise = rng.normal(size=(5, n))
    d = 8 + x1 + 2 * z + (1 + np.tanh(z) / 2) * shock
    y = x1 - x2 + d + (1 + 0.05 * d) * (np.exp(noise / 2) + shock)
    columns = {"y": y, "d": d, "x1": x1, "x2": x2, "z": z, "w": rng.exponential(size=n)}
    return pd.DataFrame(columns).assign(firm=np.arange(n) % 12, year=np.arange(n) // 26)


def fit(estimator, data, taus=TAUS, controls="x1 + x2", **options):
    function, own = ESTIMATORS[estimator]
    plain = function in (jaxqr.quantreg, jaxqr.mmqr)
    formula = f"y ~ {controls} + {'d' if plain else '[d ~ z]'}"
    return function(formula, data, taus, **own, **options).tidy().set_index("term")


def assert_same(found, expected, factor=1.0, shift=0.0, tolerance=1e-6):
    assert expected.std_error.notna().all()
    gap = (found.estimate - factor * expected.estimate - shift) / found.std_error
    assert_allclose(gap, 0, atol=tolerance)
    assert_allclose(found.std_error, abs(factor) * expected.std_error, rtol=tolerance)


@every_estimator
@pytest.mark.parametrize("covariance", slow_among(COVARIANCES))
def test_the_fit_of_minus_y_mirrors_that_of_y(estimator, covariance):
    data, options = sample(list(COVARIANCES).index(covariance)), COVARIANCES[covariance]
    mirrored = fit(estimator, data.assign(y=-data.y), 1 - TAUS, **options)
    assert_same(mirrored, fit(estimator, data, **options), -1.0)


@every_estimator
@pytest.mark.parametrize("covariance", slow_among(COVARIANCES))
def test_other_units_origins_and_controls_leave_the_effect_of_d(estimator, covariance):
    data, options = sample(10 + list(COVARIANCES).index(covariance)), COVARIANCES[covariance]
    changed = data.assign(
        y=250 * (data.y + 2 * data.x1) - 1e4,
        d=data.d / 8 + 3,
        x1=40 + 1e3 * (data.x1 - data.x2),
        x2=0.01 * (data.x1 + 3 * data.x2),
        z=5 - 3 * data.z + data.x2,
    )
    found, expected = (fit(estimator, frame, **options).loc["d"] for frame in (changed, data))
    assert_same(found, expected, 2000.0)


@pytest.mark.parametrize("function", [jaxqr.control_variate, jaxqr.average_derivative])
def test_the_surface_of_minus_d_mirrors_that_of_d(function):
    data, formula = sample(20), "y ~ x1 + x2 + [d ~ z]"
    mirrored = function(formula, data.assign(d=-data.d), TAUS, 1 - TAUS).tidy()
    expected = function(formula, data, TAUS, TAUS).tidy()
    assert_same(mirrored.query("term == 'd'"), expected.query("term == 'd'"), -1.0)


@every_estimator
@pytest.mark.parametrize("covariance", ["robust", "cluster"])
def test_the_powers_of_a_calendar_year_need_no_centring(estimator, covariance):
    data, options = sample(30, 600), COVARIANCES[covariance]
    found, expected = (
        fit(estimator, data.assign(t=t), controls="x1 + t + I(t**2) + I(t**3)", **options)
        for t in (1990.0 + data.year, data.year - 12.0)
    )
    # The cube holds nine digits of its own, and a scaled hybrid's columns are nearly collinear too.
    tolerance = 1e-2 if estimator == "average_derivative, scaled" else 1e-4
    assert_same(found.loc[["d", "x1"]], expected.loc[["d", "x1"]], tolerance=tolerance)

"""`predict(interval=)`, against the covariance and against refits."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm, t

import jaxqr
from benchmarks.policies import triangular
from tests import published

pytestmark = pytest.mark.filterwarnings("ignore::jaxqr.FitWarning")

DATA = triangular(0, 1500, moving=True).assign(school=np.arange(1500) % 6)
NEW = pd.DataFrame({"x": [0.0, 1.0, np.nan], "d": [10.0, 11.0, 10.0]}, list("abc"))
TAUS, BRACKET = [0.3, 0.7], "y ~ x + [d ~ z]"


def margins(fit, level=0.9):
    found = fit.predict(NEW, interval=level)
    pd.testing.assert_frame_equal(found["estimate"], fit.predict(NEW))
    assert_allclose(found["conf_low"] + found["conf_high"], 2 * found["estimate"])
    assert found.loc["c"].isna().all()
    return (found["conf_high"] - found["estimate"])[:2]


@pytest.mark.parametrize("function", [jaxqr.quantreg, jaxqr.mmqr, jaxqr.ivqr, jaxqr.two_stage])
def test_a_linear_models_bounds_follow_from_its_covariance(function):
    fit = function(
        "y ~ x + d" if function is jaxqr.quantreg else BRACKET, DATA, TAUS, vcov="robust"
    )
    X = NEW.assign(one=1)[["one", "x", "d"]].to_numpy()[:2]
    wanted = [np.diagonal(X @ fit.covariance(tau=tau).to_numpy() @ X.T) for tau in TAUS]
    assert_allclose(margins(fit), norm.ppf(0.95) * np.sqrt(wanted).T, rtol=1e-6)


@pytest.mark.parametrize(
    ("function", "control"),
    [
        (jaxqr.control_variate, "residual"),
        (jaxqr.control_variate, "scaled"),
        (jaxqr.average_derivative, "residual"),
    ],
)
def test_a_surfaces_bounds_have_every_stage_in_them(function, control):
    def fit(data, **options):
        return function(BRACKET, data, TAUS, [0.4, 0.5, 0.6], control=control, **options)

    found = fit(DATA, cluster="school", vcov="jackknife")
    changes = [fit(DATA[DATA.school != g]).predict(NEW) - found.predict(NEW) for g in range(6)]
    wanted = t(5).ppf(0.95) * np.sqrt(5 / 6 * sum(change**2 for change in changes))[:2]
    # A hybrid's prediction is not linear in its stages, so its refits are only near these.
    assert_allclose(margins(found), wanted, rtol=1e-6 if function is jaxqr.control_variate else 0.2)


def test_a_scaled_hybrids_bounds_are_the_spread_of_its_predictions():
    def fit(seed):
        data = triangular(seed, 3000, moving=True)
        return published.average_derivative(BRACKET, data, TAUS, 0.5, control="scaled")

    fits = list(map(fit, range(40)))
    spread = np.std([own.predict(NEW)[:2] for own in fits], axis=0, ddof=1)
    errors = np.mean([margins(own) for own in fits[:5]], axis=0) / norm.ppf(0.95)
    assert_allclose(errors, spread, rtol=0.3)


def test_a_model_given_as_a_function_has_those_of_its_formula():
    model = jaxqr.Equation(
        "y", lambda p, row: p[0] + jnp.exp(p[1]) * row["d"] + p[2] * row["x"], np.ones(3)
    )
    found, wanted = (margins(published.quantreg(own, DATA, TAUS)) for own in (model, "y ~ x + d"))
    assert_allclose(found, wanted, rtol=1e-4)


def test_what_has_no_bounds_says_so():
    with pytest.raises(ValueError, match="interval must lie strictly between 0 and 1"):
        jaxqr.quantreg("y ~ x", DATA).predict(interval=95)
    with pytest.raises(ValueError, match="fit with dummies"):
        jaxqr.quantreg("y ~ x | school", DATA).predict(interval=0.95)
    lone = DATA.assign(lone=1.0 * (DATA.index == 0))
    with pytest.warns(jaxqr.FitWarning, match="Some bounds are NaN"):
        found = jaxqr.quantreg("y ~ x + lone", lone).predict(lone[:2], interval=0.95)
    assert found["conf_low"][0.5].isna().tolist() == [True, False]

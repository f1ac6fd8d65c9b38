"""The rank control, against known truths and refits."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxqr
from benchmarks import policies
from benchmarks.coverage import first_stages
from benchmarks.coverage.case import STRUCTURAL
from jaxqr._families.structural import rank_standard_errors as rank_variances
from tests.datasets import instrumented_panel

MODEL, TAUS = "y ~ x + [d ~ z]", np.array([0.2, 0.5, 0.8])
MOVING = policies.triangular(0, 30_000, moving=True)
both = pytest.mark.parametrize("estimator", STRUCTURAL)


@both
@pytest.mark.parametrize("kind", first_stages.SHAPES)
def test_it_finds_the_truth_whatever_the_shape_of_the_first_stage(estimator, kind):
    rows = first_stages.other_shape(estimator, kind, 0, rows=30_000).fit().tidy()
    assert (abs(rows.estimate - 1) < 3.5 * rows.std_error).all()
    assert rows.std_error.max() < 0.05


@both
def test_predictions_are_the_structural_quantiles_where_the_spread_moves(estimator):
    found = estimator(MODEL, MOVING, TAUS, TAUS).predict({"x": 0.0, "d": 10.0}, interval=0.999)
    truth = 20 + 3 * np.add.outer(stats.norm.ppf(TAUS), 1.5 * stats.norm.ppf(TAUS)).ravel()
    assert ((found["conf_low"] < truth) & (truth < found["conf_high"])).all(axis=None)
    assert (found["conf_high"] - found["conf_low"]).max(axis=None) < 1


def test_a_policy_finds_the_truth_where_the_spread_moves():
    found = jaxqr.control_variate(MODEL, MOVING, 0.5, 0.5).counterfactual({"d": 11}, TAUS).tidy()
    truth = 22 + np.hypot(1, 3.2 * 3.25**0.5) * stats.norm.ppf(TAUS)
    rows = found.query("term == 'counterfactual'")
    assert (abs(rows.estimate - truth) < 3 * rows.std_error).all()
    assert rows.std_error.max() < 0.1


@pytest.mark.slow
@both
@pytest.mark.parametrize("absorbed", ["", " + I(d**2) | firm"])
def test_the_standard_errors_have_the_first_stage_in_them(estimator, absorbed):
    """It carries most of the noise here."""

    def fit(seed):
        data = instrumented_panel(60, 40, seed).assign(z=lambda t: t.z + t.z2 / 2)
        data = data if absorbed else policies.triangular(seed, 2400).assign(w=data.w)
        data["y"] += 10 * (data.d - 0.5 * data.x - (1 if absorbed else 2) * data.z)
        return estimator(MODEL + absorbed, data, 0.5, TAUS, weights="w").tidy()

    tables = pd.concat(map(fit, range(60))).groupby(level=0)
    # The spread of 60 estimates has a standard error of 9%.
    assert_allclose(tables.std_error.median(), tables.estimate.std(), rtol=0.3)


@both
def test_its_variances_are_the_sums_of_the_squared_influence(estimator):
    found = estimator(MODEL + " + d:x", MOVING[:1500], TAUS, TAUS)
    assert_allclose(np.diag(found.covariance()), found.se() ** 2, rtol=1e-7)
    assert np.linalg.norm(found.influence()) == pytest.approx(found.se()[0.5, 0.5, "d"])


def test_the_cross_products_give_the_intervals_and_the_strength_that_the_rows_do(monkeypatch):
    def fit():
        return jaxqr.control_variate("y ~ x + d:x + [d ~ z + I(z**2)]", MOVING[:7000], TAUS, TAUS)

    quick = fit()
    monkeypatch.setattr(rank_variances, "_MOST_SHARED", 0)
    by_rows = fit()
    pd.testing.assert_frame_equal(quick.tidy(), by_rows.tidy(), rtol=1e-7)
    assert quick.summary() == by_rows.summary()


def test_a_slope_that_the_model_makes_zero_is_no_cause_for_a_warning():
    slopes = jaxqr.control_variate(MODEL, MOVING[:1500], TAUS, TAUS).slope("tau2")
    assert (slopes.coef().xs("x", level="term") == 0).all()
    assert "Exactly zero, with no standard error: x" in slopes.summary()

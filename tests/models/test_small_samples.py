"""Far tails, uniform bands and crossing quantiles, where rows are few."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxqr
from jaxqr import quantreg

DECILES, PLAIN, MODEL = np.arange(1, 10) / 10, "y ~ x + d", "y ~ x + [d ~ z]"
INSTRUMENTED = [jaxqr.control_variate, jaxqr.average_derivative, jaxqr.ivqr, jaxqr.two_stage]


def sample(rows, seed, error=lambda x, noise: noise):
    x, z, shock, noise = np.random.default_rng(seed).normal(size=(4, rows))
    d = 2 * z + shock
    return pd.DataFrame({"y": x + d + error(x, noise), "x": x, "d": d, "z": z})


def skewed(x, noise):
    return np.exp(noise)


def warns(text, estimator, data, taus):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        estimator(PLAIN if estimator is quantreg else MODEL, data, taus)
    return any(text in str(warning.message) for warning in caught)


@pytest.mark.parametrize("estimator", [quantreg, *INSTRUMENTED])
def test_a_long_tail_warns_and_names_the_bootstrap(estimator):
    data = sample(500, 0, skewed)
    assert warns("Use vcov='bootstrap'", estimator, data, 0.98)
    assert not warns("vcov='bootstrap'", estimator, data, 0.5)
    assert not warns("vcov='bootstrap'", estimator, sample(20_000, 0), 0.95)


@pytest.mark.parametrize("estimator", [quantreg, *INSTRUMENTED])
def test_a_short_tail_warns_where_the_kernel_reaches_past_it(estimator):
    """The density is steep there, and the default intervals cover about 87%."""
    data = sample(2500, 0, skewed)
    data["y"] += 0.3 * np.random.default_rng(1).normal(size=len(data))
    if estimator is jaxqr.two_stage:
        data["y"] += 2 * data.z - data.d  # its residual holds the first stage's too
    assert warns("reaches past", estimator, data, 0.02)
    assert not warns("vcov='bootstrap'", estimator, data, 0.1)
    assert not warns("vcov='bootstrap'", estimator, sample(5000, 0), 0.02)


@pytest.mark.slow
def test_the_bootstrap_covers_in_a_long_tail_where_the_default_does_not():
    covered = {"robust": [], "bootstrap": []}
    for seed in range(200):
        for vcov, found in covered.items():
            with warnings.catch_warnings(action="ignore" if vcov == "robust" else "error"):
                ends = quantreg(PLAIN, sample(500, seed, skewed), 0.98, vcov=vcov).confint()[1:]
            found += ((ends.iloc[:, 0] < 1) & (ends.iloc[:, 1] > 1)).tolist()
    assert np.mean(covered["robust"]) < 0.85
    assert 0.915 < np.mean(covered["bootstrap"]) < 0.985


def test_the_bootstrap_takes_students_t_only_in_a_thin_tail():
    rows = quantreg(PLAIN, sample(500, 0), [0.02, 0.5], vcov="bootstrap").tidy()
    wanted = stats.t.ppf(0.975, [1 / (1 / 10 + 1 / 199), np.inf]).repeat(3)
    assert_allclose((rows.conf_high - rows.estimate) / rows.std_error, wanted)


@pytest.mark.filterwarnings("ignore:Few rows lie near")
@pytest.mark.slow
def test_uniform_bands_cover_with_two_hundred_rows():
    covered = []
    for seed in range(400):
        data = sample(200, seed, lambda x, noise: stats.t(3).ppf(stats.norm.cdf(noise)))
        band = quantreg(PLAIN, data, DECILES).tidy(uniform=True).query("term != 'Intercept'")
        covered += ((band.conf_low < 1) & (band.conf_high > 1)).groupby(band.term).all().tolist()
    assert 0.925 < np.mean(covered) < 0.98


def test_a_hac_band_widens_with_the_lags_as_fixed_b_theory_has_it():
    data, taus = sample(20_000, 0), [0.5, 0.5001]
    fit = quantreg(PLAIN, data, taus, vcov="hac", lags=999)
    # Kiefer and Vogelsang (2005), for Bartlett's kernel at b = 0.05.
    assert fit.sup_test("x").critical_value == pytest.approx(2.11, abs=0.04)
    # With few lags it is the kernel's bias that counts: a tenth of the variance, with nine.
    short, none = (quantreg(PLAIN, data, taus, vcov="hac", lags=lags) for lags in (9, 0))
    assert 1.02 < short.sup_test("x").critical_value / none.sup_test("x").critical_value < 1.1**0.5


@pytest.mark.parametrize("estimator", [quantreg, jaxqr.control_variate, jaxqr.two_stage])
@pytest.mark.slow
def test_crossing_warns_of_a_wrong_model_and_seldom_of_a_right_one(estimator):
    def rate(error):
        found = [warns("cross at", estimator, sample(200, s, error), DECILES) for s in range(20)]
        return np.mean(found)

    assert rate(lambda x, noise: noise) <= 0.1
    assert rate(lambda x, noise: 3 * np.exp(1.5 * x) * noise) >= 0.9


def test_a_spread_that_falls_to_zero_is_a_right_model():
    def fan(seed):
        data = sample(200, seed).assign(x=lambda f: stats.norm.cdf(f.x))
        return data.assign(y=data.x * np.random.default_rng([1, seed]).normal(size=200))

    assert np.mean([warns("cross at", quantreg, fan(seed), DECILES) for seed in range(40)]) <= 0.1

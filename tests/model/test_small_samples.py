"""Far tails and uniform bands, where rows are few."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from jaxqr import quantreg

DECILES, PLAIN = np.arange(1, 10) / 10, "y ~ x + d"


def sample(rows, seed, error=lambda x, noise: noise):
    x, z, shock, noise = np.random.default_rng(seed).normal(size=(4, rows))
    d = 2 * z + shock
    return pd.DataFrame({"y": x + d + error(x, noise), "x": x, "d": d, "z": z})


def skewed(x, noise):
    return np.exp(noise)


@pytest.mark.slow
def test_the_default_and_the_bootstrap_cover_in_a_long_tail():
    covered = {"robust": [], "auto": [], "bootstrap": []}
    for seed in range(200):
        for vcov, found in covered.items():
            with warnings.catch_warnings(action="ignore" if vcov == "robust" else "error"):
                ends = quantreg(PLAIN, sample(500, seed, skewed), 0.98, vcov=vcov).confint()[1:]
            found += ((ends.iloc[:, 0] < 1) & (ends.iloc[:, 1] > 1)).tolist()
    assert np.mean(covered["robust"]) < 0.85
    for vcov in ("auto", "bootstrap"):
        assert 0.915 < np.mean(covered[vcov]) < 0.985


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

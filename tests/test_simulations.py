"""The built-in designs, and small runs of the studies in benchmarks/."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

from benchmarks import coverage_linear, coverage_study
from jaxqr import simulate


def test_the_true_effects_are_those_of_table_6_1():
    taus = [0.1, 0.3, 0.5, 0.7, 0.9]
    truth = [-12.019, -2.555, 4.0, 10.555, 20.019]
    assert_allclose(simulate.ma_koenker().effect(taus, taus), truth, atol=5e-4)


@pytest.mark.parametrize("design", [simulate.ma_koenker, simulate.ma_koenker_scale])
def test_the_data_has_the_stated_effect(design):
    """Without its other terms, y over d is the effect at the row's own shocks."""
    data, _, effect = design(200_000, seed=1)
    own = (data.y - 3 - 4 * data.x) / data.d
    levels = np.random.default_rng(0).uniform(size=(2, 200_000))
    deciles = np.arange(1, 10) / 10
    assert_allclose(np.quantile(own, deciles), np.quantile(effect(*levels), deciles), atol=0.15)
    assert data.equals(design(200_000, seed=1).data)


@pytest.mark.parametrize("errors", ["normal", "t3", "lognormal"])
def test_two_stage_least_squares_recovers_kim_and_mullers_slopes(errors):
    data, _, effect = simulate.kim_muller(200_000, errors=errors, tau=0.95)
    Z = data.assign(one=1)[["one", "x", "z1", "z2"]].to_numpy()
    fitted = Z @ np.linalg.lstsq(Z, data.d)[0]
    slopes = np.linalg.lstsq(np.column_stack([Z[:, :2], fitted]), data.y)[0][1:]
    assert_allclose(slopes, [0.2, effect(0.5, 0.5)], atol=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("design", ["clustered", "serial"])
def test_a_small_coverage_study(design):
    """With 30 draws the bounds are wide: a rate of 5% exceeds them once in 2,000 runs."""
    table = coverage_study.study(design, draws=30).stack().dropna()
    assert table.filter(like="covers").min() >= 80
    assert table["covers: interval"].min() >= 88
    assert table.filter(like="size").max() <= 20
    assert table.filter(like="power").mean() >= 90


@pytest.mark.slow
def test_a_small_coverage_study_of_the_linear_estimators(monkeypatch):
    """Wide intervals cover too, so their width is held against the spread of the estimates.

    In 30 draws, a right interval seems 1.7 times too wide once in 2,000 runs.
    """
    seen, coverage = [], coverage_linear.coverage

    def recording(fit, term, truth):
        usual, band = (fit.tidy(uniform=on).set_index("term").loc[term] for on in (False, True))
        seen.append([usual.estimate, *(t.conf_high - t.conf_low for t in (usual, band))])
        return coverage(fit, term, truth)

    monkeypatch.setattr(coverage_linear, "coverage", recording)
    table = coverage_linear.study("clustered", draws=30)
    assert table["interval"].min() >= 85
    assert table["uniform band"].min() >= 80
    taus = len(coverage_study.TAUS)
    # Each has the axes (draw, estimator, quantile).
    estimate, interval, band = np.moveaxis(np.reshape(seen, (30, -1, 3, taus)), 2, 0)
    assert estimate.shape[1] == table["uniform band"].count() > 0
    excess = interval.mean(axis=0) / (2 * norm.ppf(0.975) * estimate.std(axis=0, ddof=1))
    assert excess.mean(axis=1).max() < 1.7
    assert excess.mean() < 1.3
    bonferroni = norm.ppf(1 - 0.025 / taus) / norm.ppf(0.975)
    assert np.all(band / interval < 1.05 * bonferroni)

"""The numbers of R's quantreg and conquer, on real data."""

from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxqr
from jaxqr._estimators.triangular.stage import Stage
from tests import published
from tests.data import expected, real


def beside(reference, fit, keys):
    both = reference.merge(fit.tidy(), on=[*keys, "term"], suffixes=("_r", ""))
    assert len(both) == len(reference) > 0
    return both


def where_unique(both):
    assert both["unique"].any()
    return both[both["unique"]]


@pytest.mark.parametrize("density", ["ker", "nid"])
@pytest.mark.parametrize("name", ["engel", "expendshares", "401ksubs"])
@pytest.mark.filterwarnings("ignore:Few rows lie near")
def test_quantreg(name, density):
    reference = expected("quantreg").query("data == @name")
    formula, taus = reference.formula.iloc[0], reference.tau.unique()
    fit = published.quantreg(formula, real(name), taus, density=density)
    both = beside(reference, fit, ["tau"])
    assert_allclose(fit.loss[both.tau], both.loss, rtol=1e-9)
    unique = where_unique(both)
    assert_allclose(unique.estimate, unique.estimate_r, rtol=1e-6)
    assert_allclose(unique.std_error, unique[f"se_{density}"], rtol=1e-6)


@pytest.mark.parametrize("name", ["expendshares", "401ksubs"])
def test_weighted_quantreg(name):
    reference = expected("weighted").query("data == @name")
    formula, weights = reference.iloc[0][["formula", "weights"]]
    fit = jaxqr.quantreg(formula, real(name), reference.tau.unique(), weights=weights)
    both = beside(reference, fit, ["tau"])
    assert_allclose(fit.loss[both.tau], both.loss, rtol=1e-9)
    unique = where_unique(both)
    assert_allclose(unique.estimate, unique.estimate_r, rtol=1e-6)


def test_smoothed():
    reference = expected("smoothed")
    name, formula, bandwidth = reference.loc[0, ["data", "formula", "bandwidth"]]
    fit = jaxqr.quantreg(formula, real(name), reference.tau.unique(), bandwidth=bandwidth)
    both = beside(reference, fit, ["tau"])
    assert_allclose(both.estimate, both.estimate_r, rtol=1e-6)


@pytest.mark.filterwarnings("ignore:.*'classize' has ties")
@pytest.mark.parametrize("estimator", ["control_variate", "average_derivative"])
@pytest.mark.parametrize("name", ["expendshares", "engel95", "angrist_lavy_grade5"])
@pytest.mark.filterwarnings("ignore:The (spread|fitted quantiles) of 'classize'")
def test_surfaces(name, estimator, monkeypatch):
    reference = expected("surfaces").query("data == @name and estimator == @estimator")
    formula, cluster = reference.iloc[0][["formula", "cluster"]]
    grid = reference.tau1.unique(), reference.tau2.unique()
    fit = partial(
        getattr(published, estimator), formula, real(name), *grid, cluster=cluster or None
    )
    both = beside(reference, fit(), ["tau1", "tau2"])
    unique = where_unique(both)
    assert_allclose(unique.estimate, unique.estimate_r, rtol=1e-6)
    assert np.median(np.abs(both.std_error / both.std_error_r - 1)) < 0.1

    def without_basic(stage):
        jacobian = stage.linearisation.score_jacobian
        return jacobian._replace(basic=0 * jacobian.basic)

    # R's figures give a residual of zero the score tau. With that, they are matched closely.
    monkeypatch.setattr(Stage, "score_jacobian", property(without_basic))
    unique = where_unique(beside(reference, fit(), ["tau1", "tau2"]))
    assert_allclose(unique.std_error, unique.std_error_r, rtol=0.01)

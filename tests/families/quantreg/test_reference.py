"""The numbers of R's quantreg and conquer, on real data."""

import pytest
from numpy.testing import assert_allclose

import jaxqr
from tests import published
from tests.datasets import expected, real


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

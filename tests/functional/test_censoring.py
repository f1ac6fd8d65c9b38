"""Censored and jittered fits on arrays."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxqr
from jaxqr import functional
from tests.model.test_censoring import TAUS, latent

pytestmark = pytest.mark.slow

DATA = latent(500, endogenous=True)
X, Y = np.column_stack([np.ones(500), DATA.x, DATA.d]), DATA.y.to_numpy()


@pytest.fixture(autouse=True)
def _float64():
    with jax.enable_x64(True):
        yield


def test_a_censored_fit_equals_the_formulas():
    wanted = jaxqr.quantreg("y ~ x + d", DATA, TAUS, censor_below=0)
    found = jax.jit(lambda y: functional.quantreg(X, y, TAUS, censor_below=0, std_errors=True))(Y)
    assert_allclose(found.coef.ravel(), wanted.coef(), rtol=1e-7)
    assert_allclose(found.std_error.coef.ravel(), wanted.se(), rtol=1e-5)


def test_a_censored_surface_equals_the_formulas():
    wanted = jaxqr.control_variate("y ~ x + [d ~ z]", DATA, TAUS, TAUS, censor_below=0)
    arrays = (DATA[name].to_numpy() for name in ("y", "d", "z", "x"))
    found = functional.control_variate(*arrays, TAUS, TAUS, censor_below=0, std_errors=True)
    table = wanted.tidy().query("term == 'd'")
    assert_allclose(found.d.ravel(), table.estimate, rtol=1e-6)
    assert_allclose(found.std_error.d.ravel(), table.std_error, rtol=1e-5)


def test_a_censored_fit_has_its_finite_differences():
    def slope(X):
        return functional.quantreg(X, Y, TAUS, censor_below=0).coef[1, 2]

    direction, step = np.random.default_rng(0).normal(size=X.shape), 1e-8
    wanted = (slope(X + step * direction) - slope(X - step * direction)) / (2 * step)
    assert_allclose(np.sum(jax.grad(slope)(X) * direction), wanted, rtol=1e-4)


def test_an_outcome_beyond_its_bound_gives_no_estimate():
    assert not functional.quantreg(X, Y - 1, TAUS, censor_below=0).converged.any()


def test_a_jittered_fit_is_the_formulas_but_for_the_draws():
    wanted = jaxqr.quantreg("y ~ x + d", DATA.assign(y=DATA.star.round()), TAUS, jitter=True)
    found = functional.quantreg(X, DATA.star.round().values, TAUS, jitter=True, std_errors=True)
    assert (abs(found.coef.ravel() - wanted.coef()) < 0.3 * wanted.se()).all()
    assert_allclose(found.std_error.coef.ravel(), wanted.se(), rtol=0.1)

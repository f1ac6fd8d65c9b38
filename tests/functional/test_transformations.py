"""Second derivatives within loops, gradients beside a failed fit, and the automatic bandwidth."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxqr
from jaxqr import functional
from tests.marks import slow_among

pytestmark = pytest.mark.usefixtures("x64")
Z, SHOCK, OWN, X = np.random.default_rng(0).normal(size=(4, 3, 150))
D = 2 * Z + X + SHOCK


def plain(y, d, z, x, tau):
    return jaxqr.solve(jnp.column_stack([d, x, jnp.ones_like(x)]), y, tau, bandwidth=0.5).coef[
        ..., 0
    ]


EFFECTS = {
    "solve": plain,
    "control_variate": lambda *given: functional.control_variate(*given, bandwidth=0.5).d,
    "two_stage": lambda *given: functional.two_stage(*given, bandwidth=0.5).d,
    "ivqr": lambda *given: functional.ivqr(*given, method="smooth", bandwidth=0.8).d,
}
EACH = pytest.mark.parametrize("name", slow_among(EFFECTS, list(EFFECTS)[1:]))


@EACH
def test_a_second_derivative_passes_through_a_loop(name):
    def total(tau):
        def one(own):
            return EFFECTS[name](D[0] + X[0] + SHOCK[0] + own, D[0], Z[0], X[0], tau)

        return jax.lax.map(one, OWN).sum()

    both = jax.jit(jax.value_and_grad(jax.grad(total)))
    expected = (both(0.4 + 1e-6)[0] - both(0.4 - 1e-6)[0]) / 2e-6
    assert_allclose(both(0.4)[1], expected, rtol=1e-4)


@EACH
def test_a_masked_failure_leaves_the_gradient_and_any_other_spoils_it(name):
    controls = X * np.array([1, 0, 1])[:, None]

    def effects(slope):
        return jax.vmap(lambda *own: EFFECTS[name](*own, 0.5))(slope * D + OWN, D, Z, controls)

    values, pull_back = jax.vjp(jax.jit(effects), 2.0)
    assert np.isnan(values).tolist() == [False, True, False]
    expected = np.nansum(jax.jit(effects)(2 + 1e-6) - jax.jit(effects)(2 - 1e-6)) / 2e-6
    assert_allclose(pull_back(np.array([1.0, 0.0, 1.0]))[0], expected, rtol=1e-5)
    assert np.isnan(pull_back(np.ones(3))[0])


def test_one_failed_quantile_leaves_the_derivatives_of_the_others():
    def effects(slope):
        return plain(slope * D[0] + OWN[0], D[0], Z[0], X[0], np.array([1.5, 0.5]))

    assert_allclose(jax.grad(lambda slope: effects(slope)[1])(2.0), 1)
    assert_allclose(jax.jacfwd(effects)(2.0), [np.nan, 1])


@pytest.mark.parametrize(
    "name", slow_among(["solve", "two_stage", "control_variate"], ["control_variate"])
)
def test_the_automatic_bandwidth_follows_the_units_and_ignores_an_outlier(name):
    def effect(scale, outlier):
        y = scale * (D[0] + SHOCK[0] + OWN[0]) + outlier * (np.arange(150) == 0)
        if name == "solve":
            return jaxqr.solve(np.column_stack([D[0], X[0]]), y, 0.3, bandwidth="auto").coef[0]
        return getattr(functional, name)(y, D[0], Z[0], X[0], 0.3, bandwidth="auto").d

    both = jax.jit(jax.value_and_grad(effect))
    value, slope = both(1.0, 0.0)
    assert_allclose([slope, both(1e4, 0.0)[0] / 1e4], value, rtol=1e-6)
    assert_allclose(both(1.0, 1e9)[0], both(1.0, 1e3)[0], rtol=1e-5)


def test_the_automatic_bandwidth_leaves_a_failure_its_cause_and_its_mask():
    def fit(slope):
        return jaxqr.solve(np.ones((150, 2)), slope * OWN[0], 0.3, bandwidth="auto")

    assert fit(1.0).status == jaxqr.Status.RANK_DEFICIENT
    assert jax.grad(lambda slope: jnp.nansum(fit(slope).coef))(1.0) == 0


def test_a_huge_outlier_does_not_widen_the_automatic_bandwidth():
    def fit(outlier):
        y = OWN[0] + outlier * (np.arange(150) == 0)
        return jaxqr.solve(np.column_stack([D[0], X[0]]), y, 0.3, bandwidth="auto").coef

    assert_allclose(fit(1e13), fit(1e3), rtol=1e-5)


def test_a_plain_call_takes_the_bandwidth_of_a_program():
    def fit(y):
        return jaxqr.solve(np.column_stack([D[0], X[0]]), y, 0.3, bandwidth="auto").coef

    assert_allclose(fit(OWN[0]), jax.jit(fit)(OWN[0]), rtol=1e-8)
    assert not np.allclose(
        fit(OWN[0]), jaxqr.solve(np.column_stack([D[0], X[0]]), OWN[0], 0.3).coef
    )
    with pytest.raises(ValueError, match="a number or 'auto'"):
        jaxqr.solve(X.T, OWN[0], 0.3, bandwidth="best")

"""One large sample serves every test, so that each estimator compiles its gradient once."""

from functools import cache, partial

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from jaxqr import functional
from tests.differences import central_difference
from tests.functional.models import MODELS, TAUS, arrays_of
from tests.marks import slow_among

ROWS, BANDWIDTH = 20_000, 0.15
pytestmark = pytest.mark.usefixtures("x64")
_VARIANTS = "average_derivative", "rank", "two_stage, trimmed", "two_stage, quantile"
EACH = pytest.mark.parametrize("name", slow_among(MODELS, _VARIANTS))


def sample(rows=ROWS, seed=0):
    """Every estimator's assumptions hold, with an effect of one."""
    rng = np.random.default_rng(seed)
    x, z, own, shock = rng.normal(size=(4, rows))
    d = 0.5 * x + z + shock
    columns = {"y": x + d + 0.8 * own + 0.6 * shock, "d": d, "z": z, "x": x}
    return pd.DataFrame({**columns, "w": rng.uniform(0.5, 2, rows)})


DATA = sample()
POINT = (*arrays_of(DATA), np.float64(BANDWIDTH))


@cache
def by_formula(name):
    return MODELS[name].formula(DATA, weights="w")


@cache
def value_and_gradient(name):
    """Of the first effect, whose quantiles are all 0.25."""
    return jax.jit(jax.value_and_grad(lambda point: MODELS[name].arrays(*point)[0]))


@EACH
def test_the_arrays_give_what_the_formula_gives(name):
    expected = by_formula(name).tidy().query("term == 'd'").estimate
    assert_allclose(MODELS[name].arrays(*arrays_of(DATA), 0), expected, rtol=1e-7)


@EACH
def test_the_gradient_passes_through_every_stage(name):
    function, rng = value_and_gradient(name), np.random.default_rng(0)
    for moved, gradient in enumerate(function(POINT)[1]):
        direction = [rng.normal(size=p.shape) * (at == moved) for at, p in enumerate(POINT)]
        expected = central_difference(lambda *point: function(point)[0], POINT, direction)
        assert np.vdot(gradient, direction[moved]) == pytest.approx(expected, rel=1e-4, abs=1e-7)


def test_rows_sorted_by_a_dummy_have_a_gradient():
    """Two instruments, so that their covariance bears on the effect."""
    y, d, z, x = sample(4000).to_numpy().T[:4]
    instruments, late = np.column_stack([z, x]), 1.0 * (np.arange(len(y)) > 3000)

    def effect(z):
        return functional.average_derivative(y, d, z, late, 0.5, 0.5, bandwidth=0.3).d.sum()

    function = jax.jit(jax.value_and_grad(effect))
    expected = central_difference(lambda z: function(z)[0], [instruments], [instruments**2])
    assert np.vdot(function(instruments)[1], instruments**2) == pytest.approx(expected, rel=1e-4)


@EACH
def test_the_derivative_in_the_weights_is_the_influence(name):
    """They differ row by row only near the fitted planes, where one score is smoothed."""
    fit = MODELS[name].formula(DATA, weights="w", density="silverman")
    cell = {column: 0.25 for column in fit.tidy() if column.startswith("tau")}
    influence = fit.influence("d", **cell).to_numpy()
    derivative = DATA.w.to_numpy() * value_and_gradient(name)(POINT)[1][5]
    assert np.corrcoef(influence, derivative)[0, 1] > 0.95
    assert derivative @ influence / (derivative @ derivative) == pytest.approx(1, abs=0.1)


@pytest.mark.slow
def test_a_thousand_data_sets_at_once():
    batch = np.stack([sample(100, seed).to_numpy().T[:4] for seed in range(1000)], axis=1)
    fit = partial(functional.control_variate, model="location", control="residual")
    effects = jax.jit(jax.vmap(fit))(*batch).d
    assert np.median(effects) == pytest.approx(1, abs=0.02)
    assert_allclose(effects[-1], fit(*batch[:, -1]).d, rtol=1e-8)


@pytest.mark.parametrize("name", ["average_derivative", "ivqr", "two_stage, trimmed", "mmqr"])
@pytest.mark.slow
def test_batched_gradients_are_finite_on_tied_data_in_float32(name):
    with jax.enable_x64(False):
        y, d, z, x, taus, weights = (a.astype(np.float32) for a in arrays_of(sample(200)))
        gradient = jax.grad(lambda y: MODELS[name].arrays(y, d, z, x, taus, weights, 0.3)[1])
        found = jax.jit(jax.vmap(gradient))(np.stack([y, np.round(y)]))
    assert found.dtype == np.float32
    # Adding d to the outcome adds one to its effect.
    assert_allclose(found @ d, 1, atol=1e-2 if "two_stage" not in name else 0.25)


def test_the_search_runs_under_jit_and_refuses_a_derivative():
    y, d, z, x = sample(200).to_numpy().T[:4]
    effect = partial(functional.ivqr, d=d, z=z, x=x, tau=TAUS)
    found = jax.jit(jax.vmap(effect))(np.stack([y, y + d])).d
    assert_allclose(found[1] - found[0], 1, atol=1e-6)
    with pytest.raises(TypeError, match="method='smooth'"):
        jax.grad(lambda y: effect(y).d[0])(y)


@EACH
def test_bad_values_give_nan(name):
    y, d, z, x, taus, weights = arrays_of(DATA)
    fit, first = MODELS[name].arrays, np.arange(ROWS) == 0
    assert np.isnan(fit(np.where(first, np.nan, y), d, z, x, taus, weights, 0)).all()
    assert np.isnan(fit(y, d, z, x, taus, np.where(first, -1, weights), 0)).all()
    assert np.isnan(fit(y, d, z, x, taus + 1, weights, 0)).all()
    assert np.isfinite(fit(np.where(first, np.nan, y), d, z, x, taus, weights * ~first, 0)).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda v: functional.ivqr(v, v[:5], v), "d must have a row for each of the 9"),
        (lambda v: functional.ivqr(v, np.eye(9, 2), v), "one instrument for each"),
        (lambda v: functional.ivqr(v, v, v, bandwidth=1), "needs method='smooth'"),
        (lambda v: functional.two_stage(v, v, v, q=[1, 2]), "q must be one number"),
        (lambda v: functional.control_variate(v, v, v, bandwidth=[1, 2, 3]), "one number, or 2"),
        (lambda v: functional.average_derivative(v, v, v, model="x"), "model must be"),
        (lambda v: functional.mmqr(v, v, groups=v), "groups must be a list"),
        (lambda v: functional.mmqr(v, v, tau=[]), "tau is empty"),
        (lambda v: functional.nonlinear(lambda c: c, [1.0], v), "a value for each of the 9"),
    ],
)
def test_shapes_that_do_not_fit_raise(call, message):
    with pytest.raises(ValueError, match=message):
        call(np.arange(9.0))

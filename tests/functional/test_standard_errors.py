"""Standard errors on arrays, against those that the formula functions find on the host."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxqr
from jaxqr import functional
from tests.datasets import triangular
from tests.marks import slow_among

pytestmark = pytest.mark.usefixtures("x64")
TAUS, FORMULA = np.array([0.27, 0.61]), "y ~ x + [d ~ z + z2]"
DATA = triangular(700)
ARRAYS = DATA.y.to_numpy(), DATA.d.to_numpy(), DATA[["z", "z2"]].to_numpy(), DATA.x.to_numpy()
CASES = {
    "rank": ("control_variate", 2, {}),
    "rank hybrid": ("average_derivative", 2, {}),
    "residual": ("control_variate", 2, {"control": "residual"}),
    "scaled": ("control_variate", 2, {"control": "scaled"}),
    "hybrid": ("average_derivative", 2, {"control": "residual"}),
    "ivqr": ("ivqr", 1, {}),
    "smoothed ivqr": ("ivqr", 1, {"method": "smooth"}),
    "two_stage": ("two_stage", 1, {"q": 0.7}),
}


def by_formula(name, formula, *taus, **options):
    with warnings.catch_warnings(action="ignore", category=jaxqr.FitWarning):
        table = getattr(jaxqr, name)(formula, DATA, *taus, weights="w", **options).tidy()
    return table.query("term == 'd'")[["estimate", "std_error"]].to_numpy().T


ALL = [*((case, None) for case in CASES), *((case, "school") for case in ("rank", "two_stage"))]


@pytest.mark.parametrize("choice", slow_among(ALL, ALL[1:-1]), ids=str)
def test_they_are_those_of_the_formula(choice):
    (name, axes, options), cluster = CASES[choice[0]], choice[1]
    given = {"weights": DATA.w, "std_errors": True, "cluster": cluster and DATA[cluster]}
    fit = getattr(functional, name)(*ARRAYS, *[TAUS] * axes, **options, **given)
    expected = by_formula(name, FORMULA, *[TAUS] * axes, **options, cluster=cluster)
    assert fit.converged.all()
    assert_allclose([fit.d.ravel(), fit.std_error.d.ravel()], expected, rtol=1e-5)


@pytest.mark.parametrize(
    "kind", slow_among(["plain", "groups", "instruments"], ["groups", "instruments"])
)
def test_those_of_the_moments(kind):
    y, d, z, x = ARRAYS
    X, formula, options = np.column_stack([d, x, np.ones(len(y))]), "y ~ x + d", {}
    if kind == "groups":
        X, formula, options = X[:, :2], "y ~ x + d | school", {"groups": [DATA.school]}
    if kind == "instruments":
        formula, options = FORMULA, {"instruments": np.column_stack([z, X[:, 1:]])}
    fit = functional.mmqr(X, y, TAUS, weights=DATA.w, std_errors=True, **options)
    expected = by_formula("mmqr", formula, TAUS, bias_correction=None)
    assert_allclose([fit.coef[:, 0], fit.std_error.coef[:, 0]], expected, rtol=1e-5)


@pytest.mark.slow
def test_a_power_study_covers_and_marks_its_failed_sample():
    x, z, own, shock = np.random.default_rng(0).normal(size=(4, 300, 500))
    d = 0.5 * x + z + shock
    y = x + d + 0.8 * own + 0.6 * shock
    x[0] = 1

    def fit(y, d, z, x):
        return functional.control_variate(y, d, z, x, TAUS, TAUS, std_errors=True)

    found = jax.jit(jax.vmap(fit))(y, d, z, x)
    assert found.converged.all(axis=(1, 2)).tolist() == [False] + [True] * 299
    assert 0.92 < np.mean(abs(found.d - 1)[1:] < 1.96 * found.std_error.d[1:]) < 0.98


def test_they_have_no_derivative_and_leave_that_of_the_estimates():
    y, d, _, x = ARRAYS

    def fit(scale):
        return functional.mmqr(jnp.column_stack([d, x]), scale * y, bandwidth=0.2, std_errors=True)

    assert_allclose(jax.grad(lambda scale: fit(scale).coef[0])(1.0), fit(1.0).coef[0])
    assert np.isnan(jax.grad(lambda scale: fit(scale).std_error.coef[0])(1.0))


def test_clusters_need_standard_errors_and_a_label_for_each_row():
    with pytest.raises(ValueError, match="Add std_errors=True"):
        functional.two_stage(*ARRAYS, cluster=DATA.school)
    with pytest.raises(ValueError, match="each of the 700 rows"):
        functional.two_stage(*ARRAYS, std_errors=True, cluster=[1, 2])

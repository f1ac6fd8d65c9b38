"""Fixed effects, bandwidths and pytrees on arrays."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxqr
from jaxqr import Equation, functional
from tests import oracles
from tests.datasets import triangular
from tests.marks import slow_among

pytestmark = [
    pytest.mark.usefixtures("x64"),
    pytest.mark.filterwarnings("ignore::jaxqr.FitWarning"),
]
TAUS, WIDTHS = np.array([0.27, 0.61]), np.array([0.3, 0.9])
DATA = triangular(301).assign(firm=np.arange(301) // 43, year=np.arange(301) % 5)
Y, D, Z, X, W = (DATA[name].to_numpy() for name in "ydzxw")
COLUMNS, GROUPS = np.column_stack([D, X]), [DATA.year.to_numpy(), DATA.firm.to_numpy()]
DUMMIES = np.column_stack([COLUMNS, np.eye(5)[DATA.year], np.eye(7)[DATA.firm][:, 1:]])


@pytest.mark.parametrize("traced", slow_among([False, True], [True]))
def test_absorbed_effects_give_the_fit_on_dummies(traced):
    def fit(groups):
        return jaxqr.solve(COLUMNS, Y, TAUS, W, groups=groups).coef

    expected = [oracles.highs(DUMMIES, Y, tau, W)[:2] for tau in TAUS]
    assert_allclose((jax.jit(fit) if traced else fit)(GROUPS), expected, rtol=1e-7)


@pytest.mark.parametrize("bandwidth", slow_among([0.0, 0.5], [0.0]))
def test_absorbed_effects_give_the_derivatives_of_the_fit_on_dummies(bandwidth):
    def total(columns, y, weights, taus, absorb):
        design = columns if absorb else jnp.hstack([columns, DUMMIES[:, 2:]])
        fit = jaxqr.solve(design, y, taus, weights, bandwidth, groups=GROUPS * absorb)
        return fit.coef[:, :2].sum() + fit.loss.sum() / 100

    found, expected = (
        jax.jit(jax.grad(total, range(4)), static_argnums=4)(COLUMNS, Y, W, TAUS, absorb)
        for absorb in (True, False)
    )
    for own, other in zip(found, expected, strict=True):
        assert_allclose(own, other, rtol=1e-4, atol=1e-6, equal_nan=False)


def test_an_exact_fit_with_effects_refuses_a_derivative_in_float32():
    def slope(y):
        return jaxqr.solve(COLUMNS.astype("float32"), y, 0.5, groups=GROUPS[:1]).coef[0]

    with pytest.raises(TypeError, match="jax_enable_x64"):
        jax.make_jaxpr(jax.grad(slope))(Y.astype("float32"))


CASES = [
    ("two_stage", 1, {}),
    ("ivqr", 1, {}),
    ("control_variate", 2, {}),
    ("control_variate", 2, {"control": "residual"}),
    ("average_derivative", 2, {}),
]


@pytest.mark.slow
@pytest.mark.parametrize(("name", "axes", "options"), CASES)
def test_fixed_effects_are_those_of_the_formula(name, axes, options):
    formula, taus = "y ~ x + [d ~ z] | firm + year", [TAUS] * axes
    given = {"weights": W, "groups": GROUPS, "std_errors": True}
    fit = getattr(functional, name)(Y, D, Z, X, *taus, **given, **options)
    table = getattr(jaxqr, name)(formula, DATA, *taus, weights="w", bias_correction=None, **options)
    expected = table.tidy().query("term == 'd'")[["estimate", "std_error"]].to_numpy().T
    assert fit.converged.all()
    assert fit.x.shape == (*fit.d.shape, 1)
    assert_allclose([fit.d.ravel(), fit.std_error.d.ravel()], expected, rtol=1e-5)


@pytest.mark.slow
def test_an_effect_with_fixed_effects_has_the_slope_of_finite_differences():
    @jax.jit
    def effect(step):
        y, z = Y + step * np.sin(7 * X), Z + step * np.cos(5 * Y)
        return functional.control_variate(y, D, z, X, groups=GROUPS, bandwidth="auto").d

    assert_allclose(jax.grad(effect)(0.0), (effect(1e-6) - effect(-1e-6)) / 2e-6, rtol=1e-4)


@pytest.mark.parametrize("traced", slow_among([False, True], [True]))
def test_each_quantile_takes_its_own_bandwidth(traced):
    def fit(widths):
        return jaxqr.solve(DUMMIES[:, :7], Y, [*TAUS, 0.5], W, widths).coef

    design = DUMMIES[:, :7]
    expected = [oracles.smoothed(design, Y, *own, W)[0] for own in zip(TAUS, WIDTHS, strict=True)]
    found = (jax.jit(fit) if traced else fit)(np.append(WIDTHS, 0))
    assert_allclose(found, [*expected, oracles.highs(design, Y, 0.5, W)], atol=1e-6)


def test_a_formula_takes_a_bandwidth_for_each_quantile_or_finds_one():
    def table(tau, bandwidth):
        fit = jaxqr.quantreg("y ~ d + x", DATA, tau, bandwidth=bandwidth)
        return fit.tidy()[["estimate", "std_error"]].to_numpy()

    assert_allclose(table(TAUS, WIDTHS), np.vstack([*map(table, TAUS, WIDTHS)]), rtol=1e-7)
    expected = jaxqr.solve(np.column_stack([np.ones(301), COLUMNS]), Y, 0.3, bandwidth="auto").coef
    assert_allclose(table(0.3, "auto")[:, 0], expected, rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("control", ["rank", "scaled"])
def test_each_tau1_takes_its_own_bandwidth(control):
    def effects(tau1, of_y):
        return functional.control_variate(
            Y, D, Z, X, tau1, bandwidth=(of_y, 0.4), control=control
        ).d

    assert_allclose(effects(TAUS, WIDTHS), [*map(effects, TAUS, WIDTHS)], rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("control", ["rank", "residual"])
def test_a_masked_cell_leaves_the_gradient_of_the_others(control):
    @jax.jit
    @jax.grad
    def gradient(z, last):
        taus = jnp.array([0.4, last])
        fit = functional.control_variate(Y, D, z, X, taus, taus, bandwidth=0.5, control=control)
        return jnp.where(np.array([[True, False], [False, False]]), fit.d, 0).sum()

    assert_allclose(gradient(Z, 1.5), gradient(Z, 0.5), rtol=1e-6, atol=1e-10, equal_nan=False)


def curve(coef, x):
    return coef["level"] + coef["shape"][0] * jnp.exp(coef["shape"][1] * x)


START = {"level": 0.5, "shape": np.array([1.0, 0.4])}
CURVED = DATA.assign(y=1 + 2 * np.exp(0.5 * X) + np.random.default_rng(0).normal(size=301) / 3)


@pytest.mark.slow
@pytest.mark.parametrize("cluster", [None, "school"])
def test_a_pytree_of_parameters_has_the_formulas_standard_errors(cluster):
    given = {"args": (X,), "weights": W, "std_errors": True, "cluster": cluster and DATA[cluster]}
    fit = functional.nonlinear(curve, START, CURVED.y, TAUS, **given)
    equation = Equation("y", lambda p, row: p[0] + p[1] * jnp.exp(p[2] * row["x"]), [0.5, 1, 0.4])
    expected = jaxqr.quantreg(equation, CURVED, TAUS, weights="w", cluster=cluster).tidy()
    for own, column in ((fit.coef, "estimate"), (fit.std_error.coef, "std_error")):
        found = np.column_stack([own["level"], own["shape"]]).ravel()
        assert_allclose(found, expected[column], rtol=1e-4, equal_nan=False)


@pytest.mark.slow
def test_a_nonlinear_fit_finds_its_bandwidth_and_masks_its_failures():
    @jax.jit
    def height(scale, xs):
        def one(x):
            fit = functional.nonlinear(
                curve, START, scale * CURVED.y.to_numpy(), [0.4, 2], args=(x,), bandwidth="auto"
            )
            return jnp.where(fit.converged, fit.coef["level"] + fit.coef["shape"][:, 0], 0).sum()

        return jax.vmap(one)(xs).sum()

    # The height at zero is in the units of y, if the bandwidth is.
    value, slope = jax.value_and_grad(height)(1.0, np.array([X, X * np.nan]))
    assert abs(value - (3 - 0.2533 / 3)) < 0.1
    assert_allclose(slope, value, rtol=1e-5)

"""The error of a policy's grid, which must stay small beside the standard errors as they shrink.

Sobol's points leave next to no sampling error, so what remains is the grid's.
"""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import ndtri
from scipy.stats import qmc

import jaxqr
from benchmarks import policies
from jaxqr._families.quantreg.pool import QuantilePooled
from jaxqr._policies.pool import fine_grid, quantile_means
from tests import published

pytestmark = pytest.mark.filterwarnings("ignore::jaxqr.FitWarning")
TAUS = np.arange(1, 10) / 10


def uniforms(power):
    return qmc.Sobol(4, seed=0).random_base2(power).T + 2.0**-31


def heavy(u):
    """The quantiles of Student's t on two degrees."""
    return (2 * u - 1) / np.sqrt(2 * u * (1 - u))


def skewed(power, change=np.asarray):
    u, v, z, x = uniforms(power)
    d = change(2 + z + np.exp(ndtri(v)) / 2)
    return pd.DataFrame(
        {"y": x + d / 2 + heavy(u) / 2 + 0.75 * np.exp(ndtri(v)), "d": d, "x": x, "z": z}
    )


def two_kinds_of_row(power, change=np.asarray):
    u, v, z, _ = uniforms(power)
    d = change(10 + 2 * (z > 0.5) + ndtri(v))
    return pd.DataFrame({"y": d + ndtri(v) + ndtri(u) / 2, "d": d, "z": 1.0 * (z > 0.5)})


def exogenous(power, change=np.asarray):
    u, d, *_ = uniforms(power)
    return pd.DataFrame({"d": (d := change(ndtri(d))), "y": 6 * d + heavy(u)})


def surface(formula):
    return lambda data: jaxqr.control_variate(formula, data, 0.5, 0.5, model="location")


@pytest.mark.parametrize(
    ("design", "power", "fit", "change"),
    [
        (skewed, 15, surface("y ~ x + [d ~ z]"), lambda d: np.minimum(d + 0.5, 4)),
        (two_kinds_of_row, 15, surface("y ~ [d ~ z]"), lambda d: d + 3 * (d < 9.2)),
        (exogenous, 17, lambda data: jaxqr.quantreg("y ~ d", data), lambda d: d / 2),
    ],
)
@pytest.mark.slow
def test_a_large_sample_finds_the_truth_within_half_a_standard_error(design, power, fit, change):
    found = fit(design(power)).counterfactual({"d": lambda t: change(t.d)})
    old, new = (design(22, own).y.quantile(TAUS) for own in (np.asarray, change))
    truth = np.column_stack([old, new, new - old]).ravel()
    assert (abs(found.coef() - truth) / found.se()).max() < 0.5


@pytest.mark.parametrize("function", [jaxqr.quantreg, jaxqr.mmqr])
def test_quantiles_that_a_policy_hardly_reaches_show_no_effect_that_is_only_numerical(function):
    def design(power, change=np.asarray):
        u, d, *_ = uniforms(power)
        return pd.DataFrame({"d": (d := change(10 * d)), "y": d + ndtri(u)})

    def floor(d):
        return np.maximum(d, 2)

    found = function("y ~ d", design(11)).counterfactual({"d": lambda t: floor(t.d)})
    truth = design(22, floor).y.quantile(TAUS) - design(22).y.quantile(TAUS)
    effect = found.tidy().query("term == 'effect'").set_index("tau")
    assert truth.between(effect.conf_low, effect.conf_high).all()
    assert (abs(effect.estimate.loc[0.7:]) < 1e-5).all()
    assert (effect.std_error.loc[0.7:] < 0.01).all()
    assert_allclose(np.diag(found.covariance("effect")), effect.std_error**2)


def test_the_rows_order_does_not_matter():
    data = policies.triangular(0, 3000)
    found, wanted = (
        surface("y ~ x + [d ~ z]")(own).counterfactual({"d": 10}).coef()
        for own in (data, data.sort_values("x"))
    )
    assert_allclose(found, wanted, atol=1e-5)


@pytest.mark.slow
def test_absorbed_effects_are_interpolated_as_their_dummies_are():
    data = skewed(12)[:2600].assign(g=lambda t: (3 * t.x).astype(int))
    absorbed, dummies = (
        published.control_variate(f"y ~ x + [d ~ z] {after}", data, 0.5, 0.5)
        .counterfactual({"d": lambda t: t.d + 0.1})
        .coef()
        for after in ("| g", "+ C(g)")
    )
    assert_allclose(absorbed, dummies, atol=1e-4)


def test_a_fit_that_failed_is_not_interpolated(monkeypatch):
    def failing(self, fit):
        return np.where(self.grid.taus[:, None] == 0.305, np.nan, coefs(self, fit))

    fit, coefs = jaxqr.quantreg("y ~ d", exogenous(16).eval("y = y + 99")), QuantilePooled.coefs
    whole = fit.counterfactual({"d": 0})
    monkeypatch.setattr(QuantilePooled, "coefs", failing)
    found = fit.counterfactual({"d": 0}, [0.1, 0.9])
    assert "1.0% of the fits" in found.summary()
    assert_allclose(found.coef(), whole.coef()[[0.1, 0.9]], atol=1e-3)


def test_interpolated_quantiles_of_d_stay_where_the_policy_is_defined(monkeypatch):
    u, v, z, _ = uniforms(12)
    data = pd.DataFrame({"y": u + v, "d": z.round() + v, "z": z.round()})
    monkeypatch.setattr("jaxqr._families.structural.pool._RESPONSE_STEP", 1e-4)
    fit = jaxqr.control_variate("y ~ [d ~ z]", data, 0.5, 0.5)
    assert fit.counterfactual({"d": lambda t: np.sqrt(2 - t.d)}).coef().notna().all()


@pytest.mark.parametrize("rows", [100, 3000, 10**6])
@pytest.mark.parametrize("asked", [[0.5], [0.001, 0.5]])
def test_the_shifts_together_cover_the_quantiles_evenly(rows, asked):
    grid = fine_grid(np.array(asked), rows, (25, 50), 0.4)
    assert grid.masses.sum() == pytest.approx(1)
    count = grid.size * grid.shifts
    for axis in (0, 1):
        found = np.sort((grid.interpolations(axis) @ ndtri(grid.taus)).ravel())
        assert_allclose(found, ndtri((np.arange(count) + 0.5) / count), atol=1e-12)


@pytest.mark.parametrize("spanning", [[-9, 9], [0, 0.1], [0, 0]])
def test_a_histogram_finds_quantiles_beyond_the_spanning_values(spanning):
    values = np.linspace(-1, 1, 10_001)

    def weighted():
        yield values.copy(), np.full(len(values), 1 / len(values))

    found = quantile_means(weighted, np.array([[0.1, 0.8], [0.2, 0.9]]), np.array(spanning, float))
    assert_allclose(found, [-0.7, 0.7], atol=2e-4)

"""A first stage whose spread moves: the test for it, and the scaled control."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import jaxqr
from jaxqr import FitWarning, average_derivative, control_variate, functional
from jaxqr._families.structural.system import by_equation
from tests import published
from tests.datasets import real
from tests.oracles import highs

MODEL, TAU2 = "y ~ x + [d ~ z]", [0.1, 0.5, 0.9]
both = pytest.mark.parametrize("estimator", [control_variate, average_derivative])
every_model = pytest.mark.parametrize("model", ["location", "scale", "location-scale"])


def sample(n, seed=0, least=0.3, slope=0.6):
    """At tau1 = 0.5 the effect of d is 2 + 0.3 Phi^-1(tau2), and that of x is 1."""
    rng = np.random.default_rng(seed)
    (x, own, shock), z = rng.normal(size=(3, n)), rng.uniform(0, 2, n)
    d = 8 + 0.5 * x + 2 * z + (least + slope * z) * shock
    return pd.DataFrame(
        {"y": x + 2 * d + (1 + 0.2 * d) * (own + 1.5 * shock), "d": d, "x": x, "z": z}
    )


@both
def test_the_residual_control_warns_and_the_others_find_the_truth(estimator):
    data, truth = sample(40_000), np.column_stack([2 + 0.3 * norm.ppf(TAU2), np.ones(3)]).ravel()
    with pytest.warns(FitWarning, match="spread of 'd' moves.*control='rank'"):
        plain = estimator(MODEL, data, 0.5, TAU2, control="residual")
    assert np.max(np.abs(plain.coef() - truth) / plain.se()) > 10
    for control in ("rank", "scaled"):
        fit = estimator(MODEL, data, 0.5, TAU2, control=control)
        assert np.max(np.abs(fit.coef() - truth) / fit.se()) < 3
        assert fit.se().max() < 0.1
        ours, theirs = (own.test_first_stage_spread().statistic for own in (fit, plain))
        assert ours == pytest.approx(theirs)
    assert "raised to the floor: 0" in fit.summary()


def test_a_constant_effect_is_not_rejected_once_the_control_is_scaled():
    rng, grid = np.random.default_rng(1000), [0.1, 0.5, 0.9]
    (x, z), (own, shock) = rng.uniform(0, 2, (2, 1000)), rng.normal(size=(2, 1000))
    d = 8 + x + 2 * z + (1 + 0.6 * (z - 1)) * shock
    data = pd.DataFrame({"y": 1 + x + d + 0.5 * own + shock, "d": d, "x": x, "z": z})
    fit = control_variate(MODEL, data, grid, grid, control="scaled")
    band = fit.tidy(uniform=True).query("term == 'd'")
    assert ((band.conf_low < 1) & (band.conf_high > 1)).all()
    assert fit.sup_test("d", "constant").p_value > 0.05


def by_hand(data, estimator, model, tau1, tau2):
    """HiGHS for the fits, and finite differences for Chesher's derivatives."""
    y, d, x, z = data.to_numpy().T
    Z = np.column_stack([x**0, x, z])
    beta, gamma = highs(Z, d, tau2), highs(Z, d, 0.75) - highs(Z, d, 0.25)
    is_cv = estimator is control_variate

    def columns(d, x, z):
        s = gamma[0] + gamma[1] * x + gamma[2] * z
        shock = [(d - beta[0] - beta[1] * x - beta[2] * z) / s] if is_cv else [d / s, x / s, z / s]
        # Of a hybrid's columns, 1/s and d/s are combinations of the others.
        added = {"location": shock, "scale": [d * c for c in shock]}
        added["location-scale"] = shock[not is_cv :] + added["scale"]
        return np.column_stack([x**0, x, d, *added[model]])

    coef, at = highs(columns(d, x, z), y, tau1), np.array([Z @ beta, x, z])
    steps = 1e-5 * np.eye(3)[..., None]
    by_d, by_x, by_z = ((columns(*at + s) - columns(*at - s)) @ coef / 2e-5 for s in steps)
    return np.mean([by_d + by_z / beta[2], by_x - by_z / beta[2] * beta[1]], axis=1)


@both
@every_model
def test_the_effects_against_a_calculation_by_hand(estimator, model):
    data = sample(600)
    fit = estimator(MODEL, data, 0.3, 0.8, model=model, control="scaled")
    assert_allclose(fit.coef(), by_hand(data, estimator, model, 0.3, 0.8), rtol=1e-5)


@both
@pytest.mark.slow
def test_the_influence_has_the_quartile_fits_terms(estimator):
    """A strong shock makes them a large part of the error."""

    def fit(seed, **options):
        data = sample(3000, seed)
        data["y"] += 6 * (data.d - 8 - 0.5 * data.x - 2 * data.z) / (0.3 + 0.6 * data.z)
        return estimator(
            MODEL, data, 0.5, [0.1, 0.9], model="location", control="scaled", **options
        )

    assert_allclose(fit(0).se() ** 2, np.diag(fit(0).covariance()), rtol=1e-8)
    fits = [fit(seed) for seed in range(100)]
    for tables in (fits, [own.second_stage for own in fits]):
        spread = np.std([table.coef() for table in tables], axis=0)
        # The spread of 100 estimates has a standard error of 7%.
        assert_allclose(np.median([table.se() for table in tables], axis=0), spread, rtol=0.22)


@pytest.mark.parametrize("name", ["control_variate", "average_derivative"])
def test_the_effects_jacobian_in_every_coefficient_is_that_of_autodiff(name, x64):
    data = sample(500, least=0.0)
    fit = getattr(jaxqr, name)("y ~ x + d:x + [d ~ z]", data, 0.5, 0.7, control="scaled")
    estimation = fit._estimation
    grid, rows = estimation.fit.grid, by_equation(estimation.rows)
    assert "raised to the floor: 0" not in fit.summary()

    def effects(coefs):
        outcome, first_coefs = coefs
        at = grid._replace(outcome=outcome, first_coefs=first_coefs)
        return grid.system.average(at, rows, False).effects[0, 0]

    by_outcome, by_first = jax.jacfwd(effects)(jax.device_put((grid.outcome, grid.first_coefs)))
    wanted = np.hstack([by_outcome[:, 0, 0], by_first[:, 0, :6]])
    assert_allclose(estimation.fit.average.jacobian[0, 0], wanted, rtol=1e-8, atol=1e-10)


@pytest.mark.parametrize("name", ["control_variate", "average_derivative"])
def test_the_function_on_arrays_agrees(name, x64):
    data = sample(400)
    fit = getattr(jaxqr, name)(MODEL, data, 0.3, 0.8, control="scaled")
    found = getattr(functional, name)(data.y, data.d, data.z, data.x, 0.3, 0.8, control="scaled")
    assert_allclose([found.d, found.x[0]], fit.coef(), rtol=1e-6)


@both
def test_predictions_hold_the_shocks_at_their_quantiles(estimator):
    fit = estimator(MODEL, sample(40_000), 0.5, TAU2, control="scaled")
    assert_allclose(fit.predict({"x": 0.0, "d": 10.0}).iloc[0], 20 + 4.5 * norm.ppf(TAU2), atol=0.3)
    if estimator is average_derivative:
        with pytest.warns(FitWarning, match="no instrument gives such a value"):
            assert fit.predict({"x": 0.0, "d": 2.0}).isna().all(axis=None)


def test_the_test_is_that_of_equal_slopes_at_the_quartiles():
    data = real("expendshares")
    fit = published.control_variate("sfood ~ age + kids + [ltotexpend ~ lincome]", data, 0.5, 0.5)
    plain = published.quantreg("ltotexpend ~ age + kids + lincome", data, [0.25, 0.75]).test_equal()
    test = fit.test_first_stage_spread()
    assert (test.statistic, test.df) == (pytest.approx(plain.statistic), 3)
    assert test.p_value == pytest.approx(0.19, abs=0.005)


@pytest.mark.filterwarnings("ignore:.*has ties")
def test_class_sizes_have_a_moving_spread():
    with pytest.warns(FitWarning, match="spread of 'classize'"):
        fit = published.control_variate(
            "avgverb ~ tipuach + [classize ~ func1]", real("angrist_lavy_grade5"), 0.5, 0.5
        )
    assert fit.test_first_stage_spread().p_value < 1e-9


def test_with_fewer_clusters_than_terms_the_test_still_finds_it():
    rng = np.random.default_rng(0)
    data = sample(3000).assign(g=rng.integers(0, 12, 3000), firm=np.arange(3000) % 10)
    with pytest.warns(FitWarning, match="spread of 'd' moves"):
        fit = published.control_variate(
            "y ~ x + C(g) + [d ~ z]", data, 0.5, 0.5, cluster="firm", vcov="jackknife"
        )
    assert fit.test_first_stage_spread().method == "max |t| over 13 terms"


def test_equations_with_a_plain_residual_are_tested_too():
    def outcome(p, r):
        return p["a"] + p["b"] * r["d"] + p["c"] * r["v_d"]

    def first(p, r):
        return p["z"] * r["z"] + p["a"]

    equations = [jaxqr.Equation("y", outcome, dict.fromkeys("abc", 0.0))]
    equations += [jaxqr.Equation("d", first, dict.fromkeys("za", 0.0))]
    with pytest.warns(FitWarning, match="Give its Equation a control"):
        assert control_variate(equations, sample(1500), 0.5, 0.5).test_first_stage_spread().df == 1
    with pytest.raises(ValueError, match="Leave control out"):
        control_variate(equations, sample(1500), control="scaled")


def test_two_stage_says_when_the_instruments_move_the_spread():
    data = sample(4000)
    with pytest.warns(FitWarning, match="spread of 'y' moves with the instruments.*ivqr"):
        jaxqr.two_stage(MODEL, data, [0.25, 0.75])
    jaxqr.two_stage(MODEL, data, 0.5)


def test_a_spread_that_is_often_on_its_floor_warns():
    data = sample(2000).assign(
        d=lambda f: 2 * f.z + np.exp(3 * f.z - 4) * np.resize([-1, 1, 0.3], 2000) * f.x
    )
    with pytest.warns(FitWarning) as caught:
        control_variate(MODEL, data, 0.5, 0.5, control="scaled")
    assert any("near zero or negative at" in str(warning.message) for warning in caught)


def test_equal_quartiles_leave_nothing_to_scale_by():
    data = sample(1000).assign(d=lambda f: np.where(np.arange(1000) % 4, 2 * f.z, f.d - 8))
    with pytest.warns(FitWarning) as caught:
        fit = control_variate(MODEL, data, 0.5, 0.9, control="scaled")
    assert fit.coef().isna().all()
    assert any("no spread to scale by" in str(warning.message) for warning in caught)

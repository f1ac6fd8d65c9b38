"""Average derivatives and contrasts, against those worked out by hand."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxqr
from tests.datasets import triangular, two_groups
from tests.families.every_estimator import NAMES, assert_same_numbers, fit, numbers

DATA, TAUS = triangular().eval("high = 1 * (z2 > 0.5)"), [0.3, 0.7]


def mean(values, rows=slice(None)):
    return np.average(values[rows], weights=DATA.w[rows])


@pytest.mark.parametrize("name", ["quantreg", "ivqr", "two_stage", "mmqr"])
def test_squares_logarithms_and_interactions(name):
    formula = "y ~ x + I(x**2) + np.log(w) + high + x:high + [d ~ z]"
    found = fit(name, formula, DATA, [0.5], weights="w")

    def by_hand(b):
        return {
            "x": b["x"] + 2 * mean(DATA.x) * b["I(x**2)"] + mean(DATA.high) * b["x:high"],
            "w": mean(1 / DATA.w) * b["np.log(w)"],
            "high": b["high"] + mean(DATA.x) * b["x:high"],
            "d": b["d"],
        }

    effects, wanted = found.marginal_effects(), found.delta(by_hand)
    assert effects.coef().index.equals(wanted.coef().index)
    assert_allclose(effects.confint(), wanted.confint(), rtol=1e-4)


def test_absorbed_effects_drop_out():
    found = jaxqr.quantreg("y ~ x * d | school", DATA, TAUS)
    wanted = found.delta(lambda b: b["d"] + DATA.x.mean() * b["x:d"])
    assert_same_numbers(found.marginal_effects("d"), wanted, 1e-6)


def test_a_factors_levels_are_contrasted_with_the_first():
    found = jaxqr.quantreg("y ~ x * g", DATA, TAUS, weights="w")
    effects = found.marginal_effects("g")
    assert effects.coef()[0.3].index.tolist() == ["g[b - a]", "g[c - a]"]
    wanted = found.delta(
        lambda b: {k: b[f"g[T.{k}]"] + mean(DATA.x) * b[f"x:g[T.{k}]"] for k in "bc"}
    )
    assert_same_numbers(effects, wanted)


def test_at_and_by():
    found = jaxqr.quantreg("y ~ x * d + I(x**2)", DATA, TAUS, weights="w")
    effects = found.marginal_effects("x", at={"x": [-1, "mean"]}, by="high")
    wanted = found.delta(
        lambda b: {
            f"{x}{high}": b["x"] + 2 * x * b["I(x**2)"] + mean(DATA.d, DATA.high == high) * b["x:d"]
            for x in (-1, mean(DATA.x))
            for high in (0, 1)
        }
    )
    assert_same_numbers(effects, wanted, 1e-6)
    assert effects.coef()[0.3].index[-1] == "x | x=mean, high=1"
    assert effects.wald("x | x=-1, high=0 = x | x=-1, high=1").df == len(TAUS)


def test_a_cubic_spline_has_the_slopes_of_the_same_cubic():
    spline, cubic = (
        jaxqr.quantreg(f"y ~ {terms}", DATA, TAUS).marginal_effects()
        for terms in ("bs(d, df=3)", "d + I(d**2) + I(d**3)")
    )
    assert_same_numbers(spline, cubic, 1e-4)


@pytest.mark.parametrize("name", NAMES[1:3])
@pytest.mark.parametrize("control", ["rank", "residual"])
def test_a_linear_systems_effects_are_its_own(name, control):
    found = fit(name, "y ~ x + [d ~ z]", DATA, control=control, model="location")
    effects = found.marginal_effects(["d", "x"])
    assert_allclose(effects.coef(), found.coef(), rtol=1e-6)
    assert_allclose(effects.confint(), found.confint(), rtol=0.02)


def test_a_surfaces_effect_goes_through_a_logarithm():
    data = triangular(20_000).eval("e = exp(d / 4)")
    found = jaxqr.control_variate("y ~ x + [np.log(e) ~ z]", data, TAUS, TAUS)
    effects = found.marginal_effects("e")
    assert_allclose(numbers(effects), numbers(found)[::2] * np.mean(1 / data.e), rtol=0.01)
    assert effects.plot(kind="heatmap").images


def test_a_nonlinear_model():
    model = jaxqr.Equation("y", lambda p, row: p[0] * jnp.exp(p[1] * row["d"]), [10.0, 0.1])
    found, d = jaxqr.quantreg(model, DATA), DATA.d.to_numpy()
    first, second = found.coef()[0.5].index
    wanted = found.delta(lambda b: b[first] * b[second] * jnp.exp(b[second] * d).mean())
    assert_same_numbers(found.marginal_effects(), wanted, 1e-3)


def test_a_step_is_left_out_with_a_warning():
    found = jaxqr.quantreg("y ~ x + I(x >= 1)", DATA.assign(x=DATA.x.round()))
    with pytest.warns(jaxqr.FitWarning, match="steps in 'x'"):
        assert_allclose(found.marginal_effects().coef(), found.coef()[:, "x"])


def test_a_stored_square_warns():
    found = jaxqr.quantreg("y ~ x + xsq", DATA.eval("xsq = x**2 / 100"))
    with pytest.warns(jaxqr.FitWarning, match=r"'xsq' is the square of 'x'.*I\(x\*\*2\)"):
        found.marginal_effects()


def test_what_has_no_effect_is_named():
    found = jaxqr.ivqr("y ~ np.log(w) + [d ~ z]", DATA)
    for name in ("np.log(w)", "z", "y"):
        with pytest.raises(ValueError, match="not among the columns that the regressors read"):
            found.marginal_effects(name)
    with pytest.raises(ValueError, match="already effects"):
        jaxqr.treatment_effect("y ~ x", two_groups(), treatment="z").marginal_effects()

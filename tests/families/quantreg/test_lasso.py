"""`quantreg(lasso=)`, against R and `solve`."""

import jax
import numpy as np
import pandas as pd
import pytest

import jaxqr
from tests.datasets import expected, panel, real, triangular


def test_the_lasso_agrees_with_r():
    data = real("barro")
    terms = data.columns[1:]
    for (tau, penalty), theirs in expected("lasso").groupby(["tau", "penalty"]):
        lasso = dict.fromkeys(terms, penalty)
        fit = jaxqr.quantreg(f"y_net ~ {' + '.join(terms)}", data, tau, lasso=lasso)
        assert fit.loss[tau] == pytest.approx(theirs.objective.iloc[0], rel=1e-9)
        np.testing.assert_allclose(fit.coef(), theirs.estimate, atol=1e-6)
        np.testing.assert_array_equal(fit.coef() == 0, abs(theirs.estimate) < 1e-9)


@pytest.mark.parametrize("bandwidth", [0, 0.3])
def test_columns_are_scaled_and_weights_count_as_rows(bandwidth):
    data = triangular(200).assign(w=np.arange(200) % 3 + 1)
    options = {"lasso": 20, "bandwidth": bandwidth}
    fit = jaxqr.quantreg("y ~ x + I(100 * d) + z2", data, 0.3, weights="w", **options)
    data = data.loc[data.index.repeat(data.w)]
    X = np.column_stack([np.ones(len(data)), data.x, 100 * data.d, data.z2])
    with jax.enable_x64(True):
        theirs = jaxqr.solve(X, data.y.to_numpy(), 0.3, None, bandwidth, lasso=20 * X.std(axis=0))
    np.testing.assert_allclose(fit.coef(), theirs.coef, atol=1e-7)
    assert fit.loss[0.3] == pytest.approx(float(theirs.loss))


@pytest.mark.parametrize("sets", [["firm"], ["firm", "year"]])
def test_fixed_effects_are_dummies_without_a_penalty(sets):
    data = panel(400).assign(noise=np.random.default_rng(1).normal(size=400))
    arguments, lasso = (data, [0.27, 0.61]), {"x": 5, "x2": 20, "noise": 40}
    ours = jaxqr.quantreg(f"y ~ x + x2 + noise | {' + '.join(sets)}", *arguments, lasso=lasso)
    dummies = " + ".join(f"C({name})" for name in sets)
    theirs = jaxqr.quantreg(f"y ~ x + x2 + noise + {dummies}", *arguments, lasso=lasso)
    np.testing.assert_allclose(ours.loss, theirs.loss, rtol=1e-9)
    assert (ours.coef().xs("noise", level="term") == 0).all()
    residual = data.y - ours.predict()[0.27]
    penalty = abs(ours.coef()[0.27]) @ pd.Series(lasso)
    assert residual @ (0.27 - (residual < 0)) + penalty == pytest.approx(ours.loss[0.27])


def test_the_automatic_rule_finds_a_few_among_more_columns_than_rows(tmp_path):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(150, 200))).add_prefix("x")
    formula = f"y ~ {' + '.join(data)}"
    data["y"] = 50 + 2 * data.x0 - 2 * data.x1 + rng.normal(size=150)
    fit = jaxqr.quantreg(formula, data, [0.4, 0.5], lasso="auto")
    assert fit.tidy().query("estimate != 0").term.tolist() == ["Intercept", "x0", "x1"] * 2
    shuffled = jaxqr.quantreg(formula, data[::-1], [0.4, 0.5], lasso="auto")
    np.testing.assert_allclose(shuffled.loss, fit.loss)
    assert fit.se().isna().all()
    fit.save(tmp_path / "fit.jaxqr")
    assert "Standard errors: none" in jaxqr.load(tmp_path / "fit.jaxqr").summary()


def test_a_penalised_fit_serves_as_any_other():
    fits = jaxqr.quantreg("y + d ~ x + z", triangular(200), [0.3, 0.6], lasso=5)
    fit = fits["y"]
    effects = fit.marginal_effects("x").coef()
    np.testing.assert_allclose(effects, fit.coef().xs("x", level="term"))
    assert fits.tidy().std_error.isna().all()
    assert "Intercept" in str(jaxqr.table(fit))
    assert len(fit.plot()) > 1


@pytest.mark.parametrize(
    "options",
    [
        {"lasso": -1},
        {"lasso": True},
        {"lasso": 1, "cluster": "school"},
        {"lasso": 1, "noncrossing": True},
    ],
)
def test_what_cannot_be_done_is_refused(options):
    with pytest.raises(ValueError, match="lasso"):
        jaxqr.quantreg("y ~ x", triangular(100), **options)

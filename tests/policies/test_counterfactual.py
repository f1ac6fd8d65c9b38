"""Counterfactual quantiles, against R, the plain definition, known truths and refits."""

import pickle

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxqr
from benchmarks import policies
from benchmarks.coverage.panels import machado_santos_silva
from jaxqr import FitWarning
from jaxqr._families.quantreg.pool import QuantilePooled
from tests import published
from tests.datasets import instrumented_panel, real

TAUS = [0.2, 0.5, 0.8]
DATA = policies.triangular(0, 1000).assign(
    w=lambda t: 1 + (t.z > 1), g=lambda t: np.where(t.x > 0, "north", "south"), other=1.0
)
PLAIN, BRACKET = "y ~ x + d", "y ~ x + [d ~ z]"
MIDPOINTS = (np.arange(100) + 0.5) / 100
quietly = pytest.mark.filterwarnings("ignore::jaxqr.FitWarning")


def lower(data):
    return data.assign(d=(data.d + 9) / 2)


def surface(formula=BRACKET, data=DATA, **options):
    return jaxqr.control_variate(formula, data, 0.5, 0.5, **options)


def by_term(result, part="coef"):
    return getattr(result, part)().to_numpy().reshape(-1, 3).T


def test_the_effects_of_rs_counterfactual_on_engel():
    fit = jaxqr.quantreg("foodexp ~ income", real("engel"))
    found = fit.counterfactual(
        lambda t: t.assign(income=t.income + (t.income.mean() - t.income) / 4)
    )
    published = [55.2, 48.1, 38.9, 27.2, 16.6, 5.86, -5.84, -30.6, -78.3]
    assert_allclose(by_term(found)[2], published, atol=1)
    bootstrap = [5.25, 4.92, 4.79, 4.3, 3.93, 4.16, 5.31, 9.15, 14.4]
    assert np.mean(by_term(found, "se")[2] / bootstrap) == pytest.approx(1, abs=0.1)


@quietly
@pytest.mark.parametrize(
    ("function", "formula", "data"),
    [
        (jaxqr.quantreg, "y ~ bs(x, df=4) + np.log(d) * g", DATA),
        (jaxqr.quantreg, "np.exp(y / 3) ~ x + d", DATA),
        (jaxqr.mmqr, "y ~ x + I(d**2)", DATA),
        (jaxqr.quantreg, "y ~ x + d | firm + year", instrumented_panel()),
        (jaxqr.mmqr, "y ~ x + d | firm", instrumented_panel()),
    ],
)
def test_they_are_the_weighted_quantiles_of_the_pooled_predictions(function, formula, data):
    fine = function(formula, data, MIDPOINTS, weights="w")
    found = function(formula, data, 0.3, weights="w").counterfactual(lower, TAUS)
    for ours, frame in zip(by_term(found), (data, lower(data)), strict=False):
        values, weights = fine.predict(frame).to_numpy().ravel(), data.w.repeat(100)
        shares = [np.average(values <= q, weights=weights) for q in ours]
        assert_allclose(shares, TAUS, atol=3e-4)


@quietly
@pytest.mark.parametrize("control", ["residual", "scaled"])
def test_the_control_variate_pools_over_both_shocks_and_moves_d_with_z(control):
    grid = np.array([0.016, *(np.arange(1, 24) + 0.5) / 25, 0.984])
    formula, options = "y ~ x + d:x + [d ~ z]", {"control": control, "weights": "w"}
    fine, moved = (
        jaxqr.control_variate(formula, DATA, grid, grid, **options),
        DATA.assign(z=DATA.z / 2),
    )
    first = fine.first_stage.predict(moved)
    values = [fine.predict(lower(moved.assign(d=first[u]))).xs(u, axis=1, level=1) for u in grid]
    found = surface(formula, **options).counterfactual(lambda t: lower(t.assign(z=t.z / 2)), TAUS)
    shares = [
        np.average(np.mean(np.hstack(values) <= q, 1), weights=DATA.w) for q in by_term(found)[1]
    ]
    assert_allclose(shares, TAUS, atol=3e-4)


@quietly
def test_rows_that_are_all_alike_get_the_fitted_quantiles():
    data = policies.binary(0, 4000)
    found = jaxqr.mmqr("y ~ d", data).counterfactual({"d": 1}, [0.1, 0.1234, 0.5], {"d": 0})
    fine = jaxqr.mmqr("y ~ d", data, MIDPOINTS).predict(pd.DataFrame({"d": [0, 1]})).to_numpy()
    wanted = [np.interp([0.1, 0.1234, 0.5], MIDPOINTS, own) for own in fine]
    assert_allclose(by_term(found)[:2], wanted, atol=1e-6)


@quietly
@pytest.mark.parametrize("name", ["shift", "constant", "moving", "quantreg", "ivqr", "panel"])
def test_the_truth_lies_within_a_few_standard_errors(name, monkeypatch):
    monkeypatch.setattr(policies, "POPULATION", 1_000_000)
    study = policies.STUDIES[name]
    found = study.answer(0)
    assert (abs(found.coef() - study.truth().ravel()) < 3.5 * found.se()).all()


def test_the_first_stages_error_is_in_that_of_a_policy_on_the_instrument():
    """The regression on the instrument answers the same question in one stage."""
    ours, reduced = (
        fit.counterfactual(lambda t: t.assign(z=t.z / 2), TAUS)
        for fit in (surface(), jaxqr.quantreg("y ~ x + z", DATA))
    )
    assert (abs(ours.coef() - reduced.coef()) < reduced.se()).all()
    assert np.mean(ours.se() / reduced.se()) == pytest.approx(1, abs=0.15)


@quietly
@pytest.mark.slow
def test_one_fitted_scale_near_zero_does_not_blow_up_the_standard_errors():
    study = policies.STUDIES["panel"]
    errors = np.array([study.answer(seed, bias_correction="jackknife").se() for seed in range(25)])
    assert (errors < 2 * np.median(errors, axis=0)).all()


PANEL = instrumented_panel(20, 25)
REFITS = {
    "quantreg": lambda **own: jaxqr.quantreg(PLAIN, DATA, weights="w", **own),
    "mmqr": lambda **own: jaxqr.mmqr(PLAIN, DATA, **own),
    "instrumented": lambda **own: jaxqr.mmqr(BRACKET, DATA, **own),
    "absorbed": lambda **own: jaxqr.mmqr(f"{PLAIN} | firm", PANEL, cluster="firm", **own),
    "ivqr": lambda **own: jaxqr.ivqr(BRACKET, DATA, method="smooth", **own),
    "control_variate": lambda **own: surface(control="scaled", **own),
}


@quietly
@pytest.mark.slow
@pytest.mark.parametrize("name", REFITS)
def test_the_standard_errors_are_the_bootstraps(name):
    asked = ({"d": 11}, TAUS, {"d": 9}) if name in ("instrumented", "ivqr") else (lower, TAUS)
    # Sixty draws leave each error off by 9%. With twenty clusters, they all err the same way.
    draws = 1500 if name == "absorbed" else 60
    ours, theirs = (
        REFITS[name](**own).counterfactual(*asked).se()
        for own in ({}, {"vcov": "bootstrap", "draws": draws})
    )
    assert np.mean(ours / theirs) == pytest.approx(1, abs=0.15)


@quietly
@pytest.mark.parametrize("function", [jaxqr.quantreg, jaxqr.mmqr, surface])
@pytest.mark.slow
def test_absorbed_effects_give_what_their_dummies_give(function):
    data = instrumented_panel(8, 120)
    formula, options = (BRACKET, {"control": "residual"}) if function is surface else (PLAIN, {})
    options |= published.OPTIONS
    absorbed, dummies = (
        function(f"{formula} {after}", data, weights="w", **options).counterfactual(lower, TAUS)
        for after in ("| firm", "+ C(firm)")
    )
    assert_allclose(absorbed.coef(), dummies.coef(), atol=1e-6)
    assert_allclose(absorbed.se(), dummies.se(), rtol=0.12)


@quietly
def test_the_covariance_is_of_the_fits_kind():
    twice = pd.concat([DATA, DATA]).reset_index()
    once = jaxqr.mmqr(PLAIN, DATA).counterfactual(lower, TAUS).se()
    found = jaxqr.mmqr(PLAIN, twice, cluster="index").counterfactual(lower, TAUS)
    assert_allclose(found.se(), once, rtol=0.05)
    assert "clustered by index" in found.summary()
    data = policies.skewed(0, 3000)
    robust, gls = (
        jaxqr.mmqr(PLAIN, data, vcov=v).counterfactual({"d": 1}) for v in ("robust", "gls")
    )
    assert_allclose(gls.se(), robust.se(), rtol=0.15)


@quietly
def test_a_policy_is_the_same_however_it_is_written():
    def effects(fit, policy):
        return fit.counterfactual(policy, TAUS).tidy().iloc[:, 2:4]

    holes = DATA.assign(x=DATA.x.mask(DATA.index % 9 == 0)).set_axis(DATA.index[::-1])
    fit = jaxqr.quantreg(PLAIN, holes)
    wanted, new = effects(fit, lambda t: t.assign(d=t.d + t.other)), holes.d + 1
    for policy in ({"d": new.sort_index()}, {"d": new.to_numpy()}, {"d": lambda t: t.d + 1}):
        assert_allclose(effects(fit, policy), wanted)
    logs = surface("y ~ x + [np.log(e) ~ z]", DATA.assign(e=np.exp(DATA.d)))
    wanted = effects(surface(), lambda t: t.assign(d=t.d + 1))
    assert_allclose(effects(logs, lambda t: t.assign(e=t.e * np.e)), wanted, rtol=1e-3)


def test_a_policy_that_reads_the_mean_of_d_gets_that_of_all_its_quantiles():
    fit, mean = surface(), DATA.d.mean()
    found, wanted = (
        fit.counterfactual({"d": d}, TAUS).coef() for d in (lambda t: t.d.mean(), mean)
    )
    assert_allclose(found, wanted, atol=0.05)


def test_it_is_a_table_like_any_other(tmp_path):
    fit = pickle.loads(pickle.dumps(jaxqr.quantreg(PLAIN, DATA)))
    result = fit.counterfactual(lower)
    result.save(tmp_path / "policy")
    for found in (result, jaxqr.load(tmp_path / "policy")):
        assert isinstance(found, jaxqr.Counterfactual)
        assert_allclose(found.observed, DATA.y.quantile(found.observed.index, "lower"))
        gap = found.delta(lambda b: {"gap": jnp.diff(b["effect"][::8])[0]})
        assert gap.coef().item() == pytest.approx(np.diff(by_term(found)[2][::8]).item())
        assert found.wald("effect@0.1 = effect@0.9").statistic == pytest.approx(
            (gap.coef() / gap.se()).item() ** 2
        )
        assert found.sup_test("effect").p_value < 0.01
        left, right = found.plot(uniform=True)
        assert [line.get_label() for line in left.lines] == ["baseline", "policy", "observed"]
        assert_allclose(right.lines[0].get_ydata(), by_term(found)[2])
        plt.close("all")


def test_leaving_the_range_warns_with_the_share():
    share = np.mean(DATA.d + 3 > DATA.d.max())
    with pytest.warns(FitWarning, match=f"'d' beyond the data's range in {share:.1%}"):
        jaxqr.quantreg(PLAIN, DATA).counterfactual(lambda t: t.assign(d=t.d + 3))


@pytest.mark.parametrize("baseline", [None, {"d": 9}])
def test_a_model_that_misses_the_observed_quantiles_warns(baseline):
    data = DATA.assign(y=np.exp(DATA.y / 4))
    with pytest.warns(FitWarning):
        found = jaxqr.mmqr(PLAIN, data).counterfactual({"d": 10}, baseline=baseline)
    assert "misses the observed distribution of 'y'" in found.summary()


def test_a_constant_outcome_is_not_missed():
    with pytest.warns(FitWarning):
        found = jaxqr.quantreg(PLAIN, DATA.assign(y=0.1)).counterfactual(lower)
    assert_allclose(by_term(found)[:2], 0.1)
    assert "misses" not in found.summary()


def test_a_short_panel_warns_even_after_a_fit_at_the_median():
    fit = published.mmqr("y ~ d | firm", machado_santos_silva(0, 500, 20))
    with pytest.warns(FitWarning, match="tau = 0.1 and 0.9.*likely to be biased"):
        fit.counterfactual({"d": 1})


def test_fits_that_fail_on_the_fine_grid_are_reported(monkeypatch):
    def fit_with_failures(count):
        def failing(self, fit):
            return np.where(np.arange(100)[:, None] < count, np.nan, coefs(self, fit))

        monkeypatch.setattr(QuantilePooled, "coefs", failing)
        return fit.counterfactual(lower, TAUS)

    fit, coefs = jaxqr.quantreg(PLAIN, DATA), QuantilePooled.coefs
    whole = fit.counterfactual(lower, TAUS)
    with pytest.warns(FitWarning, match="1.0% of the fits.*neighbours stand in"):
        found = fit_with_failures(1)
    assert (abs(found.coef() - whole.coef()) < whole.se() / 2).all()
    assert_allclose(found.se(), whole.se(), rtol=0.05)
    with pytest.warns(FitWarning, match="NaN at every tau: 15% of the fits"):
        assert fit_with_failures(15).coef().isna().all()


def test_no_change_is_no_effect():
    with pytest.warns(FitWarning, match="are the same"):
        assert not by_term(jaxqr.quantreg(PLAIN, DATA).counterfactual(lambda t: t))[2].any()


def test_a_quantile_beyond_the_grid_warns():
    with pytest.warns(FitWarning, match="too coarse for tau = 0.001"):
        jaxqr.mmqr(PLAIN, pd.concat([DATA] * 2)).counterfactual(lower, [0.001, 0.5])


@pytest.mark.parametrize(
    "fit", [lambda: jaxqr.quantreg(f"{PLAIN} + g", DATA), lambda: surface(f"{BRACKET} + g")]
)
@pytest.mark.parametrize(
    ("policy", "message"),
    [
        ({"dd": 1}, "sets 'dd'.*Did you mean 'd'"),
        (lambda t: t.assign(d=1, xx=0), "sets 'xx'"),
        (lambda t: t.assign(d=t.dd), "reads 'dd'"),
        (lambda t: t.assign(d=t["dd"]), "reads 'dd'"),
        (lambda t: t[t.d > 9], "number of rows from 1,000"),
        ({"d": [1, 2]}, "'d' 2 values"),
        (lambda t: t.assign(x=t.x.where(t.x > 0)), "leaves 'x' missing in"),
        ({"x": pd.Series(pd.NA, DATA.index, "Float64")}, "leaves 'x' missing in 1,000"),
        (lambda t: t.drop(columns="x"), "drops 'x'"),
        (lambda t: t.sort_values("x"), "order"),
        (lambda t: t.sort_values("x", ignore_index=True), "changes the outcome 'y', or the order"),
        (lambda t: t.assign(d=t.d + (t.y < 20)), "by the outcome 'y'"),
        ({"other": 2}, "'other', which the formula does not read"),
        (lambda t: t.assign(other=2), "'other', which the formula does not read"),
        ({"g": "east"}, "'east'"),
        ({"x": "high"}, "'x' held float64"),
        ({"d": "high"}, "'d' held float64"),
        ({"x": np.inf}, "infinite"),
        ({"d": np.inf}, "infinite"),
        ({"d": object()}, "a function of the pandas frame"),
        (lambda t: None, "must return the changed data frame"),
        ("d + 1", "must be a dict"),
    ],
)
def test_a_bad_policy_is_named(fit, policy, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fit().counterfactual(policy)


@quietly
@pytest.mark.parametrize("function", [jaxqr.ivqr, jaxqr.mmqr])
@pytest.mark.parametrize(
    ("policy", "baseline", "message"),
    [
        (lambda t: t.assign(d=t.d + 1), {"d": 9}, "do not depend on the observed"),
        ({"d": DATA.d + 1}, {"d": 9}, "do not depend on the observed"),
        ({"d": 9}, lambda t: t, "baseline must set it"),
        ({"d": 9}, None, "Set baseline too"),
        ({"d": 9, "x": 0}, {"d": 9}, "how 'x' would move it"),
    ],
)
def test_what_needs_a_first_stage_is_refused_with_the_estimator_that_has_one(
    function, policy, baseline, message
):
    with pytest.raises(ValueError, match=f"{message}.*control_variate"):
        function(BRACKET, DATA).counterfactual(policy, baseline=baseline)


@quietly
@pytest.mark.parametrize(
    ("fit", "policy", "message"),
    [
        (surface, {"d": DATA.d + 1}, "function of its own argument"),
        (surface, lambda t: t.assign(x=t.x + (t.d > 10)), "sets 'x' by the endogenous 'd'"),
        (lambda: surface().first_stage, {"z": 1}, "first stage"),
        (lambda: jaxqr.two_stage(BRACKET, DATA), {"d": 9}, "Use control_variate"),
        (
            lambda: jaxqr.average_derivative(BRACKET, DATA, 0.5, 0.5),
            {"d": 9},
            "Use control_variate",
        ),
        (lambda: jaxqr.mmqr("y ~ x | firm", PANEL), {"firm": 99}, "no such level"),
    ],
)
def test_other_refusals(fit, policy, message):
    with pytest.raises(ValueError, match=message):
        fit().counterfactual(policy)

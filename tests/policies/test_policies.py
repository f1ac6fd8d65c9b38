"""Policies that say one thing on the data, and would mean another in the pool."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import jaxqr
from jaxqr import FitWarning
from tests import published

TAUS, BRACKET = [0.1, 0.5, 0.9], "y ~ x + [d ~ z]"
quietly = pytest.mark.filterwarnings("ignore::jaxqr.FitWarning")


def design(n=3000, treatment=lambda d: d):
    """y = rest + d / 2, where `rest` holds the shock to d."""
    x, z, v, e, lottery = np.random.default_rng(0).normal(size=(5, n))
    d, rest = treatment(12 + z + v), x / 2 + v + e / 2
    data = pd.DataFrame({"y": rest + d / 2, "x": x, "z": z, "d": d, "rest": rest})
    return data.assign(low=d < 11, rare=d < 9, poor=data.y < 5, won=lottery > 0, east=z > 0)


DATA = design()


def surface(data=DATA):
    return jaxqr.control_variate(BRACKET, data, 0.5, 0.5)


def effects(found):
    return found.coef().xs("effect", level="term").to_numpy()


@pytest.mark.parametrize(
    "policy",
    [
        lambda t: t.assign(d=t.d.mask(t.low, 11)),
        lambda t: t.assign(d=t.d.mask(DATA.d < 11, 11)),
        lambda t: t.assign(d=t.d * np.where(t.low, 1.05, 1.01)),
        lambda t: t.assign(z=t.z + 0.1, d=DATA.d),
        {"z": DATA.z + DATA.low},
    ],
)
def test_a_policy_that_rests_on_the_observed_d_is_refused(policy):
    with pytest.raises(ValueError, match=r"follow the observed 'd'.*its own argument"):
        surface().counterfactual(policy)


def test_one_that_does_so_in_a_few_rows_warns():
    with pytest.warns(FitWarning, match="goes with what the model leaves unexplained in"):
        surface().counterfactual(lambda t: t.assign(d=t.d + t.rare))


@pytest.mark.parametrize("function", [jaxqr.quantreg, jaxqr.mmqr])
def test_one_that_is_aimed_by_a_flag_made_from_the_outcome_warns(function):
    with pytest.warns(FitWarning, match="unexplained in 'y'.*Add that column to the formula"):
        function("y ~ x + d", DATA).counterfactual(lambda t: t.assign(x=t.x + 0.1 * t.poor))


@pytest.mark.parametrize("flag", ["won", "east"])
def test_one_that_is_aimed_by_an_exogenous_flag_finds_the_truth(flag):
    found = surface().counterfactual(lambda t: t.assign(d=t.d + t[flag] / 2), TAUS)
    large = design(1_000_000)
    truth = np.quantile(large.y + large[flag] / 4, TAUS) - np.quantile(large.y, TAUS)
    assert (abs(effects(found) - truth) < 3 * found.se().xs("effect", level="term")).all()


@pytest.mark.parametrize("function", [jaxqr.ivqr, jaxqr.mmqr])
@pytest.mark.parametrize("kind", [object, "category"])
def test_the_observed_labels_of_d_are_no_baseline_without_a_first_stage(function, kind):
    data = design(1000, lambda d: 1 * (d > 12))
    data["d"] = data.d.map({0: "no", 1: "yes"}).astype(kind)
    with pytest.raises(ValueError, match="do not depend on the observed"):
        function(BRACKET, data).counterfactual({"d": "yes"}, baseline={"d": data.d})


def test_a_random_policy_is_named_as_such():
    rng = np.random.default_rng(0)
    with pytest.raises(ValueError, match=r"'d' other values each time.*as a column"):
        surface().counterfactual(lambda t: t.assign(d=t.d + rng.random(len(t))))


def test_a_series_that_cannot_be_matched_to_the_rows_is_refused():
    data = DATA.set_axis(DATA.index // 2)
    fit = jaxqr.quantreg("y ~ x + d", data)
    fit.counterfactual({"d": data.d + 0.1}, TAUS)
    with pytest.raises(ValueError, match="another index"):
        fit.counterfactual({"d": data.d.sort_values() + 0.1})


@quietly
@pytest.mark.parametrize(
    "change",
    [
        lambda t: t.d.replace({10: 12, 11: 12}),
        lambda t: t.d + (t.d < 12),
        lambda t: t.d + (t.d <= 11),
        lambda t: (t.d + 1).astype(int),
    ],
)
def test_a_policy_on_whole_numbers_finds_the_truth(change):
    found = surface(design(treatment=np.round)).counterfactual({"d": change}, TAUS)
    large = design(1_000_000, np.round)
    truth = np.quantile(large.rest + change(large) / 2, TAUS) - np.quantile(large.y, TAUS)
    assert_allclose(effects(found), truth, atol=0.05)


@quietly
def test_a_policy_on_a_value_that_many_share_and_the_first_stage_misses_warns():
    data = design(treatment=lambda d: np.where(abs(d - 12) < 0.3, 12, d))
    with pytest.warns(FitWarning, match="moves 'd' by .* on average in the data, and by"):
        surface(data).counterfactual({"d": lambda t: t.d.replace(12, 13)})


@quietly
@pytest.mark.parametrize("absorbed", ["", " | won"])
@pytest.mark.slow
def test_a_first_stage_at_the_ceiling_of_d_leaves_the_standard_errors(absorbed):
    data = DATA[:1000].assign(d=lambda t: (t.d - 0.7 * t.z).clip(upper=13.5))
    fits = (
        published.control_variate(BRACKET + absorbed, data, 0.5, 0.5, **options)
        for options in [{}, {"vcov": "bootstrap", "draws": 20}][: 2 - bool(absorbed)]
    )
    ours, *refitted = (fit.counterfactual(lambda t: t.assign(d=t.d - 0.5), TAUS) for fit in fits)
    assert "neighbours stand in" in ours.summary()
    assert ours.se().notna().all()
    for theirs in refitted:
        assert np.mean(ours.se() / theirs.se()) == pytest.approx(1, abs=0.3)


@quietly
def test_a_rounded_outcome_on_dummies_gets_intervals_that_span_a_step():
    def policy(**options):
        fit = jaxqr.quantreg("y ~ won", DATA.assign(y=np.round(10 * DATA.y)), **options)
        return fit.counterfactual({"won": False})

    rows = policy().tidy()
    assert (rows.conf_high - rows.estimate > 1).all()
    assert_allclose(np.diag(policy().covariance()), rows.std_error**2)
    assert "moves in steps" not in policy().summary()
    assert "moves in steps" in policy(vcov="robust").summary()


def test_a_level_that_few_rows_have_warns_when_all_get_it():
    fit = jaxqr.quantreg("y ~ x + g", DATA.assign(g=np.where(DATA.index < 20, "few", "most")))
    with pytest.warns(FitWarning, match="'g' the value 'few', which only 20 rows have"):
        fit.counterfactual({"g": "few"})
    fit.counterfactual({"g": "most"})


@quietly
@pytest.mark.parametrize("width", [1, 0.1])
@pytest.mark.parametrize("column", ["d", "y"])
def test_a_flag_for_the_middle_of_an_observed_column_warns(column, width):
    data = DATA.assign(flag=abs(DATA[column] - DATA[column].mean()) < width)
    fit = surface(data) if column == "d" else jaxqr.quantreg("y ~ x + z", data)
    found = fit.counterfactual(lambda t: t.assign(x=t.x + 0.1 * t.flag), TAUS)
    assert f"leaves unexplained in '{column}'" in found.summary()


def test_a_column_that_goes_with_the_spread_of_the_shocks_warns():
    data = DATA.assign(y=DATA.x + (1 + 2 * DATA.won) * DATA.z)
    with pytest.warns(FitWarning, match="unexplained in 'y'"):
        jaxqr.quantreg("y ~ x", data).counterfactual(lambda t: t.assign(x=t.x + 0.1 * t.won))


def test_a_flag_made_from_a_regressor_that_moves_the_spread_does_not():
    data = DATA.assign(z=DATA.z.rank(pct=True), y=lambda t: t.z + (0.2 + t.z) * t.x)
    jaxqr.quantreg("y ~ z", data).counterfactual(lambda t: t.assign(z=t.z - 0.01 * t.east))


def test_a_flag_for_the_middle_of_d_is_no_value_for_it_without_a_first_stage():
    fit = jaxqr.ivqr(BRACKET, DATA[:1000], method="smooth")
    with pytest.raises(ValueError, match="do not depend on the observed"):
        fit.counterfactual({"d": 12 + (abs(DATA.d - 12) < 0.2)}, baseline={"d": 12})


@quietly
def test_a_binary_d_is_not_sent_to_an_estimator_that_cannot_take_it():
    fit = jaxqr.ivqr(BRACKET, design(1000, lambda d: 1 * (d > 12)), method="smooth")
    with pytest.raises(ValueError, match=r"control_variate.*needs a continuous 'd'.*quantreg"):
        fit.counterfactual({"d": 1})


def test_a_first_stage_that_is_weak_away_from_the_fits_quantiles_warns():
    x, v, e = np.random.default_rng(0).normal(size=(3, 2000))
    z = np.arange(2000) % 10 / 5
    d = 10 + x + v + 2 * z * np.maximum(v + 0.8, 0)
    data = pd.DataFrame({"y": x + d + v + e, "d": d, "x": x, "z": z})
    fit = published.control_variate(BRACKET, data, 0.5, 0.5, control="scaled")
    with pytest.warns(FitWarning, match="first stage at all its quantiles.*weak at tau2 = 0.1"):
        assert fit.counterfactual({"d": 11}, TAUS).tidy().weak_first_stage.all()


@quietly
def test_a_first_stage_with_no_slope_is_named_as_the_cause_of_nan():
    offered = DATA.z > 0
    data = DATA.assign(z=1.0 * offered, d=np.round(DATA.d - DATA.z + 0.3 * offered))
    found = published.control_variate("y ~ [d ~ z]", data, 0.5, 0.3).counterfactual({"d": 12})
    assert found.coef().isna().all()
    assert "fine grid failed. The first stage has a slope of exactly zero" in found.summary()


@quietly
@pytest.mark.parametrize("sign", [1, -1])
def test_quantiles_at_a_floor_or_a_ceiling_of_the_outcome_warn(sign):
    data = DATA.assign(y=sign * DATA.y.clip(lower=DATA.y.quantile(0.3)))
    fit, outer = jaxqr.quantreg("y ~ x + d", data), 0.5 - sign * 0.4
    said = fit.counterfactual({"x": 0}, [outer, 0.5 + sign * 0.3]).summary()
    assert f"in 30% of the rows, and the quantiles at tau = {outer:g} reach" in " ".join(
        said.split()
    )


def test_d_that_the_instrument_takes_out_of_its_range_warns():
    data = DATA.assign(d=DATA.d + DATA.x)
    with pytest.warns(
        FitWarning, match="first stage, the policy takes 'd' beyond the data's range"
    ):
        surface(data).counterfactual({"x": 2.5, "z": 2.5}, TAUS)


def test_a_few_heavy_rows_out_of_range_warn():
    data = DATA.assign(w=np.where(DATA.index < 30, 30, 1))
    fit = jaxqr.quantreg("y ~ x + d", data, weights="w")
    with pytest.warns(FitWarning, match=r"in 1.0% of the rows \(23.3% by weight\)"):
        fit.counterfactual({"x": data.x.mask(data.w > 1, 10)}, TAUS)


@pytest.mark.parametrize("term", ["I(x - x.mean()):d", "C(pd.qcut(x, 3))"])
def test_a_term_that_reads_other_rows_blocks_only_the_policies_that_change_it(term):
    fit = jaxqr.quantreg(f"y ~ d + z + {term}", DATA)
    stored = DATA.assign(c=DATA.x - DATA.x.mean(), third=pd.qcut(DATA.x, 3))
    same = jaxqr.quantreg(f"y ~ d + z + {'c:d' if 'mean' in term else 'C(third)'}", stored)
    assert_allclose(*(own.counterfactual({"d": 12}, TAUS).coef() for own in (fit, same)))
    for rows in (DATA.index >= 0, DATA.index == 3, DATA.index == 100):
        with pytest.raises(ValueError, match=r"other rows|does not know"):
            fit.counterfactual({"x": DATA.x + 10 * rows})


@pytest.mark.parametrize("kind", ["category", object, bool])
def test_labels_that_are_edited_after_the_fit_stay_as_they_were(kind):
    data = DATA.assign(g=DATA.east if kind is bool else DATA.east.map({True: "e", False: "w"}))
    data = data.astype({"g": kind})
    fit, policy = jaxqr.quantreg("y ~ x + C(g)", data), {"x": lambda t: t.x / 2}
    wanted = fit.counterfactual(policy, TAUS).coef()
    data.loc[:2000, "g"] = data.g.iloc[-1]
    assert_allclose(fit.counterfactual(policy, TAUS).coef(), wanted)


def test_a_policy_that_leaves_the_data_alone_has_no_effect_on_the_fitted_quantiles():
    data = design(treatment=lambda d: d.clip(min=9))
    with pytest.warns(FitWarning, match="are the same"):
        found = surface(data).counterfactual({"d": lambda t: t.d.clip(lower=9)}, TAUS)
    assert not effects(found).any()


def test_the_policys_own_key_error_is_not_taken_for_a_missing_column():
    with pytest.raises(KeyError, match="rate"):
        jaxqr.quantreg("y ~ x", DATA).counterfactual(lambda t: t.assign(x=t.x * {}["rate"]))


def test_a_column_that_came_after_the_fit_is_explained():
    fit = jaxqr.quantreg("y ~ x", data := DATA.copy())
    data["later"] = 1
    with pytest.raises(
        ValueError, match="'later', which is not in the data as they were at the fit"
    ):
        fit.counterfactual(lambda t: t.assign(x=t.later))


def test_a_polars_expression_is_named():
    with pytest.raises(TypeError, match=r"Expr.*a function of the pandas frame"):
        jaxqr.quantreg("y ~ x", DATA).counterfactual({"x": pl.col("x") + 1})


@pytest.mark.parametrize("fit", [jaxqr.quantreg, jaxqr.control_variate])
def test_a_term_that_the_policy_leaves_undefined_is_put_down_to_it(fit):
    formula = "y ~ np.log(d)" if fit is jaxqr.quantreg else "y ~ np.log(x + 9) + [d ~ z]"
    name = "d" if fit is jaxqr.quantreg else "x"
    with pytest.raises(ValueError, match=r"^Under policy, the term 'np.log"):
        fit(formula, DATA, 0.5).counterfactual({name: lambda t: t[name] - 11})

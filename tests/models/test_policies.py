"""Policies that say one thing on the data, and would mean another in the pool."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxqr
from jaxqr import FitWarning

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
def test_a_first_stage_at_the_ceiling_of_d_leaves_the_standard_errors(absorbed):
    data = DATA[:1000].assign(d=lambda t: (t.d - 0.7 * t.z).clip(upper=13.5))
    fits = (
        jaxqr.control_variate(BRACKET + absorbed, data, 0.5, 0.5, **options)
        for options in [{}, {"vcov": "bootstrap", "draws": 20}][: 2 - bool(absorbed)]
    )
    ours, *refitted = (fit.counterfactual(lambda t: t.assign(d=t.d - 0.5), TAUS) for fit in fits)
    assert "neighbours stand in" in ours.summary()
    assert ours.se().notna().all()
    for theirs in refitted:
        assert np.mean(ours.se() / theirs.se()) == pytest.approx(1, abs=0.3)


@quietly
@pytest.mark.parametrize("options", [{}, {"vcov": "bootstrap", "draws": 20}])
def test_a_rounded_outcome_on_dummies_asks_for_the_bootstrap(options):
    fit = jaxqr.quantreg("y ~ won", DATA.assign(y=np.round(10 * DATA.y)), **options)
    assert ("moves in steps" in fit.counterfactual({"won": False}).summary()) == (not options)


def test_a_level_that_few_rows_have_warns_when_all_get_it():
    fit = jaxqr.quantreg("y ~ x + g", DATA.assign(g=np.where(DATA.index < 20, "few", "most")))
    with pytest.warns(FitWarning, match="'g' the value 'few', which only 20 rows have"):
        fit.counterfactual({"g": "few"})
    fit.counterfactual({"g": "most"})

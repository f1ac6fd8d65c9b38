"""Absorbed fixed effects give what their dummies give, in every exact estimator."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxqr
from tests import published
from tests.datasets import instrumented_panel, real
from tests.marks import slow_among

pytestmark = pytest.mark.filterwarnings("ignore::jaxqr.FitWarning")

DATA = instrumented_panel()
# No level's rows divide at these, so the effects are unique, and with them the densities.
TAUS = [0.3137, 0.7219]
PLAIN, BRACKET = "y ~ x + d", "y ~ x + [d ~ z]"
CURVED = "y ~ x + I(d**2) + d:x + [d ~ z + z2]"
MODELS = {
    "quantreg": (jaxqr.quantreg, PLAIN, {}),
    "smoothed": (jaxqr.quantreg, PLAIN, {"bandwidth": 0.4}),
    "control_variate": (jaxqr.control_variate, BRACKET, {}),
    "curved": (jaxqr.control_variate, CURVED, {}),
    "no controls": (jaxqr.control_variate, "y ~ [d ~ z]", {"model": "scale"}),
    "average_derivative": (jaxqr.average_derivative, CURVED, {"model": "location"}),
    "ivqr": (jaxqr.ivqr, BRACKET, {}),
    "ivqr alone": (jaxqr.ivqr, "y ~ [d ~ z]", {}),
    "ivqr raw": (jaxqr.ivqr, "y ~ x + [d ~ z + z2]", {"instruments": "raw"}),
    "ivqr grid": (jaxqr.ivqr, BRACKET, {"grid": np.linspace(0, 2, 9)}),
    "ivqr smooth": (jaxqr.ivqr, BRACKET, {"method": "smooth", "bandwidth": 1.5}),
    "two_stage": (jaxqr.two_stage, "y ~ x + [d ~ z + z2]", {"q": "optimal"}),
    "trimmed": (jaxqr.two_stage, BRACKET, {"first_stage": "trimmed", "trim": 0.2137, "q": 0.5}),
    "at each tau": (jaxqr.two_stage, "y ~ x + [d ~ z + z2]", {"first_stage": "quantile"}),
}
EACH = ["quantreg", "control_variate", "average_derivative", "ivqr", "two_stage"]
OPTIONS = {
    "weights": {"weights": "w"},
    "clusters": {"cluster": "firm"},
    "iid": {"vcov": "iid"},
    "ker": {"density": "ker"},
    "nid": {"density": "nid", "weights": "w"},
    "hac": {"vcov": "hac"},
    "bootstrap": {"vcov": "bootstrap", "draws": 20, "cluster": "firm"},
    "jackknife": {"vcov": "jackknife", "cluster": "region", "weights": "w"},
}


def fit(name, after, data=DATA, **options):
    function, formula, own = MODELS[name]
    structural = function in (jaxqr.control_variate, jaxqr.average_derivative)
    grid = [TAUS] * (1 + structural)
    return published.version_of(function)(f"{formula} {after}", data, *grid, **own, **options)


def both(name, sets=("firm", "year"), data=DATA, **options):
    dummies = "".join(f" + C({own})" for own in sets)
    return (fit(name, after, data, **options) for after in (f"| {' + '.join(sets)}", dummies))


def assert_same(absorbed, dummies, rtol=1e-6):
    assert np.isfinite(absorbed.se()).all()
    assert_allclose(absorbed.coef(), dummies.coef()[absorbed.coef().index], rtol=rtol, atol=1e-8)
    assert_allclose(absorbed.se(), dummies.se()[absorbed.se().index], rtol=rtol)


@pytest.mark.parametrize("name", MODELS)
def test_every_model_equals_its_dummies(name):
    absorbed, dummies = both(name, weights="w")
    assert_same(absorbed, dummies)
    assert_allclose(absorbed.covariance("d"), dummies.covariance("d"), rtol=1e-6)
    assert_allclose(absorbed.predict(), dummies.predict(), atol=1e-6)
    assert_allclose(absorbed.influence("d"), dummies.influence("d"), atol=1e-8)


@pytest.mark.parametrize("options", slow_among(OPTIONS))
@pytest.mark.parametrize("name", EACH)
def test_every_covariance_equals_that_of_the_dummies(name, options):
    if name == "ivqr" and options in ("bootstrap", "jackknife"):
        name = "ivqr smooth"
    assert_same(*both(name, ["firm"], **OPTIONS[options]), rtol=1e-5)


def test_two_way_clusters_are_the_dummies_three_parts():
    # With dummies the whole matrix has negative eigenvalues, and their removal reaches the slopes.
    data = instrumented_panel(firms=40, years=41).reset_index()
    ways = "firm", "year", "index"
    first, second, each = (fit("quantreg", "+ C(firm)", data, cluster=c).se() ** 2 for c in ways)
    found = fit("quantreg", "| firm", data, cluster=["firm", "year"]).se() ** 2
    wanted = first + second - each
    assert_allclose(found, wanted[found.index], rtol=1e-6)


@pytest.mark.parametrize("name", ["quantreg", "curved", "ivqr"])
def test_optimal_weights_equal_those_of_the_dummies(name):
    assert_same(*both(name, weights="w", optimal_weights=True))


def test_the_stages_and_the_tests_equal_those_of_the_dummies():
    absorbed, dummies = both("curved", weights="w", cluster="firm")
    assert_same(absorbed.first_stage, dummies.first_stage)
    assert_same(absorbed.second_stage, dummies.second_stage)
    assert_allclose(absorbed.first_stage.predict(), dummies.first_stage.predict(), atol=1e-7)
    assert_allclose(absorbed.first_stage_f, dummies.first_stage_f, rtol=1e-6)
    assert_allclose(*(own.test_exogeneity().statistic for own in (absorbed, dummies)), rtol=1e-6)
    absorbed, dummies = both("ivqr", ["firm"], weights="w")
    assert_allclose(absorbed.first_stage_f, dummies.first_stage_f, rtol=1e-6)
    pd.testing.assert_frame_equal(absorbed.test_effect(1), dummies.test_effect(1), rtol=1e-5)
    assert_allclose(absorbed.two_stage_least_squares, dummies.two_stage_least_squares[["x", "d"]])


@pytest.mark.parametrize("vcov", ["auto", "robust", "iid"])
@pytest.mark.parametrize("name", ["quantreg", "curved", "ivqr", "two_stage"])
def test_levels_of_one_row_change_nothing(name, vcov):
    more = pd.concat([DATA, DATA[:300].assign(firm=100 + np.arange(300))], ignore_index=True)
    found, wanted = (fit(name, "| firm", data, weights="w", vcov=vcov) for data in (more, DATA))
    assert_same(found, wanted)
    assert "300 dropped as the only row of a level" in found.summary()


@pytest.mark.parametrize(
    ("name", "formula", "losses"),
    [
        (
            "nlswork",
            "ln_wage ~ age + tenure + ttl_exp + not_smsa | idcode",
            [1715.790352, 2073.974374, 1570.078891],
        ),
        (
            "persson_tabellini",
            "spl ~ polity_gt + lyp + trade + prop1564 + prop65 + lspl + oil_im + oil_ex + ygap"
            " | ctrycd",
            [984.1044647, 1152.609362, 890.3800868],
        ),
    ],
)
def test_the_losses_of_rs_quantreg(name, formula, losses):
    data = real(name)
    if name == "nlswork":
        data = data[data.groupby("idcode").idcode.transform("size") >= 5]
    assert_allclose(jaxqr.quantreg(formula, data, [0.25, 0.5, 0.75]).loss, losses, rtol=1e-9)


def test_the_effects_are_the_dummies_coefficients():
    data = DATA.sample(frac=1, random_state=0)
    absorbed, dummies = both("quantreg", ["year", "firm"], data, weights="w")
    effects, coef = absorbed.fixed_effects()[TAUS[0]], dummies.coef()[TAUS[0]]
    assert effects["firm"].index.tolist() == list(range(30))
    assert_allclose(effects["firm"], [0, *coef.filter(like="firm")], atol=1e-8)
    assert_allclose(effects["year"] - coef["Intercept"], [0, *coef.filter(like="year")], atol=1e-8)


@pytest.mark.parametrize("correction", ["auto", "jackknife"])
@pytest.mark.parametrize("name", [*EACH, "mmqr"])
def test_predictions_are_the_slopes_and_the_effects_also_after_saving(name, correction, tmp_path):
    data = DATA.assign(year=pd.to_datetime(DATA.year, unit="D"), firm=DATA.firm / 2)
    function = getattr(jaxqr, name)
    formula = PLAIN if name in ("quantreg", "mmqr") else BRACKET
    options = {"model": "location", "tau2": TAUS} if name in EACH[1:3] else {}
    found = function(f"{formula} | firm + year", data, TAUS, **options, bias_correction=correction)
    found.save(tmp_path / "fit")
    effects = jaxqr.load(tmp_path / "fit").fixed_effects()
    pd.testing.assert_frame_equal(effects, found.fixed_effects())
    at_zero = found.predict(data.assign(x=0.0, d=0.0))
    wanted = sum(effects.loc[own].loc[data[own]].to_numpy() for own in ("firm", "year"))
    assert_allclose(at_zero, wanted, atol=1e-9)
    # The correction turns the planes about each level's mean.
    plain = function(f"{formula} | firm + year", data, TAUS, **options, bias_correction=None)
    plain = plain.predict()
    assert_allclose((found.predict() - plain).groupby(data.firm).mean(), 0, atol=1e-8)


@pytest.mark.parametrize("function", [jaxqr.quantreg, jaxqr.mmqr])
def test_an_unseen_level_is_nan_with_a_warning(function):
    found = function("y ~ x + d | firm + year", DATA)
    new = DATA[:3].assign(year=[0, 1900, np.nan])
    with pytest.warns(jaxqr.FitWarning, match="NaN in 1 of 3 rows.* level of 'year'"):
        assert found.predict(new)[0.5].isna().tolist() == [False, True, True]


def test_sets_that_are_nested_or_apart_are_named_and_change_nothing():
    alone, nested = (
        fit("quantreg", f"| {sets}", weights="w") for sets in ("firm", "region + firm")
    )
    assert_same(nested, alone)
    assert "firm is nested in region" in nested.summary()
    data = DATA.assign(year=DATA.year + 100 * (DATA.firm >= 12))
    apart, dummies = both("quantreg", data=data, weights="w")
    assert_same(apart, dummies)
    assert "form 2 groups that no row connects" in apart.summary()
    with pytest.warns(jaxqr.FitWarning, match="no rows of the sample connect"):
        assert apart.predict(data[:2].assign(year=[3, 103])).isna().sum(axis=1).tolist() == [0, 2]


@pytest.mark.parametrize("name", EACH)
def test_a_regressor_that_is_constant_within_levels_is_named(name):
    data = DATA.assign(size=np.sin(DATA.firm) + DATA.year / 7)
    with pytest.warns(jaxqr.FitWarning, match="Dropped 'size': constant within the fixed effects"):
        found = fit(name, "+ size | firm + year", data, weights="w")
    assert_same(found, fit(name, "| firm + year", weights="w"))


@pytest.mark.parametrize(
    ("function", "formula", "options", "message"),
    [
        (jaxqr.quantreg, "y ~ d | z", {}, r"'z' looks continuous.*\[d ~ z\]"),
        (jaxqr.ivqr, "y ~ d | z", {}, r"one bracket, as in"),
        (jaxqr.ivqr, "y ~ x + [d ~ region] | firm", {}, "'region' is constant.*fixed effects"),
        (jaxqr.two_stage, "y ~ x + [region ~ z] | firm", {}, "collinear.*fixed effects"),
        (published.average_derivative, f"{BRACKET} | firm", {}, "not additive.*model='location'"),
        (
            jaxqr.average_derivative,
            f"{BRACKET} | firm",
            {"model": "location", "control": "scaled"},
            "over the spread",
        ),
    ],
)
def test_what_cannot_be_absorbed_is_explained(function, formula, options, message):
    with pytest.raises(ValueError, match=message):
        function(formula, DATA, **options)


def test_a_rounded_instrument_after_the_bar_warns():
    with pytest.warns(jaxqr.FitWarning, match=r"'z' looks continuous.*\[d ~ z\]"):
        jaxqr.quantreg("y ~ d | z", DATA.round(1))


def test_a_model_without_effects_has_none_to_show():
    with pytest.raises(ValueError, match="absorbs no fixed effects"):
        jaxqr.quantreg(PLAIN, DATA).fixed_effects()

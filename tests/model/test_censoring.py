"""A censored outcome, in `quantreg` and `control_variate`."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import jaxqr
from jaxqr._cli.main import main
from tests.datasets import expected, real
from tests.families.every_estimator import assert_same_numbers, numbers
from tests.marks import slow_among
from tests.oracles import highs

TAUS, MODEL, INSTRUMENTED = np.array([0.37, 0.61]), "y ~ x + d", "y ~ x + [d ~ z]"
ALCOHOL = "alcohol ~ logexp + logexp2 + nkids"


def latent(n=3000, seed=0, endogenous=False):
    """The effects of x and d on `star` are 1 and 2. `y` is that, censored at zero."""
    rng = np.random.default_rng(seed)
    x, z, shock, own = rng.normal(size=(4, n))
    star = x + 2 * (z + shock) + own + endogenous * shock
    spare = {"w": rng.integers(1, 4, n), "school": rng.integers(0, 80, n)}
    return pd.DataFrame({"y": star.clip(0), "star": star, "x": x, "d": z + shock, "z": z, **spare})


DATA, ENDOGENOUS = latent(), latent(endogenous=True)


def fit(name, data, tau=TAUS, **options):
    if name == "quantreg":
        return jaxqr.quantreg(MODEL, data, tau, **options)
    return getattr(jaxqr, name)(INSTRUMENTED, data, tau, TAUS, **options)


def assert_near(table, truth):
    assert (abs(table.estimate - truth) < 3.5 * table.std_error).all()


def budgets():
    return real("engel95").eval("logexp2 = logexp ** 2")


def test_the_three_steps_equal_those_on_rs_rq():
    wanted = expected("censored").query("method == 'three_step'")
    options = {"censor_below": 0, "censor_method": "three_step"}
    found = jaxqr.quantreg(ALCOHOL, budgets(), wanted.tau.unique(), **options)
    assert_allclose(found.coef(), wanted.estimate, atol=1e-5)


def test_powells_loss_is_no_higher_than_that_of_plain_refits():
    wanted, data = expected("censored").query("method == 'iterated'"), budgets()
    found = jaxqr.quantreg(ALCOHOL, data, wanted.tau.unique(), censor_below=0)
    errors = data.alcohol.to_numpy()[:, None] - found.predict().to_numpy()
    losses = np.sum(errors * (wanted.tau.unique() - (errors < 0)), axis=0)
    assert_allclose(found.loss, losses)
    assert (losses <= wanted.loss.unique() * (1 + 1e-10)).all()


@pytest.mark.filterwarnings("ignore::jaxqr.FitWarning")
def test_cqivs_published_example_from_its_own_control():
    data = budgets()
    data["logexp2"] = data.logexp2.astype("float32").astype(float)
    Z = data.assign(one=1)[["one", "logwages", "nkids", "logexp2"]].to_numpy()
    fits = np.array([Z @ highs(Z, data.logexp, u / 51) for u in range(1, 51)], "float32")
    below = np.sum(fits <= data.logexp.to_numpy("float32"), axis=0)
    data = data.assign(control=norm.ppf(below / 50))[(below > 0) & (below < 50)]
    for estimator, wanted in expected("cqiv_engel95").groupby("estimator"):
        bound = (
            {"censor_below": 0, "censor_method": "three_step"} if estimator == "censored" else {}
        )
        found = jaxqr.quantreg(f"{ALCOHOL} + control", data, 0.7, **bound).coef()[0.7]
        assert_allclose(found[wanted.term], wanted.published, rtol=2e-6)


@pytest.mark.parametrize("name", ["quantreg", "control_variate", "average_derivative"])
def test_the_latent_effect_is_found_where_a_plain_fit_misses_it(name):
    data = DATA if name == "quantreg" else ENDOGENOUS
    assert_near(fit(name, data, censor_below=0).tidy().query("term == 'd'"), 2)
    with pytest.warns(jaxqr.FitWarning, match="censor_below=0"):
        assert (fit(name, data).tidy().query("term == 'd'").conf_high < 1.8).all()


@pytest.mark.parametrize("name", ["quantreg", "control_variate"])
def test_censoring_from_above_mirrors_that_from_below(name):
    below = fit(name, ENDOGENOUS, censor_below=0)
    above = fit(name, ENDOGENOUS.eval("y = -y"), 1 - TAUS, censor_above=0)
    assert_allclose(above.coef(), -below.coef(), rtol=1e-7)
    assert_allclose(above.se(), below.se(), rtol=0.1)


def test_bounds_may_be_columns_on_both_sides():
    data = DATA.assign(low=-2 - DATA.w, high=np.where(DATA.w == 3, np.inf, 2 * DATA.w))
    data["y"] = data.star.clip(data.low, data.high)
    found = fit("quantreg", data, censor_below="low", censor_above="high")
    assert_near(found.tidy().query("term == 'd'"), 2)
    latent = found.predict(data, latent=True)
    assert_allclose(found.predict(data), latent.clip(data.low, data.high, axis=0))
    assert (latent.lt(data.low, axis=0)).any().all()
    with pytest.raises(ValueError, match="lacks the bounds 'low'"):
        found.predict(data.drop(columns="low"))


def test_a_bound_that_no_row_reaches_leaves_the_plain_fit():
    data = DATA.eval("y = star")
    found, plain = fit("quantreg", data, censor_below=-50), fit("quantreg", data)
    assert_allclose(numbers(found), numbers(plain), rtol=1e-4)


def test_neither_the_order_nor_the_units_matter():
    found = fit("quantreg", DATA, censor_below=0, weights="w")
    other = DATA.sample(frac=1, random_state=0).eval("y = 1000 * y + 7")
    scaled = fit("quantreg", other, censor_below=7, weights="w").tidy().query("term == 'd'")
    wanted = found.tidy().query("term == 'd'")[["estimate", "std_error"]]
    assert_allclose(scaled[["estimate", "std_error"]], 1000 * wanted, rtol=1e-6)


def test_weights_count_as_copies_in_powells_loss():
    weighted = fit("quantreg", DATA, censor_below=0, weights="w")
    copied = fit("quantreg", DATA.loc[DATA.index.repeat(DATA.w)], censor_below=0)
    assert_allclose(weighted.loss, copied.loss, rtol=1e-3)


@pytest.mark.parametrize("name", ["quantreg", "control_variate"])
@pytest.mark.parametrize("vcov", slow_among(["auto", "bootstrap"]))
def test_copies_in_a_cluster_add_nothing(name, vcov):
    data = ENDOGENOUS[:1200]
    copies = data.loc[data.index.repeat(3)]
    found = fit(name, copies, censor_below=0, cluster="school", vcov=vcov).se()
    # Three copies that counted as new rows would give a ratio of 0.58.
    assert 0.8 < np.mean(found / fit(name, data, censor_below=0).se()) < 1.35


def test_the_jackknife_repeats_every_step_without_each_cluster():
    data = DATA.eval("school = school % 8")
    whole = fit("quantreg", data, censor_below=0, cluster="school", vcov="jackknife")
    refits = [fit("quantreg", data[data.school != g], censor_below=0).coef() for g in range(8)]
    changes = np.array(refits) - whole.coef().to_numpy()
    assert_allclose(whole.se(), np.sqrt(7 * np.mean(changes**2, axis=0)), rtol=1e-5)


def test_a_quantile_that_lies_in_the_mass_is_not_identified():
    data = DATA.assign(y=(0.1 * DATA.x + DATA.star - DATA.x - 2 * DATA.d).clip(0))
    with pytest.warns(jaxqr.FitWarning, match="tau = 0.1.*bound"):
        found = fit("quantreg", data, [0.1, 0.8], censor_below=0)
    assert found.coef()[0.1].isna().all()
    assert found.se()[0.8].notna().all()


def test_a_group_whose_quantile_lies_in_the_mass_has_no_effect():
    data = DATA.assign(poor=1.0 * (DATA.w == 1))
    data["y"] = (data.star + 4 - 30 * data.poor).clip(0)
    with pytest.warns(jaxqr.FitWarning, match="'poor' are NaN"):
        found = jaxqr.quantreg(f"{MODEL} + poor", data, 0.5, censor_below=0).tidy()
    assert found.query("term == 'poor'").estimate.isna().all()
    assert_near(found.query("term == 'd'"), 2)


def test_the_summary_counts_the_mass_and_the_rows_behind_each_quantile():
    found = fit("quantreg", DATA, censor_below=0)
    inside = (found.predict() > 1e-9).sum()
    text = found.summary()
    assert f"Censored from below at 0: {(DATA.y == 0).mean():.1%} of the rows" in text
    assert f"rests on: {inside[0.37]:,} at 0.37; {inside[0.61]:,} at 0.61" in text
    assert "latent" in text
    assert "Effects on the observed y" in text


@pytest.mark.parametrize("name", ["quantreg", "control_variate"])
def test_the_observed_effect_is_the_mean_slope_of_the_predictions(name):
    found, step = fit(name, ENDOGENOUS, censor_below=0), 1e-7
    moved = found.predict(ENDOGENOUS.eval("d = d + @step")) - found.predict(ENDOGENOUS)
    wanted = moved.mean() / step
    assert_allclose(found.observed_effects.coef().xs("d", level="term"), wanted, rtol=5e-3)


@pytest.mark.parametrize(
    ("name", "options"),
    [("quantreg", {}), ("control_variate", {}), ("control_variate", {"control": "residual"})],
)
def test_a_policy_stops_at_the_bound(name, options):
    data, many = (latent(n, 1, name != "quantreg") for n in (4000, 400_000))
    found, taus = fit(name, data, censor_below=0, **options), [0.2, 0.45, 0.7, 0.9]
    with pytest.warns(jaxqr.FitWarning, match="0.2"):
        table = found.counterfactual(lambda own: own.eval("d = d + 0.5"), taus).tidy()
    after = table.query("term == 'counterfactual'")
    assert_allclose(after.estimate[:1], 0, atol=1e-5)
    assert_near(after[1:], (many.star + 1).clip(0).quantile(taus[1:]).to_numpy())


@pytest.mark.parametrize("name", ["quantreg", "control_variate"])
def test_a_saved_fit_keeps_both_effects(name, tmp_path):
    found = fit(name, ENDOGENOUS, censor_below=0)
    found.save(tmp_path / "fit")
    loaded = jaxqr.load(tmp_path / "fit")
    assert loaded.summary() == found.summary()
    assert_same_numbers(loaded.observed_effects, found.observed_effects)
    assert_allclose(loaded.observed_effects.covariance(), found.observed_effects.covariance())


@pytest.mark.parametrize("bound", ["-1", "floor"])
def test_the_command_line_takes_a_number_or_a_column(bound, tmp_path):
    data = DATA.assign(y=DATA.star.clip(-1), floor=-1)
    data.to_csv(tmp_path / "in.csv", index=False)
    flags = ["--tau", "0.37,0.61", "--censor-below", bound, "--output", str(tmp_path / "out.csv")]
    main(["quantreg", str(tmp_path / "in.csv"), MODEL, *flags])
    wanted = fit("quantreg", data, censor_below=-1).coef()
    assert_allclose(pd.read_csv(tmp_path / "out.csv").estimate, wanted)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        (MODEL, {"censor_below": 1}, f"below the bound .* in {(DATA.y < 1).sum():,} of 3,000 rows"),
        (MODEL, {"censor_below": np.nan}, "finite number or the name of a column"),
        (MODEL, {"censor_below": "floor"}, "floor"),
        (MODEL, {"censor_below": "y"}, "at a bound in every row"),
        (MODEL, {"censor_below": 0, "bandwidth": 0.1}, "does not go with bandwidth"),
        (MODEL, {"censor_method": "three_step"}, "no effect without censor_below"),
        (f"{MODEL} | school", {"censor_below": 0}, r"absorbed fixed effects.*C\(firm\)"),
    ],
)
def test_bad_bounds_are_named(formula, options, message):
    with pytest.raises(ValueError, match=message):
        jaxqr.quantreg(formula, DATA, **options)


@pytest.mark.parametrize("name", ["ivqr", "two_stage", "mmqr"])
def test_the_other_estimators_refuse_and_say_which_to_use(name):
    with pytest.raises(TypeError, match="control_variate"):
        getattr(jaxqr, name)(INSTRUMENTED, DATA, censor_below=0)

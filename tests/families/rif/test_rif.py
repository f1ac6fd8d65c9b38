import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import jaxqr
from tests.datasets import expected, real, two_groups
from tests.families.every_estimator import assert_same_numbers

DATA, SWISS = two_groups(), "lnwage ~ educ + exper + tenure + female"
AS_IN_STATA = {"bandwidth": "silverman", "weights": "wt", "vcov": "robust"}


def test_it_reproduces_rifhdreg():
    wanted = expected("rif_published").query("program == 'rifhdreg'")
    fit = jaxqr.rif(SWISS, real("oaxaca"), 0.1, influence="rifhdreg", **AS_IN_STATA)
    assert_allclose(fit.coef(), wanted.published, atol=5e-7)
    assert_allclose(fit.se(), wanted.published_se.astype(float), atol=5e-7)


def test_the_full_influence_equals_the_formulas():
    wanted = expected("rif")
    fit = jaxqr.rif(SWISS, real("oaxaca"), wanted.tau.unique(), **AS_IN_STATA)
    assert_allclose(fit.coef(), wanted.estimate, rtol=1e-6)
    assert_allclose(fit.se(), wanted.se_full, rtol=1e-6)


def test_it_reproduces_rs_rifreg():
    data, wanted = real("men8385"), expected("rif_published").query("program == 'rifreg'")
    terms = "union + nonwhite + married + C(education, contr.treatment(2))"
    terms += " + C(experience, contr.treatment(4))"
    gini = jaxqr.rif(f"wage ~ {terms}", data, statistic="gini", weights="weights")
    assert_allclose(gini.coef(), wanted.query("statistic == 'gini'").published, atol=5e-7)
    # At the other deciles R counts the tied rows as below.
    wanted = wanted.query("ties == 'above'")
    taus, options = wanted.statistic.str[1:].astype(float).unique(), {"weights": "weights"}
    fit = jaxqr.rif(f"np.log(wage) ~ {terms}", data, taus, bandwidth=0.06656096, **options)
    assert_allclose(fit.coef(), wanted.published, atol=1e-3)


def test_the_default_has_no_smoothing_bias():
    x, error = np.random.default_rng(0).normal(size=(2, 200_000))
    data, taus = {"y": np.exp(x + error / 2), "x": x}, np.array([0.1, 0.5, 0.9])
    truth = np.exp(1.25**0.5 * norm.ppf(taus))
    table = jaxqr.rif("y ~ x", data, taus).tidy().query("term == 'x'")
    assert (abs(table.estimate - truth) < 3 * table.std_error).all()
    smoothed = jaxqr.rif("y ~ x", data, 0.1, bandwidth="silverman").tidy().iloc[1]
    assert abs(smoothed.estimate - truth[0]) > 5 * smoothed.std_error


@pytest.mark.parametrize("statistic", ["variance", "gini"])
def test_a_smooth_statistics_influence_is_its_slope_in_the_weights(statistic):
    data, step = DATA[:300].assign(y=np.exp(DATA.y / 3), w=1.0 * DATA.w), 1e-6

    def fit(factor):
        return jaxqr.rif("y ~ x", data.assign(w=data.w * factor), statistic=statistic, weights="w")

    moves = np.random.default_rng(0).normal(size=len(data))
    slope = (fit(1 + step * moves).coef() - fit(1 - step * moves).coef())["x"] / (2 * step)
    assert_allclose(fit(1).influence("x") @ moves, slope, rtol=1e-5)


def test_a_gap_and_a_ratio_follow_from_their_quantiles():
    data = DATA.assign(y=np.exp(DATA.y / 3))
    both, gap, ratio = (
        jaxqr.rif("y ~ x", data, [0.2, 0.8], kind) for kind in ("quantile", "gap", "ratio")
    )
    (low, high), slopes = data.y.quantile([0.2, 0.8], "midpoint"), both.coef().xs("x", level=1)
    assert_allclose(ratio.observed, high / low)
    assert_allclose(ratio.coef()["x"], slopes[0.8] / low - slopes[0.2] * high / low**2)
    wanted = both.delta(lambda b: b["x"][1] - b["x"][0])
    assert_allclose([gap.coef()["x"], gap.se()["x"]], [*wanted.coef(), *wanted.se()], rtol=1e-6)


@pytest.mark.parametrize("statistic", ["quantile", "variance"])
def test_absorbed_effects_equal_dummies(statistic):
    absorbed, dummies = (
        jaxqr.rif(f"y ~ x {rest}", DATA, 0.3, statistic, weights="w", vcov="robust")
        for rest in ("| school", "+ C(school)")
    )
    assert_allclose(absorbed.coef(), dummies.coef().iloc[1])
    assert_allclose(absorbed.se(), dummies.se().iloc[1], rtol=1e-6)
    assert_allclose(absorbed.predict(), dummies.predict(), atol=1e-9)
    assert_allclose(np.average(absorbed.predict(), 0, DATA.w), absorbed.observed)


def test_the_sign_of_the_outcome_does_not_matter():
    mirrored = jaxqr.rif("I(-y) ~ x", DATA, [0.77, 0.31]).delta(lambda b: {k: -b[k] for k in b})
    assert_same_numbers(mirrored, jaxqr.rif("y ~ x", DATA, [0.23, 0.69]), 1e-4)


def test_within_a_mass_the_interval_reaches_zero():
    data = DATA.assign(y=DATA.y.where(abs(DATA.y) > 0.3, 0))
    with pytest.warns(jaxqr.FitWarning, match="tau = 0.4, .* over 5% of the rows"):
        low, high = jaxqr.rif("y ~ x", data, [0.4, 0.8]).confint().xs("x", level=1).T.values
    assert low[0] < 0 < high[0]
    assert 1 < low[1] < 1.7 < high[1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"statistic": "gini"}, "zero or more"),
        ({"statistic": "gap", "tau": 0.5}, "two quantiles"),
        ({"statistic": "variance", "bandwidth": 1}, "needs no density"),
        ({"bandwidth": 0}, "must be positive"),
        ({"vcov": "iid"}, "vcov must be"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        jaxqr.rif("y ~ x", DATA, **options)

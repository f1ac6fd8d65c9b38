import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import jaxqr
from tests import published
from tests.datasets import panel
from tests.oracles import gaussian, hall_sheather, scores

TAUS = np.array([0.25, 0.5, 0.75])
DATA = panel()
MODEL = "y ~ x + x2 | firm + year"


def by_dummies(form, density="nid", vcov="robust"):
    """The estimates, predictions and joint covariance of the paper, on a dense matrix."""
    dummies = pd.get_dummies(DATA[["firm", "year"]].astype(str), drop_first=True).assign(one=1)
    X, y = np.hstack([DATA[["x", "x2"]], dummies]).astype(float), DATA.y.to_numpy()
    n, fit = len(y), np.linalg.pinv(X)
    R = y - X @ fit @ y
    sigma = X @ fit @ np.abs(R)
    e = R / sigma

    def quantile(levels):
        return np.sort(e)[np.ceil(n * levels - 1e-9).astype(int) - 1]

    q, b = quantile(TAUS), hall_sheather(TAUS, n)
    f = 2 * b / (quantile(TAUS + b) - quantile(TAUS - b))
    if density == "ker":
        f = np.array([gaussian(e - at, tau).mean() for at, tau in zip(q, TAUS, strict=True)])
    V = 2 * R * ((R >= 0) - np.mean(R >= 0)) - sigma
    floored = 1 / np.maximum(sigma, sigma.mean() / 10)
    c = {"exact": X @ fit @ floored, "rowwise": 1 / sigma, "mmqreg": 1 / sigma.mean()}[form]
    on_q = (scores(e - q[:, None], TAUS[:, None]) / f[:, None] - c * (R + q[:, None] * V)) / n
    # Each influence is a function of x times an error, and GLS averages the two apart.
    of_x = np.vstack([fit[:2] * sigma, fit[:2] * sigma, np.ones_like(on_q)])
    errors = np.vstack([e, e, V / sigma, V / sigma, on_q])
    rows = of_x * errors
    parts = (of_x @ of_x.T) * (errors @ errors.T) / n if vcov == "gls" else rows @ rows.T
    location, scale = fit[:2] @ y, fit[:2] @ np.abs(R)
    unit = np.eye(len(parts))
    on_coef = unit[:2] + q[:, None, None] * unit[2:4] + scale[:, None] * unit[4:, None]
    chain = np.vstack([unit, *on_coef])
    predictions = (y - R)[:, None] + sigma[:, None] * q
    return location + q[:, None] * scale, predictions, chain @ parts @ chain.T


@pytest.mark.parametrize("form", ["exact", "rowwise", "mmqreg"])
def test_absorbing_equals_the_dummies(form):
    fit = published.mmqr(MODEL, DATA, TAUS, influence=form)
    coef, predictions, wanted = by_dummies(form)
    assert_allclose(fit.tidy().estimate, coef.ravel(), rtol=1e-9)
    assert_allclose(fit.predict(), predictions, atol=1e-8)
    covariance = fit.joint_covariance()
    assert_allclose(covariance, wanted, rtol=1e-6, atol=1e-12)
    parts = [fit.location, fit.scale, fit.error_quantiles, fit]
    errors = np.hstack([part.tidy().std_error for part in parts])
    assert_allclose(errors**2, np.diagonal(covariance))
    assert covariance.index[4] == ("error", "q", 0.25)


@pytest.mark.parametrize(
    "options", [{"vcov": "gls"}, {"vcov": "bootstrap"}, {"density": "ker"}], ids=str
)
@pytest.mark.slow
def test_every_covariance_agrees_where_the_model_holds(options):
    fit, other = published.mmqr(MODEL, DATA, TAUS), published.mmqr(MODEL, DATA, TAUS, **options)
    assert_allclose(other.tidy().std_error, fit.tidy().std_error, rtol=0.15)
    slopes = other.tidy(uniform=True).query("term == 'x'")
    assert (1 + norm.ppf(TAUS) / 2 - slopes.estimate).abs().max() < 3 * slopes.std_error.min()
    assert other.scale.wald("x = 0").p_value < 0.001 < other.scale.wald("x2 = 0").p_value
    if options == {"vcov": "bootstrap"}:
        again = published.mmqr(MODEL, DATA, TAUS, **options, seed=1)
        assert np.all(np.abs(again.tidy().std_error / other.tidy().std_error - 1) > 1e-6)
    else:
        wanted = by_dummies("exact", **options)[2]
        assert_allclose(other.joint_covariance(), wanted, rtol=1e-6, atol=1e-12)


def test_whole_weights_are_repeated_rows():
    few = DATA[:750]
    weighted = published.mmqr(MODEL, pd.concat([few, few.assign(w=1)]), TAUS, weights="w")
    repeated = published.mmqr(MODEL, few.loc[few.index.repeat(few.w + 1)], TAUS)
    assert_allclose(weighted.tidy().estimate, repeated.tidy().estimate, rtol=1e-8)


def test_columns_that_the_fixed_effects_explain_are_dropped():
    data = DATA.assign(size=np.sqrt(DATA.firm), age=DATA.year - DATA.firm, mix=DATA.x + DATA.year)
    with pytest.warns(jaxqr.FitWarning, match="Dropped 'size', 'age', 'mix'"):
        fit = published.mmqr("y ~ x + size + age + x2 + mix | firm + year", data, TAUS)
    assert_allclose(fit.tidy().estimate, by_dummies("exact")[0].ravel(), rtol=1e-9)
    with pytest.raises(ValueError, match="No regressor varies within"):
        published.mmqr("y ~ size | firm + year", data)


def test_a_level_with_one_row_changes_nothing():
    alone = DATA[:20].assign(firm=100 + np.arange(20), y=1e3)
    fit = jaxqr.mmqr(MODEL, pd.concat([DATA, alone]), TAUS)
    assert_allclose(
        fit.tidy().iloc[:, 2:4], jaxqr.mmqr(MODEL, DATA, TAUS).tidy().iloc[:, 2:4], rtol=1e-7
    )
    assert "20 dropped as the only row of a level" in fit.summary()


def test_labels_of_any_kind_and_their_products():
    data = DATA.assign(**{"the firm": DATA.firm.astype(str), "odd": DATA.year % 2 == 1})
    fit = jaxqr.mmqr("y ~ x + x2 | `the firm`:odd + C(year)", data, TAUS)
    same = jaxqr.mmqr(MODEL, data.assign(firm=2 * data.firm + data.odd), TAUS)
    assert_allclose(fit.tidy().estimate, same.tidy().estimate, rtol=1e-9)
    new = data[:3].assign(year=[data.year[0], np.nan, data.year[2]])
    assert_allclose(fit.predict(new), same.predict()[:3].mask(new.year.isna(), axis=0))


def test_a_scale_below_zero_is_counted_and_predictions_can_be_put_in_order():
    data = DATA.assign(y=np.exp(2 * DATA.x) * np.random.default_rng(0).normal(size=len(DATA)))
    with pytest.warns(jaxqr.FitWarning, match="scale is zero or negative") as caught:
        fit = published.mmqr(MODEL, data, TAUS)
    crossed = np.sum(np.diff(fit.predict(), axis=1).min(axis=1) < 0)
    assert f"at {crossed} of 1,500 rows" in str(caught[0].message)
    assert np.array_equal(fit.predict(rearrange=True), np.sort(fit.predict()))


@pytest.mark.parametrize(
    ("formula", "arguments", "message"),
    [
        ("y ~ x |", {}, r"After one '\|' come the columns"),
        ("y ~ x | firm | year", {}, "After one"),
        ("y ~ x | firm^year", {}, "region:year"),
        ("y ~ x | np.log(firm)", {}, "columns whose fixed effects"),
        ("y ~ x | frim", {}, "Did you mean 'firm'"),
        ("y ~ [x ~ x2] | firm", {"influence": "mmqreg"}, "for exogenous regressors"),
        ("y ~ 1 | firm", {}, "No regressor varies"),
        (MODEL, {"influence": "stata"}, "'exact' or 'rowwise' or 'mmqreg'"),
        (MODEL, {"vcov": "gls", "cluster": "firm"}, "cannot go with cluster"),
    ],
)
def test_bad_arguments(formula, arguments, message):
    with pytest.raises(ValueError, match=message):
        jaxqr.mmqr(formula, DATA, **arguments)

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import jaxqr
from tests import published
from tests.datasets import real, treated
from tests.oracles import highs, scores, silverman

TAUS = np.array([0.25, 0.5, 0.75])
DATA = treated()
MODEL = "dosed ~ x + [dose ~ z + z2]"
Z = DATA.assign(one=1)[["one", "x", "z", "z2"]].to_numpy()


def reduced_form(y, tau):
    e = np.asarray(y) - Z @ highs(Z, y, tau)
    return np.where(np.abs(e) < 1e-9, 0, e)


def test_two_endogenous_columns_by_the_papers_formulas():
    fit = published.two_stage("shifted ~ x + [dose + other ~ z + z2]", DATA, TAUS, q=0.4)
    outcomes = DATA[["shifted", "dose", "other"]].to_numpy()
    first = np.linalg.lstsq(Z, outcomes)[0]
    H, errors = np.column_stack([np.eye(4)[:, :2], first[:, 1:]]), outcomes - Z @ first
    for tau, table in fit.tidy().groupby("tau"):
        coef = highs(Z @ H, 0.4 * outcomes[:, 0] + 0.6 * Z @ first[:, 0], tau)
        assert_allclose(table.estimate, coef, rtol=1e-8)
        e = reduced_form(DATA.shifted, tau)
        Q0 = (Z.T * silverman(e)) @ Z
        early = Q0 @ np.linalg.inv(Z.T @ Z) @ (Z.T * (errors @ [0.6, *-coef[2:]]))
        rows = np.linalg.solve(H.T @ Q0 @ H, H.T @ (0.4 * Z.T * scores(e, tau) + early))
        assert_allclose(table.std_error, np.sqrt(np.sum(rows**2, axis=1)), rtol=1e-8)


def test_the_optimal_q_is_the_papers_and_lowers_the_error():
    """Errors with a sharp peak favour the quantile, and so a large q, at the median only."""
    data = DATA.assign(
        dosed=1 + 2 * DATA.dose + 3 * np.sign(DATA.noise) * np.abs(DATA.noise) ** 1.8
    )
    fit = published.two_stage(MODEL, data, TAUS, q="optimal")
    outcomes = data[["dosed", "dose"]].to_numpy()
    fitted = Z @ np.linalg.lstsq(Z, outcomes)[0]
    v, V = (outcomes - fitted).T
    u = v - V * np.linalg.lstsq(np.column_stack([Z[:, :2], fitted[:, 1]]), data.dosed)[0][2]
    for tau in TAUS:
        e = reduced_form(data.dosed, tau)
        psi, f = tau - (e < 0), silverman(e).mean()
        over = tau * (1 - tau) / f**2 + np.mean(v * v) - 2 * np.mean(psi * v) / f
        assert fit.q[tau] == pytest.approx((np.mean(v * u) - np.mean(psi * u) / f) / over, rel=0.01)
    assert f"optimal q = {fit.q.min():.3g}" in fit.summary()
    classical = published.two_stage(MODEL, data, TAUS)
    assert np.all(fit.tidy().std_error[2::3] < classical.tidy().std_error[2::3])
    again = published.two_stage(MODEL, data, TAUS, q=fit.q)
    assert_allclose(again.tidy().estimate, fit.tidy().estimate)


def test_under_clusters_the_optimal_q_minimises_their_variance():
    data = DATA.assign(
        dosed=1 + 2 * DATA.dose + 3 * np.sign(DATA.noise) * np.abs(DATA.noise) ** 1.8
    )
    best = published.two_stage(MODEL, data, TAUS, q="optimal", cluster="school")
    for step in (-0.2, 0.2):
        other = published.two_stage(MODEL, data, TAUS, q=best.q + step, cluster="school")
        assert np.all(best.tidy().std_error[2::3] < other.tidy().std_error[2::3])


@pytest.mark.filterwarnings("ignore:Few rows lie near")
def test_a_q_below_the_floor_is_raised_and_told():
    data, model, _ = jaxqr.simulate.kim_muller(1500, errors="lognormal", tau=0.95)
    with pytest.warns(jaxqr.FitWarning, match="optimal q is below 0.01 at tau = .*0.95"):
        fit = jaxqr.two_stage(model, data, [0.5, 0.9, 0.95], q="optimal")
    assert fit.q[0.95] == 0.01


@pytest.mark.filterwarnings("ignore:.*cross at")
def test_q_changes_nothing_when_the_first_stage_is_the_quantile():
    """With one instrument, every q gives the ratio of the two reduced forms."""
    wanted = []
    for tau in TAUS:
        of_y, of_d = (highs(Z[:, :3], DATA[name], tau) for name in ("dosed", "dose"))
        effect = of_y[2] / of_d[2]
        wanted += [*(of_y - effect * of_d)[:2], effect]
    fits = [
        jaxqr.two_stage("dosed ~ x + [dose ~ z]", DATA, TAUS, first_stage="quantile", q=q)
        for q in (1, 0.3, 2.5, "optimal")
    ]
    for fit in fits:
        assert_allclose(fit.tidy().estimate, wanted, rtol=1e-8)
        assert_allclose(fit.tidy().std_error / fits[0].tidy().std_error, 1, rtol=1e-8)
    # With two instruments it changes nothing in the limit, so there is no best q to estimate.
    best, plain = (
        jaxqr.two_stage(MODEL, DATA, TAUS, first_stage="quantile", q=q) for q in ("optimal", 1)
    )
    assert best.q.tolist() == fits[-1].q.tolist() == [1, 1, 1]
    assert_allclose(best.tidy().estimate / plain.tidy().estimate, 1, rtol=1e-8)


@pytest.mark.parametrize("first_stage", ["ols", "trimmed", "median", "quantile"])
@pytest.mark.slow
def test_the_errors_agree_with_the_bootstrap_and_the_intercept_is_corrected(first_stage):
    options = {"first_stage": first_stage, "q": 0.7}
    fit = jaxqr.two_stage(MODEL, DATA, TAUS, **options)
    resampled = jaxqr.two_stage(MODEL, DATA, TAUS, **options, vcov="bootstrap", draws=100)
    ours, theirs = (
        np.hstack([f.tidy().std_error, f.corrected_intercept().tidy().std_error])
        for f in (fit, resampled)
    )
    assert_allclose(ours, theirs, rtol=0.3)
    assert np.all(np.abs(ours / theirs - 1) > 1e-9), "these are the sandwich's own errors"
    # The reduced forms' errors have the variances 7.4 and 1.
    truth, corrected = 1 + (7.4**0.5 - 2) * norm.ppf(TAUS), fit.corrected_intercept().tidy()
    assert np.all(np.abs(corrected.estimate - truth) < 3 * corrected.std_error)
    raw = fit.tidy().estimate[::3].to_numpy()
    assert (np.abs(raw - truth).max() > 0.5) == (first_stage != "quantile")


@pytest.mark.parametrize(
    ("model", "tau", "message", "weak"),
    [
        ("dosed ~ x + [dose ~ noise]", TAUS, "weak at every tau", True),
        (MODEL, 0.999, "Fewer than 2 rows lie beyond", False),
    ],
)
def test_the_corrected_intercept_keeps_the_warnings_of_its_fit(model, tau, message, weak):
    with pytest.warns(jaxqr.FitWarning) as caught:
        fit = jaxqr.two_stage(model, DATA, tau)
    corrected = fit.corrected_intercept()
    assert ("weak_first_stage" in corrected.tidy()) == weak
    text = " ".join(corrected.summary().split())
    assert message in text
    for warning in caught:
        assert text.count(f"Warning: {warning.message}") == 1


def test_a_first_stage_at_any_one_quantile():
    fit = jaxqr.two_stage(MODEL, DATA, TAUS, first_stage=0.25)
    columns = np.column_stack([Z[:, :2], Z @ highs(Z, DATA.dose, 0.25)])
    wanted = np.ravel([highs(columns, DATA.dosed, tau) for tau in TAUS])
    assert_allclose(fit.coef(), wanted, rtol=1e-7)
    assert "first stage at the quantile 0.25" in fit.summary()
    half, median = (jaxqr.two_stage(MODEL, DATA, TAUS, first_stage=at) for at in (0.5, "median"))
    assert half.tidy().equals(median.tidy())
    for bad in (0, 1.5, True, None, [0.25]):
        with pytest.raises(ValueError, match="strictly between 0 and 1"):
            jaxqr.two_stage(MODEL, DATA, first_stage=bad)


def test_at_the_median_a_negative_q_is_valid():
    found = jaxqr.two_stage(MODEL, DATA, TAUS, q=[1, -0.5, 1]).tidy().iloc[5]
    assert abs(found.estimate - 2) < 3 * found.std_error < 0.3


def test_a_first_stage_coefficient_of_exactly_zero():
    model = "lwage ~ black + south + smsa + [educ ~ nearc4]"
    with pytest.warns(jaxqr.FitWarning) as caught:
        fit = jaxqr.two_stage(model, real("card"), TAUS, first_stage="quantile")
    assert any("not identified at every tau" in str(warning.message) for warning in caught)
    assert fit.tidy().estimate.isna().all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"q": 0}, "positive, except at the median; got 0 at tau = 0.25"),
        ({"q": "best"}, "'optimal'"),
        ({"q": np.nan}, "finite number"),
        ({"first_stage": "lad"}, "'ols', 'trimmed'"),
        ({"trim": 0.1}, "first_stage='trimmed'"),
        ({"first_stage": "trimmed", "trim": 0.5}, "between 0 and 0.5"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        jaxqr.two_stage(MODEL, DATA, TAUS, **arguments)

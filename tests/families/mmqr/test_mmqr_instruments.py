"""MM-QR with instruments, against the paper's estimates, its equations and finite differences."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxqr
from jaxqr import functional
from tests import published
from tests.datasets import real

TAUS = np.array([0.25, 0.8])
MODEL = "y ~ [d + e ~ z + z2 + z3] + x"


def sample(n=3000, seed=0):
    """The slopes of `d`, `e` and `x` are 1 + q / 2, -1 and 2 + q / 4 at a normal quantile q."""
    rng = np.random.default_rng(seed)
    (x, z, z2, z3), u = rng.uniform(0, 2, (4, n)), rng.normal(size=n)
    d = z + z3 / 2 + stats.norm.cdf(u + rng.normal(size=n))
    e = z2 - z3 + u / 2 + rng.normal(size=n) / 2
    y = d - e + 2 * x + (1 + d / 2 + x / 4) * u
    columns = {"y": y, "d": d, "e": e, "x": x, "z": z, "z2": z2, "z3": z3}
    return pd.DataFrame(columns).assign(w=rng.integers(1, 4, n), school=np.arange(n) % 100)


DATA = sample()


def arrays(data):
    one = data.assign(one=1.0)
    return one[["one", "d", "e", "x"]].to_numpy(), one[["one", "x", "z", "z2", "z3"]].to_numpy()


@pytest.mark.filterwarnings("ignore:.*is censored")
def test_the_papers_table_7():
    data = real("jtpa_men")
    formula = f"y ~ [d ~ z] + {' + '.join(data.columns.drop(['y', 'd', 'z']))}"
    fit = jaxqr.mmqr(formula, data, [0.15, 0.25, 0.5, 0.75, 0.85], vcov="gls")
    effect = fit.tidy().query("term == 'd'")
    assert effect.estimate.round().tolist() == [211, 389, 1008, 1972, 2575]
    assert [round(part.coef()["d"]) for part in (fit.location, fit.scale)] == [1331, 956]
    # The paper's first, 634, has not been reproduced.
    assert_allclose(effect.std_error[1:], [650, 728, 1167, 1515], rtol=0.005)


def test_the_weighted_moments_are_zero():
    fit, (X, Z), w = jaxqr.mmqr(MODEL, DATA, TAUS, weights="w"), arrays(DATA), DATA.w.to_numpy()
    assert fit.location.coef().index.tolist() == ["Intercept", "d", "e", "x"]
    u = (DATA.y.to_numpy() - X @ fit.location.coef()) / (X @ fit.scale.coef())
    fitted = Z @ np.linalg.solve(Z.T * w @ Z, Z.T * w @ X)
    assert_allclose(np.array([u, abs(u) - 1]) * w @ fitted, 0, atol=1e-6)
    wanted = np.quantile(u, TAUS, weights=w, method="inverted_cdf")
    assert_allclose(fit.error_quantiles.coef(), wanted)
    assert_allclose(fit.predict(), X @ fit.coef().to_numpy().reshape(2, -1).T)
    assert_allclose(np.diagonal(fit.joint_covariance())[:4], fit.location.se() ** 2)


def test_it_finds_the_truth_where_the_exogenous_fit_does_not():
    data, q = sample(100_000), stats.norm.ppf(TAUS)
    truth = np.column_stack([1 + q / 2, -1 + 0 * q, 2 + q / 4]).ravel()
    right, wrong = (
        jaxqr.mmqr(formula, data, TAUS).tidy().query("term != 'Intercept'")
        for formula in (MODEL, "y ~ d + e + x")
    )
    assert (abs(right.estimate - truth) < 3 * right.std_error).all()
    assert (abs(wrong.estimate - truth) > 10 * wrong.std_error).any()


@pytest.mark.parametrize(
    "options",
    [
        {"vcov": "gls"},
        {"vcov": "hac"},
        {"cluster": "school"},
        {"cluster": "school", "vcov": "jackknife"},
        {"vcov": "bootstrap", "draws": 400},
    ],
    ids=str,
)
@pytest.mark.slow
def test_every_covariance_agrees_on_independent_rows(options):
    robust, other = (jaxqr.mmqr(MODEL, DATA, TAUS, **own).se() for own in ({}, options))
    assert_allclose(other, robust, rtol=0.25)
    assert np.mean(other / robust) == pytest.approx(1, abs=0.08)


def test_the_error_quantiles_have_the_bootstraps_standard_errors():
    fits = (jaxqr.mmqr(MODEL, DATA, TAUS, **own) for own in ({}, {"vcov": "bootstrap"}))
    assert_allclose(*(fit.error_quantiles.se() for fit in fits), rtol=0.25)


def test_the_first_stage_is_that_of_ivqr_and_is_saved(tmp_path):
    fit = jaxqr.mmqr(MODEL, DATA, TAUS)
    fit.save(tmp_path / "fit")
    wanted = jaxqr.ivqr(MODEL, DATA, TAUS, method="smooth").first_stage_f
    pd.testing.assert_series_equal(jaxqr.load(tmp_path / "fit").first_stage_f, wanted)
    with pytest.raises(ValueError, match="has no instruments"):
        _ = jaxqr.mmqr("y ~ x", DATA).first_stage_f


def test_without_a_root_the_divisor_is_bounded_and_the_summary_says_so():
    plain, data = jaxqr.mmqr(MODEL, DATA), DATA.assign(lone=1.0 * (DATA.index == 7))
    fit = jaxqr.mmqr(f"{MODEL} + lone", data)
    assert np.isinf(fit.confint().loc[0.5, "lone"]).all()
    assert (abs(fit.coef()[plain.coef().index] - plain.coef()) < plain.se()).all()
    assert "bounded scale" in fit.summary()
    assert "bounded scale" not in plain.summary()


@pytest.mark.filterwarnings("ignore::jaxqr.FitWarning")
def test_absorbed_effects_equal_their_dummies_and_lone_rows_change_nothing():
    # No fitted scale of these comes near its floor.
    data = DATA.assign(firm=DATA.index % 20, year=DATA.index % 7)
    absorbed, dummies = (
        published.mmqr(f"y ~ x + [d + e ~ z + z2 + z3] {after}", data, TAUS, weights="w")
        for after in ("| firm + year", "+ C(firm) + C(year)")
    )
    assert_allclose(absorbed.coef(), dummies.coef()[absorbed.coef().index], rtol=1e-6)
    assert_allclose(absorbed.scale.se(), dummies.scale.se()[["x", "d", "e"]], rtol=1e-6)
    assert_allclose(absorbed.se(), dummies.se()[absorbed.se().index], rtol=0.02)
    assert_allclose(absorbed.predict(), dummies.predict(), atol=1e-6)
    more = pd.concat([data, data[:5].assign(firm=range(100, 105))])
    again = published.mmqr("y ~ x + [d + e ~ z + z2 + z3] | firm + year", more, TAUS, weights="w")
    assert_allclose(again.tidy().iloc[:, 2:4], absorbed.tidy().iloc[:, 2:4], rtol=1e-6)


def test_the_form_on_arrays_and_its_derivatives(x64):
    data = DATA[:400]
    (X, Z), y, w = arrays(data), data.y.to_numpy(), data.w.to_numpy(float)

    @jax.jit
    def coef(X, y, Z, w):
        return functional.mmqr(X, y, TAUS, weights=w, instruments=Z).coef

    wanted = jaxqr.mmqr(MODEL, data, TAUS, weights="w").coef()
    assert_allclose(coef(X, y, Z, w).ravel(), wanted, rtol=1e-9)
    inputs, step = (X, y, Z, w), 1e-7
    moves = tuple(np.random.default_rng(0).normal(size=array.shape) for array in inputs)
    ends = [coef(*(a + s * m for a, m in zip(inputs, moves, strict=True))) for s in (step, -step)]
    assert_allclose(jax.jvp(coef, inputs, moves)[1], (ends[0] - ends[1]) / (2 * step), atol=1e-6)
    with pytest.raises(ValueError, match="exogenous columns of X too"):
        functional.mmqr(X, y, instruments=Z[:, 2:])

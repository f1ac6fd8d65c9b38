"""Covariances, tests and bands, against plain formulas and known truths."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import chi2, multivariate_normal, norm

from jaxqr import FitWarning, control_variate, quantreg
from tests import oracles, published
from tests.datasets import real, triangular

TAUS = np.array([0.1, 0.25, 0.5, 0.75, 0.9])
FORMULA = "y ~ x + z"
GRID = [0.27, 0.51, 0.77], [0.31, 0.71]
SYSTEM = "y ~ x + [d ~ z]"


@pytest.fixture(scope="module")
def fit():
    return published.quantreg(FORMULA, triangular(), TAUS)


def plain_sandwich(data, fit, common=False):
    """The design, and each quantile's inverse Jacobian and scores."""
    X = np.column_stack([np.ones(len(data)), data.x, data.z])
    residuals = (data[["y"]].to_numpy() - fit.predict(data).to_numpy()).round(10).T
    breads = []
    for r in residuals:
        spread = min(r.std(ddof=1), np.subtract(*np.quantile(r, [0.75, 0.25])) / 1.349)
        width = 0.9 * spread * len(r) ** -0.2
        f = 0.75 / 5**0.5 * np.maximum(1 - (r / width) ** 2 / 5, 0) / width
        breads.append(np.linalg.inv(X.T * (f.mean() if common else f) @ X))
    return X, np.array(breads), oracles.scores(residuals, TAUS[:, None])


@pytest.mark.parametrize("vcov", ["robust", "iid"])
def test_the_joint_covariance_of_independent_rows(vcov):
    fit = quantreg(FORMULA, triangular(), TAUS, vcov=vcov)
    X, breads, _ = plain_sandwich(triangular(), fit, common=vcov == "iid")
    bridge = np.minimum.outer(TAUS, TAUS) - np.outer(TAUS, TAUS)
    expected = np.einsum("ab,api,ij,bjq->apbq", bridge, breads, X.T @ X, breads).reshape(15, 15)
    assert_allclose(fit.covariance(), expected, rtol=1e-7)
    assert_allclose(np.diag(expected) ** 0.5, fit.tidy().std_error)
    part = fit.covariance("z", tau=[0.9, 0.1])
    assert part.index.tolist() == [("z", 0.9), ("z", 0.1)]
    assert_allclose(part, expected[np.ix_([14, 2], [14, 2])])


def test_hac_follows_the_time_column():
    data = triangular().assign(day=pd.date_range("2000-01-01", periods=1500))
    fit = quantreg(FORMULA, data.sample(frac=1, random_state=0), TAUS, vcov="hac", time="day")
    X, breads, scores = plain_sandwich(data, fit)
    influence = np.einsum("apq,iq,ai->iap", breads, X, scores).reshape(1500, 15)
    kernel = np.maximum(1 - np.abs(np.subtract.outer(data.index, data.index.to_numpy())) / 13, 0)
    assert "12 lags" in fit.summary()
    assert_allclose(fit.covariance(), influence.T @ kernel @ influence, rtol=1e-7)


def test_equal_slopes_against_r():
    taus = [0.1, 0.25, 0.5, 0.75, 0.9]
    fit = quantreg("sfood ~ ltotexpend + age + kids", real("expendshares"), taus, density="nid")
    test = fit.test_equal()
    # anova.rq of R's quantreg 5.94 reports the statistic over its degrees of freedom.
    assert (test.df, test.statistic / test.df) == (12, pytest.approx(2.02582249984, rel=1e-6))


class TestWald:
    @pytest.mark.parametrize(
        ("text", "rows", "value"),
        [
            ("x@0.5 = 3.5", [{7: 1}], [3.5]),
            ("x@0.5", [{7: 1}], [0]),
            ("2*x@.1 - z@0.9/4 == -1 + x@(0.25)", [{1: 2, 14: -0.25, 4: -1}], [-1]),
            ("x@0.1 = x@0.5 = x@0.9", [{1: 1, 7: -1}, {7: 1, 13: -1}], [0, 0]),
            (["x = z"], [{3 * i + 1: 1, 3 * i + 2: -1} for i in range(5)], [0] * 5),
            (["x@0.1 = 3", "2 * x@0.1 = 6"], [{1: 1}], [3]),
        ],
    )
    def test_text_and_matrix_follow_the_formula(self, fit, text, rows, value):
        R = np.array([[row.get(column, 0) for column in range(15)] for row in rows], float)
        miss = R @ fit.tidy().estimate - value
        statistic = miss @ np.linalg.solve(R @ fit.covariance().to_numpy() @ R.T, miss)
        for test in (fit.wald(text), fit.wald(R, value)):
            assert (test.statistic, test.df) == (pytest.approx(statistic), len(R))
            assert test.p_value == pytest.approx(chi2.sf(statistic, len(R)))
            assert repr(test).startswith("H0: ")

    @pytest.mark.parametrize(
        ("restrictions", "message"),
        [
            ("xx = 0", "Did you mean 'x'"),
            ("x@0.33 = 0", "among the fit's"),
            ("x@(0.1, 0.5) = 0", r"After @ comes \(tau\)"),
            ("x * z = 0", "linear equation"),
            ("x = 0, z = 0", "give a list"),
            ("1 = 1", "no estimate"),
            (np.ones((1, 3)), "each of the 15 rows"),
        ],
    )
    def test_bad_restrictions(self, fit, restrictions, message):
        with pytest.raises(ValueError, match=message):
            fit.wald(restrictions)

    def test_more_restrictions_than_clusters(self):
        with pytest.warns(FitWarning, match="only 3 clusters"):
            fit = published.quantreg(FORMULA, triangular(), TAUS, cluster="g")
        with pytest.raises(ValueError, match=r"8 restrictions .* 3 clusters"):
            fit.test_equal()


def test_a_uniform_band_has_its_level_under_the_normal_law():
    """With so many rows, the standard errors have no noise to allow for."""
    fit = quantreg(FORMULA, triangular(100_000), TAUS)
    rows = fit.tidy(0.9, uniform=True).query("term == 'x'")
    half = (rows.conf_high - rows.estimate).to_numpy()
    law = multivariate_normal(cov=fit.covariance("x").to_numpy(), seed=0)
    assert law.cdf(half, lower_limit=-half) == pytest.approx(0.9, abs=0.01)
    assert_allclose(half / rows.std_error, (half / rows.std_error).mean())


def test_sup_tests_tell_the_signs_apart(fit):
    assert fit.sup_test("x").statistic == pytest.approx(fit.tidy().statistic[1::3].max())
    assert fit.sup_test("x", "nonpositive").p_value < 0.001
    positive = fit.sup_test("x", "nonnegative")
    assert (positive.statistic, positive.p_value) == (0, 1)
    assert positive.cells.tau.tolist() == TAUS.tolist()
    assert fit.sup_test("Intercept", "constant").p_value < 0.001


def test_cells_without_errors_are_left_out_aloud():
    data = triangular()
    with pytest.warns(FitWarning):
        fit = quantreg(
            FORMULA, data.assign(y=data.y.where(data.index % 3 > 0, 0)), TAUS, density="nid"
        )
    with pytest.warns(FitWarning, match="leaves out tau = 0.1"):
        assert np.isnan(fit.sup_test("x").cells.statistic[0])
    with pytest.warns(FitWarning, match="leaves out tau = 0.1"):
        assert fit.test_equal("x").df == fit.tidy().std_error[1::3].notna().sum() - 1
    with pytest.raises(ValueError, match="no standard error"):
        fit.wald("x = 0")


class TestStructural:
    @pytest.fixture(scope="class")
    @staticmethod
    def fits():
        return [
            f(SYSTEM, triangular(), *GRID)
            for f in (published.control_variate, published.average_derivative)
        ]

    def test_exogeneity_in_a_cell_tests_the_slope_in_the_control_variate(self, fits):
        test, d = fits[0].test_exogeneity(), fits[0].first_stage.predict()[0.71].mean()
        cell = fits[0].second_stage.wald(
            f"control_variate@(.51,.71) + {d} * d:control_variate@(.51,.71)"
        )
        statistic = test.cells.query("tau1 == 0.51 and tau2 == 0.71").statistic.item()
        assert statistic**2 == pytest.approx(cell.statistic, rel=0.05)
        assert test.p_value < 0.001
        assert fits[1].test_exogeneity().p_value < 0.001

    def test_specification_is_symmetric_and_needs_the_same_rows(self, fits):
        cv, wad = fits
        assert cv.test_specification(wad).statistic == pytest.approx(
            wad.test_specification(cv).statistic
        )
        with pytest.raises(ValueError, match="holds by construction"):
            cv.test_specification(cv)
        with pytest.raises(ValueError, match="same rows"):
            cv.test_specification(published.average_derivative(SYSTEM, triangular(seed=1), *GRID))

    def test_one_instrument_cannot_be_tested(self, fits):
        with pytest.raises(ValueError, match="more instruments"):
            fits[0].test_overidentification()

    @pytest.mark.filterwarnings("ignore:.*move almost as one")
    def test_constancy_along_each_axis(self):
        data = triangular()
        shock = np.random.default_rng(1).normal(size=1500)
        fit = control_variate(SYSTEM, data.assign(y=data.x + (data.d - 4) * shock), *GRID)
        assert fit.sup_test("d", "constant", over="tau1").p_value < 0.001
        assert fit.mean_quantile_effect().test_equal("d").df == 2
        assert fit.test_equal("d", over="tau1").df == 4
        by_hand = fit.wald([f"d@({tau}, 0.31) = d@({tau}, 0.71)" for tau in GRID[0]])
        assert fit.test_equal("d", over="tau2").statistic == pytest.approx(by_hand.statistic)

    def test_a_wald_test_of_nearly_equal_estimates_warns(self):
        fit = published.control_variate(SYSTEM, triangular(), GRID[0], [0.5, 0.52])
        with pytest.warns(FitWarning, match="move almost as one"):
            fit.test_equal("x")

    def test_averaging_weights_pick_the_rows_whose_effect_is_reported(self):
        data = triangular().assign(alone=lambda t: 1.0 * (t.index == 5))
        fit = published.average_derivative(SYSTEM, data, *GRID, average_weights="alone")
        at = data.loc[[5, 5]].assign(
            d=fit.first_stage.predict(data).iloc[5, 0] + np.array([-0.1, 0.1])
        )
        slopes = np.diff(fit.predict(at).xs(0.31, axis=1, level="tau2"), axis=0)[0] / 0.2
        assert_allclose(fit.tidy().query("term == 'd' and tau2 == 0.31").estimate, slopes)

    def test_the_bootstrap_redoes_both_stages(self):
        """The first stage carries most of the noise here."""
        data = triangular()
        data["y"] += 6 * (data.d - 0.5 * data.x - data.z)
        drawn = control_variate(SYSTEM, data, *GRID, vcov="bootstrap", draws=100)
        ratio = drawn.tidy().std_error / control_variate(SYSTEM, data, *GRID).tidy().std_error
        assert_allclose(ratio, 1, atol=0.25)
        assert np.all(np.abs(ratio - 1) > 1e-9), "these are the sandwich's own errors"
        assert_allclose(np.diag(drawn.covariance()) ** 0.5, drawn.tidy().std_error)


class TestBootstrap:
    def test_it_follows_the_seed(self):
        first, again, other = (
            quantreg(FORMULA, triangular(), TAUS, vcov="bootstrap", seed=seed).tidy()
            for seed in (1, 1, 2)
        )
        pd.testing.assert_frame_equal(first, again)
        assert np.all(first.std_error != other.std_error)
        assert_allclose(
            first.std_error, quantreg(FORMULA, triangular(), TAUS).tidy().std_error, rtol=0.3
        )

    def test_it_draws_by_cluster(self):
        copies = pd.concat([triangular(375).assign(id=range(375))] * 4)
        by_row, by_cluster = (
            quantreg(FORMULA, copies, TAUS, vcov="bootstrap", cluster=c).tidy()
            for c in (None, "id")
        )
        assert np.median(by_cluster.std_error / by_row.std_error) == pytest.approx(2, abs=0.3)

    def test_failed_draws_are_counted_and_left_out(self, monkeypatch):
        from jaxqr._model import covariance as sources

        draws = np.random.default_rng(0).normal(size=(200, 15))
        draws[:7, 0] = draws[:150, 1] = np.nan
        for tau in range(5):
            draws[30 * tau : 30 * tau + 30, 3 * tau + 2] = np.nan
        monkeypatch.setattr(sources, "bootstrap", lambda *_, **__: draws)
        with pytest.warns(FitWarning) as caught:
            fit = quantreg(FORMULA, triangular(), TAUS, vcov="bootstrap")
        errors, band = fit.tidy().std_error, fit.tidy(uniform=True).query("term == 'z'")
        # No draw need be whole for a band: this is that of five independent estimates.
        critical = norm.ppf((1 + 0.95**0.2) / 2)
        assert_allclose((band.conf_high - band.estimate) / band.std_error, critical, rtol=0.03)
        assert "150 of 200 bootstrap draws failed" in str(caught[0].message)
        assert errors[0] == pytest.approx(draws[7:, 0].std(ddof=1))
        assert np.isnan(errors[1])


@pytest.mark.filterwarnings("ignore:.*cross at")
@pytest.mark.slow
def test_optimal_weights_lower_the_variance_and_keep_the_errors_honest():
    def draw(seed, optimal):
        data = triangular(seed=seed).assign(x=lambda t: np.exp(t.x / 2))
        shock = np.random.default_rng([1, seed]).normal(size=1500)
        data["y"] = data.z + data.x * shock
        return quantreg(FORMULA, data, TAUS, optimal_weights=optimal).tidy().query("tau == 0.75")

    plain, best = (
        pd.concat(draw(seed, optimal) for seed in range(150)).groupby("term")
        for optimal in (False, True)
    )
    assert np.all(best.estimate.std() < 0.95 * plain.estimate.std())
    assert_allclose(best.std_error.mean(), best.estimate.std(), rtol=0.2)
    assert best.estimate.mean()["x"] == pytest.approx(norm.ppf(0.75), abs=0.03)

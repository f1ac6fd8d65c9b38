"""Few, unequal and two-way clusters."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.linalg import eigh

import jaxqr
from jaxqr import FitWarning, quantreg
from tests import published

TAUS, JACKKNIFE = [0.35, 0.8], {"cluster": "firm", "vcov": "jackknife"}
PLAIN, MODEL = "y ~ x + d", "y ~ x + [d ~ z]"
FITS = {
    "quantreg": lambda data, **o: quantreg(PLAIN, data, TAUS, **o),
    "control_variate": lambda data, **o: jaxqr.control_variate(MODEL, data, TAUS, 0.6, **o),
    "scaled": lambda data, **o: jaxqr.average_derivative(
        MODEL, data, TAUS, 0.6, control="scaled", **o
    ),
    "ivqr": lambda data, **o: jaxqr.ivqr(MODEL, data, TAUS, method="smooth", **o),
    "two_stage": lambda data, **o: jaxqr.two_stage(MODEL, data, TAUS, first_stage="trimmed", **o),
    "mmqr": lambda data, **o: jaxqr.mmqr(f"{PLAIN} | firm", data, TAUS, **o),
}
any_spread = pytest.mark.filterwarnings("ignore:The spread of")


def sample(count, growth=0.0, rows=1200, seed=0, years=12):
    rng, sizes = np.random.default_rng(seed), np.exp(growth * np.arange(count) / count)
    firm = np.repeat(np.arange(count), np.ceil(rows * sizes / sizes.sum()).astype(int))
    year = rng.integers(0, years, len(firm))
    common = rng.normal(size=(4, count))[:, firm] + rng.normal(size=(4, years))[:, year]
    x, z, shock, own = common / 2 + rng.normal(size=common.shape)
    d = x + 2 * z + shock
    return pd.DataFrame(
        {"y": x + d + own + shock, "d": d, "x": x, "z": z, "firm": firm, "year": year}
    )


def by_refits(fit, data, term=slice(None)):
    whole, count = fit(data).coef(), data.firm.nunique()
    changes = pd.DataFrame([fit(data[data.firm != g]).coef() - whole for g in range(count)])
    changes = changes.loc[:, changes.columns.get_level_values("term").isin(["d", "x"])]
    return changes.T @ changes * (count - 1) / count


@any_spread
@pytest.mark.parametrize("name", FITS)
def test_the_jackknife_is_that_of_a_refit_without_each_cluster(name):
    data = sample(8, growth=2)
    fit, wanted = FITS[name](data, **JACKKNIFE), by_refits(FITS[name], data)
    assert_allclose(fit.se()[wanted.index], np.diag(wanted) ** 0.5, rtol=1e-5)
    of_d = wanted.index.get_level_values("term") == "d"
    assert_allclose(fit.covariance("d"), wanted.loc[of_d, of_d], rtol=1e-4)
    assert "jackknife, clustered by firm (8 clusters)" in fit.summary()


def test_intervals_bands_and_tests_take_students_t():
    fit, t = quantreg("y ~ x + z", sample(8), TAUS, **JACKKNIFE), stats.t(7)
    for rows in (fit.tidy(), fit.slope().tidy()):
        assert_allclose((rows.conf_high - rows.estimate) / rows.std_error, t.ppf(0.975))
        assert_allclose(rows.p_value, 2 * t.sf(rows.statistic.abs()))
    assert fit.wald("x@0.8 = 0").p_value == pytest.approx(fit.tidy().p_value[4])
    joint = fit.test_equal()
    assert joint.p_value == pytest.approx(stats.f(2, 6).sf(joint.statistic * 6 / 14))
    assert t.ppf(0.975) < fit.sup_test("x").critical_value < t.ppf(1 - 0.025 / 2) + 0.1
    band = fit.tidy(uniform=True).iloc[1]
    assert band.conf_high - band.estimate == pytest.approx(
        fit.sup_test("x").critical_value * band.std_error
    )


@pytest.mark.slow
def test_thirty_unequal_clusters_warn_and_the_jackknife_covers():
    covered = []
    for seed in range(100):
        data = sample(30, growth=4, seed=seed, years=1)
        ends = published.quantreg("y ~ x + z", data, 0.5, **JACKKNIFE).confint().loc[0.5].iloc[1:]
        covered += ((ends.iloc[:, 0] < 2) & (ends.iloc[:, 1] > 2)).tolist()
    assert 0.9 < np.mean(covered) < 0.995
    with pytest.warns(FitWarning, match=r"30 clusters of 'firm', which count as 1\d.*'auto'"):
        published.quantreg(PLAIN, data, cluster="firm")


def test_it_is_the_effective_number_that_counts():
    published.quantreg(PLAIN, sample(100, rows=3000), cluster="firm")
    with pytest.warns(FitWarning, match="100 clusters of 'firm', which count as 25"):
        published.quantreg(PLAIN, sample(100, growth=8, rows=30_000), cluster="firm")
    weighted = sample(100, rows=3000).assign(w=lambda f: np.where(f.firm < 10, 50, 1))
    with pytest.warns(FitWarning, match="which count as 14"):
        published.quantreg(PLAIN, weighted, cluster="firm", weights="w")


def test_a_dummy_for_few_clusters_warns_and_gets_fewer_degrees_of_freedom():
    data = sample(100, rows=2000).assign(treated=lambda f: 1.0 * (f.firm < 6))
    with pytest.warns(FitWarning, match="bear on 'treated': effectively 7.*'auto'"):
        published.quantreg("y ~ x + treated", data, cluster="firm")
    rows = published.quantreg("y ~ x + treated", data, **JACKKNIFE).tidy()
    critical = (rows.conf_high - rows.estimate) / rows.std_error
    assert critical[1] == pytest.approx(stats.t(99).ppf(0.975))
    assert stats.t(6).ppf(0.975) < critical[2] < stats.t(5).ppf(0.975)


def test_a_dummy_for_one_cluster_warns():
    data = sample(100, rows=2000).assign(treated=lambda f: 1.0 * (f.firm == 6))
    with pytest.warns(FitWarning, match="bear on 'treated': effectively 1"):
        published.quantreg("y ~ x + treated", data, cluster="firm")


@any_spread
@pytest.mark.parametrize("function", [quantreg, jaxqr.control_variate, jaxqr.mmqr, jaxqr.two_stage])
def test_the_clusters_own_dummies_leave_the_slopes_their_jackknife(function):
    data = sample(7, rows=609)
    formula = (PLAIN if function in (quantreg, jaxqr.mmqr) else MODEL) + " + C(firm)"
    grid = (TAUS, 0.6) if function is jaxqr.control_variate else (TAUS,)
    with pytest.warns(FitWarning, match=r"no standard error for .*'C\(firm\)"):
        fit = function(formula, data, *grid, **JACKKNIFE)
    wanted = by_refits(lambda rows: function(formula, rows, *grid), data)
    assert_allclose(
        fit.se().dropna().sort_index(),
        pd.Series(np.diag(wanted) ** 0.5, wanted.index).sort_index(),
        rtol=1e-4,
    )


def test_one_treated_cluster_has_no_jackknife_even_behind_absorbed_effects():
    data = sample(20).assign(treated=lambda f: 1.0 * ((f.firm == 3) & (f.year > 5)))
    with pytest.warns(FitWarning, match="no standard error for 'treated'"):
        fit = jaxqr.mmqr("y ~ x + treated | firm + year", data, **JACKKNIFE)
    assert fit.se().isna().tolist() == [False, True]


def test_a_test_of_equal_slopes_says_that_it_leaves_out_such_a_term():
    data = sample(20).assign(treated=lambda f: 1.0 * (f.firm == 3))
    with pytest.warns(FitWarning, match="no standard error for 'treated'"):
        fit = quantreg("y ~ x + treated", data, TAUS, **JACKKNIFE)
    with pytest.warns(FitWarning, match="The test leaves out every tau"):
        assert fit.test_equal().df == 1


def test_an_instrument_that_moves_in_one_cluster_has_no_jackknife():
    data = sample(6).assign(z=lambda f: f.z * (f.firm == 0))
    with pytest.warns(FitWarning, match="no standard error for .*'d'"):
        assert jaxqr.two_stage(MODEL, data, **JACKKNIFE).se().isna().all()


@any_spread
@pytest.mark.filterwarnings("ignore:Dropped")
def test_one_of_two_instruments_in_one_cluster_has_none_even_beside_a_repeated_control():
    data = sample(12).assign(x2=lambda f: 2 * f.x, z2=lambda f: f.year * (f.firm == 0))
    with pytest.warns(FitWarning, match="no standard error for 'z2',"):
        fit = jaxqr.control_variate("y ~ x + x2 + [d ~ z + z2]", data, 0.5, 0.5, **JACKKNIFE)
    assert fit.se().notna().all()
    assert fit.first_stage.se().isna().tolist() == [False, False, False, True]


def test_clusters_of_a_row_or_two_are_too_small_for_the_jackknife():
    with pytest.warns(FitWarning, match="2.0 rows on average"):
        quantreg(PLAIN, sample(150, rows=300), **JACKKNIFE)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"vcov": "jackknife"}, "needs cluster"),
        ({"cluster": []}, "one column, or two"),
        ({"cluster": ["firm", "year", "x"]}, "one column, or two"),
        ({"cluster": ["firm", "yaer"]}, "Did you mean 'year'"),
        ({"cluster": ["firm", "year"], "vcov": "hac"}, "cannot go with"),
        ({"grid": [0, 1, 2], **JACKKNIFE}, "would round away"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        jaxqr.ivqr(MODEL, sample(8), **options)


@any_spread
@pytest.mark.parametrize("name", FITS)
def test_two_ways_add_their_covariances_less_that_of_the_intersection(name):
    data = sample(60, rows=3000, years=70).assign(both=lambda f: 100 * f.firm + f.year)
    firm, year, both, two = (
        FITS[name](data, cluster=way, vcov="robust").covariance(["x", "d"])
        for way in ("firm", "year", "both", ["firm", "year"])
    )
    assert_allclose(two, firm + year - both, rtol=1e-7)


@pytest.mark.filterwarnings("ignore:There are only")
def test_negative_eigenvalues_of_two_ways_are_set_to_zero():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(900, 7)), columns=list("yabcdef"))
    data = data.assign(
        firm=np.arange(900) % 5, year=np.arange(900) // 180, both=lambda f: 5 * f.firm + f.year
    )
    firm, year, both, two = (
        published.quantreg("y ~ a + b + c + d + e + f", data, TAUS, cluster=way)
        for way in ("firm", "year", "both", ["firm", "year"])
    )
    raw = firm.covariance(tau=0.8) + year.covariance(tau=0.8) - both.covariance(tau=0.8)
    assert np.linalg.eigvalsh(raw)[0] < -1e-5
    assert np.linalg.eigvalsh(two.covariance(tau=0.8) - raw)[0] > -1e-12
    assert abs(np.linalg.eigvalsh(two.covariance(tau=0.8))[0]) < 1e-12
    assert np.linalg.eigvalsh(two.covariance())[0] > -1e-10
    assert_allclose(np.diag(two.covariance()), two.se() ** 2)


def test_nested_ways_are_the_coarser_one():
    data = sample(120, rows=2400).assign(industry=lambda f: f.firm // 2)
    two, one = (quantreg(PLAIN, data, cluster=way) for way in (["firm", "industry"], "industry"))
    assert two.summary() == one.summary()


@pytest.mark.parametrize("vcov", ["jackknife", "bootstrap"])
def test_two_ways_by_refits_are_at_least_the_mean_of_each_way(vcov):
    data = sample(60, rows=3600).assign(year=np.arange(3600) % 60, both=range(3600))
    # Errors whose signs alternate within every cluster put the estimate below the floor.
    data["y"] = np.random.default_rng(0).normal(size=3600) + (-1.0) ** (data.firm + data.year)
    firm, year, two = (
        quantreg(PLAIN, data, cluster=way, vcov=vcov).covariance()
        for way in ("firm", "year", ["firm", "year"])
    )
    third = "robust" if vcov == "jackknife" else vcov
    raw = firm + year - quantreg(PLAIN, data, cluster="both", vcov=third).covariance()
    relative = [eigh(matrix, firm + year, eigvals_only=True) for matrix in (two, raw)]
    assert relative[1].min() < 0.5
    assert_allclose(relative[0], np.maximum(relative[1], 0.5), rtol=1e-6)


@pytest.mark.filterwarnings("ignore:There are only")
@pytest.mark.parametrize("vcov", ["robust", "jackknife"])
def test_the_gap_between_two_fits_has_the_variance_of_two_ways(vcov):
    data = sample(20, rows=1000, years=20).assign(both=lambda f: 100 * f.firm + f.year)

    def variance(cluster, vcov=vcov):
        """In units of the squared gap."""
        fit = jaxqr.ivqr(MODEL, data, method="smooth", cluster=cluster, vcov=vcov)
        return fit.test_exogeneity().statistic ** -2

    raw = variance("firm") + variance("year") - variance("both", "robust")
    # Only the jackknife's floor can add to it here.
    most = 1 + 1e-6 if vcov == "robust" else 2
    assert 1 - 1e-6 < variance(["firm", "year"]) / raw < most


def test_scores_that_cancel_in_every_cluster_give_no_standard_error():
    """Each firm has a treated and an untreated row on each side of its median."""
    rng, row = np.random.default_rng(0), np.arange(32)
    y = np.tile([-5, -5, 5, 5], 8) + rng.normal(size=32)
    data = pd.DataFrame({"y": y, "treated": 1.0 * (row % 2), "firm": row // 4})
    with pytest.warns(jaxqr.FitWarning, match="very few clusters"):
        table = jaxqr.quantreg("y ~ treated | firm", data, 0.5).tidy()
    assert np.isfinite(table.estimate).all()
    assert table[["std_error", "p_value"]].isna().all(axis=None)

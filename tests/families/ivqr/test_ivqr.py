import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import jaxqr
from tests import published
from tests.datasets import treated
from tests.oracles import bartlett, gaussian, hall_sheather, highs, scores, silverman

TAUS = np.array([0.25, 0.5, 0.75])
DATA = treated()
MODEL = "y ~ x + [d ~ z]"
TRUTH = 1 + norm.ppf(TAUS) / 2


def effects(fit, term="d"):
    return fit.tidy().query("term == @term")


def assert_near(fit, truth, term="d"):
    found = effects(fit, term)
    assert np.all(np.abs(found.estimate - truth) < 3 * found.std_error)
    assert np.all(found.std_error < 0.25)


def instruments_coefficients(effect, tau, instruments=("z",)):
    columns = DATA.assign(one=1)[["one", "x", *instruments]]
    return highs(columns, DATA.y - effect * DATA.d, tau)[2:]


@pytest.fixture(scope="module")
def fit():
    return jaxqr.ivqr(MODEL, DATA, TAUS)


def test_the_search_ends_at_a_root_that_highs_confirms(fit):
    assert_near(fit, TRUTH)
    for row in effects(fit).itertuples():
        ends = row.estimate + row.std_error * np.array([-0.011, 0, 0.011])
        assert np.ptp(np.sign([instruments_coefficients(end, row.tau) for end in ends])) > 0


@pytest.mark.parametrize("method", ["inverse", "smooth"])
def test_a_wild_outcome_moves_no_quantile(method):
    """It throws least squares a million errors off."""
    wild = DATA.assign(y=DATA.y.mask(DATA.index == (DATA.y - DATA.x).idxmax(), 1e9))
    before, after = (effects(jaxqr.ivqr(MODEL, data, TAUS, method=method)) for data in (DATA, wild))
    assert np.all(np.abs(after.estimate - before.estimate) < 0.3 * before.std_error)


def test_a_far_start_widens_the_search():
    # With an effect that varies this much, the tails lie outside the first lattice.
    steep = jaxqr.ivqr(MODEL, DATA.assign(y=DATA.y + 5 * DATA.d * (DATA.y - DATA.x)), TAUS)
    truth = TRUTH + 5 * (2 + 1.5 * norm.ppf(TAUS))
    assert np.all(np.abs(effects(steep).estimate - truth) < 3 * effects(steep).std_error)


@pytest.mark.parametrize("method", ["inverse", "smooth"])
def test_units_do_not_matter(method):
    moved = DATA.assign(y=1e6 * (DATA.y + 3 * DATA.x), d=DATA.d / 1e3, z=1e-4 * DATA.z + 7)
    before, after = (
        effects(jaxqr.ivqr(MODEL, data, TAUS, method=method)) for data in (DATA, moved)
    )
    assert_allclose(after.estimate / 1e9, before.estimate, rtol=1e-6)
    assert_allclose(after.std_error / 1e9, before.std_error, rtol=1e-5)


def test_the_smoothed_equations_hold_and_give_the_sandwich_of_the_paper():
    fit = published.ivqr(MODEL, DATA, TAUS, method="smooth", bandwidth=0.3, cluster="school")
    X, Z = (DATA.assign(one=1)[["one", "x", name]].to_numpy() for name in ("d", "z"))
    for tau, table in fit.tidy().groupby("tau"):
        e = DATA.y.to_numpy() - X @ table.estimate
        assert_allclose(Z.T @ (tau - np.clip((1 - e / 0.3) / 2, 0, 1)), 0, atol=1e-7)
        rows = (Z * scores(e, tau)[:, None]) @ np.linalg.inv((Z.T * silverman(e)) @ X).T
        sums = np.array([rows[DATA.school == school].sum(axis=0) for school in range(60)])
        assert_allclose(table.std_error, np.sqrt(np.sum(sums**2, axis=0)), rtol=1e-8)


def test_a_grid_is_honoured_and_its_faults_are_told(fit):
    grid = np.linspace(-1, 3, 81)
    found = effects(jaxqr.ivqr(MODEL, DATA, TAUS, grid=grid)).estimate
    assert found.isin(grid).all()
    assert_allclose(found, effects(fit).estimate, atol=0.05)
    with pytest.warns(jaxqr.FitWarning, match="edge of the grid at every tau"):
        missed = jaxqr.ivqr(MODEL, DATA, TAUS, grid=grid + 3)
    assert (effects(missed).estimate == 2).all()
    with pytest.warns(jaxqr.FitWarning, match="Refine the grid"):
        jaxqr.ivqr(MODEL, DATA, TAUS, grid=np.linspace(-60, 60, 81))


def test_raw_instruments_in_walds_norm_and_in_a_given_one():
    model, matrix = "y ~ x + [d ~ z + z2]", np.diag([1.0, 50.0])
    wald = jaxqr.ivqr(model, DATA, TAUS, instruments="raw")
    given = jaxqr.ivqr(model, DATA, TAUS, instruments="raw", norm=matrix)
    assert_near(wald, TRUTH)
    assert np.all(effects(given).std_error > effects(wald).std_error)

    best = effects(given).estimate.iloc[1]
    gammas = [instruments_coefficients(best + step, 0.5, ["z", "z2"]) for step in (0, -0.1, 0.1)]
    assert np.argmin([gamma @ matrix @ gamma for gamma in gammas]) == 0
    best = effects(wald).estimate.iloc[1]
    assert np.argmin([wald.test_effect(best + step).statistic[1] for step in (0, -0.05, 0.05)]) == 0


def test_two_endogenous_columns():
    model = "shifted ~ x + [dose + other ~ z + z2]"
    searched, smooth = (jaxqr.ivqr(model, DATA, TAUS, method=m) for m in ("inverse", "smooth"))
    for fit in (searched, smooth):
        assert_near(fit, 2, "dose")
        assert_near(fit, -1, "other")
    ours, theirs = searched.tidy(), smooth.tidy()
    assert np.all(np.abs(ours.estimate - theirs.estimate) < ours.std_error)
    assert (searched.test_effect([2, -1]).p_value > 0.01).all()
    assert (searched.test_effect([2, 0]).p_value < 0.01).all()
    with pytest.raises(ValueError, match="test_effect"):
        searched.confidence_set()
    grid = {"other": [-2, -1, 0], "dose": [1, 2, 3]}
    coarse = jaxqr.ivqr(model, DATA, TAUS, grid=grid)
    assert (effects(coarse, "dose").estimate == 2).all()


def sandwich(coef, tau, density="silverman", vcov="robust"):
    """The standard errors of Chernozhukov and Hansen (2006)."""
    X, Z = (DATA.assign(one=1)[["one", "x", name]].to_numpy() for name in ("d", "z"))
    e = (DATA.y.to_numpy() - X @ coef).round(10)
    f = gaussian(e, tau) if density == "ker" else silverman(e)
    if density == "nid":
        # This density is given x and z alone, so a kernel supplies the mean of d near the plane.
        X = Z @ np.linalg.solve((Z.T * f) @ Z, (Z.T * f) @ X)
        step, rest = hall_sheather(tau, len(e)), DATA.y - coef.iloc[2] * DATA.d
        f = 2 * step / (Z @ (highs(Z, rest, tau + step) - highs(Z, rest, tau - step)))
    loadings = np.linalg.solve((Z.T * f) @ X, Z.T)
    if vcov == "robust":
        return np.sqrt(tau * (1 - tau) * np.sum(loadings**2, axis=1))
    rows = loadings * scores(e, tau)
    return np.sqrt(np.diag(rows @ bartlett(len(e), lags=12) @ rows.T))


@pytest.mark.parametrize(
    "options", [{"density": "nid"}, {"density": "ker"}, {"vcov": "hac"}], ids=str
)
def test_every_covariance_agrees_on_independent_rows(fit, options):
    other = jaxqr.ivqr(MODEL, DATA, TAUS, **options)
    assert_allclose(other.tidy().std_error, fit.tidy().std_error, rtol=0.3)
    wanted = [
        sandwich(table.estimate, tau, **options) for tau, table in other.tidy().groupby("tau")
    ]
    assert_allclose(other.tidy().std_error, np.ravel(wanted), rtol=1e-6)


@pytest.mark.slow
def test_the_bootstrap_agrees_with_the_sandwich():
    """In one sample a ratio is off by a tenth or so, so each averages four."""
    ratios = [
        jaxqr.ivqr(MODEL, data, TAUS, vcov="bootstrap", draws=100).tidy().std_error
        / jaxqr.ivqr(MODEL, data, TAUS).tidy().std_error
        for data in (treated(seed=seed) for seed in range(4))
    ]
    assert np.all(np.abs(np.subtract(ratios, 1)) > 1e-9), "these are the sandwich's own errors"
    assert_allclose(np.mean(ratios, axis=0), 1, atol=0.2)
    by_term = np.reshape(ratios, (len(ratios), len(TAUS), -1)).mean(axis=(0, 1))
    assert_allclose(by_term, 1, atol=0.3 / 3**0.5)
    assert_allclose(np.mean(ratios), 1, atol=0.1)


def test_optimal_weights_pay_when_the_spread_varies():
    rank = DATA.dosed - 1 - DATA.x - 2 * DATA.dose
    data = DATA.assign(
        y=2 * DATA.dose + (0.1 + 3 * norm.cdf(DATA.x) ** 2) * rank, x=norm.cdf(DATA.x) ** 2
    )
    plain, weighted = (
        published.ivqr("y ~ x + [dose ~ z]", data, TAUS, optimal_weights=on) for on in (False, True)
    )
    assert_near(weighted, 2, "dose")
    assert np.all(effects(weighted, "dose").std_error < 0.9 * effects(plain, "dose").std_error)


def test_the_confidence_set_ends_where_the_test_begins_to_reject(fit):
    found, usual = fit.confidence_set(), effects(fit)
    assert found.tau.tolist() == TAUS.tolist()
    for end in ("conf_low", "conf_high"):
        assert np.all(np.abs(found[end].to_numpy() - usual[end]) < usual.std_error)
        assert fit.test_effect(found[end][1]).p_value[1] == pytest.approx(0.05, abs=0.01)
    ax = fit.plot_wald(0.5)
    assert len(ax.patches) == 1
    assert ax.patches[0].get_x() == pytest.approx(found.conf_low[1])
    plt.close("all")


def test_an_irrelevant_instrument_gives_marked_estimates_and_an_unbounded_set():
    with pytest.warns(jaxqr.FitWarning) as caught:
        fit = jaxqr.ivqr("dosed ~ x + [dose ~ noise]", DATA, TAUS)
    assert "weak at every tau" in str(caught[0].message)
    assert "F = " in str(caught[0].message)
    assert fit.tidy().dropna().weak_first_stage.all()
    ends = fit.confidence_set().query("tau == 0.5")
    assert (ends.conf_low.min(), ends.conf_high.max()) == (-np.inf, np.inf)
    assert ((ends.conf_low <= 2) & (ends.conf_high >= 2)).any()


def test_an_invalid_instrument_empties_the_set():
    data = DATA.assign(y=DATA.y + DATA.z2 - DATA.z / 2)
    with pytest.warns(jaxqr.FitWarning, match="the instruments disagree"):
        fit = jaxqr.ivqr("y ~ x + [d ~ z + z2]", data, TAUS, instruments="raw")
    with pytest.warns(jaxqr.FitWarning, match="set is empty at every tau"):
        assert fit.confidence_set().conf_low.isna().tolist() == [True] * 3


def test_exogeneity_is_rejected_only_where_it_fails(fit):
    assert fit.test_exogeneity().p_value < 0.001
    exogenous = DATA.assign(y=DATA.x + DATA.d + DATA.noise)
    assert jaxqr.ivqr(MODEL, exogenous, TAUS).test_exogeneity().p_value > 0.05


def test_the_plot_has_the_line_of_two_stage_least_squares(fit):
    X, Z = (DATA.assign(one=1)[["one", "x", name]].to_numpy() for name in ("d", "z"))
    truth = np.linalg.solve(Z.T @ X, Z.T @ DATA.y)
    assert_allclose(fit.two_stage_least_squares, truth)
    (line,) = [line for line in fit.plot(uniform=True).lines if line.get_label() == "2SLS"]
    assert_allclose(line.get_ydata(), truth[2])
    plt.close("all")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"method": "iqr"}, "'inverse' or 'smooth'"),
        ({"bandwidth": 1.0}, "only with method='smooth'"),
        ({"method": "smooth", "grid": [1]}, "only with method='inverse'"),
        ({"method": "smooth", "bandwidth": 0}, "must be positive"),
        ({"method": "smooth", "bandwidth": [1, 2]}, "one for each of the 3"),
        ({"method": "smooth", "instruments": "raw"}, "instruments='projected'"),
        ({"grid": []}, "grid must list"),
        ({"grid": [1, np.nan]}, "grid must list"),
        ({"grid": {"e": [1]}}, "effects of 'd'"),
        ({"instruments": "raw", "norm": [[1, 2], [2, 1]]}, "positive definite.*'z', 'z2'"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        jaxqr.ivqr("y ~ x + [d ~ z + z2]", DATA, TAUS, **arguments)


def test_three_endogenous_columns_need_the_smoothed_equations():
    with pytest.raises(ValueError, match=r"there are 3.*method='smooth'"):
        jaxqr.ivqr("y ~ [d + dose + other ~ z + z2 + x]", DATA)

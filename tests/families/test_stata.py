"""The numbers of Stata's ivqregress and mmqreg, and of the two-stage formulas on R's rq."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxqr
from tests import published
from tests.datasets import expected, real

ASSETS = "assets ~ income + age + familysize + married + ira + pension + ownhome + educ"
ASSETS += " + [p401k ~ e401k]"
DECILES = np.arange(1, 10) / 10
SURPLUS = "spl ~ polity_gt + lyp + trade + prop1564 + prop65 + lspl + oil_im + oil_ex + ygap"


def stata(run):
    return expected("ivqregress_assets2").query("run == @run")


def assert_same_fit(reference, table):
    both = reference.merge(table, on=["tau", "term"])
    assert len(both) == len(table) > 0
    assert np.all(np.abs(both.estimate - both.coef) < 0.001 * both.se)
    assert_allclose(both.std_error, both.se, rtol=0.001)


@pytest.mark.filterwarnings("ignore:.*'assets' cross at")
def test_smoothed_ivqr_at_statas_bandwidths():
    widths = stata("smooth").query("term == 'p401k'").bandwidth.astype(float)
    fit = published.ivqr(ASSETS, real("assets2"), DECILES, method="smooth", bandwidth=widths)
    assert_same_fit(stata("smooth"), fit.tidy())
    assert_allclose(fit.bandwidth, widths)


@pytest.mark.filterwarnings("ignore:.*'assets' cross at")
def test_the_plug_in_bandwidth_is_statas_but_at_the_median():
    widths = stata("smooth").query("term == 'p401k'").bandwidth.astype(float).to_numpy()
    ours = published.ivqr(ASSETS, real("assets2"), DECILES, method="smooth").bandwidth.to_numpy()
    assert_allclose(np.delete(ours, 4), np.delete(widths, 4), rtol=0.005)
    assert ours[4] == pytest.approx(widths[4], rel=0.1)


def test_inverse_ivqr_at_statas_effects():
    for tau, effect in stata("iqr").query("term == 'p401k'")[["tau", "coef"]].to_numpy():
        with pytest.warns(jaxqr.FitWarning, match="edge of the grid"):
            fit = published.ivqr(ASSETS, real("assets2"), tau, grid=[effect])
        assert_same_fit(stata("iqr"), fit.tidy())


@pytest.mark.filterwarnings("ignore:.*'assets' cross at")
def test_the_search_and_the_process_tests():
    fit = published.ivqr(ASSETS, real("assets2"), DECILES)
    both = stata("iqr").merge(fit.tidy(), on=["tau", "term"]).query("term == 'p401k'")
    assert np.all(np.abs(both.estimate - both.coef) < 0.3 * both.se)
    # At the median the instrument's coefficient has a false minimum a fifth of an error away.
    assert both.estimate.iloc[4] == pytest.approx(5437.5, abs=5)
    tests = fit.process_tests()
    assert tests.index.tolist() == ["no effect", "constant effect", "dominance", "exogeneity"]
    assert (tests.p_value < 0.05).tolist() == [True, True, False, True]
    assert_allclose(tests.statistic, [11.27, 5.40, 0, 4.15], rtol=0.05)
    assert tests.critical_value.between(2.3, 2.8).all()
    # Far from the estimate the residuals lie in two lumps, which must not hide the instrument.
    assert (fit.test_effect(1e7).p_value < 1e-6).all()
    assert (fit.test_effect(-1e7).p_value < 1e-6).all()


@pytest.mark.parametrize("name", ["expendshares", "engel95"])
def test_two_stage(name):
    cases = expected("two_stage").query("data == @name")
    assert len(cases) > 0
    for case in cases.itertuples():
        fit = published.two_stage(
            case.formula, real(name), case.tau, first_stage=case.first_stage, q=case.q
        )
        found = fit.tidy().set_index("term").estimate[case.term]
        assert found == pytest.approx(case.estimate, rel=1e-6)


@pytest.mark.parametrize(
    ("errors", "options"),
    [("se_gls", {"vcov": "gls"}), ("se_robust", {}), ("se_cluster", {"cluster": "ctrycd"})],
)
@pytest.mark.filterwarnings("ignore:.* 58 clusters")
def test_mmqreg(errors, options):
    data, taus = real("persson_tabellini"), [0.25, 0.5, 0.75]
    fit = published.mmqr(f"{SURPLUS} | ctrycd", data, taus, influence="mmqreg", **options)
    parts = [
        fit.location.tidy().assign(equation="location"),
        fit.scale.tidy().assign(equation="scale"),
        fit.tidy().assign(equation=lambda t: [f"q{100 * tau:.0f}" for tau in t.tau]),
    ]
    ours = pd.concat(parts).set_index(["equation", "term"])
    theirs = expected("mmqreg_persson_tabellini").pivot_table(
        "value", ours.index.names, "statistic"
    )
    assert len(theirs) == len(ours) == 45
    assert_allclose(ours.estimate, theirs.coef[ours.index], atol=0.0005)
    assert_allclose(ours.std_error, theirs[errors][ours.index], atol=0.0005)

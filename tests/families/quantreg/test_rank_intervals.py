"""`vcov="rank"`, against R and the test that it inverts."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import jaxqr
from tests.datasets import expected, real, triangular


@pytest.mark.filterwarnings("ignore::jaxqr.FitWarning")
@pytest.mark.parametrize(("name", "outcome"), [("engel", "foodexp"), ("barro", "y_net")])
def test_the_bounds_are_those_of_r(name, outcome):
    cases = expected("rank_intervals").query("data == @name").groupby(["iid", "level"])
    for (iid, level), theirs in cases:
        formula = f"{outcome} ~ {' + '.join(theirs.term.unique()[1:])}"
        options = {"vcov": "rank", "density": None if iid else "nid"}
        ours = jaxqr.quantreg(formula, real(name), theirs.tau.unique(), **options).confint(level)
        np.testing.assert_allclose(ours, theirs[["lower", "upper"]], rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("tied", [False, True])
def test_on_many_rows_the_test_changes_its_verdict_at_each_bound(tied):
    data, tau = triangular(3000), 0.3
    data = data.round() if tied else data
    fit = jaxqr.quantreg("y ~ x + d", data, tau, vcov="rank")
    others = np.column_stack([np.ones(len(data)), data.d])
    rest = data.x - others @ np.linalg.lstsq(others, data.x)[0]

    def statistic(slope):
        balance = {"A_eq": others.T, "b_eq": np.zeros(2), "bounds": (tau - 1, tau)}
        scores = optimize.linprog(slope * data.x - data.y, **balance).x
        return abs(scores @ rest) / np.sqrt(tau * (1 - tau) * (rest @ rest))

    step = 0.26 if tied else 0.01
    for bound, side in zip(fit.confint().loc[tau, "x"], (-1, 1), strict=True):
        assert statistic(bound + side * step) > stats.t.ppf(0.975, 2997)
        assert tied or statistic(bound - side * step) < stats.t.ppf(0.975, 2997)


@pytest.mark.filterwarnings("ignore::jaxqr.FitWarning")
def test_a_bound_that_the_test_never_reaches_is_infinite():
    low, high = jaxqr.quantreg("y ~ 1", triangular(12), 0.1, vcov="rank").confint().iloc[0]
    assert low == -np.inf
    assert np.isfinite(high)


def test_the_intervals_are_kept_in_a_file_and_among_several_fits(tmp_path):
    data = triangular(200)
    fits = jaxqr.quantreg("y ~ x", data, [0.3, 0.6], vcov="rank", by="g")
    alone = jaxqr.quantreg("y ~ x", data[data.g == "a"], [0.3, 0.6], vcov="rank")
    np.testing.assert_allclose(fits.confint().iloc[:2], alone.confint().iloc[:2])
    alone.save(tmp_path / "fit.jaxqr")
    again = jaxqr.load(tmp_path / "fit.jaxqr")
    pd.testing.assert_frame_equal(again.tidy(0.9), alone.tidy(0.9))
    with pytest.raises(ValueError, match="fit the model again"):
        again.tidy(0.8)


def test_what_the_test_does_not_allow_for_is_refused():
    with pytest.raises(ValueError, match="cannot go with cluster"):
        jaxqr.quantreg("y ~ x", triangular(200), vcov="rank", cluster="school")
    with pytest.raises(ValueError, match="quantreg alone"):
        jaxqr.two_stage("y ~ x + [d ~ z]", triangular(200), vcov="rank")

"""The exact fit on NumPy's arrays, against HiGHS: cold, from neighbours, and in a bootstrap."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxqr._runtime.programs import portable
from jaxqr._solver.core import windows
from jaxqr._solver.core.problem import Neighbour, standard_design
from jaxqr._solver.core.solution import Status
from jaxqr._solver.fits import Regression, fit_draws, fit_linear, fit_outcomes
from jaxqr._solver.host import exact as host_fits
from tests.oracles import check_loss, highs
from tests.solver.problems import KINDS, SCREENED, SMALL, TAUS, WIDENED, problem


def losses(X, y, weights, coefs, taus=TAUS):
    return [check_loss(X, y, coef, tau, weights) for coef, tau in zip(coefs, taus, strict=True)]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("n", [SMALL, SCREENED, WIDENED])
def test_the_loss_is_that_of_highs_from_any_start(n, kind):
    X, y, weights = problem(kind, n, 1)
    best = np.array([highs(X, y, tau, weights) for tau in TAUS])
    least, rng = losses(X, y, weights, best), np.random.default_rng(0)
    starts = {
        "cold": None,
        "the solution": Neighbour(best),
        "near": Neighbour(best * rng.normal(1, 0.02, best.shape)),
        "the wrong quantiles": Neighbour(best[::-1]),
        "far": Neighbour(1e6 * best),
        "other columns": Neighbour(best, X.T * rng.normal(1, 0.01, n)),
        "partly failed": Neighbour(np.where(TAUS[:, None] == 0.5, np.nan, best)),
    }
    for name, start in starts.items():
        solution = fit_linear(Regression(X.T, y, weights), TAUS, None, start)
        assert solution.converged.all(), name
        assert_allclose(losses(X, y, weights, solution.coef), least, rtol=1e-9, err_msg=name)
        assert_allclose(solution.loss, least, rtol=1e-8, err_msg=name)


@pytest.mark.parametrize("kind", ["normal", "half at zero", "repeated rows"])
def test_each_outcome_of_a_family_has_the_loss_of_highs_from_a_far_start(kind):
    X, y, weights = problem(kind, SCREENED, 1)
    best = np.array([highs(X, y, tau, weights) for tau in TAUS])
    design, ys = portable(standard_design)(X.T, weights), np.tile(y, (len(TAUS), 1))
    coefs = portable(fit_outcomes)(design, ys, TAUS, 1e8 * best)
    assert_allclose(losses(X, y, weights, coefs), losses(X, y, weights, best), rtol=1e-9)


@pytest.mark.parametrize("kind", KINDS)
def test_each_draw_has_the_loss_of_highs(kind):
    X, y, weights = problem(kind, WIDENED, 2)
    taus, factors = TAUS[[0, 2]], np.random.default_rng(0).exponential(size=(3, WIDENED))
    starts = fit_linear(Regression(X.T, y, weights), taus, None).coef
    draws = portable(fit_draws)(Regression(X.T, y, weights), taus, starts, factors)
    for coefs, own in zip(draws, weights * factors, strict=True):
        least = losses(X, y, own, [highs(X, y, tau, own) for tau in taus], taus)
        assert_allclose(losses(X, y, own, coefs, taus), least, rtol=1e-9)


@pytest.mark.parametrize("n", [SMALL, WIDENED])
@pytest.mark.parametrize("shift", [0.02, 1.0])
def test_a_draw_with_columns_of_its_own_has_the_loss_of_highs(n, shift):
    """A few rows move much further than the rest, and one has no weight and no value."""
    rng, taus = np.random.default_rng(0), TAUS[[0, 2]]
    X = np.column_stack([np.ones(n), rng.normal(size=(n, 3))])
    y, weights = X @ [1, 2, 0.1, 0] + rng.normal(size=n), 1.0 * (np.arange(n) > 0)
    last = X.T[-2:] + shift * rng.normal(size=(6, 2, n)) * np.where(np.arange(n) % 50, 1, 300)
    last[..., 0], factors = np.nan, rng.exponential(size=(6, n))
    starts = fit_linear(Regression(X.T, y, weights), taus, None).coef
    draws = portable(fit_draws)(Regression(X.T, y, weights), taus, starts, factors, None, last)
    for coefs, columns, own in zip(draws, last, factors, strict=True):
        data = np.column_stack([X[:, :2], columns.T])[1:], y[1:]
        least = losses(*data, own[1:], [highs(*data, tau, own[1:]) for tau in taus], taus)
        assert_allclose(losses(*data, own[1:], coefs, taus), least, rtol=1e-9)


def test_a_draw_whose_columns_are_far_from_white_fails_and_leaves_the_others():
    """The proof's tolerances would pass a wrong fit."""
    rng, tau, n = np.random.default_rng(0), np.array([0.5]), WIDENED
    X, y = np.column_stack([np.ones(n), rng.normal(size=(n, 2))]), rng.normal(size=n)
    last = X.T[-1:] + 0.02 * rng.normal(size=(4, 1, n))
    last[1], last[2] = 1e6 * X[:, 1] + last[1], X[:, 1] + 1e-7 * last[2]
    regression = Regression(X.T, y, np.ones(n))
    start = fit_linear(regression, tau, None).coef
    draws = portable(fit_draws)(regression, tau, start, np.ones((4, n)), None, last)[:, 0]
    assert np.isnan(draws[1:3]).all()
    for at in 0, 3:
        assert_allclose(draws[at], highs(np.c_[X[:, :2], last[at, 0]], y, 0.5), atol=1e-9)


def test_a_draw_that_moves_past_the_near_rows_is_fitted_on_all():
    """Where the outcome's spread is wide, the plane moves far and few rows are near it."""
    rng, tau, ones = np.random.default_rng(0), np.array([0.5]), np.ones(WIDENED)
    X = np.column_stack([ones, rng.normal(size=(WIDENED, 5))])
    wide = np.arange(WIDENED) < WIDENED / 2
    X = np.hstack([X[:, :2] * ~wide[:, None], X * wide[:, None]])
    y, factors = (
        np.where(wide, 12, 1) * rng.normal(size=WIDENED),
        rng.exponential(size=(40, WIDENED)),
    )
    start = fit_linear(Regression(X.T, y, ones), tau, None).coef
    draws = portable(fit_draws)(Regression(X.T, y, ones), tau, start, factors)
    cold = [fit_linear(Regression(X.T, y, own), tau, None).coef for own in factors]
    assert_allclose(draws, cold, atol=1e-9)


@pytest.mark.parametrize(("n", "p"), [(300, 1), (3000, 9), (3000, 17), (2500, 60), (40_000, 3)])
def test_every_width_and_a_long_window(monkeypatch, n, p):
    monkeypatch.setattr(host_fits, "fit_all_rows", lambda *_: pytest.fail("no window served"))
    rng = np.random.default_rng(p)
    X = np.column_stack([np.ones(n), rng.lognormal(size=(n, p - 1))])
    y = X.sum(axis=1) + rng.standard_t(3, n)
    coef = fit_linear(Regression(X.T, y, np.ones(n)), np.array([0.301]), None).coef[0]
    assert_allclose(coef, highs(X, y, 0.301), atol=1e-9)


def test_a_far_tail_of_a_long_problem_needs_no_fit_on_all_rows(monkeypatch):
    monkeypatch.setattr(host_fits, "fit_all_rows", lambda *_: pytest.fail("no window served"))
    X, y, weights = problem("normal", 150_000, 0)
    assert fit_linear(Regression(X.T, y, weights), np.array([0.001, 0.999]), None).converged.all()


@pytest.mark.parametrize("kind", ["normal", "zero weights"])
def test_a_near_start_needs_no_pilot(monkeypatch, kind):
    X, y, weights = problem(kind, WIDENED, 0)
    regression = Regression(X.T, y, weights)
    nearby = fit_linear(regression, TAUS + 0.002, None).coef
    monkeypatch.setattr(host_fits, "pilot_function", lambda *_: pytest.fail("a pilot ran"))
    assert fit_linear(regression, TAUS, None, Neighbour(nearby)).converged.all()


@pytest.mark.parametrize("n", [SMALL, WIDENED])
@pytest.mark.parametrize("start", [None, Neighbour(np.ones((len(TAUS), 6)))], ids=["cold", "warm"])
def test_bad_values_give_a_status(n, start):
    X, y, weights = problem("normal", n, 0)
    hole = np.where(np.arange(n) == 3, np.nan, 1)
    cases = {
        Status.NOT_FINITE: [(X.T * hole, y, weights), (X.T, y * hole, weights)],
        Status.INVALID_WEIGHTS: [(X.T, y, weights * hole), (X.T, y, 0 * weights)],
        Status.RANK_DEFICIENT: [(X.T[[0, 1, 2, 3, 4, 4]], y, weights)],
    }
    for status, regressions in cases.items():
        for arrays in regressions:
            solution = fit_linear(Regression(*arrays), TAUS, None, start)
            assert np.all(solution.status == status)
            assert np.isnan(solution.coef).all()


def test_a_box_of_minimisers_gives_its_centre():
    """Each group has an even number of rows, so its medians form an interval."""
    rng = np.random.default_rng(0)
    group, y = np.arange(3000) % 3, rng.normal(size=3000)
    Xt = 1.0 * (group == np.arange(3)[:, None])
    coef = fit_linear(Regression(Xt, y, np.ones(3000)), np.array([0.5]), None).coef[0]
    assert_allclose(coef, [np.median(y[group == own]) for own in range(3)], atol=1e-12)


@pytest.mark.parametrize("kind", ["normal", "skewed", "repeated rows", "uneven weights"])
def test_the_simplex_settles_a_unique_fit(monkeypatch, kind):
    monkeypatch.setattr(windows, "interior_point", lambda *_, **__: pytest.fail("it did not"))
    X, y, weights = problem(kind, SMALL, 0)
    coefs = fit_linear(Regression(X.T, y, weights), TAUS + 0.0013, None).coef
    assert_allclose(coefs, [highs(X, y, tau, weights) for tau in TAUS + 0.0013], atol=1e-8)


@pytest.mark.parametrize("rows_per_column", [16, 64])
@pytest.mark.parametrize("p", windows._WIDTHS)
def test_each_of_the_simplexs_programs_compiles_and_finds_the_vertex_of_highs(p, rows_per_column):
    """As one kernel it may hold only some operations, and XLA chooses those by the shapes."""
    rng, zeros = np.random.default_rng(p), np.zeros((1, p))
    Xt, y = rng.normal(size=(1, p, p * rows_per_column)), rng.normal(size=(1, p * rows_per_column))
    found, unsettled = windows._by_simplex(windows._Windows(Xt, y, np.array([0.4]), zeros, zeros))
    assert not unsettled.any()
    assert_allclose(found.coef[0], highs(Xt[0].T, y[0], 0.4), atol=1e-9)

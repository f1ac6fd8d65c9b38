import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxqr
from jaxqr._solver.core.screening import window_sizes
from tests.oracles import check_loss, highs
from tests.solver.problems import (
    COLUMNS,
    KINDS,
    LONG,
    SCREENED,
    SMALL,
    TAUS,
    WIDENED,
    by_precision,
    problem,
)

pytestmark = pytest.mark.usefixtures("engine")

sizes = pytest.mark.parametrize("n", [SMALL, SCREENED])


def coef(X, y, weights, taus=TAUS):
    solution = jaxqr.solve(X, y, taus, weights)
    assert solution.converged.all()
    return np.asarray(solution.coef)


def test_the_three_sizes_take_the_three_paths():
    assert [len(window_sizes(n, COLUMNS)) for n in (SMALL, SCREENED, WIDENED)] == [0, 1, 2]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("n", "seeds"), [(SMALL, 4), (SCREENED, 2), (WIDENED, 1)])
def test_the_loss_is_that_of_highs(dtype, n, seeds, kind):
    tolerance = by_precision(dtype, 1e-9, 1e-4)
    for seed in range(seeds):
        X, y, weights = problem(kind, n, seed, dtype)
        solution = jaxqr.solve(X, y, TAUS, weights)
        assert solution.converged.all()
        assert solution.coef.dtype == solution.loss.dtype == dtype
        best = np.array([check_loss(X, y, highs(X, y, t, weights), t, weights) for t in TAUS])
        ours = [check_loss(X, y, c, t, weights) for c, t in zip(solution.coef, TAUS, strict=True)]
        assert_allclose(ours, best, rtol=tolerance)
        assert_allclose(solution.loss, best, rtol=tolerance)
        assert np.all((solution.gap >= 0) & (solution.gap <= tolerance * best))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.slow
def test_a_long_problem(x64, kind):
    X, y, weights = problem(kind, LONG, 0)
    X[weights == 0] = np.nan
    solution, at = jaxqr.solve(X, y, TAUS, weights), KINDS.index(kind) % len(TAUS)
    assert solution.converged.all()
    X, tau = np.nan_to_num(X), TAUS[at]
    best = check_loss(X, y, highs(X, y, tau, weights), tau, weights)
    ours = check_loss(X, y, solution.coef[at], tau, weights)
    assert_allclose([ours, solution.loss[at]], best, rtol=1e-9)


def test_a_long_problem_with_fewer_weighted_rows_than_a_window_holds(x64):
    X, y, _ = problem("normal", LONG, 0)
    weights = (np.arange(LONG) % 500 == 1) * 1.0
    expected = [highs(X[weights > 0], y[weights > 0], tau) for tau in TAUS]
    assert_allclose(coef(X, y, weights), expected, atol=1e-9)


@sizes
def test_a_unique_fit_is_the_vertex_of_highs(dtype, n):
    X, y, weights = problem("normal", n, 0, dtype)
    expected = [highs(X, y, tau) for tau in TAUS]
    assert_allclose(coef(X, y, weights), expected, atol=by_precision(dtype, 1e-11, 1e-3))


@sizes
@pytest.mark.parametrize("seed", range(3))
class TestEquivariance:
    @pytest.fixture
    def close(self, dtype):
        return lambda a, b: assert_allclose(a, b, atol=by_precision(dtype, 1e-9, 5e-3))

    def test_scale(self, dtype, close, n, seed):
        X, y, weights = problem("cauchy", n, seed, dtype)
        for scale in (1e-12, 7.0, 1e12):
            close(coef(X, y * dtype(scale), weights) / scale, coef(X, y, weights))

    def test_reflection(self, dtype, close, n, seed):
        X, y, weights = problem("cauchy", n, seed, dtype)
        close(coef(X, -y, weights, 1 - TAUS), -coef(X, y, weights))

    def test_shift(self, dtype, close, n, seed):
        X, y, weights = problem("cauchy", n, seed, dtype)
        shift = 10 * np.random.default_rng(seed).normal(size=COLUMNS).astype(dtype)
        close(coef(X, y + X @ shift, weights), coef(X, y, weights) + shift)

    def test_reparametrisation(self, dtype, close, n, seed):
        X, y, weights = problem("cauchy", n, seed, dtype)
        rotation = np.linalg.qr(np.random.default_rng(seed).normal(size=(COLUMNS, COLUMNS)))[0]
        A = (np.geomspace(0.2, 5, COLUMNS)[:, None] * rotation).astype(dtype)
        close(coef(X @ A, y, weights) @ A.T, coef(X, y, weights))

    def test_pushing_outcomes_further_from_the_fit(self, dtype, close, n, seed):
        X, y, weights = problem("normal", n, seed, dtype)
        push = np.random.default_rng(seed).exponential(size=n) ** 4
        for index, before in enumerate(coef(X, y, weights)):
            residual = y - X @ before
            pushed = y + np.where(np.abs(residual) > 1e-3, np.sign(residual) * push, 0)
            close(coef(X, pushed.astype(dtype), weights)[index], before)

    def test_scale_of_the_weights(self, dtype, close, n, seed):
        X, y, weights = problem("zero weights", n, seed, dtype)
        close(coef(X, y, weights * dtype(1e8)), coef(X, y, weights))


@sizes
def test_a_row_of_zero_weight_may_hold_anything(dtype, n):
    X, y, weights = problem("zero weights", n, 0, dtype)
    before = coef(X, y, weights)
    X[weights == 0], y[weights == 0] = np.nan, np.inf
    assert np.array_equal(coef(X, y, weights), before)


@sizes
def test_whole_weights_give_the_loss_of_repeated_rows(dtype, n):
    X, y, _ = problem("normal", n, 0, dtype)
    counts = np.random.default_rng(0).integers(0, 4, n)
    long = np.repeat(X, counts, axis=0), np.repeat(y, counts)
    expected = [check_loss(*long, highs(*long, tau), tau) for tau in TAUS]
    loss = jaxqr.solve(X, y, TAUS, counts.astype(dtype)).loss
    assert_allclose(loss, expected, rtol=by_precision(dtype, 1e-9, 1e-4))


@sizes
@pytest.mark.parametrize("truth", [[1, -2, 3, 0, 0.5, 1], [7, 0, 0, 0, 0, 0], [0] * 6])
def test_an_outcome_without_noise_is_recovered(dtype, n, truth):
    X, _, weights = problem("normal", n, 0, dtype)
    fitted = coef(X, X @ np.array(truth, dtype), weights)
    assert_allclose(fitted, [truth] * len(TAUS), atol=by_precision(dtype, 1e-12, 1e-4))


def test_a_median_that_is_an_interval_gives_one_point_in_it(dtype):
    X, y = np.ones((4, 1), dtype), np.array([1, 2, 3, 4], dtype)
    first, second = (jaxqr.solve(X, y, 0.5) for _ in range(2))
    assert 2 <= first.coef[0] <= 3
    assert first.coef == second.coef
    assert first.loss == pytest.approx(2)


def test_many_columns(x64):
    rng = np.random.default_rng(0)
    X = np.column_stack([np.eye(30)[rng.integers(0, 30, 4000)], rng.lognormal(size=(4000, 30))])
    y = X @ rng.normal(size=60) + rng.standard_t(2, 4000)
    assert window_sizes(*X.shape)
    assert_allclose(jaxqr.solve(X, y, 0.3).coef, highs(X, y, 0.3), atol=1e-9)


def test_a_useless_pilot_costs_time_and_not_the_answer(x64, monkeypatch):
    from jaxqr._solver.core.screening import Pilot
    from jaxqr._solver.device import exact
    from jaxqr._solver.device.derivatives import Inputs
    from jaxqr._solver.fits import fit_differentiably

    def far_away(problem, *_):
        return lambda _, tau, start: Pilot(jax.numpy.full(COLUMNS, 5 * tau), tau)

    monkeypatch.setattr(exact, "pilot_function", far_away)
    X, y, weights = problem("normal", SCREENED, 0)
    solution = jax.jit(lambda inputs: fit_differentiably(inputs, True))(
        Inputs(X.T, y, TAUS, weights, 0.0)
    )
    assert_allclose(solution.coef, [highs(X, y, tau) for tau in TAUS], atol=1e-10)
    assert np.all(solution.iterations > jaxqr.solve(X, y, TAUS, weights).iterations)


@pytest.mark.slow
def test_rounding_does_not_undo_a_fit_through_masses_of_ties(dtype):
    for seed in range(80):
        X, y, weights = problem("repeated rows", WIDENED, seed, dtype)
        assert jaxqr.solve(X, y, TAUS, weights).converged.all(), seed

"""Very many short problems under `vmap`, which the simplex method takes."""

import jax
import numpy as np
from numpy.testing import assert_allclose

import jaxqr
from jaxqr._solver.device.simplex import fit_short
from tests.oracles import check_loss, highs
from tests.solver.problems import KINDS, TAUS, by_precision, problem

ROWS, SEEDS = 61, 10


def batch(kinds=KINDS, seeds=SEEDS, dtype=np.float64):
    problems = [problem(kind, ROWS, seed, dtype) for kind in kinds for seed in range(seeds)]
    return [np.array(part) for part in zip(*problems, strict=True)]


@jax.jit
@jax.vmap
def solve_each(X, y, weights, taus):
    return jaxqr.solve(X, y, taus, weights)


def test_every_loss_is_that_of_highs(dtype):
    X, y, weights = batch(dtype=dtype)
    solution = solve_each(X, y, weights, np.tile(TAUS, (len(y), 1)).astype(dtype))
    assert solution.converged.all()
    for at, tau in np.ndindex(solution.loss.shape):
        data, own = (X[at], y[at]), (TAUS[tau], weights[at])
        least = check_loss(*data, highs(*data, *own), *own)
        # Nearly collinear columns leave a loss that is small beside the rounding of its terms.
        rounding = (
            np.finfo(dtype).eps * weights[at] @ np.abs(X[at]) @ np.abs(solution.coef[at, tau])
        )
        for loss in (check_loss(*data, solution.coef[at, tau], *own), solution.loss[at, tau]):
            assert_allclose(loss, least, by_precision(dtype, 1e-9, 1e-4), rounding)


def test_it_proves_nearly_every_ordinary_fit_and_no_tie(x64):
    def proved(X, y, weights):
        return jax.jit(fit_short)(X.mT, y, np.tile(TAUS, (len(y), 1)), weights).converged

    X, y, weights = batch(["normal", "cauchy", "zero weights"], 30)
    assert proved(X, y, weights).mean() > 0.99
    # A dummy for two rows that differ only in y: at the median, any plane between them will do.
    X[..., 1], weights[:, :2] = np.arange(ROWS) < 2, 1
    X[:, 1] = X[:, 0]
    assert not proved(X, y, weights)[:, TAUS == 0.5].any()


def test_a_bad_problem_fails_alone_and_as_it_would_by_itself(x64):
    X, y, weights = batch(["normal"], len(KINDS) * SEEDS)
    taus = np.tile(TAUS, (len(y), 1))
    y[0, 0] = y[1, 0] = np.nan
    weights[1, 0], weights[2, 0], X[3, :, 1], taus[4, 0] = 0, -1, X[3, :, 2], 1
    together = solve_each(X, y, weights, taus)
    assert together.status[:6, 0].tolist() == [3, 0, 5, 2, 4, 0]
    for at in range(6):
        alone = jaxqr.solve(X[at], y[at], taus[at], weights[at])
        assert_allclose(together.coef[at], alone.coef, atol=1e-10)


def test_an_outlier_costs_the_other_rows_no_digits(dtype):
    y = np.random.default_rng(0).normal(size=(200, 11)).astype(dtype)
    y[:, 0] = by_precision(dtype, 1e14, 1e7)
    coef = jax.vmap(lambda y: jaxqr.solve(np.ones((11, 1), dtype), y, 0.5).coef[0])(y)
    assert_allclose(coef, np.median(y, axis=1), atol=by_precision(dtype, 1e-12, 1e-5))


def test_among_many_minimisers_a_batch_chooses_as_each_problem_does_alone(x64):
    rng = np.random.default_rng(0)
    X = 1.0 * (rng.random((130, 40, 3)) < [1, 0.5, 0.5])
    y, taus = 1.0 * rng.poisson(3, (130, 40)), np.array([0.25, 0.5])

    def fit(X, y):
        return jaxqr.solve(X, y, taus).coef

    alone = jax.jit(fit)
    assert_allclose(jax.vmap(fit)(X, y), [alone(*own) for own in zip(X, y, strict=True)], atol=1e-6)

"""The interior point with its effects eliminated, against HiGHS on the sparse dummies."""

from functools import partial

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import brentq, linprog

import jaxqr
from jaxqr._solver.core.groups import Groups
from jaxqr._solver.core.solution import Status
from jaxqr._solver.fits import Regression, fit_linear
from jaxqr._solver.fixed_effects import columns, concentrated, elimination, fits
from jaxqr._solver.fixed_effects import sparse as sparse_sets

TAUS = np.array([0.1, 0.5, 0.73])


@pytest.fixture(autouse=True)
def _sparse_even_if_small(monkeypatch):
    monkeypatch.setattr(elimination, "_FEW_ENTRIES", 0)


@pytest.fixture
def screening(monkeypatch):
    monkeypatch.setattr(fits, "_FEW_ROWS", 0)
    monkeypatch.setattr(fits, "Concentrated", lambda *_: None)


def problem(seed, n, counts):
    """Unbalanced sets; by the seed also ties, heavy tails, and weights that may be zero."""
    rng = np.random.default_rng(seed)
    codes = [np.unique(rng.integers(0, count, n), return_inverse=True)[1] for count in counts]
    if seed % 2:
        codes[0].sort()
    effects = sum(rng.normal(size=count)[own] for own, count in zip(codes, counts, strict=True))
    Xt = rng.normal(size=(3, n)) + effects
    y = Xt.sum(axis=0) + 3 * effects + rng.standard_t(1 + seed % 5, n)
    if seed % 3 == 0:
        Xt, y = Xt.round(), y.round()
    weights = np.ones(n) if seed % 4 < 2 else rng.exponential(size=n) * (codes[0] % 9 > 0)
    return Regression(Xt, y, weights, Groups(tuple(codes), tuple(int(c.max()) + 1 for c in codes)))


def assert_optimal(regression, solution):
    Xt, y, weights, groups, *_ = regression
    rows = np.arange(len(y))
    blocks = [sparse.csr_array((np.ones(len(y)), (codes, rows))) for codes in groups.codes]
    design = sparse.vstack([*blocks, sparse.csr_array(Xt)]).tocsr()
    assert (np.asarray(solution.status) == Status.CONVERGED).all()
    for tau, coef, loss in zip(TAUS, np.asarray(solution.coef), solution.loss, strict=True):
        bounds = np.outer(weights, [tau - 1, tau])
        best = -linprog(-y, A_eq=design, b_eq=np.zeros(design.shape[0]), bounds=bounds).fun
        residual = y - coef @ design
        assert_allclose([loss, weights @ (residual * (tau - (residual < 0)))], best, rtol=1e-9)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("counts", [(60,), (60, 7), (200, 150), (90, 40, 5)], ids=str)
def test_the_loss_is_the_least(counts, seed):
    regression = problem(seed, 700, counts)
    assert_optimal(regression, fit_linear(regression, TAUS, None))


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("counts", [(150,), (150, 9)], ids=str)
@pytest.mark.usefixtures("screening")
def test_screening_changes_no_loss(counts, seed):
    regression = problem(seed, 1500, counts)
    assert_optimal(regression, fit_linear(regression, TAUS, None))


@pytest.mark.usefixtures("screening")
def test_a_row_that_screening_drops_too_soon_is_caught(monkeypatch):
    monkeypatch.setattr("jaxqr._solver.fixed_effects.fits._FAR", 0.5)
    monkeypatch.setattr("jaxqr._solver.fixed_effects.fits._LEAST_SHARE", 0.4)
    regression = problem(1, 1500, (150, 9))
    assert_optimal(regression, fit_linear(regression, TAUS, None))


@pytest.mark.parametrize("seed", [1, 2, 4, 7, 10])
@pytest.mark.parametrize("counts", [(4,), (1500,), (500, 9)], ids=str)
def test_concentrating_out_the_effects_gives_the_least_loss_by_itself(counts, seed, monkeypatch):
    """The other seeds' data are rounded, and ties may need all the rows."""
    monkeypatch.setattr(fits, "_exact", lambda *_: pytest.fail("no window served"))
    regression = problem(seed, 4500, counts)
    assert_optimal(regression, fit_linear(regression, TAUS, None))


@pytest.mark.parametrize("seed", [0, 3, 6])
def test_it_leaves_to_all_rows_what_it_cannot_prove(seed, monkeypatch):
    monkeypatch.setattr(concentrated, "_MOST_STEPS", 0)
    monkeypatch.setattr(concentrated, "_WIDENINGS", [1])
    monkeypatch.setattr(concentrated, "_WINDOW_STEPS", 4 if seed else 30)
    monkeypatch.setattr(concentrated, "_TOO_FAR", np.inf)
    regression = problem(seed, 4500, (500, 9))
    assert_optimal(regression, fit_linear(regression, TAUS, None))


def test_rows_that_repeat_need_no_fit_on_all_rows(monkeypatch):
    monkeypatch.setattr(fits, "_exact", lambda *_: pytest.fail("no window served"))
    monkeypatch.setattr(concentrated, "_WIDENINGS", [1, 2])
    Xt, y, weights, groups, *_ = problem(1, 2500, (500,))
    twice = np.arange(5000) // 2
    regression = Regression(Xt[:, twice], y[twice], weights[twice], groups.of_rows(twice))
    assert_optimal(regression, fit_linear(regression, TAUS, None))


@pytest.mark.parametrize("weight", [1e-13, 1e-18])
def test_a_level_of_almost_no_weight_still_has_its_own_quantile(weight):
    """The loss would not show it."""
    Xt, y, _, groups, *_ = problem(4, 20_000, (300,))
    codes = groups.codes[0]
    weights = np.where(codes % 10 == 9, weight, 1)
    coefs = fit_linear(Regression(Xt, y, weights, groups), TAUS, None).coef
    for tau, coef in zip(TAUS, coefs, strict=True):
        below = np.bincount(codes, y - groups.fitted(coef, Xt) < -1e-9)
        assert (abs(below - tau * np.bincount(codes)) <= 4).all()


def test_an_effect_that_is_not_unique_is_the_analytic_centre_of_its_interval():
    """The intervals' middles would move Powell's standard errors by several percent."""
    Xt, y, _, groups, *_ = regression = problem(4, 6000, (1000,))
    coef, codes = fit_linear(regression, TAUS, None).coef[1], groups.codes[0]
    residual = y - groups.fitted(coef, Xt)
    for level in np.flatnonzero(np.bincount(codes) % 2 == 0):
        own = residual[codes == level]
        low, high = np.sort(own)[len(own) // 2 - 1 :][:2]
        if high - low > 1e-6:
            centre = brentq(lambda at, own=own: (1 / (own - at)).sum(), low + 1e-12, high - 1e-12)
            assert abs(centre) < 0.01 * (high - low)


@pytest.mark.parametrize("counts", [(200, 150), (200, 150, 4)], ids=str)
def test_conjugate_gradients_solve_a_large_second_set(counts, monkeypatch):
    monkeypatch.setattr(sparse_sets, "DENSE_WORK", 0)
    monkeypatch.setattr(sparse_sets, "_FURTHER_ROWS", 20)
    regression = problem(2, 1200, counts)
    assert_optimal(regression, fit_linear(regression, TAUS, None))


@pytest.mark.slow
@pytest.mark.parametrize("most_dense", [2**27, 0])
def test_one_program_does_the_same_on_a_device(most_dense, x64, monkeypatch):
    monkeypatch.setattr(elimination, "_MOST_DENSE", most_dense)
    regression = problem(2, 500 + bool(most_dense), (40, 7))
    assert_optimal(regression, jax.jit(fit_linear)(regression, TAUS, None))


@pytest.mark.parametrize("change", ["outliers", "huge effects", "offset", "tiny units"])
def test_the_slopes_ignore_what_should_not_move_them(change):
    regression = problem(1, 900, (40,))._replace(weights=np.linspace(1, 2, 900))
    _, y, _, groups, *_ = regression
    plain = fit_linear(regression, TAUS, None).coef
    highest = y > groups.fitted(plain, regression.Xt).max(axis=0) + 1
    unit, moved = {
        "outliers": (1, y + 1e12 * highest),
        "huge effects": (1, y + np.exp(np.linspace(0, 16, 40))[groups.codes[0]]),
        "offset": (1, y + 1e8),
        "tiny units": (1e-12, y * 1e-12),
    }[change]
    found = fit_linear(regression._replace(y=moved), TAUS, None).coef
    assert_allclose(groups.slopes(found) / unit, groups.slopes(plain), rtol=1e-6)


def test_a_column_that_the_effects_explain_fails_and_says_so():
    regression = problem(1, 300, (20, 5))
    regression.Xt[0] = np.sin(regression.groups.codes[0]) + regression.groups.codes[1]
    solution = fit_linear(regression, TAUS, None)
    assert (solution.status == Status.RANK_DEFICIENT).all()
    assert np.isnan(solution.coef).all()


@pytest.mark.parametrize("where", ["dense", "sparse", "device"])
@pytest.mark.parametrize("sets", ["two", "three", "nested", "apart"])
def test_tied_weights_whose_sums_round_one_way_leave_the_effects_solvable(
    sets, where, x64, monkeypatch
):
    monkeypatch.setattr(elimination, "_DENSE_PER_ROW", 6 if where == "dense" else 0)
    rng, firm = np.random.default_rng(0), np.arange(100_000) // 10
    year, other = rng.integers(0, 2, (2, len(firm)))
    codes = {
        "two": (firm, year),
        "three": (firm, year, other),
        "nested": (firm, year, 2 * year + other),
        "apart": (firm, year + 2 * (firm % 2)),
    }[sets]
    groups = Groups(codes, tuple(int(own.max()) + 1 for own in codes))
    fitted = groups.at_rows(rng.normal(size=groups.size))

    def solve(groups, weights):
        return elimination.effects_solver(groups, weights)(groups.sums(weights * fitted))

    solve = jax.jit(solve) if where == "device" else solve
    for height in np.linspace(0.05, 0.95, 19):
        weights = np.where(rng.random(len(firm)) < 0.9, height, 1e-9)
        assert_allclose(groups.at_rows(solve(groups, weights)), fitted, atol=1e-8)


def test_a_factor_that_fails_gives_a_failed_fit(monkeypatch):
    monkeypatch.setattr(columns, "effects_solver", lambda *_: lambda sums: sums * np.nan)
    solution = fit_linear(problem(1, 5000, (500, 3)), TAUS, None)
    assert (solution.status == Status.NOT_CONVERGED).all()


def test_many_levels_leave_the_last_steps_their_feasible_duals():
    rng, n = np.random.default_rng(2), 200_000
    x, z, u, v = rng.normal(size=(4, n))
    sets = {"firm": np.arange(n) // 10, "year": rng.integers(0, 2, n)}
    data = pd.DataFrame({"x": x, "z": z, "d": z + v, "y": x + (z + v) + u + 0.5 * v, **sets})
    data["w"] = rng.choice([0.1, 0.7], n)
    fit = jaxqr.control_variate("y ~ x + [d ~ z] | firm + year", data, 0.25, 0.25, weights="w")
    table = fit.tidy()
    assert (abs(table.estimate - 1) < 4 * table.std_error).all()


def workers_firms_and_jobs(workers, seed):
    """Four rows to a worker, who seldom moves. At the median most effects are not unique."""
    rng = np.random.default_rng(seed)
    codes = [worker := np.arange(workers).repeat(4)]
    for count, moves in ((workers // 3, 0.15), (workers // 21, 0.3)):
        usual, other = (
            rng.integers(count, size=workers)[worker],
            rng.integers(count, size=len(worker)),
        )
        own = np.where(rng.random(len(worker)) < moves, other, usual)
        codes.append(np.unique(own, return_inverse=True)[1])
    x, noise = rng.normal(size=(2, len(worker)))
    groups = Groups(tuple(codes), tuple(int(own.max()) + 1 for own in codes))
    return Regression(
        x[None], x + rng.normal(size=workers)[worker] + noise, np.ones(len(x)), groups
    )


@pytest.mark.parametrize("seed", range(2))
def test_effects_that_no_row_sees_do_not_drift(seed):
    solution = fit_linear(workers_firms_and_jobs(900, seed), np.array([0.5]), None)
    assert solution.converged.all()
    assert abs(solution.coef).max() < 100


def test_a_third_set_takes_few_steps_of_conjugate_gradients(monkeypatch):
    steps = []
    monkeypatch.setattr(sparse_sets, "DENSE_WORK", 0)
    monkeypatch.setattr(
        sparse_sets, "cg", partial(sparse_sets.cg, callback=lambda _: steps.append(1))
    )
    solution = fit_linear(workers_firms_and_jobs(1500, 0), np.array([0.5]), None)
    assert solution.converged.all()
    assert len(steps) < 150 * solution.iterations[0]

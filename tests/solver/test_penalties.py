"""The lasso and the ridge in `solve`, against HiGHS, SciPy and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import jaxqr
from jaxqr import Status


@pytest.fixture(autouse=True)
def _float64():
    with jax.enable_x64(True):
        yield


def check_loss(residual, tau):
    return residual * (tau - (residual < 0))


def by_highs(X, y, tau, weights, lasso):
    n = len(y)
    cost = np.concatenate([lasso, lasso, tau * weights, (1 - tau) * weights])
    rows = np.hstack([X, -X, np.eye(n), -np.eye(n)])
    return optimize.linprog(cost, A_eq=rows, b_eq=y).fun


def hard_problem(rng, n=None, p=None):
    """With ties, collinear columns, uneven units and at times more columns than rows."""
    n, p = n or rng.integers(3, 60), p or rng.integers(2, 25)
    X = rng.integers(0, 3, (n, p)) * 1.0 if rng.random() < 0.5 else rng.normal(size=(n, p))
    X[:, 0] = 1
    if p > 3:
        X[:, -1] = X[:, 1] * rng.choice([1, -2]) + X[:, 2] * rng.integers(2)
    y = X[:, :3].sum(axis=1) + rng.standard_t(3, n)
    y = y.round() if rng.random() < 0.5 else y
    units = 10.0 ** rng.integers(-2, 3, p)
    weights = rng.integers(0, 4, n) + np.eye(n)[0] if rng.random() < 0.5 else np.ones(n)
    lasso = 10 ** rng.uniform(-2, 1.3) * units * np.r_[rng.integers(2), np.ones(p - 1)]
    return X * units, y, rng.choice([0.1, 0.25, 0.5, 0.9]), weights, lasso


def by_jit(X, y, tau, weights, bandwidth=0.0, **penalties):
    return _jitted(X, y, tau, weights, bandwidth, penalties)


@jax.jit(static_argnums=4)
def _jitted(X, y, tau, weights, bandwidth, penalties):
    return jaxqr.solve(X, y, tau, weights, bandwidth, **penalties)


ENGINES = pytest.mark.parametrize("solve", [jaxqr.solve, by_jit], ids=["host", "jit"])


def problems(solve, count):
    rng = np.random.default_rng(30)
    sizes = [(None, None)] if solve is jaxqr.solve else [(40, 8), (9, 20)]
    return (hard_problem(rng, *sizes[at % len(sizes)]) for at in range(count))


@ENGINES
def test_the_lasso_reaches_the_objective_of_highs(solve):
    for X, y, tau, weights, lasso in problems(solve, 300):
        fit = jax.device_get(solve(X, y, tau, weights, lasso=lasso))
        own = check_loss(y - X @ fit.coef, tau) @ weights + lasso @ abs(fit.coef)
        best = by_highs(X, y, tau, weights, lasso)
        assert (own, fit.loss) == pytest.approx((best, best), rel=1e-8, abs=1e-10)
        assert not ((fit.coef != 0) & (abs(fit.coef * lasso) < 1e-11) & (lasso > 0)).any()


@ENGINES
def test_a_ridge_is_at_the_minimum_of_its_own_tangent_plane(solve):
    """The fit is optimal if and only if it is so with the ridge replaced by its tangent."""
    for at, (X, y, tau, weights, penalty) in enumerate(problems(solve, 300)):
        ridge, lasso = penalty**2 / penalty.max() * abs(X).max(), penalty * (at % 3 == 0)
        coef = np.array(solve(X, y, tau, weights, lasso=lasso, ridge=ridge).coef)
        slope, (n, p) = ridge * coef, X.shape
        cost = np.concatenate([lasso + slope, lasso - slope, tau * weights, (1 - tau) * weights])
        reach = 2 * abs(coef) + 1 / (1 + abs(X).max(axis=0))
        bounds = [(0, own) for own in [*reach, *reach]] + [(0, None)] * 2 * n
        rows = np.hstack([X, -X, np.eye(n), -np.eye(n)])
        best = optimize.linprog(cost, A_eq=rows, b_eq=y, bounds=bounds).fun
        own = check_loss(y - X @ coef, tau) @ weights + lasso @ abs(coef) + slope @ coef
        assert own == pytest.approx(best, rel=1e-6, abs=1e-6), (at, n, p)


@ENGINES
def test_a_smoothed_fit_meets_its_conditions_with_exact_zeros(solve):
    zeros = 0
    for at, (X, y, tau, weights, penalty) in enumerate(problems(solve, 100)):
        lasso, ridge = penalty * (at % 3 > 0), penalty**2 * (at % 3 < 2)
        coef = np.array(solve(X, y, tau, weights, 0.3, lasso=lasso, ridge=ridge).coef)
        score = X.T @ (weights * (tau - stats.norm.cdf((X @ coef - y) / 0.3))) - ridge * coef
        held = np.where(coef == 0, score.clip(-lasso, lasso), lasso * np.sign(coef))
        assert (abs(score - held) <= 1e-6 * (abs(X).T @ weights + lasso)).all(), at
        zeros += (coef == 0).sum()
    assert zeros > 100


@pytest.mark.parametrize(("n", "p"), [(4000, 6), (1500, 90), (60, 300)])
def test_a_screened_path_is_the_fits_to_all_rows_and_columns(n, p):
    rng = np.random.default_rng(n)
    X = np.column_stack([np.ones(n), rng.normal(size=(n, p - 1))])
    y, weights = X[:, :5].sum(axis=1) + rng.standard_t(3, n), rng.uniform(0.5, 2, n)
    path = rng.permutation(np.geomspace(n / 3, 0.5, 6))[:, None] * (np.arange(p) > 0)
    taus = np.array([0.8, 0.3])
    ours = jaxqr.solve(X, y, taus, weights, lasso=path)
    whole = jax.vmap(lambda lasso: jaxqr.solve(X, y, taus, weights, lasso=lasso))(path)
    assert ours.coef.shape == (6, 2, p)
    np.testing.assert_allclose(ours.loss, whole.loss, rtol=1e-10)
    np.testing.assert_allclose(ours.coef, whole.coef, atol=1e-7)
    np.testing.assert_array_equal(ours.coef == 0, whole.coef == 0)


@pytest.mark.parametrize("bandwidth", [0.0, 0.4])
@pytest.mark.parametrize("kinds", [["lasso"], ["ridge"], ["lasso", "ridge"]])
@pytest.mark.parametrize("n", [50, 9])
def test_gradients_agree_with_finite_differences(bandwidth, kinds, n):
    rng = np.random.default_rng(n)
    X, loadings = rng.normal(size=(n, 12)), rng.normal(size=12)
    given = {"X": X, "y": X[:, 0] + rng.normal(size=n), "weights": rng.uniform(1, 2, n)}
    given |= {"tau": np.array(0.37)} | {kind: rng.uniform(1, 4, 12) for kind in kinds}

    def value(arguments):
        fit = jaxqr.solve(**arguments, bandwidth=bandwidth)
        return fit.coef @ loadings + fit.loss

    gradient = jax.jit(jax.grad(value))(given)
    for name, at in given.items():
        move = rng.normal(size=at.shape)
        up, down = (value(given | {name: np.array(at + step * move)}) for step in (1e-6, -1e-6))
        slope = float((gradient[name] * move).sum())
        assert slope == pytest.approx(float(up - down) / 2e-6, rel=1e-6, abs=1e-6), name


@pytest.mark.parametrize("bandwidth", [0.0, 0.2])
def test_a_ridge_fits_collinear_features_in_float32(bandwidth):
    rng = np.random.default_rng(0)
    x = rng.uniform(-2, 2, (20, 256, 1))
    X = np.tanh(x * rng.normal(size=(20, 1, 32)) + rng.normal(size=(20, 1, 32))).astype("f")
    y = (np.sin(2 * x[..., 0]) + 0.3 * rng.normal(size=(20, 256))).astype("f")

    def loss(X, y):
        return jaxqr.solve(X, y, jnp.float32(0.9), bandwidth=bandwidth, ridge=0.1).loss

    values, gradients = jax.vmap(jax.value_and_grad(loss))(X, y)
    assert values.dtype == jnp.float32
    np.testing.assert_allclose(values, [*map(loss, X * np.float64(1), y)], rtol=1e-4)
    assert np.isfinite(gradients).all()


@ENGINES
def test_bad_values_give_a_status(solve):
    X, y, tau, weights, lasso = hard_problem(np.random.default_rng(1), 40, 8)
    cases = {
        Status.INVALID_PENALTY: (X, y, tau, weights, -lasso),
        Status.RANK_DEFICIENT: (X, y, tau, weights, 0 * lasso),
        Status.INVALID_TAU: (X, y, 1.5, weights, lasso),
        Status.NOT_FINITE: (X * np.nan, y, tau, weights, lasso),
        Status.INVALID_WEIGHTS: (X, y, tau, -weights, lasso),
    }
    for status, (*arguments, penalty) in cases.items():
        fit = solve(*arguments, lasso=penalty)
        assert fit.status == status
        assert np.isnan(fit.coef).all()


def test_a_masked_failure_leaves_the_other_gradients():
    X, y, _, _, ridge = hard_problem(np.random.default_rng(1), 40, 8)

    def total(ridge, taus):
        return jaxqr.solve(X, y, taus, bandwidth=0.3, ridge=ridge).coef[0].sum()

    alone, beside = (jax.grad(total)(ridge, np.array(t)) for t in ([0.5, 0.6], [0.5, 2.0]))
    np.testing.assert_allclose(beside, alone)


def test_a_path_in_the_wrong_shape_is_told_its_cure():
    with pytest.raises(ValueError, match=r"path\[:, None\]"):
        jaxqr.solve(np.eye(3), np.ones(3), 0.5, lasso=[1.0, 2.0])


def test_each_quantile_takes_its_own_kind_of_fit_under_a_traced_bandwidth():
    X, y, _, _, ridge = hard_problem(np.random.default_rng(1), 40, 8)

    def total(width):
        return jaxqr.solve(X, y, [0.3, 0.6], None, width * np.arange(2), ridge=ridge).loss.sum()

    value, slope = jax.value_and_grad(total)(0.5)
    assert value == pytest.approx(float(total(0.5)))
    assert slope == pytest.approx(float(total(0.5001) - total(0.4999)) / 2e-4, rel=1e-6)
    assert jaxqr.solve(X, y, np.zeros(0), ridge=ridge).coef.shape == (0, 8)


def test_a_zero_whose_dual_is_near_its_bound_is_exact_under_any_rounding():
    X, y, tau, weights, lasso = list(problems(jaxqr.solve, 257))[-1]
    for ulps in range(200):
        coef = np.asarray(jaxqr.solve(X, y * (1 + ulps * 2.3e-16), tau, weights, lasso=lasso).coef)
        assert not ((coef != 0) & (abs(coef * lasso) < 1e-11) & (lasso > 0)).any()

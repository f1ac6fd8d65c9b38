import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxqr
from tests.differences import assert_gradients, central_difference
from tests.solver.problems import SMALL, TAUS, problem

BANDWIDTHS = pytest.mark.parametrize("bandwidth", [0.0, 0.4], ids=["exact", "smoothed"])
TIED = ["five values on dummies", "half at zero", "repeated rows", "zero weights"]


def outputs(X, y, tau, weights, bandwidth=0.0):
    solution = jaxqr.solve(X, y, tau, weights, bandwidth)
    return jnp.concatenate([solution.coef.ravel(), solution.loss])


def point_at(bandwidth):
    X, y, _ = problem("normal", SMALL, 0)
    weights = np.random.default_rng(0).uniform(0.5, 2, SMALL)
    return (X, y, TAUS, weights, *[np.float64(bandwidth)] * bool(bandwidth))


@BANDWIDTHS
@pytest.mark.parametrize("forward", [True, False], ids=["jvp", "grad"])
def test_derivatives_in_every_argument(x64, bandwidth, forward):
    assert_gradients(outputs, point_at(bandwidth), forward=forward)


def test_the_exact_gradient_of_a_problem_in_several_blocks(x64):
    """With p rows on the plane, the coefficients are the solution of those rows' equations."""
    X, y, _ = problem("normal", 17_001, 0)
    first = jax.grad(lambda y: jaxqr.solve(X, y, 0.3).coef[0])(y)
    (basis,) = np.nonzero(first)
    coef = np.linalg.solve(X[basis], y[basis])
    assert abs(np.mean(y < X @ coef) - 0.3) < len(basis) / len(y)
    assert_allclose(first[basis], np.linalg.inv(X[basis])[0], rtol=1e-7)


def jvp(function):
    return lambda t: jax.jvp(function, (t,), (jnp.ones_like(t),))[1]


def summed(function):
    return lambda t: function(t).sum()


STACKS = {
    "grad": lambda f: lambda ts: jnp.stack([jax.grad(f)(t) for t in ts]),
    "jvp": lambda f: lambda ts: jnp.stack([jvp(f)(t) for t in ts]),
    "vmap grad": lambda f: jax.vmap(jax.grad(f)),
    "grad vmap": lambda f: jax.grad(summed(jax.vmap(f))),
    "vmap jvp": lambda f: jax.vmap(jvp(f)),
    "jvp vmap": lambda f: jvp(jax.vmap(f)),
    "jit vmap grad": lambda f: jax.jit(jax.vmap(jax.grad(f))),
    "jvp jit vmap": lambda f: jvp(jax.jit(jax.vmap(f))),
    "grad vmap jit": lambda f: jax.grad(summed(jax.vmap(jax.jit(f)))),
}


@BANDWIDTHS
@pytest.mark.parametrize("stack", STACKS)
def test_every_stack_of_transformations(x64, bandwidth, stack):
    X, y, _, weights = point_at(0)

    def along(t):
        moved = X + t * X[::-1] ** 2 / 10, y + t * np.cos(y), TAUS, weights ** (1 + t)
        return jnp.sum(jnp.sin(outputs(*moved, bandwidth) / 10))

    ts = jnp.array([0.0, 0.3])
    expected = [central_difference(along, (t,), (1,)) for t in ts]
    assert_allclose(STACKS[stack](along)(ts), expected, rtol=1e-5)


@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
@pytest.mark.slow
def test_the_smoothed_hessian(x64, outer):
    point, rng = point_at(0.4), np.random.default_rng(1)
    directions = [rng.normal(size=np.shape(part)) / 10 for part in point]
    cotangent = rng.normal(size=35)

    def value(steps):
        return cotangent @ outputs(
            *(p + s * d for p, s, d in zip(point, steps, directions, strict=True))
        )

    gradient, zero = jax.jit(jax.grad(value)), np.zeros(5)
    expected = [central_difference(gradient, (zero,), (row,), 1e-5) for row in np.eye(5)]
    assert_allclose(jax.jit(outer(jax.grad(value)))(zero), expected, rtol=1e-5, atol=1e-6)


def test_an_exact_fit_rests_on_its_basis_rows(x64):
    X, y, _, weights = point_at(0)
    coef = jax.jit(jax.jacrev(lambda *point: jaxqr.solve(X, *point).coef, (0, 1, 2)))
    by_y, by_tau, by_weights = coef(y, 0.3, weights)
    basis = np.flatnonzero(np.abs(by_y).sum(axis=0))
    assert_allclose(by_y[:, basis], np.linalg.inv(X[basis]), atol=1e-9)
    assert not by_tau.any()
    assert not by_weights.any()


@BANDWIDTHS
def test_gradients_are_finite_on_tied_data_under_vmap(dtype, bandwidth):
    batch = map(np.stack, zip(*(problem(kind, SMALL, 0, dtype) for kind in TIED), strict=True))

    def intercept(X, y, weights):
        return jaxqr.solve(X, y, 0.5, weights, bandwidth).coef[0]

    by_X, by_y = jax.jit(jax.vmap(jax.grad(intercept, (0, 1))))(*batch)
    assert np.isfinite(by_X).all()
    # Adding one to every outcome adds one to the intercept.
    assert_allclose(by_y.sum(axis=1), 1, atol=1e-3)


@pytest.mark.parametrize("kind", TIED[:3])
def test_on_tied_data_the_gradient_of_the_loss_is_an_optimal_dual(x64, kind):
    X, y, _ = problem(kind, SMALL, 0)
    loss, dual = jax.value_and_grad(lambda y: jaxqr.solve(X, y, 0.3).loss)(y)
    assert np.all((dual > -0.7 - 1e-9) & (dual < 0.3 + 1e-9))
    assert_allclose(dual @ X, 0, atol=1e-8)
    assert dual @ y == pytest.approx(loss)


@BANDWIDTHS
def test_no_derivative_is_of_size_n_by_n(bandwidth):
    n = 2_900_000
    gradient = jax.grad(lambda X, y: jaxqr.solve(X, y, 0.5, None, bandwidth).coef[0], (0, 1))
    shapes = (jax.ShapeDtypeStruct(shape, np.float32) for shape in ((n, 4), (n,)))
    sizes = re.findall(r"tensor<((?:\d+x)+)", jax.jit(gradient).lower(*shapes).as_text())
    assert max(np.prod(list(map(float, size.split("x")[:-1]))) for size in sizes) <= 10 * n

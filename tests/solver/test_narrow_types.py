"""JAX's default of 32 bits changes no answer in silence."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxqr
from jaxqr import functional

RNG = np.random.default_rng(0)
X = np.column_stack([np.ones(201), RNG.uniform(1, 20, 201)])
LARGE = (3e8 * X[:, 1] * RNG.lognormal(0, 0.2, 201)).astype(np.int64)
CALLS = {
    "outcome": lambda large: jaxqr.solve(X, large, 0.5).coef,
    "list": lambda large: jaxqr.solve(X, large.tolist(), 0.5).coef,
    "weights": lambda large: jaxqr.solve(X, LARGE / 1e9, 0.5, large).coef,
    "regressor": lambda large: functional.mmqr(large, X[:, 1]).coef,
    "argument": lambda large: (
        functional.nonlinear(lambda b, x: b[0] * x / 1e9, [1.0], X[:, 1], args=(large,)).coef
    ),
}


@pytest.mark.parametrize("call", CALLS)
def test_large_integers_do_not_wrap(call):
    assert_allclose(CALLS[call](LARGE), CALLS[call](LARGE.astype(float)), 1e-5, equal_nan=False)


def test_long_labels_do_not_merge():
    firm, x, y = np.arange(201) // 10, X[:, 1], LARGE / 1e9
    expected = functional.mmqr(x, y, groups=[firm]).coef
    for labels in (firm + 4.1e8, firm * 2**32, firm.astype(str)):
        assert_allclose(functional.mmqr(x, y, groups=[labels]).coef, expected, 1e-4)
    with pytest.raises(TypeError, match="integer codes"):
        functional.mmqr(x, y, groups=[jnp.asarray(firm + 4.1e8)])


def test_the_exact_gradient_beside_a_year_is_that_of_the_basis():
    """A row that is nearer to the plane than the rounding of `y` may count as a tie."""
    gradient = jax.jit(jax.grad(lambda y, X: jaxqr.solve(X, y, 0.5).coef[1]))
    for seed in range(40):
        rng, n = np.random.default_rng([3, seed]), 3001
        age = rng.uniform(20, 65, n)
        X = np.column_stack([np.ones(n), age, age**2, rng.integers(2010, 2021, n)]).astype("f4")
        y = (X[:, 1:] @ [0.06, -0.0006, 0.03] - 60 + 0.4 * rng.normal(size=n)).astype("f4")
        found, (X, y) = gradient(y, X), (X.astype(float), y.astype(float))
        with jax.enable_x64(True):
            distance = abs(y - X @ np.asarray(jaxqr.solve(X, y, 0.5).coef))
        *basis, following = np.argsort(distance)[:5]
        if distance[following] < np.spacing(np.float32(abs(y[following]))):
            continue
        true = np.zeros(n)
        true[basis] = np.linalg.inv(X[basis])[1]
        assert np.linalg.norm(found - true) < 0.01 * np.linalg.norm(true), seed

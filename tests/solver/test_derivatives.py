import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxqr
from tests.solver.problems import SMALL, TAUS, problem


def outputs(X, y, tau, weights, bandwidth=0.0):
    solution = jaxqr.solve(X, y, tau, weights, bandwidth)
    return jnp.concatenate([solution.coef.ravel(), solution.loss])


def central_difference(function, point, direction, step):
    ends = (
        function(*(p + s * d for p, d in zip(point, direction, strict=True))) for s in (step, -step)
    )
    return np.subtract(*ends) / (2 * step)


@pytest.mark.parametrize("bandwidth", [(), (0.4,)], ids=["exact", "smoothed"])
def test_forward_and_reverse_derivatives_match_finite_differences(x64, bandwidth):
    rng = np.random.default_rng(0)
    X, y, _ = problem("normal", SMALL, 0)
    point = (X, y, TAUS, rng.uniform(0.5, 2, SMALL), *map(np.float64, bandwidth))
    forward = jax.jit(lambda direction: jax.jvp(outputs, point, direction)[1])
    cotangent = rng.normal(size=35)
    gradients = jax.jit(jax.grad(lambda point: cotangent @ outputs(*point)))(point)
    for moved in range(len(point)):
        direction = tuple(
            rng.normal(size=np.shape(p)) * np.float64(i == moved) for i, p in enumerate(point)
        )
        expected = central_difference(outputs, point, direction, 1e-6)
        assert_allclose(forward(direction), expected, rtol=1e-5, atol=1e-6)
        reverse = np.vdot(gradients[moved], direction[moved])
        assert reverse == pytest.approx(cotangent @ expected, rel=1e-5, abs=1e-6)


def test_gradients_are_finite_on_tied_data_under_vmap(dtype):
    kinds = ["five values on dummies", "half at zero", "repeated rows", "zero weights"]
    batch = map(np.stack, zip(*(problem(kind, SMALL, 0, dtype) for kind in kinds), strict=True))

    def intercept(X, y, weights):
        return jaxqr.solve(X, y, 0.5, weights).coef[0]

    by_X, by_y = jax.jit(jax.vmap(jax.grad(intercept, (0, 1))))(*batch)
    assert np.isfinite(by_X).all()
    # Adding one to every outcome adds one to the intercept.
    assert_allclose(by_y.sum(axis=1), 1, atol=1e-3)

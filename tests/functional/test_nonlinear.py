import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxqr
from jaxqr import functional
from tests.differences import assert_gradients

pytestmark = pytest.mark.usefixtures("x64")
RNG = np.random.default_rng(0)
X = RNG.uniform(0, 2, 120)
Y = 2 * np.exp(0.7 * X) + RNG.normal(size=120)
WEIGHTS = RNG.uniform(0.5, 2, 120)


def joined(solution):
    return jnp.append(solution.coef, solution.loss)


@pytest.mark.parametrize("bandwidth", [(), (0.3,)], ids=["exact", "smoothed"])
def test_derivatives_in_what_the_model_is_passed_and_closes_over(bandwidth):
    @jax.jit
    def outputs(x, power, y, tau, weights, bandwidth=0.0):
        def model(coef, x):
            return coef[0] * jnp.exp(coef[1] * x**power)

        options = {"args": (x,), "weights": weights, "bandwidth": bandwidth}
        return joined(functional.nonlinear(model, [1.0, 1.0], y, tau, **options))

    assert_gradients(outputs, (X, 1.0, Y, 0.3, WEIGHTS, *bandwidth), forward=bool(bandwidth))


def test_a_minimum_that_passes_through_no_row():
    """The loss is a line at one row and a parabola at the other, least at 1 / (2 scale)."""

    def model(coef, scale):
        return jnp.stack([coef[0], -scale * coef[0] ** 2])

    def fit(scale):
        return functional.nonlinear(model, [2.0], jnp.array([0.3, 0.0]), args=(scale,)).coef[0]

    assert_allclose(jax.jit(jax.value_and_grad(fit))(2.0), [1 / 4, -1 / 8], rtol=1e-8)


def test_a_linear_model_gives_what_solve_gives():
    design = np.column_stack([np.ones(120), X])
    found = functional.nonlinear(lambda coef: design @ coef, [0.0, 0.0], Y, [0.2, 0.7])
    assert_allclose(
        joined(found), joined(jaxqr.solve(design, Y, [0.2, 0.7])), rtol=1e-9, equal_nan=False
    )

"""Finite differences, against which every derivative is tested."""

import jax
import numpy as np
from numpy.testing import assert_allclose


def central_difference(function, point, direction, step=1e-6):
    ends = (
        function(*(p + s * d for p, d in zip(point, direction, strict=True))) for s in (step, -step)
    )
    return np.subtract(*ends) / (2 * step)


def assert_gradients(function, point, step=1e-6, forward=False):
    """Check reverse mode, or forward mode, along a random direction in each argument."""
    rng, point = np.random.default_rng(0), tuple(map(np.asarray, point))
    values = function(*point)
    assert np.isfinite(values).all()
    cotangent = rng.normal(size=np.shape(values))
    pushed = jax.jit(lambda point, direction: jax.jvp(function, point, direction)[1])
    if not forward:
        gradients = jax.jit(lambda point: jax.vjp(function, *point)[1](cotangent))(point)
    for moved in range(len(point)):
        direction = tuple(
            rng.normal(size=p.shape) * np.float64(i == moved) for i, p in enumerate(point)
        )
        expected = central_difference(function, point, direction, step)
        if forward:
            found = pushed(point, direction)
        else:
            found, expected = (
                np.vdot(gradients[moved], direction[moved]),
                np.vdot(cotangent, expected),
            )
        assert_allclose(found, expected, rtol=1e-5, atol=1e-6, err_msg=f"argument {moved}")

"""JAX's debugging modes are for the caller's code. A fit must work under each."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxqr
from jaxqr import functional
from tests.datasets import treated

MODES = {
    "disable_jit": jax.disable_jit,
    "debug_nans": partial(jax.debug_nans, True),
    "debug_infs": partial(jax.debug_infs, True),
    "rank_promotion": partial(jax.numpy_rank_promotion, "raise"),
    "strict_dtypes": partial(jax.numpy_dtype_promotion, "strict"),
}
DATA = treated(300)
X, Y = DATA.assign(one=1)[["one", "x"]].to_numpy(np.float32), DATA.y.to_numpy(np.float32)


def slope(y):
    return jaxqr.solve(X, y, 0.37).coef[1]


def moments_slope(y):
    return functional.mmqr(X, y, 0.37).coef[1]


def results():
    fit = jaxqr.control_variate("dosed ~ x + I(dose**2) + [dose ~ z]", DATA, 0.37, 0.5)
    y = jnp.asarray(Y)
    mapped = jax.vmap(slope)(jnp.stack([y, y]))
    return slope(y), jax.grad(slope)(y), mapped, jax.grad(moments_slope)(y), fit.tidy().std_error


@pytest.mark.parametrize("mode", MODES)
def test_a_fit_works_under_the_mode_and_leaves_it_set(mode):
    with MODES[mode]():
        settings = dict(jax.config.values)
        found = results()
        assert dict(jax.config.values) == settings
    for one, expected in zip(found, results(), strict=True):
        assert_allclose(one, expected, 1e-4, 1e-6, equal_nan=False)

"""The control variate estimator (Ma and Koenker, 2006).

The outcome's quantile g(d, x, v) includes the control variate, or control function, v: by default
the first stage's residual at tau2. The effects are dg/dd, dg/dx and dg/dv, taken at v = 0 with `d`
at its fitted quantile, and averaged over the rows.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxqr._estimators.triangular.equations import Equations
from jaxqr._estimators.triangular.system import EffectRule, Row


def _effect_sum(
    system: Equations, covariance: Array, coef: Array, first_coefs: Array, at: Row, weights: Array
) -> Array:
    """The weighted sum of the gradients at v = 0. `first_coefs` enters only through `at`."""
    gradient = jax.grad(system.equations[0].quantile, (1, 2))
    zeros = tuple(map(jnp.zeros_like, at.y))
    slopes, by_variate = jax.vmap(gradient, (None, 0, 0), -1)(coef, at, zeros)
    return jnp.hstack([slope @ weights for slope in (*slopes.y[1:], slopes.x, *by_variate[1:])])


def _structural_row(system: Equations, covariance: Array, first_coefs: Array, row: Row) -> Row:
    return row


CONTROL_VARIATE = EffectRule(True, ("d", "x", "v"), _effect_sum, _structural_row)

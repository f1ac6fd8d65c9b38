"""The control variate estimator (Ma and Koenker, 2006)."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxqr._estimators.triangular.equations import Equations
from jaxqr._estimators.triangular.system import EffectRule, Row


def _effect_sum(
    system: Equations, covariance: Array, coef: Array, first_coefs: Array, at: Row, weights: Array
) -> Array:
    """The outcome's gradient with the control variates at zero; `first_coefs` enters through `at`."""
    gradient = jax.grad(system.equations[0].quantile, (1, 2))
    zeros = tuple(map(jnp.zeros_like, at.y))
    slopes, by_variate = jax.vmap(gradient, (None, 0, 0), -1)(coef, at, zeros)
    return jnp.hstack([slope @ weights for slope in (*slopes.y[1:], slopes.x, *by_variate[1:])])


def _structural_row(system: Equations, covariance: Array, first_coefs: Array, row: Row) -> Row:
    return row


CONTROL_VARIATE = EffectRule(True, ("d", "x", "v"), _effect_sum, _structural_row)

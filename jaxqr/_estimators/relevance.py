"""How much the instruments move each endogenous variable."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxqr._estimators.system import Row, Step, System
from jaxqr._solver.least_squares import least_squares
from jaxqr._solver.linalg import epsilon
from jaxqr._solver.staging import staged


class Relevance(NamedTuple):
    """A first stage's mean slope in the instruments. The axes start with (column, tau).

    Attributes:
        slope: The slope.
        jacobian: Its Jacobian in the equation's coefficients.
        moves: Whether it differs from zero by more than rounding.
    """

    slope: Array
    jacobian: Array
    moves: Array


@staged
def instrument_covariance(system: System, rows: Row) -> Array:
    """The covariance of `z` given the controls."""
    count = rows.z.shape[1]
    columns = jnp.concatenate([jax.vmap(system.controls, out_axes=1)(rows.x), rows.z.T])
    fit = least_squares(jnp.where(rows.weight == 0, 0, columns), rows.weight / jnp.sum(rows.weight))
    # The last block of `fit.inverse`, inverted by its factors so that no digits are lost.
    root = solve_triangular(fit.transform[-count:, -count:], jnp.eye(count, dtype=columns.dtype))
    return root.T @ jnp.linalg.solve(fit.white_inverse[-count:, -count:], root)


@staged
def relevance(step: Step, rows: Row, coefs: Array, covariance: Array) -> Relevance:
    """The relevance of the instruments in each of an equation's fits."""
    y, share = rows.y[step.index], rows.weight / jnp.sum(rows.weight)
    spread = jnp.abs(y - y @ share) @ share

    def mean_slope(coef: Array) -> Array:
        slopes = jax.grad(lambda row: step.system.structural(step.index, coef, row))
        return share @ jax.vmap(slopes)(rows).z

    def one(coef: Array) -> Relevance:
        slope = mean_slope(coef)
        moves = slope @ covariance @ slope > epsilon(y) * spread**2
        return Relevance(slope, jax.jacrev(mean_slope)(coef), moves)

    found = lax.map(one, coefs.reshape(-1, coefs.shape[-1]))
    return Relevance(*(part.reshape(coefs.shape[:2] + part.shape[1:]) for part in found))

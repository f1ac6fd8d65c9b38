"""How much the instruments move each endogenous variable.

In shapes, "column" is a grid column: see `system`.
"""

from typing import NamedTuple

from jax import Array

from jaxqr._estimators.triangular.system import Row, Step, System
from jaxqr._runtime.arrays import namespace
from jaxqr._runtime.programs import portable
from jaxqr._solver.core.linalg import epsilon
from jaxqr._solver.fixed_effects.least_squares import least_squares


class Relevance(NamedTuple):
    """A first stage's mean slope in the instruments, in each grid column and at each quantile.

    Attributes:
        slope: The slope, (column, tau, l).
        jacobian: Its Jacobian in the equation's p coefficients, (column, tau, l, p).
        moves: Whether it differs from zero by more than rounding, (column, tau).
    """

    slope: Array
    jacobian: Array
    moves: Array


@portable
def instrument_covariance(system: System, rows: Row) -> Array:
    """The weighted covariance of the least-squares residuals of `z` on the controls, (l, l)."""
    xp = namespace(rows)
    count = rows.z.shape[1]
    columns = xp.concatenate([system.controls(rows), rows.z.T])
    share = rows.weight / xp.sum(rows.weight)
    fit = least_squares(xp.where(rows.weight == 0, 0, columns), share, rows.groups)
    # The last block of `fit.inverse`, inverted by its factors so that no digits are lost.
    root = xp.solve_triangular(fit.transform[-count:, -count:], xp.eye(count, dtype=columns.dtype))
    return root.T @ xp.solve(fit.white_inverse[-count:, -count:], root)


@portable
def relevance(step: Step, rows: Row, coefs: Array, covariance: Array) -> Relevance:
    """The instruments' relevance in each of an equation's fits, `coefs`, (column, tau, p)."""
    y, share = rows.y[step.index], rows.weight / rows.weight.sum()
    spread = abs(y - y @ share) @ share
    slope, jacobian = step.system.instrument_slopes(
        step.index, coefs.reshape(-1, coefs.shape[-1]), rows
    )
    moves = (slope @ covariance * slope).sum(axis=1) > epsilon(y) * spread**2
    return Relevance(*(a.reshape(coefs.shape[:2] + a.shape[1:]) for a in (slope, jacobian, moves)))

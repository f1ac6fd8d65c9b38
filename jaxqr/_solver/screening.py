"""One attempt at the exact fit: on a window of rows near the pilot, or on all of them.

The rows outside a window keep the pilot's duals (Portnoy and Koenker, 1997). Those are 0 or 1,
except in a mass of ties, whose fractional duals cost nothing if the fit passes through it. An
attempt counts only when every row agrees with its dual, so screening never changes the answer.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxqr._solver.interior_point import Optimum, interior_point, row_gaps
from jaxqr._solver.linalg import epsilon
from jaxqr._solver.losses import check_loss
from jaxqr._solver.pilot import Pilot, share_above
from jaxqr._solver.problem import Problem
from jaxqr._solver.solution import Fit

_WINDOW_STEPS = 25
_ALL_ROWS_STEPS = 1000


def fit_all_rows(problem: Problem, tau: Array) -> Fit:
    """The interior point on every row, from the robust fit."""
    Xt, y = problem.Xt * problem.weights, problem.y * problem.weights
    zeros = jnp.zeros_like(Xt[:, 0])
    barrier = 1 + jnp.mean(jnp.abs(y))
    optimum = interior_point(Xt, y, tau, zeros, zeros, barrier, _ALL_ROWS_STEPS)
    fit = _verified(problem, tau, optimum, optimum.above, optimum.below)
    # Rows on very different scales can fail the row-by-row test by rounding; the gap still proves.
    proved = optimum.feasible & (fit.gap <= epsilon(y) ** (2 / 3) * fit.loss)
    return fit._replace(converged=fit.converged | proved)


def fit_window(
    problem: Problem, tau: Array, pilot: Pilot, size: int, last_try: Array | None = None
) -> Fit:
    """The interior point on the `size` rows nearest the pilot, and nearest `last_try` if given."""
    Xt, y, weights = problem.Xt, problem.y, problem.weights
    distance = (y - pilot.coef @ Xt) / (pilot.bandwidth * problem.reach)
    above = share_above(distance)
    priority = jnp.abs(distance)
    # Of more ties than fit, a scattered choice spans the columns; the nearest ones need not.
    priority = jnp.where(priority < 1, _scatter(len(y)) / problem.reach / 4, priority)
    if last_try is not None:
        residual = y - last_try @ Xt
        missed = _disagree(problem, last_try, row_gaps(residual, above, 1 - above))
        recentred = 1 + jnp.abs(residual) / (pilot.bandwidth * problem.reach)
        priority = jnp.fmin(priority, jnp.where(missed, 0, recentred))
    _, rows = lax.top_k(jnp.where(weights > 0, -priority, -jnp.inf).astype(jnp.float32), size)

    window_Xt, window_y = Xt[:, rows] * weights[rows], y[rows] * weights[rows]
    outside = Xt @ (weights * (above - (1 - tau))) - window_Xt @ (above[rows] - (1 - tau))
    optimum = interior_point(
        window_Xt, window_y, tau, outside, pilot.coef, pilot.bandwidth / 4, _WINDOW_STEPS
    )
    above = above.at[rows].set(jnp.minimum(optimum.above, 1))
    fit = _verified(problem, tau, optimum, above, 1 - above)
    return fit._replace(coef=jnp.where(optimum.feasible, fit.coef, jnp.nan))


def _scatter(n: int) -> Array:
    """Numbers spread evenly over [0, 1) in no order, by Knuth's multiplicative hash."""
    return (jnp.arange(n, dtype=jnp.uint32) * jnp.uint32(2654435761)).astype(jnp.float32) / 2.0**32


def _disagree(problem: Problem, coef: Array, gaps: Array) -> Array:
    """The rows whose term in the duality gap is more than rounding."""
    eps = epsilon(coef)
    resolution = eps ** (2 / 3) + 32 * (problem.noise + eps * jnp.linalg.norm(coef))
    return ~(gaps * jnp.minimum(problem.weights, 1) <= resolution * jnp.maximum(problem.reach, 1))


def _verified(problem: Problem, tau: Array, optimum: Optimum, above: Array, below: Array) -> Fit:
    residual = problem.y - optimum.coef @ problem.Xt
    gaps = row_gaps(residual, above, below)
    return Fit(
        optimum.coef,
        loss=check_loss(residual, tau) @ problem.weights,
        gap=gaps @ problem.weights,
        iterations=optimum.iterations,
        converged=optimum.feasible & ~jnp.any(_disagree(problem, optimum.coef, gaps)),
    )

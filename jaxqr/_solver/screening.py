"""One attempt at the exact fit: on a window of rows near the pilot, or on all of them.

The rows outside a window keep the pilot's duals (Portnoy and Koenker, 1997). Those are 0 or 1,
except in a mass of ties, whose fractional duals cost nothing if the fit passes through it. An
attempt counts only when every row agrees with its dual, so screening never changes the answer.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqr._solver import across
from jaxqr._solver.interior_point import interior_point, row_gaps
from jaxqr._solver.linalg import epsilon
from jaxqr._solver.losses import check_loss
from jaxqr._solver.pilot import Pilot, share_above
from jaxqr._solver.problem import Problem
from jaxqr._solver.row_blocks import fold_rows
from jaxqr._solver.solution import Fit

_WINDOW_STEPS = 25
_ALL_ROWS_STEPS = 1000


class _Window(NamedTuple):
    """The best rows so far, minus their priorities, and the score of all rows so far."""

    rows: Array
    merit: Array
    score: Array


def choosing_block(size: int) -> int:
    """The rows that compete at a time for a window of this size, whose sorting is dear."""
    return max(16_384, 48 * size)


def fit_all_rows(problem: Problem, tau: Array) -> Fit:
    """The interior point on every row, from the robust fit."""
    Xt, y = problem.Xt * problem.weights, problem.y * problem.weights
    zeros = jnp.zeros_like(Xt[:, 0])
    barrier = 1 + across.mean(jnp.abs(y))
    optimum = interior_point(Xt, y, tau, zeros, zeros, barrier, _ALL_ROWS_STEPS)
    totals = _audit(problem, tau, optimum.coef, optimum.above, optimum.below)
    loss, gap, misses = across.total(totals)
    # Rows on very different scales can fail the row-by-row test by rounding; the gap still proves.
    proved = (misses == 0) | (gap <= epsilon(y) ** (2 / 3) * loss)
    return Fit(optimum.coef, loss, gap, optimum.iterations, optimum.feasible & proved)


def fit_window(
    problem: Problem, tau: Array, pilot: Pilot, size: int, last_try: Array | None = None
) -> Fit:
    """The interior point on the `size` rows nearest the pilot, and nearest `last_try` if given.

    If the rows are split, each device has a window of its own.
    """
    p, n = problem.Xt.shape

    def fold(function: Callable[[Any, Array, Problem], Any], state: Any, wanted: int = 0) -> Any:
        def on_block(state: Any, first: Array, weights: Array, *arrays: Array) -> Any:
            Xt, y, reach = arrays
            return function(
                state, first, problem._replace(Xt=Xt, y=y, weights=weights, reach=reach)
            )

        arrays = problem.weights, problem.Xt, problem.y, problem.reach
        return fold_rows(on_block, state, *arrays, wanted=wanted)

    def choose(window: _Window, first: Array, block: Problem) -> _Window:
        distance = _distance(block, pilot)
        above = share_above(distance)
        priority = _priority(block, pilot, first, distance, last_try)
        merit = jnp.where(block.weights > 0, -priority, -jnp.inf).astype(jnp.float32)
        merit, at = lax.top_k(jnp.concatenate([window.merit, merit]), size)
        rows = jnp.where(at < size, window.rows.at[at].get(mode="clip"), first + at - size)
        score = window.score + block.Xt @ (block.weights * (above - (1 - tau)))
        return _Window(rows.astype(at.dtype), merit, score)

    # A place that no row takes keeps the number n, and has no weight.
    empty = jnp.full(size, n, jnp.int32), jnp.full(size, -jnp.inf, jnp.float32)
    rows, _, score = fold(choose, _Window(*empty, jnp.zeros(p, tau.dtype)), choosing_block(size))
    Xt, y, reach = (
        a.at[..., rows].get(mode="clip") for a in (problem.Xt, problem.y, problem.reach)
    )
    weights = problem.weights.at[rows].get(mode="fill", fill_value=0)
    held = share_above(_distance(problem._replace(Xt=Xt, y=y, reach=reach), pilot))
    outside = across.total(score - Xt @ (weights * (held - (1 - tau))))
    optimum = interior_point(
        Xt * weights, y * weights, tau, outside, pilot.coef, pilot.bandwidth / 4, _WINDOW_STEPS
    )

    def audit(totals: Array, first: Array, block: Problem) -> Array:
        at = jnp.where(rows >= first, rows - first, n)
        above = share_above(_distance(block, pilot))
        above = above.at[at].set(jnp.minimum(optimum.above, 1), mode="drop")
        return totals + _audit(block, tau, optimum.coef, above, 1 - above)

    loss, gap, misses = across.total(fold(audit, jnp.zeros(3, tau.dtype)))
    coef = jnp.where(optimum.feasible, optimum.coef, jnp.nan)
    return Fit(coef, loss, gap, optimum.iterations, optimum.feasible & (misses == 0))


def _distance(rows: Problem, pilot: Pilot) -> Array:
    return (rows.y - pilot.coef @ rows.Xt) / (pilot.bandwidth * rows.reach)


def _priority(
    block: Problem, pilot: Pilot, first: Array, distance: Array, last_try: Array | None
) -> Array:
    """The lower it is, the more a row belongs in the window."""
    # Of more ties than fit, a scattered choice spans the columns; the nearest ones need not.
    scattered = _scatter(first + jnp.arange(len(distance))) / block.reach / 4
    priority = jnp.where(jnp.abs(distance) < 1, scattered, jnp.abs(distance))
    if last_try is None:
        return priority
    residual, above = block.y - last_try @ block.Xt, share_above(distance)
    missed = _disagree(block, last_try, row_gaps(residual, above, 1 - above))
    recentred = 1 + jnp.abs(residual) / (pilot.bandwidth * block.reach)
    return jnp.fmin(priority, jnp.where(missed, 0, recentred))


def _scatter(rows: Array) -> Array:
    """Numbers spread evenly over [0, 1) in no order, by Knuth's multiplicative hash."""
    return (rows.astype(jnp.uint32) * jnp.uint32(2654435761)).astype(jnp.float32) / 2.0**32


def _disagree(problem: Problem, coef: Array, gaps: Array) -> Array:
    """The rows whose term in the duality gap is more than rounding."""
    eps = epsilon(coef)
    resolution = eps ** (2 / 3) + 32 * (problem.noise + eps * jnp.linalg.norm(coef))
    return ~(gaps * jnp.minimum(problem.weights, 1) <= resolution * jnp.maximum(problem.reach, 1))


def _audit(rows: Problem, tau: Array, coef: Array, above: Array, below: Array) -> Array:
    """The loss, the duality gap, and the weight of the rows that disagree with their duals."""
    residual = rows.y - coef @ rows.Xt
    gaps = row_gaps(residual, above, below)
    terms = check_loss(residual, tau), gaps, _disagree(rows, coef, gaps).astype(gaps.dtype)
    return jnp.stack([term @ rows.weights for term in terms])

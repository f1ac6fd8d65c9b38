"""One attempt at the exact fit: on a window of rows near the pilot, or on all of them.

The rows outside a window keep the pilot's duals (Portnoy and Koenker, 1997). Those are 0 or 1,
except in a mass of ties, whose fractional duals cost nothing if the fit passes through it. An
attempt counts only when every row agrees with its dual, so screening never changes the answer.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxqr._runtime.arrays import namespace
from jaxqr._solver import across
from jaxqr._solver.interior_point import row_gaps
from jaxqr._solver.linalg import column_sums, dot, epsilon, fitted
from jaxqr._solver.losses import check_loss
from jaxqr._solver.pilot import Pilot, share_above
from jaxqr._solver.problem import StandardProblem
from jaxqr._solver.row_blocks import fold_rows, take_rows
from jaxqr._solver.solution import StandardFit
from jaxqr._solver.windows import solve_window

WINDOW_STEPS = 25
_ALL_ROWS_STEPS = 1000


class _Window(NamedTuple):
    """The best rows so far, minus their priorities, and the score of all rows so far."""

    rows: Array
    merit: Array
    score: Array


def window_sizes(n: int, p: int) -> tuple[int, ...]:
    """The windows to try in turn; none where screening would not pay."""
    least = 32 + 14 * p
    if n < 4 * least:
        return ()
    # Beside a pass over many rows a wider window costs little, and it forgives a rougher pilot.
    narrow = int(least * max(1, n / (80 * least)) ** 0.45)
    return (narrow,) if n < 64 * narrow else (narrow, math.isqrt(narrow * n))


def choosing_block(size: int) -> int:
    """The rows that compete at a time for a window of this size, whose sorting is expensive."""
    return max(16_384, 48 * size)


def fit_all_rows(problem: StandardProblem, tau: Array) -> StandardFit:
    """The interior point on every row, from the robust fit."""
    xp = namespace(problem.Xt)
    Xt, y = problem.Xt * problem.weights[..., None, :], problem.y * problem.weights
    zeros = xp.zeros((*tau.shape, len(problem.Xt)), y.dtype)
    barrier = 1 + across.mean(xp.abs(y))
    optimum = solve_window(Xt, y, tau, zeros, zeros, barrier, _ALL_ROWS_STEPS)
    loss, gap, misses = across.total(
        audit(problem, tau, optimum.coef, optimum.above, optimum.below)
    )
    # Rows on very different scales can fail the row-by-row test by rounding; the gap still proves.
    proved = (misses == 0) | (gap <= epsilon(y) ** (2 / 3) * loss)
    return StandardFit(optimum.coef, loss, gap, optimum.iterations, optimum.feasible & proved)


def fit_window(
    problem: StandardProblem,
    tau: Array,
    pilot: Pilot,
    size: int,
    last_try: Array | None = None,
    steps: int = WINDOW_STEPS,
) -> StandardFit:
    """The interior point on the `size` rows nearest the pilot, and nearest `last_try` if given.

    If the rows are split, each device has a window of its own.

    The other rows enter through their score, `outside = sum_i w_i x_i (a_i - (1 - tau))`, where a_i
    is the pilot's dual. The fit has `converged` only if all n rows then agree with their duals.

    Args:
        tau: The quantile: a scalar, or on the host (fits,).
        last_try: The coefficients from an attempt that failed, (p,) or (fits, p).
        steps: The most interior-point iterations to take.
    """
    xp, (p, n), below = namespace(problem.Xt), problem.Xt.shape, tau[..., None] - 1

    def fold(
        function: Callable[[Any, Array, StandardProblem], Any], state: Any, wanted: int = 0
    ) -> Any:
        def on_block(state: Any, first: Array, weights: Array, *arrays: Array) -> Any:
            Xt, y, root_leverage = arrays
            return function(
                state,
                first,
                problem._replace(Xt=Xt, y=y, weights=weights, root_leverage=root_leverage),
            )

        arrays = problem.weights, problem.Xt, problem.y, problem.root_leverage
        return fold_rows(on_block, state, *arrays, wanted=wanted)

    def choose(window: _Window, first: Array, block: StandardProblem) -> _Window:
        distance = _distance(block, pilot)
        above = share_above(distance)
        priority = _priority(block, pilot, first, distance, last_try)
        merit = xp.where(block.weights > 0, -priority, -xp.inf).astype(xp.float32)
        merit, at = xp.top_k(xp.concatenate([window.merit, merit], axis=-1), size)
        rows = xp.where(at < size, take_rows(window.rows, at.clip(0, size - 1)), first + at - size)
        score = window.score + column_sums(block.Xt, block.weights * (above + below))
        return _Window(rows.astype(at.dtype), merit, score)

    # A place that no row takes keeps the number n, and has no weight.
    places = (*tau.shape, size)
    empty = xp.full(places, n, xp.int32), xp.full(places, -xp.inf, xp.float32)
    nothing = _Window(*empty, xp.zeros((*tau.shape, p), tau.dtype))
    rows, _, score = fold(choose, nothing, choosing_block(size))
    real = xp.minimum(rows, n - 1)
    y, root_leverage, weights = (
        take_rows(a, real) for a in (problem.y, problem.root_leverage, problem.weights)
    )
    Xt = xp.moveaxis(problem.Xt.take(real, 1, mode="clip"), 0, -2)
    weights = xp.where(rows < n, weights, 0)
    held = share_above(_distance(problem._replace(Xt=Xt, y=y, root_leverage=root_leverage), pilot))
    outside = across.total(score - column_sums(Xt, weights * (held + below)))
    window = Xt * weights[..., None, :], y * weights
    optimum = solve_window(*window, tau, outside, pilot.coef, pilot.bandwidth / 4, steps)

    def add_audit(totals: Array, first: Array, block: StandardProblem) -> Array:
        at = xp.where(rows >= first, rows - first, n)
        above = share_above(_distance(block, pilot))
        above = xp.with_rows(above, at, xp.minimum(optimum.above, 1))
        return totals + audit(block, tau, optimum.coef, above, 1 - above)

    loss, gap, misses = across.total(fold(add_audit, xp.zeros((3, *tau.shape), tau.dtype)))
    coef = xp.where(optimum.feasible[..., None], optimum.coef, xp.nan)
    return StandardFit(coef, loss, gap, optimum.iterations, optimum.feasible & (misses == 0))


def _distance(rows: StandardProblem, pilot: Pilot) -> Array:
    return (rows.y - fitted(pilot.coef, rows.Xt)) / (
        pilot.bandwidth[..., None] * rows.root_leverage
    )


def _priority(
    block: StandardProblem, pilot: Pilot, first: Array, distance: Array, last_try: Array | None
) -> Array:
    """The lower it is, the more a row belongs in the window."""
    xp = namespace(distance)
    # Of more ties than fit, a scattered choice spans the columns; the nearest ones need not.
    scattered = _scatter(first + xp.arange(distance.shape[-1])) / block.root_leverage / 4
    size = xp.abs(distance)
    priority = xp.where(size < 1, scattered, size)
    if last_try is None:
        return priority
    residual, above = block.y - last_try @ block.Xt, share_above(distance)
    missed = _disagree(block, last_try, row_gaps(residual, above, 1 - above))
    recentred = 1 + xp.abs(residual) / (pilot.bandwidth[..., None] * block.root_leverage)
    return xp.fmin(priority, xp.where(missed, 0, recentred))


def _scatter(rows: Array) -> Array:
    """Numbers spread evenly over [0, 1) in no order, by Knuth's multiplicative hash."""
    return (rows.astype(np.uint32) * np.uint32(2654435761)).astype(np.float32) / 2.0**32


def tolerance(problem: StandardProblem, coef: Array) -> Array:
    """The rounding in a typical row's term of the duality gap."""
    eps = epsilon(coef)
    return eps ** (2 / 3) + 32 * (problem.noise + eps * dot(coef, coef) ** 0.5)


def _disagree(problem: StandardProblem, coef: Array, gaps: Array) -> Array:
    """The rows whose term in the duality gap is more than rounding."""
    xp = namespace(coef)
    scale = xp.minimum(problem.weights, 1) / xp.maximum(problem.root_leverage, 1)
    return ~(gaps * scale <= tolerance(problem, coef)[..., None])


def audit(rows: StandardProblem, tau: Array, coef: Array, above: Array, below: Array) -> Array:
    """The loss, the duality gap, and the weight of the rows that disagree with their duals.

    The three are stacked along a first axis. `coef` is (..., p), and the duals are (..., n).
    """
    residual = rows.y - fitted(coef, rows.Xt)
    gaps = row_gaps(residual, above, below)
    loss = check_loss(residual, tau[..., None])
    terms = loss, gaps, _disagree(rows, coef, gaps).astype(gaps.dtype)
    return namespace(gaps).stack([dot(term, rows.weights) for term in terms])

"""One attempt at the exact fit: on a window of rows near the pilot, or on all of them.

The rows outside a window keep the pilot's duals (Portnoy and Koenker, 1997). Those are 0 or 1,
except in a mass of ties, whose fractional duals cost nothing if the fit passes through it. An
attempt counts only when every row agrees with its dual, so screening never changes the answer.

A window is padded to its program's shape with rows and columns of zeros, which move nothing.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqr._runtime.arrays import namespace, on_host
from jaxqr._runtime.loops import in_padded_batches
from jaxqr._runtime.programs import compiled
from jaxqr._solver.core import across
from jaxqr._solver.core.across import fold_rows, take_rows
from jaxqr._solver.core.interior_point import DenseColumns, interior_point
from jaxqr._solver.core.linalg import column_sums, fitted
from jaxqr._solver.core.pilot import Pilot, share_above
from jaxqr._solver.core.problem import StandardProblem
from jaxqr._solver.core.solution import Optimum, StandardFit, disagree, proved, row_gaps

WINDOW_STEPS = 25
_ALL_ROWS_STEPS = 1000
# Past the last, a step is mostly its matrix product, which NumPy does as fast with no compiling.
_WIDTHS = 8, 16, 24, 32, 48
_ROWS_PER_COLUMN = 16
_LONG = 4  # times the rows, in the window of a long problem
_BATCH = 20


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
    totals = across.total(problem.audit(tau, optimum.coef, optimum.above, optimum.below))
    return proved(optimum, totals, screened=False)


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
        return totals + block.audit(tau, optimum.coef, above, 1 - above)

    totals = across.total(fold(add_audit, xp.zeros((3, *tau.shape), tau.dtype)))
    return proved(optimum, totals, screened=True)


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
    gaps = row_gaps(residual, above, 1 - above)
    missed = disagree(gaps, block.weights, block.root_leverage, block.rounding(last_try))
    recentred = 1 + xp.abs(residual) / (pilot.bandwidth[..., None] * block.root_leverage)
    return xp.fmin(priority, xp.where(missed, 0, recentred))


def _scatter(rows: Array) -> Array:
    """Numbers spread evenly over [0, 1) in no order, by Knuth's multiplicative hash."""
    return (rows.astype(np.uint32) * np.uint32(2654435761)).astype(np.float32) / 2.0**32


class _Windows(NamedTuple):
    """The arguments of `interior_point`, with a first axis of fits."""

    Xt: Any
    y: Any
    tau: Any
    outside: Any
    start: Any
    barrier: Any


def _width(p: int) -> int | None:
    return next((width for width in _WIDTHS if p <= width), None)


def compiled_window(p: int, wanted: int) -> int:
    """A window size near `wanted` for `p` columns; if possible, one that has a shared program."""
    short = _ROWS_PER_COLUMN * (_width(p) or p)
    if wanted <= 1.5 * short:
        return short
    return _LONG * short if wanted <= 1.5 * _LONG * short and _width(p) else wanted


def solve_window(
    Xt: Array, y: Array, tau: Array, outside: Array, start: Array, barrier: Array, max_steps: int
) -> Optimum:
    """`interior_point`; on the host, for a batch of fits.

    There `tau` is (fits,), and `outside` and `start` are (fits, p). `Xt` is (p, rows) if the fits
    share it, and otherwise (fits, p, rows); `y` and `barrier` likewise.
    """
    if not on_host(Xt):
        return interior_point(DenseColumns(Xt), y, tau, outside, start, barrier, max_steps)
    return _solve_on_host(_Windows(Xt, y, tau, outside, start, barrier), max_steps)


def _solve_on_host(windows: _Windows, max_steps: int) -> Optimum:
    Xt, y, tau, outside, start, barrier = windows
    count, (p, rows) = len(tau), Xt.shape[-2:]
    if Xt.ndim == 2:
        Xt = np.broadcast_to(Xt, (count, p, rows))
    if y.ndim == 1:
        y, barrier = np.broadcast_to(y, (count, rows)), np.full(count, barrier)
    windows = _Windows(Xt, y, tau, outside, start, barrier)
    width = _width(p) or 0
    length = max(rows, _ROWS_PER_COLUMN * width)
    if length not in (_ROWS_PER_COLUMN * width, _LONG * _ROWS_PER_COLUMN * width):
        return namespace(Xt).vmap(partial(_solve_one, max_steps))(*windows)

    shapes = (width, length), (length,), (), (width,), (width,), ()
    found = in_padded_batches(_solve_batch, windows, _BATCH, np.int32(max_steps), shapes=shapes)
    coef, above, below, *rest = found
    return Optimum(coef[:, :p], above[:, :rows], below[:, :rows], *rest)


def _solve_one(max_steps: Array | int, Xt: Array, *others: Array) -> Optimum:
    y, tau, outside, start, barrier = others
    return interior_point(DenseColumns(Xt), y, tau, outside, start, barrier, max_steps)


@partial(compiled, heavy=True)
def _solve_batch(windows: _Windows, count: Array, max_steps: Array) -> Optimum:
    """The first `count` windows, in turn. Each stays in a CPU's cache, and waits for no other."""

    def add(index: Array, optima: Optimum) -> Optimum:
        optimum = _solve_one(max_steps, *(part[index] for part in windows))
        return jax.tree.map(lambda whole, one: whole.at[index].set(one), optima, optimum)

    none = jnp.zeros(len(windows.tau), jnp.int32)
    empty = Optimum(windows.start, windows.y, windows.y, none, none > 0)
    return lax.fori_loop(0, count, add, empty)

"""Screening: a pilot fit, and then the exact one on a window of rows near it, or on all rows.

The pilot takes Newton steps in float32 on the check loss convolved with an Epanechnikov kernel, and
so roughly solves

    sum_i w_i x_i (share_above(r_i / (h l_i)) - (1 - tau)) = 0.

Row i's bandwidth is h times its root leverage l_i, which keeps rare dummies and high-leverage rows
in the band |r_i| < h l_i. h shrinks until the band holds a given number of rows. A mass of tied
rows never leaves the band, and takes h down to a floor.

A long problem is first solved on a sample, whose Hessian starts quasi-Newton steps on all rows.
Hessians on all rows are needed only if those steps do not converge, as with ties or very rare
dummies.

The rows outside a window keep the pilot's duals (Portnoy and Koenker, 1997). Those are 0 or 1,
except in a mass of ties, whose fractional duals cost nothing if the fit passes through it. An
attempt counts only when every row agrees with its dual, so screening never changes the answer.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxqr._runtime.arrays import namespace, on_host
from jaxqr._solver.core import across
from jaxqr._solver.core.across import fold_rows, is_one_block, sum_rows, take_rows
from jaxqr._solver.core.linalg import column_sums, dot, fitted, gram_function, positive_solver
from jaxqr._solver.core.order_statistics import sample_rows, starting_sample
from jaxqr._solver.core.problem import StandardProblem, rough_quantile_fit
from jaxqr._solver.core.solution import (
    StandardFit,
    disagree,
    proved,
    row_gaps,
)
from jaxqr._solver.core.windows import solve_window

_MAX_STEPS = 24
_MAX_CHORD_STEPS = 8
_CHORD_SLACK = 2.5  # a long problem's band is wide enough for a rougher plane
_FASTEST_SHRINK = 1 / 6
_SMALLEST_BANDWIDTH = 1e-3
_HESSIAN_MEMORY = 0.1  # keeps full rank when the band loses all rows of a dummy
_SETTLED = 0.1
_WARM_BAND = 16  # a cold band holds a quarter of the rows, and a warm one four times the last
_SAMPLE_BAND = 1 / 8  # of the sample, so that its Hessian is steady
WINDOW_STEPS = 25
_ALL_ROWS_STEPS = 1000
MAX_CUTS = 12


class Pilot(NamedTuple):
    """The coefficients, (p,), and the bandwidth at a row whose root leverage is one."""

    coef: Array
    bandwidth: Array


class _Rows(NamedTuple):
    """Rows divided by their root leverage, and weights times it, so one bandwidth serves all."""

    weights: Array
    Xt: Array
    y: Array

    def of(self, fits: Any) -> "_Rows":
        """The rows of the given fits of a batch."""
        weights, y = (own[fits] if own.ndim > 1 else own for own in (self.weights, self.y))
        return _Rows(weights, self.Xt, y)


class _Goal(NamedTuple):
    """The quantile, the rows that the band should hold, and its least width."""

    tau: Array
    band_rows: Array
    smallest: float

    def of(self, fits: Any) -> "_Goal":
        """The goal of the given fits of a batch."""
        return _Goal(self.tau[fits], self.band_rows[fits], self.smallest)

    def reached(self, bandwidth: Array, inside: Array, imbalance: Array) -> Array:
        arrived = (inside < 1.5 * self.band_rows) | (bandwidth <= self.smallest)
        return arrived & (imbalance < _SETTLED * self.band_rows)


class _State(NamedTuple):
    pilot: Pilot
    hessian: Array
    inside: Array
    may_shrink: Array
    steps: Array
    done: Array


def share_above(distance: Array) -> Array:
    """The smoothed dual of a row `distance` bandwidths above the plane.

    It is the integral of Epanechnikov's kernel, 1/2 + 3u/4 - u^3/4, with u clipped to [-1, 1].
    """
    u = distance.clip(-1, 1)
    return 0.5 + u * (0.75 - 0.25 * (u * u))


def pilot_function(shared: StandardProblem, band_rows: int, batch: int) -> Callable[..., Pilot]:
    """A function `pilot(problem, tau, start)` for problems with the design of `shared`.

    `start`, (p,), is a warm start, or None or NaN for a cold one. The band ends with about
    `band_rows` rows. `batch` is the number of fits over which the function will be vmapped.
    """
    xp = namespace(shared.Xt)
    single = xp.float32
    Xt = shared.Xt.astype(single) * (1 / shared.root_leverage).astype(single)
    p, n = len(Xt), across.count(len(shared.root_leverage))
    smallest = min(_SMALLEST_BANDWIDTH, band_rows / n / 16)
    sample_size = starting_sample(n, p)

    def pilot(problem: StandardProblem, tau: Array, start: Array | None) -> Pilot:
        weights = (problem.weights * problem.root_leverage).astype(single)
        y = (problem.y / problem.root_leverage).astype(single)
        used = (xp.atleast_2d(problem.weights) > 0).any(axis=0)
        rows = _Rows(weights, Xt, xp.where(used, y.clip(-1e15, 1e15), 1e15))
        coef, bandwidth = rough_quantile_fit(problem, tau)
        if start is not None:
            warm = xp.isfinite(start).all(-1)
            coef = xp.where(warm[..., None], start, coef)
            bandwidth *= xp.where(warm & (not sample_size), min(1, _WARM_BAND * band_rows / n), 1)
        ones = xp.ones_like(tau, single)
        total = ones * across.total(weights.sum(-1))
        prior = xp.eye(p, dtype=single) * total[..., None, None] * 0.02
        first = Pilot(coef.astype(single), bandwidth.astype(single))
        state = _State(first, prior, 0 * ones, ones > 0, xp.zeros_like(tau, int), xp.isnan(tau))
        band = band_rows * ones
        if on_host(Xt):
            # Its windows come in few sizes, and a band wider than the tail would bias the plane.
            band = xp.minimum(band, xp.maximum(n * xp.minimum(tau, 1 - tau), 4 * p)).astype(single)
        goal = _Goal(tau.astype(single), band, smallest)
        if sample_size:
            state = _by_sample(rows, goal, state, sample_size, batch)
        return Pilot(*(part.astype(tau.dtype) for part in _newton(rows, goal, state, batch).pilot))

    return pilot


def _newton(all_rows: _Rows, goals: _Goal, start: _State, batch: int) -> _State:
    xp = namespace(all_rows.Xt)
    whole = gram_function(all_rows.Xt, batch) if is_one_block(all_rows.y) else None

    def step(state: _State, fits: Any) -> _State:
        rows, goal, (coef, bandwidth) = all_rows.of(fits), goals.of(fits), state.pilot
        below = goal.tau[..., None] - 1
        # A problem of one block keeps its residuals and moves, and a longer one makes them anew.
        residual = None if whole is None else rows.y - coef @ rows.Xt

        def in_band(Xt: Array, y: Array) -> tuple[Array, Array]:
            u = ((y - coef @ Xt if residual is None else residual) / bandwidth[..., None]).clip(
                -1, 1
            )
            return u, 0.75 * (1 - u * u)

        kept = None if whole is None else in_band(rows.Xt, rows.y)

        def curvature(weights: Array, Xt: Array, y: Array) -> tuple[Array, Array]:
            _, kernel = kept or in_band(Xt, y)
            gram = (whole or gram_function(Xt, batch))(weights * kernel)
            return gram / bandwidth[..., None, None], 2 * dot(kernel, xp.sign(weights))

        hessian, inside = across.total(sum_rows(curvature, *rows))
        hessian += _HESSIAN_MEMORY * (state.hessian - hessian)
        inside = xp.maximum(inside, 1)
        fastest = xp.where(state.may_shrink, _FASTEST_SHRINK, 1).astype(inside.dtype)
        shrink = xp.clip(goal.band_rows / inside, fastest, 2)
        narrower = xp.maximum(bandwidth * shrink, goal.smallest)

        def score(weights: Array, Xt: Array, y: Array) -> Array:
            u, kernel = kept or in_band(Xt, y)
            # `share_above`, and a term that follows the solution as the band narrows, which keeps
            # ties inside it.
            following = (4 / 3 - narrower / bandwidth)[..., None]
            return column_sums(Xt, weights * (below + 0.5 + u * (0.5 + following * kernel)))

        gradient = across.total(sum_rows(score, *rows))
        direction = positive_solver(hessian)(gradient)
        decrement = dot(direction, gradient)
        moved = None if whole is None else direction @ rows.Xt

        def descent(length: Array) -> Array:
            def slope(weights: Array, Xt: Array, y: Array) -> Array:
                move = direction @ Xt if moved is None else moved
                distance = (y - coef @ Xt if residual is None else residual) - length[
                    ..., None
                ] * move
                return dot(move * (below + share_above(distance / narrower[..., None])), weights)

            return across.total(sum_rows(slope, *rows))

        length = step_length(descent, decrement, overshoot=0.3)
        # The gradient's size in rows: what the duals in the window will have to make up for.
        imbalance = xp.sqrt(decrement * inside / (2 * bandwidth))
        stuck = (state.steps + 1 >= _MAX_STEPS) | xp.isnan(imbalance)
        return _State(
            Pilot(coef + length[..., None] * direction, narrower),
            hessian,
            inside * narrower / bandwidth,
            may_shrink=length > 0.4,
            steps=state.steps + 1,
            done=goal.reached(bandwidth, inside, imbalance) | stuck,
        )

    return xp.while_each(lambda state: ~state.done, step, start)


class _Chord(NamedTuple):
    pilot: Pilot
    inverse: Array
    move: Array
    gradient: Array
    best: Array
    least: Array
    steps: Array
    reached: Array
    stuck: Array


def _by_sample(all_rows: _Rows, goals: _Goal, start: _State, size: int, batch: int) -> _State:
    """A state that is done, or else a good start for Newton's method on all rows."""
    xp, (weights, Xt, y) = namespace(all_rows.Xt), all_rows
    # Fits whose weights differ share a sample.
    weights = weights if weights.ndim == 1 else weights.mean(0)
    at, tau = sample_rows(weights, size), goals.tau
    stands_for = xp.sum(xp.sign(weights)) / size
    sample = _Rows(xp.full(size, xp.sum(weights) / size), Xt.take(at, 1), y[..., at])
    wide = size * xp.minimum(_SAMPLE_BAND, xp.minimum(tau, 1 - tau))
    sample_goal = goals._replace(band_rows=xp.maximum(wide, goals.band_rows))
    rough = _newton(sample, sample_goal, start, batch)
    density = rough.hessian.diagonal(0, -2, -1).mean(-1)
    identity = xp.eye(len(Xt), dtype=tau.dtype)
    inverse = _for_each_fit(lambda hessian: positive_solver(hessian)(identity), rough.hessian)

    def resized(goal: _Goal, bandwidth: Array, inside: Array, most: float) -> Array:
        factor = xp.minimum(goal.band_rows / xp.maximum(inside, 1), most)
        return xp.maximum(bandwidth * factor, goal.smallest)

    def step(state: _Chord, fits: Any) -> _Chord:
        goal, (coef, bandwidth) = goals.of(fits), state.pilot

        def score(weights: Array, Xt: Array, y: Array) -> tuple[Array, Array]:
            u = ((y - coef @ Xt) / bandwidth[..., None]).clip(-1, 1)
            inside = 1.5 * dot(1 - u * u, xp.sign(weights))
            return column_sums(Xt, weights * (goal.tau[..., None] - 1 + share_above(u))), inside

        gradient, inside = sum_rows(score, *all_rows.of(fits))
        imbalance = xp.sqrt(dot(fitted(gradient, inverse[fits]), gradient) * density[fits])
        updated = _for_each_fit(_bfgs, state.inverse, state.move, state.gradient - gradient)
        move = fitted(gradient, updated)
        return _Chord(
            Pilot(coef + move, resized(goal, bandwidth, inside, 2)),
            updated,
            move,
            gradient,
            xp.where((imbalance < state.least)[..., None], coef, state.best),
            xp.minimum(imbalance, state.least),
            state.steps + 1,
            goal.reached(bandwidth, inside, imbalance / _CHORD_SLACK),
            ~(imbalance < 2 * state.least) | (state.steps + 1 >= _MAX_CHORD_STEPS),
        )

    coef, bandwidth = rough.pilot
    narrow = Pilot(coef, resized(goals, bandwidth, rough.inside * stands_for, 1))
    progress = xp.full_like(tau, xp.inf), start.steps, start.done, start.done
    first = _Chord(narrow, inverse, 0 * coef, 0 * coef, coef, *progress)
    end = xp.while_each(lambda state: ~(state.reached | state.stuck), step, first)
    pilot = Pilot(
        xp.where(end.reached[..., None], end.pilot.coef, end.best),
        xp.where(end.reached, end.pilot.bandwidth, bandwidth),
    )
    return rough._replace(pilot=pilot, steps=start.steps, done=end.reached)


def _bfgs(inverse: Array, move: Array, change: Array) -> Array:
    """The BFGS update of an inverse Hessian, from a step and the gradient's change over it."""
    xp, curvature = namespace(move), move @ change
    scaled = xp.where(curvature > 0, move / curvature, 0)
    turn = xp.eye(len(move), dtype=move.dtype) - xp.outer(scaled, change)
    return turn @ inverse @ turn.T + xp.outer(scaled, move)


def _for_each_fit(function: Callable[..., Array], matrix: Array, *vectors: Array) -> Array:
    """`function`, over the first axis if there is a batch of matrices."""
    mapped = function if matrix.ndim == 2 else namespace(matrix).vmap(function)
    return mapped(matrix, *vectors)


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
    zeros = xp.zeros((*tau.shape, problem.Xt.shape[-2]), y.dtype)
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
    scattered = scatter(first + xp.arange(distance.shape[-1])) / block.root_leverage / 4
    size = xp.abs(distance)
    priority = xp.where(size < 1, scattered, size)
    if last_try is None:
        return priority
    residual, above = block.y - last_try @ block.Xt, share_above(distance)
    gaps = row_gaps(residual, above, 1 - above)
    missed = disagree(gaps, block.weights, block.root_leverage, block.rounding(last_try))
    recentred = 1 + xp.abs(residual) / (pilot.bandwidth[..., None] * block.root_leverage)
    return xp.fmin(priority, xp.where(missed, 0, recentred))


def scatter(rows: Array) -> Array:
    """Numbers spread evenly over [0, 1) in no order, by Knuth's multiplicative hash."""
    return (rows.astype(np.uint32) * np.uint32(2654435761)).astype(np.float32) / 2.0**32


def shortened(length: Array, value: Array, initial: Array, overshoot: float) -> tuple[Array, Array]:
    """The next length to try, and whether this one, whose descent is `value`, went too far."""
    xp = namespace(value)
    too_far = value < -overshoot * initial
    secant = xp.clip(initial / (initial - value), 0.1, 0.9)
    return xp.where(too_far, length * secant, length), too_far


def step_length(descent: Callable[[Array], Array], initial: Array, overshoot: float) -> Array:
    """Shorten a unit step until the loss climbs at most `overshoot` times as fast as it first fell.

    `descent(length)` is minus the loss's slope there, and `initial` its value at zero. Unlike a
    difference of losses, a slope keeps its digits beside a huge outlier.
    """
    xp = namespace(initial)

    def cut(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        length, _, cuts = state
        return *shortened(length, descent(length), initial, overshoot), cuts + 1

    start = (xp.ones_like(initial), xp.ones_like(initial, bool), xp.array(0))
    return xp.while_loop(lambda state: state[1].any() & (state[2] < MAX_CUTS), cut, start)[0]

"""A cheap smoothed fit that tells which rows lie near the exact one.

Newton steps in float32 on the check loss convolved with an Epanechnikov kernel. Each row's
bandwidth is in proportion to its reach, so rare dummies and far-out rows stay in play. The
bandwidth shrinks until only a given number of rows lie inside it; a mass of ties never leaves,
and takes it to a floor.

A long problem is first solved on a sample, whose Hessian then serves for steps on all rows. Only
where those do not settle, as with ties or very rare dummies, does it need Hessians of its own.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqr._solver import across
from jaxqr._solver.linalg import gram_function, positive_solver
from jaxqr._solver.line_search import step_length
from jaxqr._solver.problem import Problem, rough_quantile_fit
from jaxqr._solver.robust import sample_rows, starting_sample
from jaxqr._solver.row_blocks import block_rows, sum_rows

_MAX_STEPS = 24
_MAX_CHORD_STEPS = 8
_CHORD_SLACK = 2.5  # a long problem's band is wide enough for a rougher plane
_FASTEST_SHRINK = 1 / 6
_SMALLEST_BANDWIDTH = 1e-3
_HESSIAN_MEMORY = 0.1  # keeps full rank when the band loses all rows of a dummy
_SETTLED = 0.1
_WARM_BAND = 16  # a cold band holds a quarter of the rows, and a warm one four times the last
_SAMPLE_BAND = 1 / 8  # of the sample, so that its Hessian is steady


class Pilot(NamedTuple):
    """A plane, and the bandwidth around it at a row of unit reach."""

    coef: Array
    bandwidth: Array


class _Rows(NamedTuple):
    """Rows divided by their reach and weighted up again, which leaves one bandwidth for all."""

    weights: Array
    Xt: Array
    y: Array


class _Goal(NamedTuple):
    """The quantile, the rows that the band should hold, and its least width."""

    tau: Array
    band_rows: Array | int
    smallest: float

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
    """The smoothed dual of a row `distance` bandwidths above the plane: 0 or 1 outside the band."""
    u = jnp.clip(distance, -1, 1)
    return 0.5 + u * (0.75 - 0.25 * u * u)


def pilot_function(shared: Problem, band_rows: int, batch: int) -> Callable[..., Pilot]:
    """The pilot as a function of a fit's problem, quantile and start, to be vmapped over `batch`.

    A start that is missing or NaN is a cold one.
    """
    single = jnp.float32
    Xt = shared.Xt.astype(single) * (1 / shared.reach).astype(single)
    p, n = len(Xt), across.count(len(shared.reach))
    smallest = min(_SMALLEST_BANDWIDTH, band_rows / n / 16)
    sample_size = starting_sample(n, p)

    def pilot(problem: Problem, tau: Array, start: Array | None) -> Pilot:
        weights = (problem.weights * problem.reach).astype(single)
        y = (problem.y / problem.reach).astype(single)
        rows = _Rows(weights, Xt, jnp.where(problem.weights > 0, jnp.clip(y, -1e15, 1e15), 1e15))
        coef, bandwidth = rough_quantile_fit(problem, tau)
        if start is not None:
            warm = jnp.all(jnp.isfinite(start))
            coef = jnp.where(warm, start, coef)
            bandwidth *= jnp.where(warm & (not sample_size), min(1, _WARM_BAND * band_rows / n), 1)
        prior = jnp.eye(p, dtype=single) * across.total(jnp.sum(weights)) * 0.02
        first = Pilot(coef.astype(single), bandwidth.astype(single))
        state = _State(first, prior, single(0), jnp.array(True), jnp.array(0), jnp.isnan(tau))
        goal = _Goal(tau.astype(single), band_rows, smallest)
        if sample_size:
            state = _by_sample(rows, goal, state, sample_size, batch)
        return Pilot(*(part.astype(tau.dtype) for part in _newton(rows, goal, state, batch).pilot))

    return pilot


def _newton(rows: _Rows, goal: _Goal, start: _State, batch: int) -> _State:
    n, tau = len(rows.y), goal.tau
    whole = gram_function(rows.Xt, batch) if block_rows(n) == n else None

    def step(state: _State) -> _State:
        coef, bandwidth = state.pilot
        # A problem of one block keeps its residuals and moves, and a longer one makes them anew.
        residual = None if whole is None else rows.y - coef @ rows.Xt

        def curvature(weights: Array, Xt: Array, y: Array) -> tuple[Array, Array]:
            u = jnp.clip((y - coef @ Xt if residual is None else residual) / bandwidth, -1, 1)
            kernel = 0.75 * (1 - u * u)
            gram = whole or gram_function(Xt, batch)
            return gram(weights * kernel) / bandwidth, 2 * kernel @ jnp.sign(weights)

        hessian, inside = across.total(sum_rows(curvature, *rows))
        hessian += _HESSIAN_MEMORY * (state.hessian - hessian)
        inside = jnp.maximum(inside, 1)
        fastest = jnp.where(state.may_shrink, _FASTEST_SHRINK, 1)
        shrink = jnp.clip(goal.band_rows / inside, fastest, 2)
        narrower = jnp.maximum(bandwidth * shrink, goal.smallest)

        def score(weights: Array, Xt: Array, y: Array) -> Array:
            u = jnp.clip((y - coef @ Xt if residual is None else residual) / bandwidth, -1, 1)
            # The second term follows the solution as the band narrows, which keeps ties inside it.
            following = (1 - narrower / bandwidth) * 0.75 * (1 - u * u) * u
            return Xt @ (weights * (tau - 1 + share_above(u) + following))

        gradient = across.total(sum_rows(score, *rows))
        direction = positive_solver(hessian)(gradient)
        decrement = direction @ gradient
        moved = None if whole is None else direction @ rows.Xt

        def descent(length: Array) -> Array:
            def slope(weights: Array, Xt: Array, y: Array) -> Array:
                move = direction @ Xt if moved is None else moved
                distance = (y - coef @ Xt if residual is None else residual) - length * move
                return (move * (tau - 1 + share_above(distance / narrower))) @ weights

            return across.total(sum_rows(slope, *rows))

        length = step_length(descent, decrement, overshoot=0.3)
        # The gradient's size in rows: what the duals in the window will have to make up for.
        imbalance = jnp.sqrt(decrement * inside / (2 * bandwidth))
        stuck = (state.steps + 1 >= _MAX_STEPS) | jnp.isnan(imbalance)
        return _State(
            Pilot(coef + length * direction, narrower),
            hessian,
            inside * narrower / bandwidth,
            may_shrink=length > 0.4,
            steps=state.steps + 1,
            done=goal.reached(bandwidth, inside, imbalance) | stuck,
        )

    return lax.while_loop(lambda state: ~state.done, step, start)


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


def _by_sample(rows: _Rows, goal: _Goal, start: _State, size: int, batch: int) -> _State:
    """A state that is done, or else a good start for Newton's method on all rows."""
    at, tau = sample_rows(rows.weights, size), goal.tau
    stands_for = jnp.sum(jnp.sign(rows.weights)) / size
    weights = jnp.full(size, jnp.sum(rows.weights) / size)
    wide = size * jnp.minimum(_SAMPLE_BAND, jnp.minimum(tau, 1 - tau))
    sample_goal = goal._replace(band_rows=jnp.maximum(wide, goal.band_rows))
    rough = _newton(_Rows(weights, rows.Xt[:, at], rows.y[at]), sample_goal, start, batch)
    identity, density = jnp.eye(len(rows.Xt), dtype=tau.dtype), jnp.diagonal(rough.hessian).mean()
    inverse = positive_solver(rough.hessian)(identity)

    def resized(bandwidth: Array, inside: Array, most: float) -> Array:
        factor = jnp.minimum(goal.band_rows / jnp.maximum(inside, 1), most)
        return jnp.maximum(bandwidth * factor, goal.smallest)

    def step(state: _Chord) -> _Chord:
        coef, bandwidth = state.pilot

        def score(weights: Array, Xt: Array, y: Array) -> tuple[Array, Array]:
            u = jnp.clip((y - coef @ Xt) / bandwidth, -1, 1)
            inside = 1.5 * (1 - u * u) @ jnp.sign(weights)
            return Xt @ (weights * (tau - 1 + share_above(u))), inside

        gradient, inside = sum_rows(score, *rows)
        imbalance = jnp.sqrt(gradient @ inverse @ gradient * density)
        updated = _bfgs(state.inverse, state.move, state.gradient - gradient)
        return _Chord(
            Pilot(coef + updated @ gradient, resized(bandwidth, inside, 2)),
            updated,
            updated @ gradient,
            gradient,
            jnp.where(imbalance < state.least, coef, state.best),
            jnp.minimum(imbalance, state.least),
            state.steps + 1,
            goal.reached(bandwidth, inside, imbalance / _CHORD_SLACK),
            ~(imbalance < 2 * state.least) | (state.steps + 1 >= _MAX_CHORD_STEPS),
        )

    coef, bandwidth = rough.pilot
    narrow = Pilot(coef, resized(bandwidth, rough.inside * stands_for, 1))
    progress = jnp.float32(jnp.inf), start.steps, start.done, start.done
    first = _Chord(narrow, inverse, 0 * coef, 0 * coef, coef, *progress)
    end = lax.while_loop(lambda state: ~(state.reached | state.stuck), step, first)
    pairs = zip(end.pilot, (end.best, bandwidth), strict=True)
    pilot = Pilot(*(jnp.where(end.reached, *pair) for pair in pairs))
    return rough._replace(pilot=pilot, steps=start.steps, done=end.reached)


def _bfgs(inverse: Array, move: Array, change: Array) -> Array:
    """An inverse Hessian that has learnt from a move, and the slope's change along it."""
    curvature = move @ change
    scaled = jnp.where(curvature > 0, move / curvature, 0)
    turn = jnp.eye(len(move), dtype=move.dtype) - jnp.outer(scaled, change)
    return turn @ inverse @ turn.T + jnp.outer(scaled, move)

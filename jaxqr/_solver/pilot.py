"""A cheap smoothed fit that tells which rows lie near the exact one.

Newton steps in float32 on the check loss convolved with an Epanechnikov kernel. Each row's
bandwidth is in proportion to its reach, so rare dummies and far-out rows stay in play. The
bandwidth shrinks until only a given number of rows lie inside it; a mass of ties never leaves,
and takes it to a floor.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqr._solver.linalg import gram_function, positive_solver
from jaxqr._solver.line_search import step_length
from jaxqr._solver.problem import Problem, rough_quantile_fit

_MAX_STEPS = 24
_FASTEST_SHRINK = 1 / 6
_SMALLEST_BANDWIDTH = 1e-3
_HESSIAN_MEMORY = 0.1  # keeps full rank when the band loses all rows of a dummy
_SETTLED = 0.1
_WARM_BAND = 16  # a cold band holds a quarter of the rows, and a warm one four times the last


class Pilot(NamedTuple):
    """A plane, and the bandwidth around it at a row of unit reach."""

    coef: Array
    bandwidth: Array


class _State(NamedTuple):
    pilot: Pilot
    hessian: Array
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
    # Dividing a row by its reach, and weighting it up again, leaves one bandwidth for all.
    Xt = (shared.Xt / shared.reach).astype(single)
    weights = (shared.weights * shared.reach).astype(single)
    gram = gram_function(Xt, batch)
    p, n = Xt.shape
    smallest = min(_SMALLEST_BANDWIDTH, band_rows / n / 16)

    def step(state: _State, y: Array, tau: Array) -> _State:
        coef, bandwidth = state.pilot
        residual = y - coef @ Xt
        u = jnp.clip(residual / bandwidth, -1, 1)
        kernel = 0.75 * (1 - u * u)
        inside = jnp.maximum(2 * kernel @ jnp.sign(weights), 1)
        hessian = gram(weights * kernel) / bandwidth
        hessian = hessian + _HESSIAN_MEMORY * (state.hessian - hessian)

        shrink = jnp.clip(band_rows / inside, jnp.where(state.may_shrink, _FASTEST_SHRINK, 1), 2)
        narrower = jnp.maximum(bandwidth * shrink, smallest)
        # The second term follows the solution as the band narrows, which keeps ties inside it.
        score = tau - 1 + share_above(u) + (1 - narrower / bandwidth) * kernel * u
        gradient = Xt @ (weights * score)
        direction = positive_solver(hessian)(gradient)
        decrement = direction @ gradient
        move = direction @ Xt

        def descent(length: Array) -> Array:
            distance = (residual - length * move) / narrower
            return (move * (tau - 1 + share_above(distance))) @ weights

        length = step_length(descent, decrement, overshoot=0.3)
        # The gradient's size in rows: what the duals in the window will have to make up for.
        imbalance = jnp.sqrt(decrement * inside / (2 * bandwidth))
        settled = imbalance < _SETTLED * band_rows
        arrived = (inside < 1.5 * band_rows) | (bandwidth <= smallest)
        return _State(
            Pilot(coef + length * direction, narrower),
            hessian,
            may_shrink=length > 0.4,
            steps=state.steps + 1,
            done=(arrived & settled) | (state.steps + 1 >= _MAX_STEPS) | jnp.isnan(imbalance),
        )

    def pilot(problem: Problem, tau: Array, start: Array | None) -> Pilot:
        y = (problem.y / problem.reach).astype(single)
        y = jnp.where(problem.weights > 0, jnp.clip(y, -1e15, 1e15), 1e15)
        coef, bandwidth = rough_quantile_fit(problem, tau, jnp.sort(problem.y[problem.sample]))
        if start is not None:
            warm = jnp.all(jnp.isfinite(start))
            coef = jnp.where(warm, start, coef)
            bandwidth *= jnp.where(warm, min(1, _WARM_BAND * band_rows / n), 1)
        prior = jnp.eye(p, dtype=single) * jnp.sum(weights) * 0.02
        first = Pilot(coef.astype(single), bandwidth.astype(single))
        state = _State(first, prior, jnp.array(True), jnp.array(0), jnp.isnan(tau))
        end = lax.while_loop(lambda s: ~s.done, lambda s: step(s, y, tau.astype(single)), state)
        return Pilot(*(part.astype(tau.dtype) for part in end.pilot))

    return pilot

"""The minimiser of the Gaussian-smoothed check loss, by damped Newton steps.

A narrow bandwidth is reached through wider ones, since Newton's method sees only the rows
within a few bandwidths of the current plane.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqr._solver.batching import chunk_size, map_in_chunks
from jaxqr._solver.linalg import epsilon, gram_copies, gram_function, positive_solver
from jaxqr._solver.line_search import step_length
from jaxqr._solver.losses import smoothed_curvature, smoothed_loss, smoothed_score
from jaxqr._solver.problem import Problem, rough_quantile_fit
from jaxqr._solver.row_blocks import block_rows
from jaxqr._solver.solution import Fit

_MAX_STEPS = 300
_SHRINK = 0.25
_ARRAYS = 5  # of n numbers, that one quantile keeps alive


class _State(NamedTuple):
    coef: Array
    bandwidth: Array
    damping: Array
    decrement: Array
    steps: Array
    converged: Array


def fit_smoothed(problem: Problem, taus: Array, bandwidth: Array) -> Fit:
    """Fit each quantile; one that is NaN is skipped."""
    Xt, y, weights = problem.Xt, problem.y, problem.weights
    p, n = Xt.shape
    eps, itemsize = epsilon(y), y.dtype.itemsize
    fit_bytes = (n * _ARRAYS + block_rows(n) * gram_copies(n, p, itemsize)) * itemsize
    gram = gram_function(Xt, chunk_size(len(taus), fit_bytes))
    sorted_y = jnp.sort(y[problem.sample])
    total_weight = jnp.sum(weights)

    def step(state: _State, tau: Array) -> _State:
        h = state.bandwidth
        residual = y - state.coef @ Xt
        # 1/|r| is the curvature of a parabola above the loss; it moves a dummy whose rows are
        # all too far away to have any of their own.
        curvature = smoothed_curvature(residual, h) + state.damping / jnp.maximum(abs(residual), h)
        gradient = Xt @ (weights * smoothed_score(residual, tau, h))
        direction = positive_solver(gram(weights * curvature))(gradient)
        decrement = direction @ gradient
        move = direction @ Xt

        def descent(length: Array) -> Array:
            return (move * smoothed_score(residual - length * move, tau, h)) @ weights

        rounding = p * (8 * eps * (1 + jnp.linalg.norm(state.coef))) ** 2 / h
        tolerance = rounding + total_weight * eps * (jnp.minimum(h, 1 / h) / 64 + 16 * eps * h)
        length = step_length(descent, decrement + rounding, overshoot=0.3)
        near = decrement < 0.02 * h * h * (curvature @ weights) + tolerance
        return _State(
            coef=state.coef + length * direction,
            bandwidth=jnp.where(near, jnp.maximum(_SHRINK * h, bandwidth), h),
            damping=jnp.clip(state.damping * jnp.where(length < 0.5, 4, 0.1), eps, 1),
            decrement=decrement,
            steps=state.steps + 1,
            converged=(h <= bandwidth) & (decrement <= tolerance),
        )

    def unfinished(state: _State) -> Array:
        return ~state.converged & (state.steps < _MAX_STEPS) & ~jnp.isnan(state.decrement)

    def fit(tau: Array) -> Fit:
        coef, wide = rough_quantile_fit(problem, tau, sorted_y)
        start = _State(
            coef,
            bandwidth=jnp.maximum(wide / 2, bandwidth),
            damping=jnp.full_like(tau, 1e-3),
            decrement=tau,
            steps=jnp.zeros((), jnp.int32),
            converged=jnp.array(False),
        )
        end = lax.while_loop(unfinished, lambda state: step(state, tau), start)
        loss = smoothed_loss(y - end.coef @ Xt, tau, bandwidth) @ weights
        return Fit(end.coef, loss, end.decrement / 2, end.steps, end.converged)

    return map_in_chunks(fit, taus, fit_bytes)

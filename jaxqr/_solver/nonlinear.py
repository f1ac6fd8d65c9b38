"""Quantile regression that is nonlinear in its parameters (Koenker and Park, 1996).

L-BFGS on the smoothed loss finds the neighbourhood of a minimum. Exact fits to the linearised
model, each followed by a line search, then find the minimum itself.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqr._solver.derivatives import Inputs
from jaxqr._solver.linalg import epsilon, whitening
from jaxqr._solver.losses import check_loss, smoothed_loss
from jaxqr._solver.robust import residual_resolution, sample_rows
from jaxqr._solver.solution import Solution, Status
from jaxqr._solver.solve import solve_flat

Residuals = Callable[[Array], Array]

_SMOOTHED_ROUNDS = 6
_SMOOTHED_STEPS = 40
_LINEARISATIONS = 200
_HALVINGS = 30
# A step must gain this share of what its slope promises, or it may have jumped over a pole.
_TRUST = 0.4


def fit_nonlinear(
    residuals: Residuals, weights: Array, taus: Array, start: Array, bandwidth: Array | None = None
) -> Solution:
    """A local minimum of sum_i w_i rho(r_i(coef)) at each of `taus`, from `start`, (p,).

    `residuals` maps coefficients, (p,), to r, (n,). With a `bandwidth`, rho is the smoothed loss.
    The solution's `gap` is the most by which the linearised model could still lower the loss.
    """

    def used(coef: Array) -> Array:
        return jnp.where(weights > 0, residuals(coef), 0)

    def fit(tau: Array) -> Solution:
        def smooth(round_: Array, coef: Array) -> Array:
            # From a poor start, an extreme quantile's loss favours a curve that misses the data.
            level = jnp.where(round_ < _SMOOTHED_ROUNDS // 2, 0.5, tau)
            return _smoothed_descent(used, weights, level, coef)

        # The descent can leap into a worse basin, so the caller's start gets its own try.
        starts = jnp.stack([lax.fori_loop(0, _SMOOTHED_ROUNDS, smooth, start), start])
        tries = lax.map(lambda coef: _koenker_park(used, weights, tau, coef, bandwidth), starts)
        handicap = jnp.where(tries.converged, 1, 1 + epsilon(start) ** 0.4)
        best = jnp.argmin(jnp.nan_to_num(tries.loss * handicap, nan=jnp.inf))
        return jax.tree.map(lambda field: field[best], tries)

    return lax.map(fit, taus)


def _smoothed_descent(residuals: Residuals, weights: Array, tau: Array, start: Array) -> Array:
    """L-BFGS, with a bandwidth and coordinates that suit the residuals at `start`."""
    import optax  # Slow to load, and needed only here.

    distances = jnp.abs(residuals(start))
    bandwidth = jnp.median(distances[sample_rows(weights)]) / 2
    transform, full_rank = whitening(jax.jacfwd(residuals)(start).T, weights)
    # A start such as a = 0 in a * exp(b * x) leaves some directions without a slope.
    transform = jnp.where(full_rank, bandwidth * transform, 0.1 * jnp.eye(len(start)))

    def loss(step: Array) -> Array:
        losses = smoothed_loss(residuals(start + transform @ step), tau, bandwidth)
        value = jnp.average(losses, weights=weights) / bandwidth
        return jnp.where(jnp.isnan(value), jnp.inf, value)

    search = optax.scale_by_backtracking_linesearch(
        _HALVINGS, _TRUST, decrease_factor=0.5, store_grad=True
    )
    optimiser = optax.lbfgs(linesearch=search)

    def descend(state: tuple[Array, Any, Array, Array]) -> tuple[Array, Any, Array, Array]:
        step, memory, _, count = state
        value, gradient = optax.value_and_grad_from_state(loss)(step, state=memory)
        update, memory = optimiser.update(
            gradient, memory, step, value=value, grad=gradient, value_fn=loss
        )
        return step + update, memory, jnp.linalg.norm(gradient), count + 1

    zero = jnp.zeros_like(start)
    first = (zero, optimiser.init(zero), jnp.ones_like(tau), jnp.array(0))
    step = lax.while_loop(lambda s: (s[2] > 1e-5) & (s[3] < _SMOOTHED_STEPS), descend, first)[0]
    return jnp.where(loss(step) < loss(zero), start + transform @ step, start)


class _State(NamedTuple):
    solution: Solution
    moving: Array


def _koenker_park(
    residuals: Residuals, weights: Array, tau: Array, start: Array, bandwidth: Array | None
) -> Solution:
    eps = epsilon(start)

    def loss(coef: Array) -> Array:
        if bandwidth is None:
            return check_loss(residuals(coef), tau) @ weights
        return smoothed_loss(residuals(coef), tau, bandwidth) @ weights

    def step(state: _State) -> _State:
        coef, before, _, count, _ = state.solution
        slopes = -jax.jacfwd(residuals)(coef).T
        width = 0 * tau if bandwidth is None else bandwidth
        linear = solve_flat(
            Inputs(slopes, residuals(coef), tau[None], weights, width), bandwidth is None
        )
        direction, gap = linear.coef[0], jnp.maximum(before - linear.loss[0], 0)

        def halve(search: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            length, value, left = search
            shorter = loss(coef + length / 2 * direction)
            better = (shorter < value) | ~(value < before - _TRUST * length * gap)
            # Only a count surely ends: XLA may round `better` differently for each of its uses.
            left = jnp.where(better, left - 1, 0)
            return jnp.where(better, length / 2, length), jnp.where(better, shorter, value), left

        whole = (jnp.ones_like(tau), loss(coef + direction), jnp.array(_HALVINGS + 1))
        length, after, _ = lax.while_loop(lambda search: search[2] > 0, halve, whole)
        gained = after < before
        rounding = residual_resolution(coef @ slopes, weights) * jnp.sum(weights)
        # At a minimum that is no vertex the steps zigzag, and the last digits come very slowly.
        close = gap <= eps**0.4 * before + rounding
        status = jnp.where(close, Status.CONVERGED.value, Status.NOT_CONVERGED.value)
        solution = Solution(
            jnp.where(gained, coef + length * direction, coef),
            jnp.where(gained, after, before),
            gap,
            count + 1,
            jnp.where(linear.converged[0], status, linear.status[0]).astype(jnp.int32),
        )
        return _State(solution, (after < before * (1 - eps**0.75)) & (count < _LINEARISATIONS))

    zero = jnp.zeros((), jnp.int32)
    first = _State(Solution(start, loss(start), tau, zero, zero), jnp.array(True))
    solution = lax.while_loop(lambda state: state.moving, step, first).solution
    return solution._replace(coef=jnp.where(solution.converged, solution.coef, jnp.nan))

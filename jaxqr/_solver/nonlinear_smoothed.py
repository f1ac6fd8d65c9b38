"""Descents on the smoothed loss of a nonlinear model: L-BFGS from afar, and Newton's nearby."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqr._solver.linalg import epsilon, whitening
from jaxqr._solver.losses import (
    smoothed_curvature,
    smoothed_loss,
    smoothed_score,
)
from jaxqr._solver.robust import sample_rows

Residuals = Callable[[Array], Array]

HALVINGS = 30
# A step must gain this share of what its slope promises, or it may have jumped over a pole.
TRUST = 0.4
_SMOOTHED_STEPS = 40
_SHRINK = 0.2


def smoothed_descent(residuals: Residuals, weights: Array, tau: Array, start: Array) -> Array:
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
        HALVINGS, TRUST, decrease_factor=0.5, store_grad=True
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


def model_curvature(residuals: Residuals, coef: Array, transform: Array, scores: Array) -> Array:
    """sum_i scores_i times the Hessian of r_i, (p, p), in the basis of `transform`'s columns."""

    # Reverse mode would let in the NaN of a row of zero weight.
    def along(direction: Array) -> Array:
        return scores @ jax.jvp(jax.jacfwd(residuals), (coef,), (direction,))[1]

    return lax.map(along, transform.T) @ transform


class NewtonPath(NamedTuple):
    """The state of `smoothed_newton`."""

    coef: Array
    bandwidth: Array
    steps_left: Array
    moving: Array


def smoothed_newton(
    residuals: Residuals,
    weights: Array,
    tau: Array,
    transform: Array,
    first: NewtonPath,
    last: Array,
) -> NewtonPath:
    """Follow the minimum of the smoothed loss as its bandwidth shrinks to `last`.

    `transform` whitens the slopes. An indefinite Hessian's eigenvalues lose their signs.
    """
    eps, row_weight = epsilon(weights), jnp.average(weights, weights=weights > 0)

    def step(path: NewtonPath) -> NewtonPath:
        coef, bandwidth, steps_left, _ = path
        residual, white = residuals(coef), transform.T @ jax.jacfwd(residuals)(coef).T
        scores = weights * smoothed_score(residual, tau, bandwidth)
        density = weights * smoothed_curvature(residual, bandwidth)
        hessian = (white * density) @ white.T + model_curvature(residuals, coef, transform, scores)
        values, vectors = jnp.linalg.eigh(hessian)
        gradient, drift = jnp.stack([scores, density * residual]) @ white.T @ vectors
        # The floor keeps a step within the size of the residuals where the loss is flat.
        floor = jnp.abs(gradient) / jnp.average(jnp.abs(residual), weights=weights)
        values = jnp.maximum(jnp.abs(values), floor + eps * jnp.max(jnp.abs(values)))
        centred = gradient @ (gradient / values) < 0.1 * row_weight * bandwidth
        narrower = jnp.where(centred, jnp.maximum(_SHRINK * bandwidth, last), bandwidth)
        # The drift predicts the next minimum: rows near the fit approach it as the bandwidth falls.
        pull = gradient + (1 - narrower / bandwidth) * drift
        direction = -transform @ (vectors @ (pull / values))
        before = smoothed_loss(residual, tau, narrower)

        def halve(search: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            length, _, left = search
            after = smoothed_loss(residuals(coef + length / 2 * direction), tau, narrower)
            return length / 2, (after - before) @ weights < 0, left - 1

        whole = (jnp.full_like(tau, 2), jnp.array(False), jnp.array(HALVINGS))
        length, gained, _ = lax.while_loop(lambda s: ~s[1] & (s[2] > 0), halve, whole)
        moving = jnp.where(centred, bandwidth > last, gained)
        coef = jnp.where(gained, coef + length * direction, coef)
        return NewtonPath(coef, narrower, steps_left - 1, moving)

    return lax.while_loop(lambda path: path.moving & (path.steps_left > 0), step, first)

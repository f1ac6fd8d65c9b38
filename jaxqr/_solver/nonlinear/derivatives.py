"""A nonlinear fit as the root of its optimality condition, which gives it derivatives.

An exact fit passes through some rows, but through fewer than it has coefficients if the model's
curvature holds it in place. Its condition is then that those residuals are zero, and that their
duals balance the others' scores.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqr._runtime.batching import map_items
from jaxqr._runtime.meshes import fori_loop
from jaxqr._solver.core.linalg import epsilon, whitening
from jaxqr._solver.core.smoothed import smoothed_loss, smoothed_score
from jaxqr._solver.core.solution import Solution, check_loss, check_score, residual_resolution
from jaxqr._solver.device.derivatives import as_root
from jaxqr._solver.nonlinear.fit import Residuals, fit_nonlinear

_NEWTON_STEPS = 5


def fit_differentiable(
    residuals: Residuals, weights: Array, taus: Array, start: Array, bandwidth: Array | None
) -> Solution:
    """`fit_nonlinear`, refined by Newton steps, and differentiable in its data and options.

    That includes whatever `residuals` closes over.
    """
    closed, closure = jax.closure_convert(residuals, start)

    def live(coef: Array) -> Array:
        return jnp.where(weights > 0, closed(coef, *closure), 0)

    def fixed(coef: Array) -> Array:
        return jnp.where(weights > 0, closed(coef, *lax.stop_gradient(closure)), 0)

    found = fit_nonlinear(fixed, *lax.stop_gradient((weights, taus, start, bandwidth)))

    def one(tau: Array, coef: Array, bandwidth: Array | None) -> tuple[Array, Array]:
        # Steps that move the residuals by about their own size keep the condition well scaled.
        share = lax.stop_gradient(weights / jnp.sum(weights))
        unit = jnp.abs(fixed(coef)) @ share
        unit = jnp.where(unit > 0, unit, 1)
        transform = unit * whitening(jax.jacfwd(fixed)(coef).T, share)[0]

        def standard(function: Residuals) -> Residuals:
            return lambda step: function(coef + transform @ step) / unit

        models, relative = (standard(live), standard(fixed)), weights / jnp.mean(weights)
        if bandwidth is None:
            step, losses = _exact(*models, len(coef), relative, tau)
        else:
            step, losses = _smoothed(*models, len(coef), relative, tau, bandwidth / unit)
        return coef + transform @ step, unit * (losses @ weights)

    # Another fit stands in for one that failed, whose NaN would reach the others' derivatives.
    at = jnp.where(found.converged, jnp.arange(len(taus)), jnp.argmax(found.converged))
    widths = None if bandwidth is None else jnp.broadcast_to(bandwidth, taus.shape)[at]
    coef, loss = map_items(lambda fit: one(*fit), (taus[at], found.coef[at], widths))
    coef = jnp.where(found.converged[:, None], coef, jnp.nan)
    return found._replace(coef=coef, loss=jnp.where(found.converged, loss, found.loss))


def _newton(condition: Callable[[Array], Array], start: Array) -> Array:
    def step(_: Array, point: Array) -> Array:
        return point - jnp.linalg.pinv(jax.jacfwd(condition)(point)) @ condition(point)

    return fori_loop(0, _NEWTON_STEPS, step, start)


def _smoothed(
    live: Residuals, fixed: Residuals, size: int, weights: Array, tau: Array, bandwidth: Array
) -> tuple[Array, Array]:
    def condition(model: Residuals, inputs: tuple[Array, Array, Array], step: Array) -> Array:
        residual, pull_back = jax.vjp(model, step)
        return pull_back(inputs[0] * smoothed_score(residual, *inputs[1:]))[0]

    inputs, zero = (weights, tau, bandwidth), jnp.zeros(size, weights.dtype)
    constant = partial(condition, fixed, lax.stop_gradient(inputs))
    polished = _newton(constant, zero)
    better = jnp.linalg.norm(constant(polished)) <= jnp.linalg.norm(constant(zero))
    step = as_root(partial(condition, live, inputs), jnp.where(better, polished, zero))
    return step, smoothed_loss(live(step), tau, bandwidth)


def _exact(
    live: Residuals, fixed: Residuals, size: int, weights: Array, tau: Array
) -> tuple[Array, Array]:
    zero = jnp.zeros(size, weights.dtype)
    residual, slopes, eps = fixed(zero), jax.jacfwd(fixed)(zero), epsilon(weights)
    constants = lax.stop_gradient((weights, tau))

    def condition(model: Residuals, inputs: tuple[Array, Array], basic: Array, at: Array) -> Array:
        """`at` holds the step, and then a combination of `slopes` that gives the duals."""
        values, pull_back = jax.vjp(model, at[:size])
        scores = jnp.where(basic, slopes @ at[size:], inputs[0] * check_score(residual, inputs[1]))
        return jnp.concatenate([jnp.where(basic, values, 0) @ slopes, pull_back(scores)[0]])

    # The iterations end near the rows that the fit passes through. Try each number of them.
    distance = jnp.where(weights > 0, jnp.abs(residual), jnp.inf)
    resolution = residual_resolution(residual, constants[0])
    limits = jnp.append(-lax.top_k(-distance, size)[0][::-1] + resolution, -1)

    def attempt(limit: Array) -> tuple[Array, Array]:
        constant = partial(condition, fixed, constants, distance <= limit)
        root = _newton(constant, jnp.concatenate([zero, zero]))
        solved = jnp.linalg.norm(constant(root)) <= (eps * len(residual)) ** 0.5
        return root, jnp.where(
            solved, check_loss(fixed(root[:size]), constants[1]) @ constants[0], jnp.inf
        )

    roots, losses = lax.map(attempt, limits)
    before = check_loss(residual, constants[1]) @ constants[0]
    best = jnp.argmin(jnp.nan_to_num(losses, nan=jnp.inf))
    polished = losses[best] <= before * (1 + eps**0.75) + resolution
    basic = distance <= jnp.where(polished, limits[best], resolution)
    root = jnp.where(polished, roots[best], 0)
    step = as_root(partial(condition, live, (weights, tau), basic), root)[:size]
    return step, check_score(residual, tau) * live(step)

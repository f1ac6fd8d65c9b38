"""A penalised fit in JAX, and its derivatives.

The zeros stay zero. The other coefficients keep their condition

    g = X'W psi - lasso sign(coef) - ridge coef = 0.

A smoothed fit moves by H^-1 dg. An exact fit follows its basic observations, and in the directions
that those leave free it moves by dg over the ridge. With a lasso alone they leave none, so its
coefficients are step functions of the penalty.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqr._runtime.batching import chunked_under_vmap
from jaxqr._solver.core.linalg import epsilon
from jaxqr._solver.core.smoothed import smoothed_curvature, smoothed_loss, smoothed_score
from jaxqr._solver.core.solution import Solution, check_score
from jaxqr._solver.device.derivatives import implicit
from jaxqr._solver.device.failures import unknown_unless_masked
from jaxqr._solver.penalised.fits import audited, cold_barrier, fit_smoothed, solve_rows
from jaxqr._solver.penalised.problem import Setting, standard_form


class _Inputs(NamedTuple):
    Xt: Array
    y: Array
    weights: Array
    setting: Setting


class _Found(NamedTuple):
    """The standard form's `transform`; and of an exact fit, the `basic` rows and psi - tau."""

    transform: Array
    basic: Array
    scores: Array


def fit_penalised(Xt: Array, y: Array, weights: Array, setting: Setting, exact: bool) -> Solution:
    """One fit, which works under `vmap` and `grad`."""
    inputs = _Inputs(Xt, y, weights, setting)
    leaves, structure = jax.tree.flatten(lax.stop_gradient(inputs))
    call_bytes = (8 * len(Xt) + 16) * (len(y) + len(Xt)) * y.dtype.itemsize
    fit = chunked_under_vmap(
        lambda *own: _fit(jax.tree.unflatten(structure, own), exact), call_bytes
    )
    solution, found = fit(*leaves)

    def tangent(of_loss: bool, given: Any, changes: Any, coef: Array) -> Array:
        (inputs, found, *coefs), change = given, changes[0]
        coef = coefs[0] if of_loss else coef
        known = jnp.isfinite(coef).all()
        sound = _stand_ins(inputs, found, coef, known)
        with jax.default_matmul_precision("highest"):
            value = (_loss_tangent if of_loss else _coef_tangent)(*sound, change, exact)
        return unknown_unless_masked(known, value, change)

    coef = implicit(solution.coef, (inputs, found), partial(tangent, False))
    loss = implicit(solution.loss, (inputs, found, coef), partial(tangent, True))
    return solution._replace(coef=coef, loss=loss)


def _fit(inputs: _Inputs, exact: bool) -> tuple[Solution, _Found]:
    with jax.default_matmul_precision("highest"):
        form = standard_form(*inputs[:3], inputs.setting.free)
        setting, problem = form.standard(inputs.setting), form.problem
        (Xt, y, weights, *_), n = problem, len(problem.y)
        basic = scores = jnp.zeros_like(y)
        if exact:
            start = jnp.zeros_like(Xt[:, 0])
            optimum = solve_rows(Xt * weights, y * weights, setting, start, cold_barrier(problem))
            fit, (above, below) = audited(problem, setting, optimum), optimum[1:3]
            residual = y - fit.coef @ Xt
            on_fit = abs(residual) < epsilon(y) ** 0.75 + jnp.minimum(above, below)[:n] / 100
            basic = (on_fit & (weights > 0)).astype(y.dtype)
            scores = jnp.where(basic > 0, -below[:n], check_score(residual, jnp.zeros((), y.dtype)))
        else:
            fit = fit_smoothed(problem, setting)
        return form.solution(inputs.setting, fit), _Found(form.units.transform, basic, scores)


def _stand_ins(
    inputs: _Inputs, found: _Found, coef: Array, known: Array
) -> tuple[_Inputs, _Found, Array]:
    """With ones in place of a failed fit's arrays, and of what an ignored row holds."""
    arrays = inputs, found, coef
    return jax.tree.map(lambda own: jnp.where(known & jnp.isfinite(own), own, 1), arrays)


def _condition(at: _Inputs, coef: Array, scores: Array | None) -> Array:
    """g. An exact fit has these `scores` for psi - tau."""
    Xt, y, weights, (tau, bandwidth, lasso, ridge) = at
    psi = smoothed_score(y - coef @ Xt, tau, bandwidth) if scores is None else tau + scores
    pull = Xt @ (weights * psi)
    pull -= 0 if lasso is None else lasso * jnp.sign(coef)
    return pull - (0 if ridge is None else ridge * coef)


def _moving(inputs: _Inputs, found: _Found, coef: Array) -> Array:
    """The directions in which the coefficients can move, (p, p); zero for each that is held."""
    lasso = inputs.setting.lasso
    return found.transform * (1 if lasso is None else (coef != 0) | (lasso == 0))


def _scores(inputs: _Inputs, found: _Found, coef: Array, directions: Array) -> Array:
    """psi - tau, with the basic observations' moved so that g = 0, for higher derivatives."""
    rows = (directions.T @ inputs.Xt) * (found.basic * inputs.weights)
    imbalance = _condition(inputs, coef, found.scores) @ directions
    return found.scores - (_inverse(rows @ rows.T) @ imbalance) @ rows


def _inverse(matrix: Array) -> Array:
    """The pseudo-inverse, by eigenvalues: a batch of SVDs can deadlock."""
    return jnp.linalg.pinv(matrix, 2 * len(matrix) ** 0.5 * epsilon(matrix), hermitian=True)


def _coef_tangent(
    inputs: _Inputs, found: _Found, coef: Array, change: _Inputs, exact: bool
) -> Array:
    (Xt, y, weights, setting), directions = inputs, _moving(inputs, found, coef)
    white, identity = directions.T @ Xt, jnp.eye(len(Xt), dtype=y.dtype)
    curved = 0 * identity if setting.ridge is None else (directions.T * setting.ridge) @ directions

    def pushed(scores: Array | None) -> Array:
        return jax.jvp(lambda at: _condition(at, coef, scores), (inputs,), (change,))[1]

    if not exact:
        curvature = weights * smoothed_curvature(y - coef @ Xt, setting.bandwidth)
        hessian = (white * curvature) @ white.T + curved
        lengths = lax.stop_gradient(jnp.where(hessian.diagonal() > 0, hessian.diagonal(), 1)) ** 0.5
        inverse = _inverse(hessian / lengths / lengths[:, None])
        return directions @ (inverse @ (pushed(None) @ directions / lengths) / lengths)
    rows = (white * found.basic).T
    inverse = _inverse(rows.T @ rows) @ rows.T
    step = inverse @ (found.basic * (change.y - coef @ change.Xt))
    if setting.ridge is not None:
        held = inverse @ rows
        free, unit = identity - held, lax.stop_gradient(curved.max())
        reduced = _inverse(free @ curved @ free + unit * held)
        pull = pushed(_scores(inputs, found, coef, directions)) @ directions - curved @ step
        step += free @ (reduced @ (free @ pull))
    return directions @ step


def _loss_tangent(
    inputs: _Inputs, found: _Found, coef: Array, change: _Inputs, exact: bool
) -> Array:
    """By the envelope theorem, it holds the coefficients and the duals fixed."""
    scores = _scores(inputs, found, coef, _moving(inputs, found, coef)) if exact else None

    def loss(at: _Inputs) -> Array:
        residual, (tau, bandwidth, *_) = at.y - coef @ at.Xt, at.setting
        own = (
            smoothed_loss(residual, tau, bandwidth) if scores is None else residual * (tau + scores)
        )
        return own @ at.weights + at.setting.cost(coef)

    return jax.jvp(loss, (inputs,), (change,))[1]

"""The Gaussian-smoothed check loss, and its minimiser by damped Newton steps.

A narrow bandwidth is reached through wider ones, since Newton's method sees only the rows
within a few bandwidths of the current plane. A long problem starts from the fit to a sample.

With r = y - X coef and bandwidth h, a step is H^-1 g, where

    g = sum_i w_i x_i (tau - Phi(-r_i / h))
    H = sum_i w_i x_i x_i' (phi(r_i / h) / h + damping / max(|r_i|, h))
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxqr._runtime.arrays import namespace, on_host
from jaxqr._runtime.batching import chunk_size
from jaxqr._runtime.loops import map_fits
from jaxqr._solver.core import across
from jaxqr._solver.core.across import block_rows, is_one_block, sum_rows
from jaxqr._solver.core.linalg import (
    column_sums,
    dot,
    epsilon,
    gram_copies,
    gram_function,
    positive_solver,
)
from jaxqr._solver.core.order_statistics import sample_rows, starting_sample
from jaxqr._solver.core.problem import StandardProblem, location_scale_fit, rough_quantile_fit
from jaxqr._solver.core.screening import MAX_CUTS, shortened
from jaxqr._solver.core.solution import StandardFit

_MAX_STEPS = 1000
_SAMPLE_STEPS = 12
_SHRINK = 0.25
_ARRAYS = 6  # of a block's length, that one quantile keeps alive
_SAMPLE_RIDGE = 1e-3  # holds still the coefficient of a dummy that the sample has missed
KERNEL_REACH = 7.0  # bandwidths, beyond which a row moves a fit by under 1e-12 of one


class NewtonState(NamedTuple):
    """The iterate `coef`, and the step `length * direction` that is to be tried next."""

    coef: Array
    direction: Array
    length: Array
    cuts: Array
    bandwidth: Array
    damping: Array
    loss: Array
    decrement: Array
    steps: Array
    converged: Array


class Quadratic(NamedTuple):
    """The smoothed loss near some coefficients.

    Attributes:
        curvature: The sum of the rows' own.
        rounding: That in the Newton decrement.
        solve: From the `gradient` to the step. It factors the Hessian only when it is called.
    """

    loss: Array
    gradient: Array
    curvature: Array
    rounding: Array
    solve: Callable[[Array], Array]


def fit_smoothed(
    problem: StandardProblem, taus: Array, bandwidth: Array, starts: Array | None = None
) -> StandardFit:
    """The smoothed fit at each of `taus`, (fits,). A quantile that is NaN is skipped.

    `bandwidth`, one or (fits,), is in the units of `problem.y`. `starts`, (fits, p), are warm ones.
    """
    xp = namespace(problem.y)
    (p, n), itemsize = problem.Xt.shape, problem.y.dtype.itemsize
    size = starting_sample(n, p, small=on_host(taus)) if starts is None else 0
    fit_bytes = block_rows(size or n) * (_ARRAYS + gram_copies(n, p, itemsize)) * itemsize
    batch = chunk_size(len(taus), fit_bytes)
    if size:
        at = sample_rows(problem.weights, size)
        weights = xp.ones(size, problem.y.dtype)
        sample = problem._replace(Xt=problem.Xt.take(at, 1), y=problem.y[at], weights=weights)
    farthest = across.largest(problem.root_leverage)

    def cold_start(tau: Array, bandwidth: Array) -> NewtonState:
        coef, wide = rough_quantile_fit(problem, tau)
        state = newton_start(coef, tau, xp.maximum(wide / 2, bandwidth), damping=1e-2)
        if not size:
            return state
        narrowest = xp.maximum(wide / 8, bandwidth)
        if on_host(tau) and (shifted := location_scale_fit(problem, tau, at))[1].all():
            coef = shifted[0]
        else:
            coef = _newton(sample, tau, narrowest, state, batch, rough=True).coef
        # A bandwidth near the last is not worth a round of its own.
        narrowest = xp.where(narrowest < 2 * bandwidth, bandwidth, narrowest)
        return newton_start(coef, tau, narrowest, damping=1e-4)

    def fit(own: tuple[Array, Array, Array | None]) -> StandardFit:
        tau, final, start = own
        state = cold_start(tau, final) if start is None else newton_start(start, tau, final, 1e-3)
        end = _newton(problem, tau, final, state, batch, rough=False)
        coef = with_last_step(end, farthest)
        return StandardFit(coef, end.loss, end.decrement / 2, end.steps, end.converged)

    item_bytes = n * _ARRAYS * itemsize if on_host(taus) else fit_bytes
    return map_fits(fit, (taus, bandwidth * xp.ones_like(taus), starts), item_bytes, together=True)


def newton_start(coef: Array, tau: Array, bandwidth: Array, damping: float) -> NewtonState:
    """With a `tau` of NaN, no step is taken."""
    xp = namespace(coef)
    one, none = xp.ones_like(tau), xp.zeros(tau.shape, xp.int32)
    still = xp.zeros_like(coef)
    return NewtonState(coef, still, one, none, bandwidth, damping * one, tau, tau, none, none > 0)


def with_last_step(end: NewtonState, root_leverage: Array) -> Array:
    """The last step is untried. Only where the loss is flat could it be long enough to harm."""
    xp, farthest = namespace(end), root_leverage * end.coef.shape[-1] ** 0.5
    short = xp.linalg.norm(end.direction, axis=-1) * farthest < end.bandwidth / 4
    return end.coef + xp.where(short[..., None], end.direction, 0)


def row_terms(
    residual: Array, tau: Array, h: Array, damping: Array, weights: Array
) -> tuple[Array, Array, Array]:
    """Under the bandwidth `h`: the loss, and each row's weighted score and damped curvature."""
    xp, (score, density) = namespace(residual), score_and_density(residual, tau, h)
    if not (unweighted := xp.surely((weights == 1).all())):
        score, density = score * weights, density * weights
    loss = dot(residual, score) + (h * density.sum(-1, keepdims=True))[..., 0]
    # 1/|r| is the curvature of a parabola above the loss; it moves a dummy whose rows are all too
    # far away to have any of their own.
    curvature = xp.raised_to(abs(residual), h)
    curvature = xp.overwriting(xp.divide, damping if unweighted else damping * weights, curvature)
    density *= 1 / h
    curvature += density
    return loss, score, curvature


def _newton(
    rows: StandardProblem, tau: Array, bandwidth: Array, start: NewtonState, batch: int, rough: bool
) -> NewtonState:
    xp, p = namespace(rows.y), len(rows.Xt)
    whole = gram_function(rows.Xt, batch) if is_one_block(rows.y) else None

    def quadratic(coef: Array, h: Array, damping: Array, fits: Any) -> Quadratic:
        def terms(weights: Array, Xt: Array, y: Array) -> tuple[Array, ...]:
            residual = xp.overwriting(xp.subtract, y, coef @ Xt)
            own = tau[fits][..., None], h[..., None], damping[..., None]
            loss, score, curvature = row_terms(residual, *own, weights)
            hessian = (whole or gram_function(Xt, batch))(curvature)
            return loss, column_sums(Xt, score), hessian, curvature.sum(-1)

        sums = sum_rows(terms, rows.weights, rows.Xt, rows.y)
        loss, gradient, hessian, curvature = across.total(sums)
        if rough:
            hessian += _SAMPLE_RIDGE * curvature[..., None, None] * xp.eye(p, dtype=tau.dtype)
        rounding = p * (8 * epsilon(tau) * (1 + dot(coef, coef) ** 0.5)) ** 2 / h
        return Quadratic(loss, gradient, curvature, rounding, lambda g: positive_solver(hessian)(g))

    total_weight = across.total(xp.sum(rows.weights))
    limits = (0.1 * p, _SAMPLE_STEPS) if rough else (None, _MAX_STEPS)
    return damped_newton(quadratic, total_weight, bandwidth, start, *limits)


def damped_newton(
    quadratic: Callable[[Array, Array, Array, Any], Quadratic],
    total_weight: Array,
    bandwidth: Array,
    start: NewtonState,
    enough: float | None = None,
    most_steps: int = _MAX_STEPS,
) -> NewtonState:
    """Steps on `quadratic(coef, h, damping, fits)`, as h narrows to `bandwidth`.

    One pass over the rows both tests a step and, if it is accepted, prepares the next. A fit ends
    when its decrement is `enough`, by default at rounding. The host may have a first axis of fits.
    """
    xp, eps = namespace(start), epsilon(start.coef)

    def step(state: NewtonState, fits: Any) -> NewtonState:
        coef, h = state.coef + state.length[..., None] * state.direction, state.bandwidth
        final = bandwidth[fits]
        damping = xp.clip(state.damping * xp.where(state.length < 0.5, 4, 0.1), eps, 1)
        loss, gradient, curvature, rounding, solve = quadratic(coef, h, damping, fits)
        slopes = dot(state.direction, gradient), state.decrement + rounding
        length, too_far = shortened(state.length, *slopes, overshoot=0.3)
        # In a far tail the loss rises so gently past a row that its slope shows no overshoot.
        rose = (loss > state.loss + eps**0.5 * abs(state.loss)) & state.direction.any(-1)
        cut = state._replace(
            length=xp.where(rose & ~too_far, length / 8, length), cuts=state.cuts + 1
        )
        too_far = (too_far | rose) & (state.cuts < MAX_CUTS)
        if xp.surely(too_far.all()):
            return cut
        direction = solve(gradient)
        decrement = dot(direction, gradient)
        tolerance = rounding + total_weight * eps * (xp.minimum(h, 1 / h) / 64 + 16 * eps * h)
        narrowing = (decrement < 0.02 * h * h * curvature + tolerance) & (h > final)
        taken = NewtonState(
            coef,
            xp.where(narrowing[..., None], 0, direction),
            length=xp.ones_like(length),
            cuts=xp.zeros_like(state.cuts),
            bandwidth=xp.where(narrowing, xp.maximum(_SHRINK * h, final), h),
            damping=damping,
            loss=loss,
            decrement=decrement,
            steps=state.steps + 1,
            converged=(h <= final) & (decrement <= (enough or tolerance)),
        )
        if xp.surely(~too_far.any()):
            return taken
        return jax.tree.map(lambda a, b: xp.where(too_far, a.T, b.T).T, cut, taken)

    def unfinished(state: NewtonState) -> Array:
        spent = state.steps >= most_steps
        return ~(state.converged | spent | xp.isnan(state.decrement))

    return xp.while_each(unfinished, step, start)


def smoothed_score(residual: Array, tau: Array, bandwidth: Array) -> Array:
    """The smoothed loss's first derivative, tau - Phi(-r / h)."""
    # On a CPU, XLA vectorises erfc in float64, and not erf.
    return tau - 0.5 * namespace(residual).erfc(residual / (math.sqrt(2) * bandwidth))


def score_and_density(residual: Array, tau: Array, bandwidth: Array) -> tuple[Array, Array]:
    """`smoothed_score`, and phi(r / h). The host skips the rows where both are lost in rounding."""
    xp = namespace(residual)
    if not on_host(residual):
        return smoothed_score(residual, tau, bandwidth), xp.normal_density(residual / bandwidth)
    scaled: Any = np.multiply(residual, -1 / bandwidth, order="C")
    below, density = (scaled > 0).astype(scaled.dtype), np.zeros_like(scaled)
    near = np.flatnonzero(~(abs(scaled) > KERNEL_REACH))
    scaled = scaled.take(near)
    below.reshape(-1)[near], density.reshape(-1)[near] = xp.ndtr(scaled), xp.normal_density(scaled)
    score = np.subtract(tau, below, out=below)
    return score, density


def smoothed_curvature(residual: Array, bandwidth: Array) -> Array:
    """The smoothed loss's second derivative, phi(r / h) / h."""
    return namespace(residual).normal_density(residual / bandwidth) / bandwidth


def smoothed_loss(residual: Array, tau: Array, bandwidth: Array) -> Array:
    """The check loss convolved with N(0, h^2): r (tau - Phi(-r / h)) + h phi(r / h)."""
    score, density = score_and_density(residual, tau, bandwidth)
    return residual * score + bandwidth * density

"""The minimiser of the Gaussian-smoothed check loss, by damped Newton steps.

A narrow bandwidth is reached through wider ones, since Newton's method sees only the rows
within a few bandwidths of the current plane. A long problem starts from the fit to a sample.

With r = y - X coef and bandwidth h, a step is H^-1 g, where

    g = sum_i w_i x_i (tau - Phi(-r_i / h))
    H = sum_i w_i x_i x_i' (phi(r_i / h) / h + damping / max(|r_i|, h))
"""

from typing import NamedTuple

import jax
from jax import Array

from jaxqr._runtime.arrays import namespace, on_host
from jaxqr._runtime.batching import chunk_size
from jaxqr._runtime.loops import map_fits
from jaxqr._solver import across
from jaxqr._solver.linalg import epsilon, gram_copies, gram_function, positive_solver
from jaxqr._solver.line_search import MAX_CUTS, shortened
from jaxqr._solver.losses import score_and_density
from jaxqr._solver.problem import StandardProblem, rough_quantile_fit
from jaxqr._solver.robust import sample_rows, starting_sample
from jaxqr._solver.row_blocks import block_rows, is_one_block, sum_rows
from jaxqr._solver.solution import StandardFit

_MAX_STEPS = 300
_SAMPLE_STEPS = 12
_SHRINK = 0.25
_ARRAYS = 6  # of a block's length, that one quantile keeps alive
_SAMPLE_RIDGE = 1e-3  # holds still the coefficient of a dummy that the sample has missed


class _State(NamedTuple):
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


def fit_smoothed(problem: StandardProblem, taus: Array, bandwidth: Array) -> StandardFit:
    """The smoothed fit at each of `taus`, (fits,). A quantile that is NaN is skipped.

    `bandwidth` is a scalar in the units of `problem.y`.
    """
    xp = namespace(problem.y)
    (p, n), itemsize = problem.Xt.shape, problem.y.dtype.itemsize
    size = starting_sample(n, p)
    fit_bytes = block_rows(size or n) * (_ARRAYS + gram_copies(n, p, itemsize)) * itemsize
    batch = chunk_size(len(taus), fit_bytes)
    if size:
        at = sample_rows(problem.weights, size)
        weights = xp.ones(size, problem.y.dtype)
        sample = problem._replace(Xt=problem.Xt.take(at, 1), y=problem.y[at], weights=weights)
    farthest = across.largest(problem.root_leverage) * p**0.5

    def fit(tau: Array) -> StandardFit:
        coef, wide = rough_quantile_fit(problem, tau)
        state = _start(coef, tau, xp.maximum(wide / 2, bandwidth), damping=1e-2)
        if size:
            narrowest = xp.maximum(wide / 8, bandwidth)
            rough = _newton(sample, tau, narrowest, state, batch, rough=True)
            state = _start(rough.coef, tau, narrowest, damping=1e-4)
        end = _newton(problem, tau, bandwidth, state, batch, rough=False)
        # The last step is untried. Only where the loss is flat could it be long enough to harm.
        short = xp.linalg.norm(end.direction) * farthest < bandwidth / 4
        coef = end.coef + xp.where(short, end.direction, 0)
        return StandardFit(coef, end.loss, end.decrement / 2, end.steps, end.converged)

    return map_fits(fit, taus, n * (_ARRAYS + p) * itemsize if on_host(taus) else fit_bytes)


def _start(coef: Array, tau: Array, bandwidth: Array, damping: float) -> _State:
    xp = namespace(coef)
    one, none = xp.ones_like(tau), xp.zeros((), xp.int32)
    still = xp.zeros_like(coef)
    return _State(coef, still, one, none, bandwidth, damping * one, tau, tau, none, none > 0)


def _newton(
    rows: StandardProblem, tau: Array, bandwidth: Array, start: _State, batch: int, rough: bool
) -> _State:
    """One pass over the rows both tests a step and, if it is accepted, prepares the next."""
    xp = namespace(rows.y)
    p, eps, total_weight = len(rows.Xt), epsilon(tau), across.total(xp.sum(rows.weights))
    whole = gram_function(rows.Xt, batch) if is_one_block(rows.y) else None

    def step(state: _State) -> _State:
        coef, h = state.coef + state.length * state.direction, state.bandwidth
        damping = xp.clip(state.damping * xp.where(state.length < 0.5, 4, 0.1), eps, 1)

        def terms(weights: Array, Xt: Array, y: Array) -> tuple[Array, ...]:
            residual, gram = y - coef @ Xt, whole or gram_function(Xt, batch)
            score, density = score_and_density(residual, tau, h)
            # 1/|r| is the curvature of a parabola above the loss; it moves a dummy whose rows are
            # all too far away to have any of their own.
            curvature = density / h + damping / xp.maximum(abs(residual), h)
            loss = (residual * score + h * density) @ weights
            return loss, Xt @ (weights * score), gram(weights * curvature), curvature @ weights

        sums = sum_rows(terms, rows.weights, rows.Xt, rows.y)
        loss, gradient, hessian, curvature = across.total(sums)
        if rough:
            hessian += _SAMPLE_RIDGE * curvature * xp.eye(p, dtype=tau.dtype)
        direction = positive_solver(hessian)(gradient)
        decrement = direction @ gradient
        rounding = p * (8 * eps * (1 + xp.linalg.norm(coef))) ** 2 / h
        tolerance = rounding + total_weight * eps * (xp.minimum(h, 1 / h) / 64 + 16 * eps * h)
        near = decrement < 0.02 * h * h * curvature + tolerance
        narrowing = near & (h > bandwidth)
        taken = _State(
            coef,
            xp.where(narrowing, 0, direction),
            length=xp.ones_like(tau),
            cuts=xp.zeros_like(state.cuts),
            bandwidth=xp.where(narrowing, xp.maximum(_SHRINK * h, bandwidth), h),
            damping=damping,
            loss=loss,
            decrement=decrement,
            steps=state.steps + 1,
            converged=(h <= bandwidth) & (decrement <= (0.1 * p if rough else tolerance)),
        )
        slopes = state.direction @ gradient, state.decrement + rounding
        length, too_far = shortened(state.length, *slopes, overshoot=0.3)
        cut = state._replace(length=length, cuts=state.cuts + 1)
        too_far &= state.cuts < MAX_CUTS
        if on_host(too_far):
            return cut if too_far else taken
        return jax.tree.map(lambda *pair: xp.where(too_far, *pair), cut, taken)

    def unfinished(state: _State) -> Array:
        spent = state.steps >= (_SAMPLE_STEPS if rough else _MAX_STEPS)
        return ~(state.converged | spent | xp.isnan(state.decrement))

    return xp.while_loop(unfinished, step, start)

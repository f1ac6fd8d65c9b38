"""Quantile regression that is nonlinear in its parameters (Koenker and Park, 1996).

L-BFGS on the smoothed loss finds the neighbourhood of a minimum. Exact fits to the linearised
model, each followed by a line search along an arc, then find the minimum itself.

Those fits end on a vertex, where as many residuals are zero as there are coefficients, and they
ignore the model's curvature. Positive curvature can put the minimum between vertices, so that the
steps zigzag: Newton's method on a smoothed loss then takes over. Negative curvature can make
several vertices local minima, so the search starts again on either side of the first.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqr._runtime.batching import map_items
from jaxqr._runtime.meshes import cond, fori_loop, while_loop
from jaxqr._solver.core.linalg import epsilon, whitening
from jaxqr._solver.core.order_statistics import sample_rows
from jaxqr._solver.core.smoothed import smoothed_curvature, smoothed_loss, smoothed_score
from jaxqr._solver.core.solution import (
    Solution,
    Status,
    check_loss,
    check_score,
    residual_resolution,
)
from jaxqr._solver.device.derivatives import Inputs
from jaxqr._solver.fits import fit_differentiably

HALVINGS = 30
# A step must gain this share of what its slope promises, or it may have jumped over a pole.
TRUST = 0.4
_SMOOTHED_STEPS = 40
_SHRINK = 0.2
_SMOOTHED_ROUNDS = 6
_LINEARISATIONS = 200
_NEWTON_STEPS = 400  # over all the linearisations from one start
_NEAR = 0.01  # the gap, as a share of the loss, below which a shortened step means a zigzag
_RESTART_DISTANCE = 8.0  # in mean absolute residuals over the root of n: a few standard errors


Residuals = Callable[[Array], Array]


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
    step = while_loop(lambda s: (s[2] > 1e-5) & (s[3] < _SMOOTHED_STEPS), descend, first)[0]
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
        length, gained, _ = while_loop(lambda s: ~s[1] & (s[2] > 0), halve, whole)
        moving = jnp.where(centred, bandwidth > last, gained)
        coef = jnp.where(gained, coef + length * direction, coef)
        return NewtonPath(coef, narrower, steps_left - 1, moving)

    return while_loop(lambda path: path.moving & (path.steps_left > 0), step, first)


class _Search(NamedTuple):
    best: Solution
    starts: Array  # the smoothed fit, the caller's start, and two restarts
    tried: Array


def fit_nonlinear(
    residuals: Residuals, weights: Array, taus: Array, start: Array, bandwidth: Array | None = None
) -> Solution:
    """A local minimum of sum_i w_i rho(r_i(coef)) at each of `taus`, from `start`, (p,).

    `residuals` maps coefficients, (p,), to r, (n,). A `bandwidth`, one or one for each quantile,
    smooths rho. The `gap` is the most by which the linearised model could still lower the loss.
    """

    @jax.jit  # so that the model and its derivatives are traced once
    def used(coef: Array) -> Array:
        return jnp.where(weights > 0, residuals(coef), 0)

    def fit(own: tuple[Array, Array | None]) -> Solution:
        tau, bandwidth = own

        def smooth(round_: Array, coef: Array) -> Array:
            # From a poor start, an extreme quantile's loss favours a curve that misses the data.
            level = jnp.where(round_ < _SMOOTHED_ROUNDS // 2, 0.5, tau)
            return smoothed_descent(used, weights, level, coef)

        def improve(search: _Search) -> _Search:
            best, starts, index = search
            found = _koenker_park(used, weights, tau, starts[index], bandwidth, best)
            # A restart that fails says nothing against the minimum that it left.
            eligible = (index < 2) | found.converged
            better = (index == 0) | (eligible & (_merit(found) < _merit(best)))
            best = jax.tree.map(partial(jnp.where, better), found, best)
            around = partial(_either_side, used, weights, tau, best.coef)
            restarts = cond(index == 1, around, lambda: starts[2:])
            return _Search(best, starts.at[2:].set(restarts), index + 1)

        def unfinished(search: _Search) -> Array:
            best, starts, index = search
            return (index < 2) | ((index < 4) & best.converged & jnp.isfinite(starts[-1]).all())

        # The descent can leap into a worse basin, so the caller's start gets its own try.
        starts = jnp.stack([fori_loop(0, _SMOOTHED_ROUNDS, smooth, start), *[start] * 3])
        first = _Search(_unsolved(start, jnp.full_like(tau, jnp.inf)), starts, jnp.array(0))
        return while_loop(unfinished, improve, first).best

    return map_items(fit, (taus, None if bandwidth is None else bandwidth * jnp.ones_like(taus)))


def _unsolved(coef: Array, loss: Array) -> Solution:
    return Solution(coef, loss, loss, jnp.int32(0), jnp.int32(Status.NOT_CONVERGED.value))


def _merit(solution: Solution) -> Array:
    """The loss, with a handicap that lets a converged fit win a tie."""
    handicap = jnp.where(solution.converged, 1, 1 + epsilon(solution.loss) ** 0.4)
    return jnp.where(jnp.isnan(solution.loss), jnp.inf, solution.loss * handicap)


def _bend(
    residuals: Residuals,
    weights: Array,
    coef: Array,
    direction: Array,
    slopes: Array,
    transform: Array,
) -> Array:
    """The b for which the residuals are most nearly linear along coef + t direction + t^2 b.

    This geodesic acceleration follows a curved valley. `transform` whitens the residuals' `slopes`.
    """

    def velocity(coef: Array) -> Array:
        return jax.jvp(residuals, (coef,), (direction,))[1]

    acceleration = jax.jvp(velocity, (coef,), (direction,))[1]
    bend = transform @ (slopes @ (weights * acceleration) @ transform) / jnp.sum(weights)
    return jnp.where(jnp.isfinite(bend), -bend / 2, 0)


def _either_side(residuals: Residuals, weights: Array, tau: Array, coef: Array) -> Array:
    """Two starts, (2, p), along the direction of most negative curvature; NaN if there is none."""
    residual, slopes = residuals(coef), jax.jacfwd(residuals)(coef).T
    transform, share = whitening(slopes, weights)[0], weights / jnp.sum(weights)
    white, scores = transform.T @ slopes, check_score(residual, tau)
    # Scores orthogonal to the slopes leave only the curvature that no reparametrisation removes.
    scores = share * (scores - (white @ (share * scores)) @ white)
    values, vectors = jnp.linalg.eigh(model_curvature(residuals, coef, transform, scores))
    distance = _RESTART_DISTANCE * (jnp.abs(residual) @ share) * jnp.linalg.norm(share)
    step = jnp.where(values[0] < 0, distance * transform @ vectors[:, 0], jnp.nan)
    return (
        coef + _bend(residuals, weights, coef, step, slopes, transform) + jnp.stack([step, -step])
    )


class _State(NamedTuple):
    solution: Solution
    newton_steps: Array
    moving: Array


def _koenker_park(
    residuals: Residuals,
    weights: Array,
    tau: Array,
    start: Array,
    bandwidth: Array | None,
    known: Solution,
) -> Solution:
    """Linearised steps from `start`. They stop early if they lead to the `known` minimum."""
    eps, width = epsilon(start), 0 * tau if bandwidth is None else bandwidth
    row_weight, known_residual = jnp.average(weights, weights=weights > 0), residuals(known.coef)

    def loss(residual: Array) -> Array:
        if bandwidth is None:
            return check_loss(residual, tau) @ weights
        return smoothed_loss(residual, tau, bandwidth) @ weights

    def step(state: _State) -> _State:
        coef, before, _, count, _ = state.solution
        residual, slopes = residuals(coef), -jax.jacfwd(residuals)(coef).T
        linear = fit_differentiably(
            Inputs(slopes, residual, tau[None], weights, width), bandwidth is None
        )
        direction, gap = linear.coef[0], jnp.maximum(before - linear.loss[0], 0)
        fall, open_gap = direction @ slopes, gap > eps**0.75 * before
        transform = whitening(slopes, weights)[0]
        bend = _bend(residuals, weights, coef, direction, -slopes, transform)

        def arc(length: Array) -> Array:
            return coef + length * (direction + length * bend)

        def loss_at(length: Array) -> Array:
            moved, rate = jax.jvp(lambda t: residuals(arc(t)), (length,), (jnp.ones_like(length),))
            # A residual that moved far against its slope at both ends has passed through a pole.
            against = jnp.sign(rate) * (residual - moved) > before / jnp.sum(weights)
            return jnp.where(jnp.any(against & (rate * fall < 0)), jnp.inf, loss(moved))

        def halve(search: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            length, value, left = search
            shorter = loss_at(length / 2)
            better = (shorter < value) | ~(value < before - TRUST * length * gap)
            # Only a count surely ends: XLA may round `better` differently for each of its uses.
            left = jnp.where(better, left - 1, 0)
            return jnp.where(better, length / 2, length), jnp.where(better, shorter, value), left

        whole = (
            jnp.full_like(tau, 2),
            jnp.full_like(tau, jnp.inf),
            jnp.where(open_gap, HALVINGS + 2, 1),
        )
        length, after, _ = while_loop(lambda search: search[2] > 0, halve, whole)
        rounding = residual_resolution(coef @ slopes, weights) * jnp.sum(weights)
        close = gap <= eps**0.4 * before + rounding
        status = jnp.where(close, Status.CONVERGED.value, Status.NOT_CONVERGED.value)
        status = jnp.where(linear.converged[0], status, linear.status[0]).astype(jnp.int32)
        coef, after = _lower((arc(length), after), (coef, before))

        # The linearised fit is at the known vertex if it passes through the same rows.
        zero = eps**0.75 * jnp.max(jnp.abs(known_residual))
        same = (jnp.abs(residual - fall) <= zero) == (jnp.abs(known_residual) <= zero)
        repeats = known.converged & jnp.all(same) & (bandwidth is None) & (after >= known.loss)

        zigzags = (length < 1) & (gap < _NEAR * before) & open_gap & ~repeats
        last = jnp.maximum(eps**0.75 * before / jnp.sum(weights), width)
        # A valley bends by about the gap along the step, so that bandwidth lets Newton follow it.
        path = NewtonPath(coef, jnp.maximum(gap / row_weight, last), state.newton_steps, zigzags)
        path = smoothed_newton(residuals, weights, tau, transform, path, last)
        coef, after = _lower((path.coef, loss(residuals(path.coef))), (coef, after))

        moving = (after < before * (1 - eps**0.75)) & (count < _LINEARISATIONS) & ~repeats
        return _State(Solution(coef, after, gap, count + 1, status), path.steps_left, moving)

    first = _State(
        _unsolved(start, loss(residuals(start))), jnp.array(_NEWTON_STEPS), jnp.array(True)
    )
    solution = while_loop(lambda state: state.moving, step, first).solution
    return solution._replace(coef=jnp.where(solution.converged, solution.coef, jnp.nan))


def _lower(new: tuple[Array, Array], old: tuple[Array, Array]) -> tuple[Array, Array]:
    """Of two pairs of coefficients and their loss, the one with the lower loss."""
    return jax.tree.map(partial(jnp.where, new[1] < old[1]), new, old)

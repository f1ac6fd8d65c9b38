"""Derivatives of a fit, from its optimality condition and never from its iterations."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqr._runtime.arrays import on_host
from jaxqr._runtime.meshes import varying, while_loop
from jaxqr._runtime.resources import in_usual_modes
from jaxqr._solver.core.across import map_rows, sum_rows
from jaxqr._solver.core.groups import NO_GROUPS, Groups
from jaxqr._solver.core.linalg import epsilon, gram_function, positive_solver, whitening
from jaxqr._solver.core.screening import step_length
from jaxqr._solver.core.smoothed import smoothed_curvature, smoothed_loss, smoothed_score
from jaxqr._solver.core.solution import Solution, check_score, clean_residuals, residual_resolution
from jaxqr._solver.device.basis import refined_basis, shortest_fit
from jaxqr._solver.device.failures import unknown_unless_masked

_DUAL_STEPS = 50


class Inputs(NamedTuple):
    """A fit's arguments, or their tangents.

    `Xt` is (p, n), `y` and `weights` are (n,), and `taus` and `bandwidth` are (quantiles,).
    """

    Xt: Array
    y: Array
    taus: Array
    weights: Array
    bandwidth: Array
    groups: Groups = NO_GROUPS


Tangents = Callable[[Inputs, Inputs, Array], tuple[Array, Array]]


def implicit(values: Any, inputs: Any, tangents: Callable[[Any, Any, Any], Any]) -> Any:
    """The arrays `values`, which move to any order by `tangents(inputs, their change, values)`."""

    @jax.custom_jvp
    def shift(inputs: Any, values: Any) -> Any:
        # Zeros that `vmap` takes to depend on all that their tangents do.
        zero = 0 * sum(jnp.any(leaf != leaf) for leaf in jax.tree.leaves((inputs, values)))
        return jax.tree.map(lambda leaf: jnp.zeros_like(leaf) + zero, values)

    def kept_shift(inputs: Any, values: Any) -> Any:
        """The same, as x - 1 where x / (1 + shift) = 1.

        JAX drops a custom rule when it moves work out of a `scan`, but not one in a linear system.
        """

        def product(unknowns: Any) -> Any:
            return jax.tree.map(lambda x, by: x / (1 + by), unknowns, shift(inputs, values))

        ones = jax.tree.map(jnp.ones_like, values)
        solved = lax.custom_linear_solve(product, ones, lambda _, right: right, symmetric=True)
        return jax.tree.map(jnp.subtract, solved, ones)

    @shift.defjvp
    @in_usual_modes
    def rule(primals: Any, changes: Any) -> tuple[Any, Any]:
        zeros = kept_shift(*primals)
        with jax.default_matmul_precision("highest"):
            return zeros, tangents(primals[0], changes[0], jax.tree.map(jnp.add, primals[1], zeros))

    inputs, values = varying((inputs, lax.stop_gradient(values)))
    return jax.tree.map(jnp.add, values, kept_shift(inputs, values))


def with_derivatives(solution: Solution, inputs: Inputs, tangents: Tangents) -> Solution:
    """The `solution`, made differentiable by `tangents`, which gives those of `coef` and `loss`."""

    def of_fitted(part: int, inputs: Inputs, change: Inputs, coef: Array) -> Array:
        fitted = jnp.isfinite(coef).all(axis=1)
        sound, coefs = _stand_ins(inputs, coef, fitted)
        known = fitted if part else fitted[:, None]
        return unknown_unless_masked(known, tangents(sound, change, coefs)[part], change)

    def of_loss(given: tuple[Inputs, Array], changes: tuple[Inputs, Array], _: Array) -> Array:
        return of_fitted(1, given[0], changes[0], given[1])

    # Apart, so that a gradient of the coefficients alone spends nothing on the duals.
    coef = implicit(solution.coef, inputs, partial(of_fitted, 0))
    return solution._replace(coef=coef, loss=implicit(solution.loss, (inputs, coef), of_loss))


def _stand_ins(inputs: Inputs, coef: Array, fitted: Array) -> tuple[Inputs, Array]:
    """The inputs and the coefficients, with ones that have finite tangents for each failed fit."""
    Xt, y, taus, weights, bandwidth, groups = inputs
    first, some = jnp.argmax(fitted), fitted.any()
    sound = Inputs(
        jnp.where(some, _harmless(Xt, weights), jnp.eye(len(Xt), len(y), dtype=Xt.dtype)),
        jnp.where(some, _harmless(y, weights), 0),
        jnp.where(fitted, taus, jnp.where(some, taus[first], 0.5)),
        jnp.where(some, weights, 1),
        jnp.where(fitted, bandwidth, jnp.where(some, bandwidth[first], 1)),
        groups,
    )
    return sound, jnp.where(fitted[:, None], coef, jnp.where(some, coef[first], 0))


def _harmless(values: Array, weights: Array) -> Array:
    """Zero for huge or NaN values in rows of zero weight. The rest give the slope in the weight."""
    plain = jnp.abs(values) < float(jnp.finfo(values.dtype).max) ** 0.25
    return jnp.where(plain | (weights > 0), values, 0)


def _white_basis(inputs: Inputs) -> tuple[Array, Callable[[Array], Array]]:
    """A fixed change of basis that keeps the linear systems well conditioned, and `gram` in it."""
    transform, _ = whitening(inputs.Xt, inputs.weights)

    def of_block(weights: Array, Xt: Array) -> Array:
        return gram_function(transform.T @ Xt, len(inputs.taus))(weights)

    return transform, lambda weights: sum_rows(of_block, weights, inputs.Xt)


def smoothed_tangents(inputs: Inputs, change: Inputs, coefs: Array) -> tuple[Array, Array]:
    """The tangents of smoothed fits' `coefs`, (quantiles, p), and of their loss, (quantiles,).

    With the score g = sum_i w_i x_i loss'(r_i) and H = sum_i w_i loss''(r_i) x_i x_i', the implicit
    function theorem gives d coef = H^-1 dg, where dg holds `coef` fixed. By the envelope theorem
    the loss's tangent holds it fixed too.
    """
    transform, gram = _white_basis(inputs)

    def one(index: Array, coef: Array) -> tuple[Array, Array]:
        def score_and_loss(at: Inputs) -> tuple[Array, Array]:
            own = at.y - coef @ at.Xt, at.taus[index], at.bandwidth[index]
            return at.Xt @ (at.weights * smoothed_score(*own)), smoothed_loss(*own) @ at.weights

        _, (d_score, d_loss) = jax.jvp(score_and_loss, (inputs,), (change,))
        curvature = smoothed_curvature(inputs.y - coef @ inputs.Xt, inputs.bandwidth[index])
        solve = positive_solver(gram(inputs.weights * curvature))
        return transform @ solve(d_score @ transform), d_loss

    return jax.vmap(one)(jnp.arange(len(coefs)), coefs)


def exact_tangents(inputs: Inputs, change: Inputs, coefs: Array) -> tuple[Array, Array]:
    """The tangents of exact fits' `coefs`, (quantiles, p), and of their loss, (quantiles,).

    The fit keeps passing through its basic observations B, whose residuals are zero:

        d coef = pinv(X_B) (dy_B - dX_B coef)

    With more than p of them it follows them by least squares. With fewer the minimiser is a set,
    and it moves as little as it can. The loss's tangent in X and y comes from the duals.
    """
    Xt, y, _, weights, *_ = inputs
    resolution = residual_resolution(lax.stop_gradient(y), lax.stop_gradient(weights))
    transform, _ = whitening(Xt, weights)
    # Differences between rows lose no digits to a column's level.
    origin = lax.stop_gradient(Xt[:, jnp.argmax(weights), None])
    white = transform.T @ (Xt - origin) + lax.optimization_barrier(transform.T @ origin)

    def gram(weights: Array) -> Array:
        return sum_rows(lambda w, Xt: gram_function(Xt, len(coefs))(w), weights, white)

    def one(tau: Array, d_tau: Array, coef: Array) -> tuple[Array, Array]:
        residual = map_rows(lambda Xt, y: clean_residuals(Xt, y, coef, resolution), Xt, y)
        sides, basis = residual, None
        if y.dtype == jnp.float32:
            basis = refined_basis(*lax.stop_gradient((Xt, y, weights, white, tau, coef, residual)))
            sides = basis.residual
        basic = ((sides == 0) & (weights > 0)).astype(y.dtype)
        pushed = change.y - coef @ change.Xt
        d_white = jnp.linalg.pinv(gram(basic), hermitian=True) @ (white @ (basic * pushed))
        if basis is not None:
            # Those normal equations lose twice the digits that the basis does.
            rows = basis.nearest
            direct = shortest_fit(white[:, rows] * basic[rows], (basic * pushed)[rows])
            d_white = jnp.where(basis.found, direct, d_white)
        score = check_score(sides, tau)
        d_loss = (weights * _duals(white, gram, weights, basic, score, tau)) @ pushed
        d_loss += (score * residual) @ change.weights + d_tau * (residual @ weights)
        return transform @ d_white, d_loss

    return jax.vmap(one)(inputs.taus, change.taus, coefs)


def _duals(
    white: Array,
    gram: Callable[[Array], Array],
    weights: Array,
    basic: Array,
    score: Array,
    tau: Array,
) -> Array:
    """The scores psi, with the basic observations' set in [tau - 1, tau] so that X'W psi = 0.

    Where several choices do, it is the one nearest the middle of that range.
    """
    base = jnp.where(basic > 0, tau - 0.5, score)
    fixed_white, fixed_weights, fixed_base = lax.stop_gradient((white, weights, base))
    mean = jnp.sum(fixed_weights) / jnp.sum(fixed_weights > 0)

    def bounded(shift: Array) -> Array:
        return fixed_weights * (fixed_base + basic * jnp.clip(shift, -0.5, 0.5))

    def newton(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        shift, _, count = state
        imbalance = fixed_white @ bounded(shift)
        slope = basic * jnp.where(jnp.abs(shift) < 0.5, 1, 1e-3)
        direction = positive_solver((fixed_white * (fixed_weights * slope)) @ fixed_white.T)(
            imbalance
        )
        move, decrement = direction @ fixed_white, direction @ imbalance
        length = step_length(lambda t: move @ bounded(shift - t * move), decrement, overshoot=0.3)
        unfinished = (decrement > mean * epsilon(shift) ** 0.75) & (count < _DUAL_STEPS)
        return shift - length * move, unfinished, count + 1

    # With no more basic observations than columns the duals are unique, and need no search.
    start = (jnp.zeros_like(fixed_base), jnp.sum(basic) > len(white), jnp.array(0))
    shift = while_loop(lambda state: state[1], newton, start)[0]
    free = basic * (jnp.abs(shift) < 0.5)
    base += (basic - free) * jnp.sign(shift) / 2
    inverse = jnp.linalg.pinv(gram(weights * free), hermitian=True)
    return base - free * ((inverse @ (white @ (weights * base))) @ white)


def as_root(condition: Callable[[Array], Array], root: Array) -> Array:
    """`root`, (p,), differentiable to any order in whatever `condition` closes over.

    If F(root, a) = 0, then d root = -pinv(dF/d root) (dF/da) da. The condition F should be well
    scaled. Where its Jacobian is singular, the tangent is the one of least norm.
    """
    if on_host(root):
        return root
    # A rule is traced later, and so must close over no array. `closure_convert` leaves some.
    traced = jax.make_jaxpr(condition)(varying(root))

    def closed(root: Array, closure: Any) -> Array:
        return jax.core.eval_jaxpr(jaxpr, closure, root)[0]

    def tangent(closure: Any, change: Any, root: Array) -> Array:
        _, push = jax.jvp(partial(closed, root), (closure,), (change,))
        return -jnp.linalg.pinv(jax.jacfwd(closed)(root, closure)) @ push

    jaxpr = traced.jaxpr
    return implicit(root, list(traced.consts), tangent)

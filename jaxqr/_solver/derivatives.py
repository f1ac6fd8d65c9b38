"""Derivatives of a fit, from its optimality condition and never from its iterations."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqr._solver.linalg import gram, positive_solver, whitening
from jaxqr._solver.losses import check_score, smoothed_curvature, smoothed_loss, smoothed_score
from jaxqr._solver.problem import without_unused_rows
from jaxqr._solver.robust import clean_residuals, residual_resolution
from jaxqr._solver.solution import Solution


class Inputs(NamedTuple):
    """What a fit is a function of, or tangents of the same."""

    Xt: Array
    y: Array
    taus: Array
    weights: Array
    bandwidth: Array


Tangents = Callable[[Inputs, Inputs, Array], tuple[Array, Array]]


def with_derivatives(
    fit: Callable[..., Solution], tangents: Tangents
) -> Callable[[Inputs], Solution]:
    """`fit` made differentiable by `tangents`, which gives those of `coef` and `loss`."""

    @jax.custom_jvp
    def differentiable(inputs: Inputs) -> Solution:
        return fit(*inputs)

    @differentiable.defjvp
    def rule(primals: tuple[Inputs], changes: tuple[Inputs]) -> tuple[Solution, Solution]:
        (inputs,), (change,) = primals, changes
        solution = differentiable(inputs)
        Xt, y = without_unused_rows(inputs.Xt, inputs.y, inputs.weights)
        with jax.default_matmul_precision("highest"):
            d_coef, d_loss = tangents(inputs._replace(Xt=Xt, y=y), change, solution.coef)
        discrete = np.zeros(solution.status.shape, jax.dtypes.float0)
        no_gap = jnp.zeros_like(solution.gap)
        return solution, Solution(d_coef, d_loss, no_gap, discrete, discrete)  # type: ignore[arg-type]

    return differentiable


def _white_columns(inputs: Inputs) -> tuple[Array, Array]:
    """A fixed change of basis that keeps the linear systems well conditioned, and its result."""
    transform, _ = whitening(lax.stop_gradient(inputs.Xt), lax.stop_gradient(inputs.weights))
    return transform, transform.T @ inputs.Xt


def smoothed_tangents(inputs: Inputs, change: Inputs, coefs: Array) -> tuple[Array, Array]:
    """The implicit function theorem on the score, and the envelope theorem on the loss."""
    transform, white = _white_columns(inputs)

    def one(index: Array, coef: Array) -> tuple[Array, Array]:
        def score_and_loss(at: Inputs) -> tuple[Array, Array]:
            residual, tau = at.y - coef @ at.Xt, at.taus[index]
            score = at.Xt @ (at.weights * smoothed_score(residual, tau, at.bandwidth))
            return score, smoothed_loss(residual, tau, at.bandwidth) @ at.weights

        _, (d_score, d_loss) = jax.jvp(score_and_loss, (inputs,), (change,))
        curvature = smoothed_curvature(inputs.y - coef @ inputs.Xt, inputs.bandwidth)
        solve = positive_solver(gram(white, inputs.weights * curvature))
        return transform @ solve(d_score @ transform), d_loss

    return jax.vmap(one)(jnp.arange(len(coefs)), coefs)


def exact_tangents(inputs: Inputs, change: Inputs, coefs: Array) -> tuple[Array, Array]:
    """The plane follows the rows that it passes through.

    Through more than p rows it follows them by least squares; through fewer (the minimiser is
    then a set) it moves as little as it can.
    """
    transform, white = _white_columns(inputs)
    Xt, y, _, weights, _ = inputs
    resolution = residual_resolution(lax.stop_gradient(y), lax.stop_gradient(weights))

    def one(tau: Array, d_tau: Array, coef: Array) -> tuple[Array, Array]:
        residual = clean_residuals(Xt, y, coef, resolution)
        tight = ((residual == 0) & (weights > 0)).astype(y.dtype)
        pushed = change.y - coef @ change.Xt
        inverse = jnp.linalg.pinv(gram(white, tight), hermitian=True)
        d_white = inverse @ (white @ (tight * pushed))
        score = check_score(residual, tau)
        d_loss = (weights * score * (1 - tight)) @ (pushed - d_white @ white)
        d_loss += (score * residual) @ change.weights + d_tau * (residual @ weights)
        return transform @ d_white, d_loss

    return jax.vmap(one)(inputs.taus, change.taus, coefs)

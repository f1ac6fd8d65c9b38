"""Exact fits on one design, each with its own outcome, quantile and warm start."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxqr._solver.exact import fit_exact
from jaxqr._solver.problem import Design, Problem, Units, standardise
from jaxqr._solver.solution import Status


def solve_family(design: Design, ys: Array, taus: Array, starts: Array) -> Array:
    """The coefficients of each fit; NaN if it failed, or if its quantile is NaN.

    A start that is NaN is a cold one. The fits are not differentiable.
    """

    def prepare(y: Array) -> tuple[Array, Array, Units, Array]:
        problem, units, status = standardise(design, y)
        return problem.y, problem.noise, units, status == Status.CONVERGED.value

    with jax.default_matmul_precision("highest"):
        y, noise, units, valid = jax.vmap(prepare)(ys)
        problem = Problem(design.Xt, y, design.weights, design.reach, noise, design.sample)
        valid &= (taus > 0) & (taus < 1)
        starts = jax.vmap(Units.standard)(units, starts)
        fit = fit_exact(problem, jnp.where(valid, taus, jnp.nan), starts)
        coefs = jax.vmap(Units.coef)(units, fit.coef)
    return jnp.where((valid & fit.converged)[:, None], coefs, jnp.nan)

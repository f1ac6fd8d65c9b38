"""Exact fits on one design, from warm starts: each with its own outcome, or its own weights."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from jaxqr._runtime.arrays import namespace, on_host
from jaxqr._solver.exact import fit_exact
from jaxqr._solver.host_fits import fit_draws_on_host
from jaxqr._solver.problem import Design, Neighbour, StandardProblem, Units, standardise, was_far
from jaxqr._solver.solution import Status


def solve_family(design: Design, ys: Array, taus: Array, starts: Array) -> Array:
    """The coefficients, (fits, p), for the outcomes `ys`, (fits, n), at `taus`, (fits,).

    They are NaN if a fit failed or its quantile is NaN, and they are not differentiable. `starts`,
    (fits, p), holds warm starts, or NaN for a cold one.
    """
    xp = namespace(ys)

    def together(function: Callable[..., Any]) -> Callable[..., Any]:
        return function if on_host(ys) else jax.vmap(function)

    def prepare(y: Array, start: Array) -> tuple[Array, Array, Units, Array]:
        problem, units, status = standardise(design, y, Neighbour(start).in_design(design))
        return problem.y, problem.noise, units, status == Status.CONVERGED.value

    with jax.default_matmul_precision("highest"):
        y, noise, units, valid = together(prepare)(ys, starts)
        problem = StandardProblem(
            design.Xt, y, design.weights, design.root_leverage, noise, design.sample
        )
        valid &= (taus > 0) & (taus < 1)
        fit = fit_exact(
            problem, xp.where(valid, taus, xp.nan), together(Units.standard)(units, starts)
        )
        if on_host(ys) and xp.isfinite(starts).all() and was_far(problem, taus, fit.loss):
            return solve_family(design, ys, taus, starts * xp.nan)
        coefs = together(Units.coef)(units, fit.coef)
    return xp.where((valid & fit.converged)[:, None], coefs, xp.nan)


def solve_reweighted(
    design: Design, y: Array, taus: Array, starts: Array, multipliers: Array
) -> Array:
    """The coefficients, (draws, quantiles, p), with the weights times each row of `multipliers`.

    The multipliers, (draws, n), must be positive and about one: the design then keeps its rank, and
    stays nearly white. `starts`, (quantiles, p), holds the fits under the original weights.
    """
    xp = namespace(y)
    with jax.default_matmul_precision("highest"):
        near = Neighbour(starts[len(starts) // 2]).in_design(design)
        problem, units, status = standardise(design, y, near)
        problem = problem._replace(weights=problem.weights * multipliers)

        def at_quantile(pair: tuple[Array, Array]) -> Array:
            tau, start = pair
            tau = xp.where(status == Status.CONVERGED.value, tau, xp.nan)
            if on_host(y):
                return units.coef(fit_draws_on_host(problem, tau, units.standard(start)))
            start = xp.tile(units.standard(start), (len(multipliers), 1))
            fit = fit_exact(problem, xp.full(len(multipliers), tau), start)
            found = fit.converged & ~xp.isnan(tau)
            return xp.where(found[:, None], units.coef(fit.coef), xp.nan)

        return xp.map(at_quantile, (taus, starts)).swapaxes(0, 1)

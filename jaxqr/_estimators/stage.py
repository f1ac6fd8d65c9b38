"""One equation, fitted at all its quantiles for one set of the later equations' coefficients."""

from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqr._estimators.regression import (
    Curvature,
    DensityRule,
    Regression,
    curvature,
    fit_linear,
    flanking_quantiles,
    rise,
)
from jaxqr._estimators.system import Row, Step
from jaxqr._solver.batching import map_in_chunks
from jaxqr._solver.family import solve_reweighted
from jaxqr._solver.linalg import cross_product
from jaxqr._solver.losses import check_score
from jaxqr._solver.nonlinear import fit_nonlinear
from jaxqr._solver.problem import standard_design
from jaxqr._solver.robust import clean_residuals
from jaxqr._solver.solution import Solution
from jaxqr._solver.staging import each, staged

# A fitted spread counts as at least this share of the mean one, or a few rows would take over.
LEAST_SPREAD = 0.25


@jax.tree_util.register_static
@dataclass(frozen=True)
class Method:
    """Whether to weight rows by their density, and how to estimate it for errors, if at all."""

    optimal_weights: bool = False
    density: DensityRule | None = None


class Task(NamedTuple):
    """An equation and what its fits need."""

    step: Step
    rows: Row
    taus: Array
    start: Array
    bandwidth: Array | None


class Weighting(NamedTuple):
    """Weights that are inverse to the fitted interquartile range.

    If the shock shifts and scales the outcome, they are in proportion to the density at every
    quantile. They are far steadier than an estimate at each.
    """

    quartiles: Array
    least: Array


class Given(NamedTuple):
    """What an equation's fits take from other fits."""

    later: Array
    weighting: Weighting | None

    def weight(self, step: Step, row: Row) -> Array:
        if self.weighting is None:
            return row.weight
        quartiles, least = self.weighting
        spread = _spread(step, quartiles, self.later, row)
        return row.weight * jnp.where(spread <= least, 1, least / spread)


class Linearisation(NamedTuple):
    """What the errors of an equation's fits need, for each quantile.

    Attributes:
        curvature: What surrounds the fit.
        by_later: The Jacobian of its coefficients in those of the later equations.
        crossings: At how many rows the fitted quantiles are out of order: one count for all.
    """

    curvature: Curvature
    by_later: Array
    crossings: Array


class Stage(NamedTuple):
    """An equation's fits."""

    given: Given
    solution: Solution
    linearisation: Linearisation | None


def fit_stage(later: Array, method: Method, task: Task) -> Stage:
    """Fit the equation, and if `method` has a density, prepare its errors."""
    given = Given(later, None)
    if method.optimal_weights:
        levels = jnp.asarray(np.array([0.25, 0.75], later.dtype))
        quartiles = _solve(levels, task, given, _regression(task, given, task.start)).coef
        given = Given(later, _weighting(task, later, quartiles))
    regression = _regression(task, given, task.start)
    solution = _solve(task.taus, task, given, regression)
    if (rule := method.density) is None:
        return Stage(given, solution, None)

    flanks = None
    if rule.kind == "nid":
        levels = flanking_quantiles(task.taus, regression.weights)
        flanks = each(_solve, levels, task, given, regression).coef
    if task.step.equation.linear:
        around, densities = curvature(rule, regression, task.taus, solution.coef, flanks)
    else:
        around, densities = _nonlinear_curvature(rule, task, given, solution.coef, flanks)
    return Stage(given, solution, _linearise(task, given, solution.coef, around, densities))


def fit_reweighted(task: Task, coefs: Array, multipliers: Array) -> Array:
    """The exact fits of a last, linear equation under many weightings, which share one design."""
    Xt, y, weights = _regression(task, Given(jnp.zeros(0, coefs.dtype), None), task.start)
    return solve_reweighted(standard_design(Xt, weights), y, task.taus, coefs, multipliers)


def _solve(taus: Array, task: Task, given: Given, regression: Regression) -> Solution:
    if task.step.equation.linear:
        return fit_linear(regression, taus, task.bandwidth)
    return _solve_nonlinear(task._replace(taus=taus), given.later, regression.weights)


@staged
def _regression(task: Task, given: Given, coef: Array) -> Regression:
    def row_of(row: Row) -> Regression:
        return Regression(*task.step.tangent(coef, given.later, row), given.weight(task.step, row))

    return jax.vmap(row_of, out_axes=-1)(task.rows)


@staged
def _solve_nonlinear(task: Task, later: Array, weights: Array) -> Solution:
    step, rows = task.step, task.rows

    def residuals(coef: Array) -> Array:
        return rows.y[step.index] - jax.vmap(step.fitted, (None, None, 0))(coef, later, rows)

    return fit_nonlinear(residuals, weights, task.taus, task.start)


@staged
def _nonlinear_curvature(
    rule: DensityRule, task: Task, given: Given, coefs: Array, flanks: Array | None
) -> tuple[Curvature, Array]:
    def one(index: Array) -> tuple[Curvature, Array]:
        regression, alone = _regression(task, given, coefs[index]), index[None]
        beside = None if flanks is None else flanks[:, alone]
        found = curvature(rule, regression, task.taus[alone], coefs[alone], beside)
        return jax.tree.map(lambda leaf: leaf[0], found)

    return lax.map(one, jnp.arange(len(coefs)))


def _spread(step: Step, quartiles: Array, later: Array, row: Row) -> Array:
    return step.fitted(quartiles[1], later, row) - step.fitted(quartiles[0], later, row)


@staged
def _weighting(task: Task, later: Array, quartiles: Array) -> Weighting:
    spreads = jax.vmap(lambda row: _spread(task.step, quartiles, later, row))(task.rows)
    mean = jnp.average(jnp.abs(spreads), weights=task.rows.weight)
    return Weighting(quartiles, LEAST_SPREAD * mean)


@staged
def _linearise(
    task: Task, given: Given, coefs: Array, around: Curvature, densities: Array
) -> Linearisation:
    step, rows, later = task.step, task.rows, given.later
    n, p = len(rows.weight), step.equation.size
    variates = jax.vmap(step.variates, (None, 0))(later, rows)
    variate_slopes = jax.vmap(jax.jacrev(step.variates), (None, 0), -1)(later, rows)

    def score_by_later(fit: tuple[Array, Array]) -> Array:
        """The later coefficients move the fitted value through each control variate."""
        coef, density = fit
        Xt = _regression(task, given, coef).Xt
        slopes = jax.vmap(jax.grad(step.equation.quantile, 2), (None, 0, 0))(coef, rows, variates)
        pairs = list(zip(slopes, variate_slopes, strict=True))[step.index + 1 :]
        batch = len(coefs) if step.equation.linear else 1
        terms = (cross_product(Xt, moves, density * slope, batch) for slope, moves in pairs)
        return -reduce(jnp.add, terms)

    by_later = jnp.zeros((len(coefs), p, len(later)), coefs.dtype)
    if len(later):
        fit_bytes = n * (3 if step.equation.linear else 3 + p) * coefs.dtype.itemsize
        scores = map_in_chunks(score_by_later, (coefs, densities), fit_bytes)
        by_later = around.bread.inverse @ scores
    return Linearisation(around, by_later, _crossings(task, given, coefs, around.resolution[0]))


def _crossings(task: Task, given: Given, coefs: Array, resolution: Array) -> Array:
    def mark(crossed: Array, pair: tuple[Array, Array]) -> tuple[Array, None]:
        # The slopes halfway give a nonlinear model's rise to the third order.
        Xt = _regression(task, given, (pair[0] + pair[1]) / 2).Xt
        return crossed | (rise(Xt, *pair, resolution) < 0), None

    ordered, used = coefs[jnp.argsort(task.taus)], task.rows.weight > 0
    crossed, _ = lax.scan(mark, jnp.zeros_like(used), (ordered[:-1], ordered[1:]))
    return jnp.sum(crossed & used)


def own_influence(
    step: Step, stage: Stage, taus: Array, row: Row, jacobian: Array | None = None
) -> tuple[Array, Array]:
    """A row's influence on the coefficients, or on what has this `jacobian` in them, were the later
    coefficients known.

    Beside it, the same with the score at its standard deviation, as R and Stata have it. That is
    less noisy, and valid for independent rows.
    """
    assert stage.linearisation is not None
    weight = stage.given.weight(step, row)

    around = stage.linearisation.curvature
    loadings = around.bread.inverse if jacobian is None else jacobian @ around.bread.inverse

    def one(coef: Array, tau: Array, resolution: Array, loading: Array) -> tuple[Array, Array]:
        columns, y = step.tangent(coef, stage.given.later, row)
        score = check_score(clean_residuals(columns, y, coef, resolution), tau)
        direction = loading @ (weight * columns)
        return score * direction, jnp.sqrt(tau * (1 - tau)) * direction

    return jax.vmap(one)(stage.solution.coef, taus, around.resolution, loadings)

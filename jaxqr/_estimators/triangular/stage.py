"""One equation, fitted at all its quantiles for each set of first-stage coefficients.

"Column" means a grid column here: see `system`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxqr._estimators.triangular.equations import Equations
from jaxqr._estimators.triangular.system import Row, Step
from jaxqr._inference.regression import (
    LEAST_SPREAD,
    QUARTILES,
    DensityRule,
    ScoreJacobian,
    nid_quantiles,
    score_jacobian,
)
from jaxqr._runtime.arrays import namespace, on_host
from jaxqr._runtime.loops import each, in_batches
from jaxqr._runtime.programs import portable
from jaxqr._runtime.progress import meter
from jaxqr._solver.core.across import host_blocks
from jaxqr._solver.core.linalg import fitted
from jaxqr._solver.core.problem import Neighbour, standard_design
from jaxqr._solver.core.solution import Solution, fitted_difference
from jaxqr._solver.fits import Regression, fit_draws, fit_linear

_LONGEST_RUN = 10  # columns; the first of each run starts cold, and runs share the cores


@jax.tree_util.register_static
@dataclass(frozen=True)
class StageMethod:
    """How to fit the equations.

    Attributes:
        optimal_weights: Whether to weight the rows by their density.
        density: How to estimate it, if there are to be standard errors.
        quartiles: Whether to fit the last equation's quartiles too, as a scaled system always does.
    """

    optimal_weights: bool = False
    density: DensityRule | None = None
    quartiles: bool = False


class Task(NamedTuple):
    """An equation and what its fits need. Any `quartiles` are fitted too, after `taus`."""

    step: Step
    rows: Row
    taus: Array
    start: Array
    bandwidth: Array | None
    quartiles: Array | None = None


class Weighting(NamedTuple):
    """Weights that are inverse to the fitted interquartile range.

    If the shock shifts and scales the outcome, they are in proportion to the density at every
    quantile. They are far steadier than an estimate at each.

    Attributes:
        quartiles: The coefficients at 0.25 and 0.75, after any fixed effects: (2, L + p).
        least: The floor on the fitted range.
    """

    quartiles: Array
    least: Array


class Given(NamedTuple):
    """What an equation's fits take from other fits, in one grid column or in several."""

    first_coefs: Array
    weighting: Weighting | None

    def weight(self, step: Step, rows: Row) -> Array:
        """The rows' weights, (n,); with a `weighting` in several grid columns, (column, n)."""
        if self.weighting is None:
            return rows.weight
        spread, least = (
            _spread(step, self.weighting.quartiles, self.first_coefs, rows),
            self.weighting.least,
        )
        least = least[..., None]
        return rows.weight * namespace(spread).where(spread <= least, 1, least / spread)


class StageLinearisation(NamedTuple):
    """What the standard errors of an equation's fits need.

    Attributes:
        score_jacobian: The bread and the density at each quantile.
        crossings: The number of rows at which any two of the fitted quantiles cross.
    """

    score_jacobian: ScoreJacobian
    crossings: Array


class Stage(NamedTuple):
    """An equation's fits, and apart from their coefficients any fixed `effects`, (..., L)."""

    given: Given
    solution: Solution
    linearisation: StageLinearisation | None
    effects: Array

    @property
    def score_jacobian(self) -> ScoreJacobian:
        """That of fits with standard errors."""
        assert self.linearisation is not None
        return self.linearisation.score_jacobian


def fit_columns(
    first_coefs: Array, method: StageMethod, task: Task, guesses: Array | None
) -> Stage:
    """The stage in each grid column of `first_coefs`, (column, m), along a first axis.

    Its coefficients are (column, tau, p). On the host, `guesses` of them are warm starts.
    """
    if not on_host(task):
        return each(_fit_alone, first_coefs, method, task)
    runs = max(-(-len(first_coefs) // _LONGEST_RUN), min(2, len(first_coefs) // 2), 1)
    with meter(len(first_coefs)) as step:
        return in_batches(
            _fit_run, (first_coefs, guesses), -(-len(first_coefs) // runs), method, task, step
        )


def _fit_alone(first_coefs: Array, method: StageMethod, task: Task) -> Stage:
    return _fit_stage(first_coefs, method, task, None)[0]


def _fit_run(
    columns: tuple[Array, Array | None], method: StageMethod, task: Task, step: Callable[[], None]
) -> Stage:
    """Each column starts from the one before, whose fitted values are nearly its own."""
    first_coefs, guesses = columns
    neighbour = None if guesses is None else Neighbour(guesses[0])

    def following(own: Array) -> Stage:
        nonlocal neighbour
        stage, neighbour = _fit_stage(own, method, task, neighbour)
        step()
        return stage

    return namespace(first_coefs).map(following, first_coefs)


def _fit_stage(
    first_coefs: Array, method: StageMethod, task: Task, neighbour: Neighbour | None
) -> tuple[Stage, Neighbour]:
    """Fit the equation, and if `method` has a density, estimate the score's Jacobian."""
    given, own, task = Given(first_coefs, None), task, _as_one_grid(task)
    if method.optimal_weights:
        levels = namespace(first_coefs).asarray(QUARTILES, first_coefs.dtype)
        quartiles = _solve(levels, task, given, _regression(task, given, task.start)).coef
        given = Given(first_coefs, _weighting(task, first_coefs, quartiles))
    regression = _regression(task, given, task.start).standardised()
    solution = _solve(task.taus, task, given, regression, neighbour)
    for_next = Neighbour(solution.coef, regression.Xt)
    if (rule := method.density) is None:
        return _stage(task, given, solution, None), for_next

    nid_coefs = None
    if rule.kind == "nid":
        levels = nid_quantiles(task.taus, regression.weights)
        nid_coefs = each(_solve, levels, task, given, regression).coef
    if task.step.linear:
        jacobian = _score_jacobian(rule, task, given, regression, solution.coef, nid_coefs)
        crossings = _crossings(own, regression.Xt, solution.coef, jacobian)
    else:
        jacobian = _nonlinear_score_jacobian(rule, task, given, solution.coef, nid_coefs)
        crossings = _nonlinear_crossings(own, given, solution.coef, jacobian)
    return _stage(task, given, solution, StageLinearisation(jacobian, crossings)), for_next


def _stage(
    task: Task, given: Given, solution: Solution, linearisation: StageLinearisation | None
) -> Stage:
    groups, coef = task.rows.groups, solution.coef
    effects = groups.effects(coef) if groups else _no_effects(coef)
    return Stage(given, solution._replace(coef=groups.slopes(coef)), linearisation, effects)


def _no_effects(coef: Array) -> Array:
    """Slicing an array of JAX's would compile a program."""
    return namespace(coef).asarray(np.zeros((len(coef), 0), coef.dtype))


def _as_one_grid(task: Task) -> Task:
    if task.quartiles is None:
        return task
    return task._replace(taus=_joined(task.taus, task.quartiles), quartiles=None)


@portable
def _joined(taus: Array, quartiles: Array) -> Array:
    return namespace(taus).concatenate([taus, quartiles])


@portable
def split_off_quartiles(stage: Stage) -> tuple[Stage, Stage]:
    """The fits at a task's `taus`, and those at its `quartiles`."""

    def part(at: slice) -> Stage:
        xp, linearisation = namespace(stage), stage.linearisation
        if linearisation is not None:
            jacobian = xp.take_items(stage.score_jacobian, (slice(None), at))
            linearisation = linearisation._replace(score_jacobian=jacobian)
        solution, effects = xp.take_items((stage.solution, stage.effects), (slice(None), at))
        return Stage(stage.given, solution, linearisation, effects)

    return part(slice(-len(QUARTILES))), part(slice(-len(QUARTILES), None))


def fit_reweighted(task: Task, coefs: Array, multipliers: Array) -> Array:
    """The exact fits of a linear last equation in each bootstrap draw, (draws, tau, p).

    `coefs`, (tau, p), holds the original fits, and `multipliers` is (draws, n).
    """
    nothing = namespace(coefs).zeros(0, coefs.dtype)
    Xt, y, weights, *_ = _regression(task, Given(nothing, None), task.start)
    return fit_draws(standard_design(Xt, weights), y, task.taus, coefs, multipliers)


def _solve(
    taus: Array, task: Task, given: Given, regression: Regression, neighbour: Any = None
) -> Solution:
    system, index = task.step.system, task.step.index
    if task.step.linear:
        return fit_linear(regression, taus, task.bandwidth, neighbour)
    assert isinstance(system, Equations)
    return system.solve(index, taus, task.start, given.first_coefs, task.rows, regression.weights)


@portable
def _regression(task: Task, given: Given, coef: Array) -> Regression:
    step, rows = task.step, task.rows
    Xt, y = step.tangent(coef, given.first_coefs, rows)
    return Regression(Xt, y, given.weight(step, rows), rows.groups)


def _spread(step: Step, quartiles: Array, first_coefs: Array, rows: Row) -> Array:
    """The fitted interquartile range at each row, (n,) or (column, n)."""
    if quartiles.ndim == 2:
        return _spread(step, quartiles[None], first_coefs[None], rows)[0]
    Xt, y = step.system.tangents(step.index, quartiles, first_coefs, rows)
    if step.linear:
        gap, groups = quartiles[:, 1] - quartiles[:, 0], rows.groups
        return groups.added(fitted(groups.slopes(gap), Xt[:, 0]), groups.effects(gap))
    residuals = y - fitted(quartiles, Xt)
    return residuals[:, 0] - residuals[:, 1]


@portable
def _weighting(task: Task, first_coefs: Array, quartiles: Array) -> Weighting:
    spreads = _spread(task.step, quartiles, first_coefs, task.rows)
    mean = namespace(spreads).average(abs(spreads), weights=task.rows.weight)
    return Weighting(quartiles, LEAST_SPREAD * mean)


def _score_jacobian(
    rule: DensityRule,
    task: Task,
    given: Given,
    regression: Regression,
    coefs: Array,
    nid_coefs: Array | None,
) -> ScoreJacobian:
    generated: Any = (), None
    if len(given.first_coefs):
        generated = _generated_regressors(task, given.first_coefs, coefs)
    return score_jacobian(
        rule, regression, task.taus, coefs, nid_coefs, generated[0], generated[1], task.bandwidth
    )


@portable
def _generated_regressors(
    task: Task, first_coefs: Array, coefs: Array
) -> tuple[list[tuple[Array, Array]], Array | None]:
    """The first-stage coefficients move the fitted value through each control variate."""
    system, rows = task.step.system, task.rows
    slopes = system.variate_slopes(task.step.index, rows.groups.slopes(coefs), first_coefs, rows)
    return slopes, system.effect_slopes(first_coefs, rows)


@portable
def _nonlinear_score_jacobian(
    rule: DensityRule, task: Task, given: Given, coefs: Array, nid_coefs: Array | None
) -> ScoreJacobian:
    """Each fit has its own linearised design."""

    def one(index: Array) -> ScoreJacobian:
        regression, alone = _regression(task, given, coefs[index]), index[None]
        own, beside = (
            task._replace(taus=task.taus[alone]),
            None if nid_coefs is None else nid_coefs[:, alone],
        )
        return xp.take_items(_score_jacobian(rule, own, given, regression, coefs[alone], beside), 0)

    xp = namespace(coefs)
    return xp.map(one, xp.arange(len(coefs)))


@portable
def _crossings(task: Task, Xt: Array, coefs: Array, jacobian: ScoreJacobian) -> Array:
    ordered, used = coefs[task.taus.argsort()], task.rows.weight > 0
    lower, upper = ordered[:-1], ordered[1:]
    if on_host(Xt) and not task.rows.groups:
        # Only the few rows at which a fit falls need a look at their rounding.
        falls = (
            ((upper - lower) @ Xt[:, block] < 0).any(axis=0) for block in host_blocks(len(used))
        )
        rows = namespace(Xt).concatenate(list(falls)).nonzero()[0]
        Xt, used = Xt[:, rows], used[rows]
    gaps = fitted_difference(Xt, lower, upper, jacobian.resolution[0], task.rows.groups)
    return ((gaps < 0).any(axis=0) & used).sum()


@portable
def _nonlinear_crossings(task: Task, given: Given, coefs: Array, jacobian: ScoreJacobian) -> Array:
    def mark(index: Array, crossed: Array) -> Array:
        lower, upper = ordered[index], ordered[index + 1]
        # The gradient halfway gives the fits' difference, with an error of third order.
        Xt = _regression(task, given, (lower + upper) / 2).Xt
        return crossed | (fitted_difference(Xt, lower, upper, jacobian.resolution[0]) < 0)

    xp, ordered, used = namespace(coefs), coefs[task.taus.argsort()], task.rows.weight > 0
    return (xp.fori_loop(0, len(ordered) - 1, mark, xp.zeros_like(used)) & used).sum()

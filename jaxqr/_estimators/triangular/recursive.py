"""A whole system, fitted from its last equation to its first.

"Column" means a grid column here: see `system`. Across them, the last equation's quantile varies
slowest. An equation without control variates is fitted in one grid column, which serves for all.

The estimates are each equation's coefficients, (column, tau, p); those of any quartile fits of the
last equation, (1, 2, p); and then the effects, (column, tau1, effect).
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxqr._estimators.triangular.first_stage_effects import ThroughEffects, through_effects
from jaxqr._estimators.triangular.linear_system import LinearSystem
from jaxqr._estimators.triangular.relevance import Relevance, instrument_covariance, relevance
from jaxqr._estimators.triangular.stage import (
    Stage,
    StageMethod,
    Task,
    fit_columns,
    fit_reweighted,
    split_off_quartiles,
)
from jaxqr._estimators.triangular.system import Average, Grid, Row, Step, System, join
from jaxqr._inference.regression import QUARTILES
from jaxqr._runtime.arrays import namespace
from jaxqr._runtime.programs import portable


class SystemProblem(NamedTuple):
    """A system on data, with each equation's quantiles, starting coefficients and bandwidth."""

    system: System
    rows: Row
    taus: tuple[Array, ...]
    starts: tuple[Array, ...]
    bandwidths: tuple[Array, ...] | None = None


class SystemFit(NamedTuple):
    """A fitted system.

    Attributes:
        stages: Each equation's fits, by grid column.
        relevance: The instruments' relevance in each first stage.
        grid: The coefficients behind each cell.
        average: The effects, if there are several equations.
        quartiles: The last equation's fits at `QUARTILES`, if they are wanted.
        through_effects: How the rows move the estimates through a first stage's fixed effects.
    """

    stages: tuple[Stage, ...]
    relevance: tuple[Relevance, ...]
    grid: Grid
    average: Average | None
    quartiles: Stage | None
    through_effects: ThroughEffects | None = None

    @property
    def all_stages(self) -> tuple[Stage, ...]:
        """The `stages`, and then any `quartiles`."""
        return self.stages if self.quartiles is None else (*self.stages, self.quartiles)


def fit_system(
    problem: SystemProblem, method: StageMethod, guesses: list[Array] | None = None
) -> SystemFit:
    """Fit every equation, and average the effects. `guesses` are warm starts."""
    system, rows = problem.system, problem.rows
    structural = system.effect_rule is not None
    xp, last = namespace(rows), len(system.sizes) - 1
    nothing = xp.asarray(np.zeros((1, 0), rows.weight.dtype))
    covariance = instrument_covariance(system, rows) if structural else nothing

    with_quartiles = method.quartiles or system.scaled
    levels = xp.asarray(np.array(QUARTILES, rows.weight.dtype)) if with_quartiles else None
    first_coefs, quartiles = nothing, None
    stages: list[Stage] = []
    relevances: list[Relevance] = []
    for index in reversed(range(last + 1)):
        bandwidth = None if problem.bandwidths is None else problem.bandwidths[index]
        own = problem.taus[index], problem.starts[index], bandwidth
        task = Task(Step(system, index), rows, *own, levels if index == last else None)
        given = first_coefs
        if not system.uses_control_variate:
            # A hybrid takes only the spread, which is the same in every grid column.
            given = first_coefs[:1] if system.scaled else nothing
        stages.insert(
            0, fit_columns(given, method, task, None if guesses is None else guesses[index])
        )
        if task.quartiles is not None:
            stages[0], quartiles = split_off_quartiles(stages[0])
            if isinstance(system, LinearSystem) and system.scaled:
                first_coefs = system.spread_coefs(quartiles.solution.coef, quartiles.effects, rows)
        coefs = stages[0].solution.coef
        if index > 0:
            relevances.insert(0, relevance(task.step, rows, coefs, covariance))
            first_coefs = _stack_first_stage(
                coefs, stages[0].effects, relevances[0].moves, first_coefs
            )

    grid = Grid(system, covariance, _in_every_column(coefs, first_coefs), first_coefs)
    average = system.average(grid, rows, method.density is not None) if structural else None
    fit = SystemFit(tuple(stages), tuple(relevances), grid, average, quartiles)
    if rows.groups and average is not None and method.density is not None:
        return fit._replace(through_effects=through_effects(fit.all_stages, grid, average, rows))
    return fit


@portable
def _stack_first_stage(
    coefs: Array, effects: Array, identified: Array, first_coefs: Array
) -> Array:
    xp = namespace(coefs)
    stacked = join(xp.where(identified[..., None], coefs, np.nan), first_coefs)
    return xp.concatenate([stacked, effects[0]], axis=1) if effects.size else stacked


@portable
def _in_every_column(values: Array, first_coefs: Array) -> Array:
    return namespace(values).broadcast_to(values, (len(first_coefs), *values.shape[1:]))


def estimates(fit: SystemFit) -> list[Array]:
    """The coefficients of all stages, and any effects."""
    effects = [] if fit.average is None else [fit.average.effects]
    return [stage.solution.coef for stage in fit.all_stages] + effects


def reweighted_estimates(
    problem: SystemProblem, method: StageMethod, coefs: list[Array], multipliers: Array
) -> list[Array]:
    """The `estimates` of each bootstrap draw, along a first axis, with every stage refitted.

    The weights are multiplied by each row of `multipliers`, (draws, n). `coefs`, the original
    coefficients of each equation with any quartiles' after them, are only warm starts.
    """
    system, rows, (taus, *first_taus), (start, *_), bandwidths = problem
    plain = system.is_linear(0) and bandwidths is None and not method.optimal_weights
    if plain and not first_taus and not rows.groups:
        task = Task(Step(system, 0), rows, taus, start, None)
        return [fit_reweighted(task, coefs[0][0], multipliers)[:, None]]

    def one(factors: Array) -> list[Array]:
        own = rows._replace(weight=rows.weight * factors, share=rows.share * factors)
        return estimates(
            fit_system(problem._replace(rows=own), replace(method, density=None), coefs)
        )

    return namespace(multipliers).vmap(one)(multipliers)


@portable
def estimable(fit: SystemFit) -> list[Array]:
    """Which of the `estimates` have a standard error, as booleans in their shape."""
    xp = namespace(fit)

    def through(stages: tuple[Stage, ...], gradient: Array) -> Array:
        """`gradient` is in the coefficients of these stages, with the axes of its estimates."""
        shape, result = gradient.shape[:-1], xp.ones(gradient.shape[:-1], bool)
        for stage in stages:
            jacobian = stage.score_jacobian
            taus, size = stage.solution.coef.shape[1:]
            columns = len(gradient) if stage is stages[0] else len(gradient) // taus
            gradient = gradient.reshape(columns, taus, -1, gradient.shape[-1])
            own, gradient = gradient[..., :size], gradient[..., size:]
            result &= jacobian.bread.is_estimable(own).reshape(shape)
            gradient = gradient + (own @ jacobian.by_first if jacobian.by_first.size else 0)
        if fit.quartiles is not None and gradient.shape[-1]:
            # What is left ends with the gradient in the spread's coefficients.
            bread = fit.quartiles.score_jacobian.bread
            own = gradient.reshape(-1, gradient.shape[-1])[:, -bread.lengths.shape[-1] :]
            result &= bread.is_estimable(own).all(axis=(0, 1)).reshape(shape)
        return result

    parts = []
    for index, stage in enumerate(fit.all_stages):
        coef, first_coefs = stage.solution.coef, stage.score_jacobian.by_first.shape[-1]
        identity = xp.eye(coef.shape[-1], coef.shape[-1] + first_coefs, dtype=coef.dtype)
        carried = first_coefs and fit.grid.system.uses_control_variate
        behind = fit.stages[index:] if carried else (stage,)
        parts.append(through(behind, xp.broadcast_to(identity, coef.shape[:2] + identity.shape)))
    if fit.average is not None and fit.average.jacobian is not None:
        parts.append(through(fit.stages, fit.average.jacobian))
    return parts

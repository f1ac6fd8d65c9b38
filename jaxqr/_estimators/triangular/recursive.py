"""A whole system, fitted from its last equation to its first.

"Column" means a grid column here: see `system`. Across them, the last equation's quantile varies
slowest. An equation without control variates is fitted in one grid column, which serves for all.

The estimates are each equation's coefficients, (column, tau, p), and then the effects,
(column, tau1, effect).
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxqr._estimators.triangular.relevance import Relevance, instrument_covariance, relevance
from jaxqr._estimators.triangular.stage import Stage, StageMethod, Task, fit_columns, fit_reweighted
from jaxqr._estimators.triangular.system import Average, Grid, Row, Step, System, join
from jaxqr._runtime.arrays import namespace
from jaxqr._runtime.staging import staged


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
    """

    stages: tuple[Stage, ...]
    relevance: tuple[Relevance, ...]
    grid: Grid
    average: Average | None


def fit_system(
    problem: SystemProblem, method: StageMethod, guesses: list[Array] | None = None
) -> SystemFit:
    """Fit every equation, and average the effects. `guesses` are warm starts."""
    system, rows = problem.system, problem.rows
    structural = system.effect_rule is not None
    nothing = namespace(rows).asarray(np.zeros((1, 0), rows.weight.dtype))
    covariance = instrument_covariance(system, rows) if structural else nothing
    stages: list[Stage] = []
    relevances: list[Relevance] = []
    first_coefs = nothing
    for index in reversed(range(len(system.sizes))):
        step = Step(system, index)
        bandwidth = None if problem.bandwidths is None else problem.bandwidths[index]
        task = Task(step, rows, problem.taus[index], problem.starts[index], bandwidth)
        guess = None if guesses is None else guesses[index]
        stages.insert(
            0,
            fit_columns(
                first_coefs if system.uses_control_variate else nothing, method, task, guess
            ),
        )
        coefs = stages[0].solution.coef
        if index > 0:
            relevances.insert(0, relevance(step, rows, coefs, covariance))
            first_coefs = _stack_first_stage(coefs, relevances[0].moves, first_coefs)

    grid = Grid(system, covariance, _in_every_column(coefs, first_coefs), first_coefs)
    average = system.average(grid, rows, method.density is not None) if structural else None
    return SystemFit(tuple(stages), tuple(relevances), grid, average)


@staged
def _stack_first_stage(coefs: Array, identified: Array, first_coefs: Array) -> Array:
    return join(namespace(coefs).where(identified[..., None], coefs, np.nan), first_coefs)


@staged
def _in_every_column(values: Array, first_coefs: Array) -> Array:
    return namespace(values).broadcast_to(values, (len(first_coefs), *values.shape[1:]))


def estimates(fit: SystemFit) -> list[Array]:
    """Each equation's coefficients, and any effects."""
    effects = [] if fit.average is None else [fit.average.effects]
    return [stage.solution.coef for stage in fit.stages] + effects


def reweighted_estimates(
    problem: SystemProblem, method: StageMethod, coefs: list[Array], multipliers: Array
) -> list[Array]:
    """The `estimates` of each bootstrap draw, along a first axis, with every stage refitted.

    The weights are multiplied by each row of `multipliers`, (draws, n). `coefs`, the original
    coefficients of each equation, are only warm starts.
    """
    system, rows, (taus, *first_taus), (start, *_), bandwidths = problem
    plain = system.is_linear(0) and bandwidths is None and not method.optimal_weights
    if plain and not first_taus:
        task = Task(Step(system, 0), rows, taus, start, None)
        return [fit_reweighted(task, coefs[0][0], multipliers)[:, None]]

    def one(factors: Array) -> list[Array]:
        own = rows._replace(weight=rows.weight * factors, share=rows.share * factors)
        return estimates(
            fit_system(problem._replace(rows=own), StageMethod(method.optimal_weights), coefs)
        )

    return namespace(multipliers).vmap(one)(multipliers)


@staged
def estimable(fit: SystemFit) -> list[Array]:
    """Which of the `estimates` have a standard error, as booleans in their shape."""
    xp = namespace(fit)

    def through(stages: tuple[Stage, ...], gradient: Array) -> Array:
        """`gradient` is in the coefficients of these stages, with the axes of its estimates."""
        shape, result = gradient.shape[:-1], xp.ones(gradient.shape[:-1], bool)
        for stage in stages:
            assert stage.linearisation is not None
            jacobian = stage.linearisation.score_jacobian
            taus, size = stage.solution.coef.shape[1:]
            columns = len(gradient) if stage is stages[0] else len(gradient) // taus
            gradient = gradient.reshape(columns, taus, -1, gradient.shape[-1])
            own, gradient = gradient[..., :size], gradient[..., size:]
            result &= jacobian.bread.is_estimable(own).reshape(shape)
            gradient = gradient + (own @ jacobian.by_first if jacobian.by_first.size else 0)
        return result

    parts = []
    for index, stage in enumerate(fit.stages):
        coef, first_coefs = stage.solution.coef, stage.given.first_coefs.shape[1]
        identity = xp.eye(coef.shape[-1], coef.shape[-1] + first_coefs, dtype=coef.dtype)
        behind = fit.stages[index:] if first_coefs else (stage,)
        parts.append(through(behind, xp.broadcast_to(identity, coef.shape[:2] + identity.shape)))
    if fit.average is not None and fit.average.jacobian is not None:
        parts.append(through(fit.stages, fit.average.jacobian))
    return parts

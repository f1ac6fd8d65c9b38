"""A whole system: fitted from its last equation to its first, with every row's influence.

A column is one choice of quantile for each later equation, the last varying slowest. An equation
without control variates is fitted in one column, which stands for all.

The estimates are each equation's coefficients (column, tau, coefficient), and then the
effects (column, tau1, variable).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxqr._estimators.effects import (
    Average,
    Grid,
    average_effects,
    linearised_effects,
    own_effects,
)
from jaxqr._estimators.relevance import Relevance, instrument_covariance, relevance
from jaxqr._estimators.stage import Method, Stage, Task, fit_reweighted, fit_stage, own_influence
from jaxqr._estimators.system import Row, Step, System, join
from jaxqr._inference.influence import Influence
from jaxqr._solver.staging import each, staged


class Problem(NamedTuple):
    """A system on data, with each equation's quantiles, starting coefficients and bandwidth."""

    system: System
    rows: Row
    taus: tuple[Array, ...]
    starts: tuple[Array, ...]
    bandwidths: tuple[Array, ...] | None = None


class Fit(NamedTuple):
    """A fitted system.

    Attributes:
        stages: Each equation's fits, by column.
        relevance: That of the instruments in each equation after the first.
        grid: The coefficients behind each cell.
        average: The effects, if there are several equations.
    """

    stages: tuple[Stage, ...]
    relevance: tuple[Relevance, ...]
    grid: Grid
    average: Average | None


def fit_system(problem: Problem, method: Method) -> Fit:
    """Fit every equation, and average the effects."""
    system, rows = problem.system, problem.rows
    structural = system.estimator is not None
    nothing = jnp.asarray(np.zeros((1, 0), rows.weight.dtype))
    covariance = instrument_covariance(system, rows) if structural else nothing
    stages: list[Stage] = []
    relevances: list[Relevance] = []
    later = nothing
    for index in reversed(range(len(system.equations))):
        step = Step(system, index)
        bandwidth = None if problem.bandwidths is None else problem.bandwidths[index]
        task = Task(step, rows, problem.taus[index], problem.starts[index], bandwidth)
        stages.insert(0, each(fit_stage, later if system.coupled else nothing, method, task))
        coefs = stages[0].solution.coef
        if index > 0:
            relevances.insert(0, relevance(step, rows, coefs, covariance))
            later = _hand_up(coefs, relevances[0].moves, later)

    grid = Grid(system, covariance, _in_every_column(coefs, later), later)
    averaged = average_effects if method.density is None else linearised_effects
    average = averaged(grid, rows) if structural else None
    return Fit(tuple(stages), tuple(relevances), grid, average)


@staged
def _hand_up(coefs: Array, identified: Array, later: Array) -> Array:
    return join(jnp.where(identified[..., None], coefs, jnp.nan), later)


@staged
def _in_every_column(values: Array, later: Array) -> Array:
    return jnp.broadcast_to(values, (len(later), *values.shape[1:]))


def estimates(fit: Fit) -> list[Array]:
    """Each equation's coefficients, and any effects."""
    effects = [] if fit.average is None else [fit.average.effects]
    return [stage.solution.coef for stage in fit.stages] + effects


def reweighted_estimates(
    problem: Problem, method: Method, last_coefs: Array, multipliers: Array
) -> list[Array]:
    """The estimates with the weights times each row of `multipliers`, every stage redone.

    `last_coefs`, those of the fit's last equation, bear on the time alone.
    """
    system, rows, (taus, *later_taus), (start, *_), bandwidths = problem
    plain = system.equations[0].linear and bandwidths is None and not method.optimal_weights
    if plain and not later_taus:
        task = Task(Step(system, 0), rows, taus, start, None)
        return [fit_reweighted(task, last_coefs, multipliers)[:, None]]

    def one(factors: Array) -> list[Array]:
        own = rows._replace(weight=rows.weight * factors, share=rows.share * factors)
        return estimates(fit_system(problem._replace(rows=own), Method(method.optimal_weights)))

    return jax.vmap(one)(multipliers)


@staged
def resolved(fit: Fit) -> list[Array]:
    """Which estimates can have a standard error: those that rest on no unknown density."""

    def through(stages: tuple[Stage, ...], gradient: Array) -> Array:
        """`gradient` is in the coefficients of these stages, with the axes of its estimates."""
        shape, result = gradient.shape[:-1], jnp.ones(gradient.shape[:-1], bool)
        for stage in stages:
            assert stage.linearisation is not None
            around, by_later, _ = stage.linearisation
            taus, size = stage.solution.coef.shape[1:]
            columns = len(gradient) if stage is stages[0] else len(gradient) // taus
            gradient = gradient.reshape(columns, taus, -1, gradient.shape[-1])
            own, gradient = gradient[..., :size], gradient[..., size:]
            result &= around.bread.resolves(own).reshape(shape)
            gradient += own @ by_later if by_later.size else 0
        return result

    parts = []
    for index, stage in enumerate(fit.stages):
        coef, later = stage.solution.coef, stage.given.later.shape[1]
        identity = jnp.eye(coef.shape[-1], coef.shape[-1] + later, dtype=coef.dtype)
        behind = fit.stages[index:] if later else (stage,)
        parts.append(through(behind, jnp.broadcast_to(identity, coef.shape[:2] + identity.shape)))
    if fit.average is not None and fit.average.jacobian is not None:
        parts.append(through(fit.stages, fit.average.jacobian))
    return parts


def influence(problem: Problem, fit: Fit, independent: bool) -> Influence:
    """Each row's influence on the estimates.

    For `independent` rows, the last equation's coefficients get a stand-in: see `own_influence`.
    """
    total = jnp.sum(problem.rows.share)
    return Influence(problem.rows, Partial(_influence, fit, problem.taus, total, independent))


def _influence(
    fit: Fit, taus: tuple[Array, ...], total_share: Array, independent: Array, row: Row
) -> list[Array]:
    parts: list[Array] = []
    on_later = jnp.zeros((1, 0), row.weight.dtype)
    for index, stage in reversed(list(enumerate(fit.stages))):
        assert stage.linearisation is not None
        step = Step(fit.grid.system, index)
        on, typical = jax.vmap(own_influence, (None, 0, None, None))(step, stage, taus[index], row)
        if stage.linearisation.by_later.size:
            on += jnp.einsum("ctpq,cq->ctp", stage.linearisation.by_later, on_later)
        parts.insert(0, on if parts else jnp.where(independent, typical, on))
        on_later = join(on, on_later) if index > 0 else on_later

    if fit.average is not None and fit.average.jacobian is not None:
        by_outcome, by_later = jnp.split(fit.average.jacobian, [on.shape[-1]], axis=-1)
        # With the small matrices multiplied first, the rows meet each of the two links once.
        assert stage.linearisation is not None
        if stage.linearisation.by_later.size:
            by_later += by_outcome @ stage.linearisation.by_later
        shared = len(on) < len(by_outcome)
        outcome = jax.tree.map(lambda leaf: leaf[0], stage) if shared else stage
        in_axes = None, None if shared else 0, None, None, 0
        direct, _ = jax.vmap(own_influence, in_axes)(step, outcome, taus[0], row, by_outcome)
        averaging = row.share / total_share * (own_effects(fit.grid, row) - fit.average.effects)
        parts.append(
            direct
            + jnp.einsum("ctkq,cq->ctk", by_later, on_later)
            + jnp.where(row.share > 0, averaging, 0)
        )
    return parts

"""The two-stage estimator's influence, and the correction of its intercept."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxqr._estimators.first_stages import QuantileFit
from jaxqr._estimators.instrumented import Rows, reweighted
from jaxqr._estimators.two_stage import (
    Fit,
    Problem,
    by_quantile,
    fit_two_stage,
    projection,
    white_directions,
)
from jaxqr._inference.influence import Influence
from jaxqr._solver.staging import staged


class Estimates(NamedTuple):
    """At each quantile, the coefficients, and the intercept less the first stages' bias in it."""

    coef: Array
    corrected: Array


class Linearisation(NamedTuple):
    """What the errors need.

    Attributes:
        maps: The `projection` at each quantile.
        mean: That of the exogenous columns.
        biases: At each quantile, how far each outcome's first stage lies above its quantile.
    """

    maps: Array
    mean: Array
    biases: Array


@staged
def linearise(rows: Rows, fit: Fit) -> Linearisation:
    """Prepare the errors."""
    assert fit.reduced is not None
    firsts, mean = (
        by_quantile(fit.first.coef, len(fit.q)),
        jnp.average(rows.exogenous, 1, rows.weight),
    )
    maps = jax.vmap(projection, (None, 0, 0))(rows, firsts, white_directions(fit.reduced))
    return Linearisation(maps, mean, (firsts - by_quantile(fit.reduced.coef, len(fit.q))) @ mean)


def _shares(fit: Fit) -> Array:
    """With what factor each outcome's first stage enters the second stage's residual."""
    k = len(fit.first.coef) - 1
    return jnp.concatenate([1 - fit.q[:, None], -fit.coef[:, -k:]], axis=1)


@staged
def estimates(fit: Fit, linearisation: Linearisation) -> Estimates:
    """The correction takes the first of `x` for the constant."""
    return Estimates(fit.coef, fit.coef[:, 0] - jnp.sum(_shares(fit) * linearisation.biases, 1))


def reweighted_estimates(problem: Problem, multipliers: Array) -> Estimates:
    """The estimates with each row's weight multiplied, every stage redone."""
    problem = problem._replace(rows=reweighted(problem.rows, multipliers))
    fit = fit_two_stage(problem)
    return estimates(fit, linearise(problem.rows, fit))


@staged
def resolved(fit: Fit, linearisation: Linearisation) -> Estimates:
    """Which estimates rest on no unknown density."""

    def by_outcome(stage: QuantileFit) -> Array:
        assert stage.curvature is not None
        return jax.vmap(lambda bread: bread.resolves(linearisation.maps))(stage.curvature.bread)

    assert fit.reduced is not None
    reduced = by_outcome(fit.reduced)
    coef = reduced[0]
    if isinstance(fit.first, QuantileFit):
        coef &= jnp.all(by_outcome(fit.first), axis=0)
    return Estimates(coef, coef[:, 0] & jnp.all(reduced[..., 0], axis=0))


def influence(rows: Rows, fit: Fit, linearisation: Linearisation) -> Influence:
    """Each row's influence, through both stages."""
    return Influence(rows, Partial(_influence, fit, linearisation))


def _influence(fit: Fit, linearisation: Linearisation, row: Rows) -> Estimates:
    assert fit.reduced is not None
    (maps, mean, biases), shares = linearisation, _shares(fit)
    first, reduced = (
        row.weight * by_quantile(stage.influence(row.exogenous, row.outcomes), len(fit.q))
        for stage in (fit.first, fit.reduced)
    )
    moved = fit.q[:, None] * reduced[:, 0] + jnp.einsum("to,tom->tm", shares, first)
    coef = jnp.einsum("tkm,tm->tk", maps, moved)
    through_biases = jnp.sum(shares * ((first - reduced) @ mean), axis=1)
    through_effects = jnp.sum(biases[:, 1:] * coef[:, row.x.shape[0] :], axis=1)
    return Estimates(coef, coef[:, 0] - through_biases + through_effects)

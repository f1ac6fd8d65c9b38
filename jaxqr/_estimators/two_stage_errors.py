"""The two-stage estimator's influence, and the correction of its intercept."""

from dataclasses import replace
from typing import NamedTuple

from jax import Array
from jax.tree_util import Partial

from jaxqr._estimators.first_stages import MeanFit, QuantileFit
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
from jaxqr._runtime.arrays import namespace
from jaxqr._runtime.staging import staged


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
    firsts = by_quantile(fit.first.coef, len(fit.q))
    maps = namespace(rows).vmap(projection, (None, 0, 0))(
        rows, firsts, white_directions(fit.reduced)
    )
    return Linearisation(maps, *_biases(rows, fit))


def _biases(rows: Rows, fit: Fit) -> tuple[Array, Array]:
    assert fit.reduced is not None
    mean = namespace(rows).average(rows.exogenous, 1, rows.weight)
    return mean, by_quantile(fit.first.coef - fit.reduced.coef, len(fit.q)) @ mean


def _shares(fit: Fit) -> Array:
    """With what factor each outcome's first stage enters the second stage's residual."""
    xp = namespace(fit)
    k = len(fit.first.coef) - 1
    return xp.concatenate([1 - fit.q[:, None], -fit.coef[:, -k:]], axis=1)


@staged
def estimates(rows: Rows, fit: Fit) -> Estimates:
    """The correction takes the first of `x` for the constant."""
    return Estimates(fit.coef, fit.coef[:, 0] - (_shares(fit) * _biases(rows, fit)[1]).sum(1))


def reweighted_estimates(problem: Problem, original: Fit, multipliers: Array) -> Estimates:
    """The estimates with each row's weight multiplied, every stage redone."""
    rows = reweighted(problem.rows, multipliers)
    without_errors = problem._replace(rows=rows, method=replace(problem.method, density=None))
    return estimates(rows, fit_two_stage(without_errors, original))


@staged
def resolved(fit: Fit, linearisation: Linearisation) -> Estimates:
    """Which estimates rest on no unknown density."""
    xp = namespace(fit)

    def by_outcome(stage: QuantileFit) -> Array:
        assert stage.curvature is not None
        return xp.vmap(lambda bread: bread.resolves(linearisation.maps))(stage.curvature.bread)

    assert fit.reduced is not None
    reduced = by_outcome(fit.reduced)
    coef = reduced[0]
    if isinstance(fit.first, QuantileFit):
        coef &= xp.all(by_outcome(fit.first), axis=0)
    return Estimates(coef, coef[:, 0] & xp.all(reduced[..., 0], axis=0))


def influence(rows: Rows, fit: Fit, linearisation: Linearisation) -> Influence:
    """Each row's influence, through both stages."""
    return Influence(rows, Partial(_influence, fit, linearisation))


def _influence(fit: Fit, linearisation: Linearisation, rows: Rows) -> Estimates:
    assert fit.reduced is not None
    (maps, mean, biases), shares = linearisation, _shares(fit).T[..., None, None]

    def on(stage: MeanFit | QuantileFit, loadings: Array) -> Array:
        return stage.influence(rows.exogenous, rows.outcomes, loadings)

    moved = on(fit.reduced, fit.q[:, None, None] * maps)[0] + on(fit.first, shares * maps).sum(0)
    coef = rows.weight * moved
    in_means = on(fit.first, shares * mean) - on(fit.reduced, shares * mean)
    through_biases = rows.weight * in_means.sum(axis=(0, 2))
    through_effects = (biases[:, 1:, None] * coef[:, rows.x.shape[1] :]).sum(1)
    return Estimates(coef, coef[:, 0] - through_biases + through_effects)

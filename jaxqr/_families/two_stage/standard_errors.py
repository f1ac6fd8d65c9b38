"""The two-stage estimator's influence, and the correction of its intercept."""

from typing import NamedTuple

from jax import Array

from jaxqr._families.two_stage.fit import (
    TwoStageFit,
    TwoStageLinearisation,
    by_quantile,
    projection,
    white_directions,
)
from jaxqr._inference.instruments import MeanFit, QuantileFit
from jaxqr._inference.rows import Rows
from jaxqr._runtime.arrays import namespace
from jaxqr._runtime.programs import portable


class TwoStageEstimates(NamedTuple):
    """The coefficients, (quantiles, p + k), and the bias-corrected intercept, (quantiles,)."""

    coef: Array
    corrected: Array


@portable
def linearise_two_stage(rows: Rows, fit: TwoStageFit) -> TwoStageLinearisation:
    """Compute the projections and the intercept's biases. The fit must have its reduced form."""
    assert fit.reduced is not None
    firsts = by_quantile(fit.first.coef, len(fit.q))
    maps = namespace(rows).vmap(projection, (None, 0, 0))(
        rows, firsts, white_directions(fit.reduced)
    )
    return TwoStageLinearisation(maps, *_biases(rows, fit))


def _biases(rows: Rows, fit: TwoStageFit) -> tuple[Array, Array]:
    assert fit.reduced is not None
    mean = namespace(rows).average(rows.exogenous, 1, rows.weight)
    return mean, by_quantile(fit.first.coef - fit.reduced.coef, len(fit.q)) @ mean


def _shares(fit: TwoStageFit) -> Array:
    """[1 - q, -alpha], (quantiles, 1 + k): each first stage's factor in the second's residual."""
    xp = namespace(fit)
    k = len(fit.first.coef) - 1
    return xp.concatenate([1 - fit.q[:, None], -fit.coef[:, -k:]], axis=1)


@portable
def corrected_estimates(rows: Rows, fit: TwoStageFit) -> TwoStageEstimates:
    """The estimates, with the intercept corrected by -(1 - q) B_y + alpha'B_d.

    The B are `TwoStageLinearisation.biases`. The first column of `x` must be the constant.
    """
    return TwoStageEstimates(
        fit.coef, fit.coef[:, 0] - (_shares(fit) * _biases(rows, fit)[1]).sum(1)
    )


@portable
def with_known_density(fit: TwoStageFit, linearisation: TwoStageLinearisation) -> TwoStageEstimates:
    """Which estimates have a standard error, as booleans in their shape."""
    xp = namespace(fit)

    def by_outcome(stage: QuantileFit) -> Array:
        assert stage.score_jacobian is not None
        return xp.vmap(lambda bread: bread.is_estimable(linearisation.maps))(
            stage.score_jacobian.bread
        )

    assert fit.reduced is not None
    reduced = by_outcome(fit.reduced)
    coef = reduced[0]
    if isinstance(fit.first, QuantileFit):
        coef &= xp.all(by_outcome(fit.first), axis=0)
    return TwoStageEstimates(coef, coef[:, 0] & xp.all(reduced[..., 0], axis=0))


def two_stage_influence(fit: TwoStageFit, rows: Rows) -> TwoStageEstimates:
    """Each row's influence through both stages: (quantiles, p + k, n) and (quantiles, n).

    With pi and Pi for the first stages of `y` and `d`, and alpha for the effects of `d`:

        infl(coef) = maps @ (q infl(reduced form) + (1 - q) infl(pi) - infl(Pi) @ alpha)
    """
    assert fit.linearisation is not None
    assert fit.reduced is not None
    (maps, mean, biases), shares = fit.linearisation, _shares(fit).T[..., None, None]

    def on(stage: MeanFit | QuantileFit, loadings: Array) -> Array:
        return stage.influence(rows, loadings)

    moved = on(fit.reduced, fit.q[:, None, None] * maps)[0] + on(fit.first, shares * maps).sum(0)
    coef = rows.weight * moved
    in_means = on(fit.first, shares * mean) - on(fit.reduced, shares * mean)
    through_biases = rows.weight * in_means.sum(axis=(0, 2))
    through_effects = (biases[:, 1:, None] * coef[:, rows.x.shape[1] :]).sum(1)
    return TwoStageEstimates(coef, coef[:, 0] - through_biases + through_effects)

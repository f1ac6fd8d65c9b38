"""Two-stage quantile regression (Kim and Muller, 2004, 2018).

The first stage fits `y` and each of `d` on the exogenous columns. The second fits
`q y + (1 - q) fitted y` on `x` and the fitted `d`.

In the formulas, Z = [x, z], and H is the matrix for which [x, fitted d] = Z H. The reduced form is
the quantile regression of `y` on Z at tau, and Q = sum_i w_i f_i Z_i Z_i' is its score's Jacobian.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from jax import Array

from jaxqr._inference.influence import covariance_of
from jaxqr._inference.instruments import (
    FirstStage,
    MeanFit,
    QuantileFit,
    fit_first_stage,
    fit_quantiles,
    outcomes_of,
)
from jaxqr._inference.regression import DensityRule
from jaxqr._inference.rows import Rows, Sampling
from jaxqr._model.contract import STATIC
from jaxqr._runtime.arrays import namespace
from jaxqr._runtime.loops import each
from jaxqr._runtime.programs import portable
from jaxqr._solver.core.groups import joined
from jaxqr._solver.core.linalg import epsilon
from jaxqr._solver.core.problem import Neighbour
from jaxqr._solver.fits import Regression, fit_linear
from jaxqr._solver.fixed_effects.least_squares import least_squares

LEAST_Q = 0.01


@dataclass(frozen=True)
class TwoStageOptions:
    """What to fit.

    Attributes:
        taus: The quantiles.
        q: One number, one for each quantile, or None for the one of least variance.
        first_stage: How `y` and `d` are fitted on the exogenous columns.
        trim: The share of each tail that a trimmed first stage leaves out.
        density: How to estimate the density, if the standard errors or the best `q` need it.
        bandwidths: To smooth the fits: that of `y`, and then those of `d`.
        second_bandwidths: With those, that of `y` in the second stage, at each quantile.
    """

    taus: Any
    q: Any
    first_stage: FirstStage = field(default="ols", metadata=STATIC)
    trim: float = field(default=0.25, metadata=STATIC)
    density: DensityRule | None = None
    bandwidths: Any = None
    second_bandwidths: Any = None


class TwoStageLinearisation(NamedTuple):
    """What the standard errors need.

    Attributes:
        maps: The `projection` at each quantile, (quantiles, p + k, p + l).
        mean: The weighted mean of Z, (p + l,).
        biases: How far each outcome's first stage lies above its fitted quantile, on average,
            (quantiles, 1 + k).
    """

    maps: Array
    mean: Array
    biases: Array


class TwoStageFit(NamedTuple):
    """The estimates, and the fits behind them. The outcomes are `y` and then each of `d`.

    Attributes:
        coef: The coefficients of `x` and then of `d`, (quantiles, p + k).
        effects: The fixed effects, (quantiles, L).
        q: The weight on `y`, (quantiles,).
        first: The first stage.
        reduced: The outcomes' quantile regressions on the exogenous columns, if there is a density.
        linearisation: What the standard errors need, if it has been prepared.
    """

    coef: Array
    effects: Array
    q: Array
    first: MeanFit | QuantileFit
    reduced: QuantileFit | None
    linearisation: TwoStageLinearisation | None = None


def fit_two_stage(
    options: TwoStageOptions, rows: Rows, sampling: Sampling, original: TwoStageFit | None = None
) -> TwoStageFit:
    """Estimate at every quantile. A bootstrap draw starts from the `original` fit."""
    xp, taus, q = namespace(rows), options.taus, options.q
    outcomes = outcomes_of(rows, options.bandwidths)
    first = fit_first_stage(options.first_stage, outcomes, taus, options.trim, options.density)
    reduced = None
    if options.first_stage == "quantile" and isinstance(first, QuantileFit):
        reduced = first
    elif original is not None and original.reduced is not None:
        reduced = fit_quantiles(outcomes, taus, options.density, original.reduced.coef)
    elif options.density is not None:
        reduced = fit_quantiles(outcomes, taus, options.density)
    if q is None:
        assert reduced is not None
        q = _best_q(*xp.stop_gradient((rows, first, reduced, sampling)))
    # Quantiles that share their regression are solved together.
    shape = (1, len(taus)) if q.ndim == 0 and first.coef.shape[1] == 1 else (len(taus), 1)
    guesses = None if original is None else original.coef.reshape(*shape, -1)
    widths = None if options.bandwidths is None else options.second_bandwidths.reshape(shape)
    shared = *_by_regression(first, q, taus.reshape(shape)), guesses, widths
    coef = each(_second_stage, shared, rows).reshape(len(taus), -1)
    slopes, effects = rows.groups.slopes(coef), rows.groups.effects(coef)
    return TwoStageFit(slopes, effects, xp.broadcast_to(q, taus.shape), first, reduced)


def by_quantile(array: Array, count: int) -> Array:
    """A first stage's array, with the axes (outcome, quantile, ...) as (quantile, outcome, ...)."""
    xp = namespace(array)
    return xp.broadcast_to(array.swapaxes(0, 1), (count, len(array), *array.shape[2:]))


@portable
def _by_regression(
    first: MeanFit | QuantileFit, q: Array, taus: Array
) -> tuple[Array, Array, Array]:
    xp, coef = namespace(first), joined(first.effects, first.coef)
    return by_quantile(coef, len(taus)), xp.broadcast_to(q, len(taus)), taus


def _second_stage(group: tuple[Any, ...], rows: Rows) -> Array:
    first, q, taus, guess, bandwidths = group
    regression, bandwidth = _second_regression(rows, first, q, bandwidths)
    return fit_linear(regression, taus, bandwidth, None if guess is None else Neighbour(guess)).coef


@portable
def _second_regression(
    rows: Rows, first: Array, q: Array, bandwidths: Array | None
) -> tuple[Regression, Array | None]:
    xp = namespace(rows)
    fitted = rows.groups.fitted(first, rows.exogenous)
    Xt = xp.concatenate([rows.x.T, fitted[1:]])
    # The residuals are q times those of y.
    bandwidth = None if bandwidths is None else xp.abs(q) * bandwidths
    return Regression(Xt, q * rows.y + (1 - q) * fitted[0], rows.weight, rows.groups), bandwidth


def _mixing(rows: Rows, first: Array) -> Array:
    """H', (p + k, p + l)."""
    xp = namespace(first)
    p, size = rows.x.shape[-1], first.shape[-1]
    return xp.concatenate([xp.eye(p, size, dtype=first.dtype), first[1:]])


def projection(rows: Rows, first: Array, directions: Array) -> Array:
    """(H'Q H)^-1 H'Q, (p + k, p + l): the second stage's Jacobian in the reduced form.

    Args:
        first: The first-stage coefficients of `y` and of each of `d`, (1 + k, p + l).
        directions: An R with R R' = Q^-1, (p + l, p + l).
    """
    xp = namespace(first)
    root = xp.inv(directions)
    columns = _mixing(rows, first) @ root.T
    return least_squares(columns, xp.ones(len(root), root.dtype)).coef(root.T).T


def white_directions(reduced: QuantileFit) -> Array:
    """For each quantile, an R with R R' = Q^-1, (quantiles, p + l, p + l)."""
    assert reduced.score_jacobian is not None
    return reduced.score_jacobian.bread.root[0]


@portable
def _best_q(
    rows: Rows, first: MeanFit | QuantileFit, reduced: QuantileFit, sampling: Sampling
) -> Array:
    """The influence on the first effect is `fixed + q * moving`, so its variance is a quadratic."""
    xp = namespace(rows)
    p, count = rows.x.shape[1], reduced.coef.shape[1]
    firsts = by_quantile(first.coef, count)
    maps = xp.vmap(projection, (None, 0, 0))(rows, firsts, white_directions(reduced))
    # The first stages alone give the effects well enough, and far more steadily than a tail does.
    effects = xp.einsum("tkm,tm->tk", maps[:, p:], firsts[:, 0])

    def error_terms(fit: MeanFit | QuantileFit) -> Array:
        if sampling.independent:
            return by_quantile(fit.error_terms(rows), count)
        return by_quantile(fit.influence(rows, maps[:, p : p + 1])[:, :, 0], count)

    early, own = error_terms(first), error_terms(reduced)
    fixed = early[:, 0] - xp.sum(early[:, 1:] * effects[..., None], axis=1)
    values = xp.stack([fixed, own[:, 0] - early[:, 0]], axis=1) * rows.weight
    moments = xp.vmap(covariance_of, (0, None))(values, sampling)
    # If the first stage is the quantile regression itself, q changes nothing.
    matters = moments[:, 1, 1] > epsilon(values) ** 0.5 * moments[:, 0, 0]
    best = xp.where(matters, -moments[:, 0, 1] / moments[:, 1, 1], 1)
    return xp.maximum(best, LEAST_Q)

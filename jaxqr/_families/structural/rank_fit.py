"""Both stages under the rank control, and the effects at every pair of quantiles.

The outcome's equation is fitted once for each tau1. At tau2 an effect is its mean derivative, with
the control at its tau2 quantile and `d` at the first stage's. So the effects are
G(tau2) theta(tau1).
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxqr._families.structural.chesher import counted_rows, mean_slopes, moved
from jaxqr._families.structural.polynomials import Values, evaluate
from jaxqr._families.structural.product_rule import where_counted
from jaxqr._families.structural.ranks import (
    AtQuantiles,
    RankModel,
    Ranks,
    at_quantiles,
    fit_ranks,
    further_instruments,
    in_d,
    trust,
)
from jaxqr._inference.regression import QUARTILES, DensityRule, density_weights
from jaxqr._inference.rows import Rows
from jaxqr._model.contract import STATIC
from jaxqr._runtime.arrays import namespace
from jaxqr._runtime.programs import portable, with_host_shortcut
from jaxqr._solver.core.problem import Neighbour
from jaxqr._solver.core.solution import Solution
from jaxqr._solver.fits import Regression, fit_linear, shared_bandwidth
from jaxqr._solver.fixed_effects.least_squares import least_squares


@dataclass(frozen=True)
class RankOptions:
    """What to fit.

    Attributes:
        taus: tau1 and tau2.
        further: For a hybrid, the instruments' means above their `further_instruments`.
        density: How to estimate that of the outcome's residual, if there are standard errors.
        bandwidths: To smooth the fits: that of `y`, and that of `d`.
    """

    model: RankModel
    taus: tuple[Any, Any]
    further: Any = None
    optimal_weights: bool = field(default=False, metadata=STATIC)
    density: DensityRule | None = None
    bandwidths: Any = None

    @property
    def to_fine(self) -> Array:
        taus = self.taus[0]
        return namespace(taus).asarray(self.model.anchors.interpolation.astype(taus.dtype))

    def variables(self, x: Array, z: Array, d: Array) -> Values:
        """From `x` and `z` with the rows last."""
        if self.model.further:
            means, directions = self.further
            x = namespace(x).concatenate([x, directions.T @ (z - means[:, None])])
        return Values(d, None, x, z)

    def first_columns(self, rows: Rows) -> Array:
        return evaluate(self.model.first, Values(rows.d[:, 0], None, rows.x.T, rows.z.T))


class Gradient(NamedTuple):
    """G, and how it moves, at each tau2.

    Attributes:
        matrix: G, (effect, p); NaN if a term has no value at some row.
        terms: The means of `RankModel.slopes.terms`, (term,).
        by_first: Their Jacobian in `AtQuantiles.coefs`, (term, m).
        by_control: The slope of B in the control's quantile, (scales,).
    """

    matrix: Array
    terms: Array
    by_first: Array
    by_control: Array


class RankFit(NamedTuple):
    """The outcome's `solution` is (tau1, L + p), and the effects are (tau2, tau1, effect)."""

    ranks: Ranks
    first: AtQuantiles
    regression: Regression
    solution: Solution
    gradient: Gradient
    effects: Array
    linearisation: Any = None

    @property
    def slopes(self) -> Array:
        return self.regression.groups.slopes(self.solution.coef)


def instrument_moments(first: Array, rows: Rows) -> tuple[Array, Array]:
    """The instruments' covariance given the controls, (l, l), and their least-squares slope."""
    xp, count = namespace(first), rows.z.shape[1]
    fit = least_squares(first, rows.weight / rows.weight.sum(), rows.groups)
    root = xp.solve_triangular(fit.transform[-count:, -count:], xp.eye(count, dtype=first.dtype))
    covariance = root.T @ xp.solve(fit.white_inverse[-count:, -count:], root)
    return covariance, fit.coef(rows.d[:, 0])[-count:]


@portable
def hybrid_instruments(first: Any, rows: Rows) -> tuple[Array, Array]:
    """`RankOptions.further`, from the first stage's design."""
    means = namespace(first).average(rows.z, 0, rows.weight)
    return means, further_instruments(*instrument_moments(first, rows))


def fit_rank_control(options: RankOptions, rows: Rows, original: RankFit | None = None) -> RankFit:
    """Estimate. The `original` fit, under other weights, gives warm starts."""
    xp, (tau1, tau2) = namespace(rows), options.taus
    of_y, of_d = (None, None) if options.bandwidths is None else options.bandwidths
    first, d = _first_columns(options, rows)
    anchors = original and Neighbour(original.ranks.anchors, original.ranks.columns)
    least = shared_bandwidth(of_d)
    ranks = fit_ranks(options.model.anchors, first, d, rows.weight, rows.groups, least, anchors)
    at = at_quantiles(ranks, options.to_fine, tau2, rows.weight, rows.groups, of_d)
    regression = outcome_regression(options, rows, ranks)
    if options.optimal_weights:
        levels = xp.asarray(QUARTILES, tau1.dtype)
        quartiles = fit_linear(regression, levels, shared_bandwidth(of_y)).coef
        regression = regression._replace(weights=density_weights(regression, quartiles))
    regression = regression.standardised()
    solution = fit_linear(regression, tau1, of_y, original and Neighbour(original.slopes))
    return RankFit(
        ranks, at, regression, solution, *rank_effects(options, rows, ranks, at, solution.coef)
    )


@portable
def _first_columns(options: RankOptions, rows: Rows) -> tuple[Array, Array]:
    return options.first_columns(rows), rows.d[:, 0]


@portable
def outcome_regression(options: RankOptions, rows: Rows, ranks: Ranks) -> Regression:
    """The second stage, whose weights allow for the `trust` in each row's rank."""
    model, variables = options.model, options.variables(rows.x.T, rows.z.T, rows.d[:, 0])
    Xt = model.columns(ranks.means, variables, ranks.control)
    weights = rows.weight * trust(model.anchors, ranks.places)
    return Regression(Xt, rows.y, weights, rows.groups, None, rows.censoring)


def at_first_stage(
    options: RankOptions, rows: Rows, columns: Array, offsets: Array, coefs: Array
) -> Values:
    """The variables with `d` fitted by `coefs`, (..., m), of the anchors' white `columns`."""
    return options.variables(rows.x.T, rows.z.T, rows.groups.added(coefs @ columns, offsets))


@portable
def rank_effects(
    options: RankOptions, rows: Rows, ranks: Ranks, first: AtQuantiles, coef: Array
) -> tuple[Gradient, Array]:
    """G, and the effects under the outcome's `coef`, (tau1, L + p)."""
    xp, model = namespace(coef), options.model
    mean_d, given, terms, by_first = through_formula(options, rows, ranks, first.coefs)
    of_control = through_splines(model, ranks.means, first.control, mean_d)
    by_control = model.splines(ranks.means, first.control, slope=True)[1].T
    matrix = xp.concatenate([given, of_control], axis=2)
    defined = xp.isfinite(matrix).all(axis=(1, 2), keepdims=True)
    gradient = Gradient(xp.where(defined, matrix, xp.nan), terms, by_first, by_control)
    slopes, matrix = rows.groups.slopes(coef), gradient.matrix
    # A failed fit's NaN would reach the other cells' derivatives.
    effects = xp.nan_to_num(slopes) @ xp.nan_to_num(matrix).mT
    return gradient, xp.where(xp.isnan(slopes @ matrix.mT), xp.nan, effects)


def through_formula(
    options: RankOptions, rows: Rows, ranks: Ranks, coefs: Array
) -> tuple[Array, ...]:
    """What the formula's columns add to a `Gradient`, under each tau2's first-stage `coefs`.

    Returns:
        The mean of the fitted `d`; their columns of the `matrix`; the `terms`; and `by_first`.
    """
    xp, model = namespace(coefs), options.model
    share = rows.weight if rows.share is None else rows.share
    share = share / share.sum()

    def at_tau2(coefs: Array) -> tuple[Array, Array, Array]:
        given, terms, by_first = _formula_slopes(options, rows, ranks, coefs, share)
        if model.functions_of_d:
            variables = at_first_stage(options, rows, ranks.columns, ranks.offsets, coefs)
            defined = xp.isfinite(where_counted(model.functions_of_d, variables, share)).all()
            given = xp.where(defined, given, xp.nan)
        return given, terms, by_first

    mean_d = coefs @ (ranks.columns @ share) + rows.groups.sums(share) @ ranks.offsets
    if model.slopes.terms or model.functions_of_d:
        return mean_d, *xp.map(at_tau2, coefs)
    # Where the formula is linear, one tau2 serves for all.
    return mean_d, *(own[None].repeat(len(coefs), 0) for own in at_tau2(xp.zeros_like(coefs[0])))


def through_splines(model: RankModel, means: Array, control: Array, mean_d: Array) -> Array:
    """The splines' columns of `Gradient.matrix`, at the `control`'s quantiles, (..., tau2)."""
    xp = namespace(means, control)
    # The shock's effect is a chord, since a spline's slope at one point is noisy.
    reach = (means[..., -1:] - means[..., :1]) / (2 * model.anchors.reach)
    high, low = (model.control_columns(means, mean_d, control + own) for own in (reach, -reach))
    shifts, scales = model.splines(means, control)
    of_d = xp.concatenate([xp.zeros_like(shifts), scales], axis=-2).mT[..., None, :]
    of_shock = ((high - low) / (2 * reach[..., None])).mT[..., None, :]
    effect = xp.arange(model.effects)[:, None]
    return (effect == 0) * of_d + (effect == 1 + model.x_size) * of_shock


def _by_product_rule(
    options: RankOptions, rows: Rows, ranks: Ranks, coefs: Array, share: Array
) -> tuple[Array, Array, Array]:
    model, (fixed, numbers, varying, terms) = options.model, options.model.slopes
    xp, size, averages, by_first = (
        namespace(coefs),
        len(model.outcome),
        coefs[:0],
        ranks.anchors[:0],
    )
    if terms:
        variables = at_first_stage(options, rows, ranks.columns, ranks.offsets, coefs)
        averages = where_counted(terms, variables, share) @ share
        by_first = (where_counted(in_d(terms), variables, share) * share) @ ranks.columns.T
    places = xp.concatenate([effect * size + column for effect, column in (fixed, varying)])
    given = xp.segment_sum(xp.concatenate([numbers, averages]), places, model.effects * size)
    return given.reshape(model.effects, size), averages, by_first


def _by_autodiff(
    options: RankOptions, rows: Rows, ranks: Ranks, coefs: Array, share: Array
) -> tuple[Array, Array, Array]:
    """The part of G for the formula's columns; and `Gradient.terms` and `by_first`."""
    model = options.model

    def variables(coefs: Array) -> Values:
        return at_first_stage(options, rows, ranks.columns, ranks.offsets, coefs)

    def term_means(coefs: Array) -> Array:
        at = counted_rows(variables(coefs), share)
        return evaluate(model.slopes.terms, at) @ share if model.slopes.terms else coefs[:0]

    def move(variables: Values, moves: Array) -> Values:
        # The shock is in none of the formula's columns.
        return moved(variables, ("d", "x"), jnp.delete(moves, 1 + model.x_size))

    units = jnp.eye(len(model.outcome), dtype=coefs.dtype)
    given = mean_slopes(model.outcome, units, variables(coefs), share, move, model.effects).T
    return given, term_means(coefs), jax.jacobian(term_means)(coefs)


_formula_slopes = with_host_shortcut(_by_autodiff, _by_product_rule)

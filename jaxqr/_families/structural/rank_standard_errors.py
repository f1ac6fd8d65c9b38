"""Each row's influence under the rank control, and the variances of its effects.

With gamma for the anchors, A for their white columns, o for the offsets, and omega_ik for the
weight of anchor k at row i's place, the control moves by

    dm_i = sum_k omega_ik (mean A - slope_i A_i)' dgamma_k - slope_i do_i.

That moves the outcome's coefficients as any generated regressor does, and the control's quantiles
by its mean at them. The knots have no influence, since moving them only renames the spline.

On independent rows, the variances come from cross products. The influence is `score * (a @
own) + b @ shared`, where `own` is the outcome's design, and `shared` the influence on the anchors,
on the control apart from them, and on the terms.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxqr._families.structural.product_rule import unit_shift, where_counted
from jaxqr._families.structural.rank_fit import (
    RankFit,
    RankOptions,
    at_first_stage,
    instrument_moments,
)
from jaxqr._families.structural.ranks import Places, Ranks
from jaxqr._inference.adaptive_density import Reach
from jaxqr._inference.influence import Influence
from jaxqr._inference.regression import (
    ScoreJacobian,
    invert,
    nid_coefs,
    score_jacobian,
)
from jaxqr._inference.rows import Rows
from jaxqr._model.contract import EffectMoments
from jaxqr._runtime.arrays import namespace
from jaxqr._runtime.loops import map_fits, sum_blocks
from jaxqr._runtime.programs import portable
from jaxqr._solver.core.groups import Groups
from jaxqr._solver.core.linalg import masked
from jaxqr._solver.core.order_statistics import effective_rows
from jaxqr._solver.core.smoothed import smoothed_score
from jaxqr._solver.core.solution import symmetric_score
from jaxqr._solver.fixed_effects.elimination import effects_solver
from jaxqr._solver.fixed_effects.least_squares import least_squares

_MOST_SHARED = 2000  # numbers for each row, beyond which the rows' own influence is the less work


class OffsetLoadings(NamedTuple):
    """A row moves some estimates through the offsets by w e (`on_levels` - `on_columns` Z).

    Here e is its least-squares residual of `d`, and Z its first-stage columns less their effects.
    """

    on_levels: Array
    on_columns: Array

    def at(self, block: "Block") -> Array:
        levels = block.rows.groups.at_rows(self.on_levels)
        return (levels - self.on_columns @ block.within.T) * block.errors


class Block(NamedTuple):
    """What the influence reads of each row, along a first axis.

    Attributes:
        numbers: The rows' positions in the fit.
        columns: A.
        design: The outcome's columns, and its `weights`.
        within, errors: With fixed effects, the Z and the w e of `OffsetLoadings`.
    """

    rows: Rows
    numbers: Array
    columns: Array
    control: Array
    design: Array
    weights: Array
    within: Any
    errors: Any


class RankLinearisation(NamedTuple):
    """What the standard errors need. The anchors are flattened to K m numbers.

    Attributes:
        outcome: That of the outcome's fits. Its `by_first` is in the anchors, (tau1, p, K m).
        breads: The anchors' inverse Jacobians, (K, m, m).
        control: The Jacobian of the control's quantiles in the anchors, (tau2, K m).
        weights: The anchors' in the first stage at each tau2, (tau2, K).
        direction: That first stage's slope in the control's quantile, (tau2, m).
        centre: The mean of A.
        strength: The gradient of the instruments' log strength in that first stage, (tau2, m); and
            in the anchors' mean, `overall`, (K m,).
        offsets: With fixed effects, the loadings of the anchors and of the outcome's slopes.
    """

    outcome: ScoreJacobian
    breads: Array
    control: Array
    weights: Array
    direction: Array
    centre: Array
    strength: Array
    overall: Array
    offsets: tuple[OffsetLoadings, OffsetLoadings] | None


def through_control(
    options: RankOptions, ranks: Ranks, centre: Array, gradient: Any, at: Any = slice(None)
) -> Array:
    """From a gradient in the control of the rows `at`, (any, rows), to that in the anchors."""
    xp, places = namespace(gradient), Places(*(own[at] for own in ranks.places))
    columns = ranks.columns if isinstance(at, slice) else xp.at_rows(ranks.columns, at)
    moves = centre[:, None] - ranks.slopes[at] * columns
    basis = xp.asarray(options.model.anchors.basis, moves.dtype)
    each_way = places.of(basis @ options.to_fine.T)[:, None] * moves
    parts = gradient.dot(each_way.reshape(len(basis) * len(moves), moves.shape[1]).T)
    return (basis.T @ parts.reshape(len(gradient), len(basis), -1)).reshape(len(gradient), -1)


def offset_loadings(options: RankOptions, rows: Rows, gradient: Array) -> OffsetLoadings:
    """From the gradient in the offsets, (..., L)."""
    groups, weights = rows.groups, rows.weight
    # The offsets have a mean of zero.
    total = gradient[..., : groups.counts[0]].sum(axis=-1, keepdims=True)
    flat = (gradient - total * groups.sums(weights / weights.sum())).reshape(-1, groups.size)
    first = least_squares(options.first_columns(rows), weights, groups)
    parts = effects_solver(groups, weights)(flat), flat @ first.column_effects.T @ first.transform
    on_levels, on_columns = (own.reshape(*gradient.shape[:-1], -1) for own in parts)
    return OffsetLoadings(on_levels, on_columns @ first.white_inverse)


def linearise(options: RankOptions, rows: Rows, fit: RankFit) -> RankLinearisation:
    assert options.density is not None
    taus, regression = options.taus[0], fit.regression
    beside = nid_coefs(options.density, regression, taus, None)
    moves = _control_moves(options, rows, fit.ranks)
    finish = Partial(_with_first_stage, options, rows.groups, fit.ranks, regression.Xt, *moves)
    fits = taus, fit.solution.coef, beside
    outcome = score_jacobian(options.density, regression, *fits, (), None, None, finish)
    return _linearised(
        options, rows, fit._replace(regression=regression._replace(design=None)), outcome
    )


@portable
def _control_moves(options: RankOptions, rows: Rows, ranks: Ranks) -> tuple[Array, Array]:
    """The mean of A, and the slopes in the control of the columns that hold it."""
    by_control = options.model.control_columns(ranks.means, rows.d[:, 0], ranks.control, slope=True)
    return ranks.columns @ (rows.weight / rows.weight.sum()), by_control


def _with_first_stage(
    options: RankOptions,
    groups: Groups,
    ranks: Ranks,
    Xt: Array,
    centre: Array,
    by_control: Array,
    jacobian: ScoreJacobian,
    coef: Array,
) -> ScoreJacobian:
    """With a fit's `by_first` in the anchors, and that of its `levels` in the offsets."""
    xp, levels = namespace(coef), jacobian.levels

    def pulls(densities: Array, coef: Array) -> tuple[Array, Any]:
        at = xp.rows_where(densities != 0)
        own = groups.of_rows(at)
        slopes = coef[len(coef) - len(by_control) :] @ xp.at_rows(by_control, at)
        gradient = jacobian.within(xp.at_rows(Xt, at), own) * (densities[at] * slopes)
        on_offsets = None if levels is None else own.sums(gradient * ranks.slopes[at])
        return through_control(options, ranks, centre, gradient, at), on_offsets

    on_anchors, on_offsets = (xp.vmap(pulls) if coef.ndim > 1 else pulls)(jacobian.densities, coef)
    if levels is not None:
        levels = levels._replace(by_first=jacobian.bread.solve(on_offsets)[:, None])
    by_anchors = jacobian.bread.solve(-on_anchors)
    return jacobian._replace(by_first=by_anchors, densities=coef[..., :0], levels=levels)


@portable
def _linearised(
    options: RankOptions, rows: Rows, fit: RankFit, outcome: ScoreJacobian
) -> RankLinearisation:
    xp, ranks, model = namespace(rows), fit.ranks, options.model
    share, to_fine = rows.weight / rows.weight.sum(), options.to_fine
    centre, (breads, by_offsets) = ranks.columns @ share, _anchor_jacobians(options, rows, ranks)
    places, mean_gaps = fit.first.places, xp.diff(ranks.means)
    slopes = xp.concatenate(
        [mean_gaps[:, None] / ranks.gaps, (mean_gaps.sum() / ranks.gaps.sum(axis=0))[None]]
    )
    moves = centre - slopes.dot((ranks.columns * share).T)
    segment = xp.where(places.high - places.low == 1, places.low, len(mean_gaps))
    weights, curve = places.of(to_fine.T).T, to_fine @ ranks.anchors
    control = (weights[:, :, None] * moves[segment][:, None]).reshape(len(weights), -1)

    covariance = instrument_moments(options.first_columns(rows), rows)[0]
    to_slopes = ranks.transform[-len(covariance) :]
    precision = xp.normal_density(xp.asarray(model.anchors.scores, share.dtype))
    precision /= precision.sum()
    coefs = xp.concatenate([fit.first.coefs, (precision @ ranks.anchors)[None]])
    strength = unit_shift(covariance, coefs @ to_slopes.T)[0] @ to_slopes
    offsets = None
    if outcome.levels is not None:
        offsets = (
            offset_loadings(options, rows, by_offsets),
            offset_loadings(options, rows, outcome.levels.by_first[:, :, 0]),
        )
    return RankLinearisation(
        outcome,
        breads,
        control,
        weights,
        (places.rise(curve.T) / places.rise(ranks.means)).T,
        centre,
        strength[:-1],
        xp.outer(precision, strength[-1]).ravel(),
        offsets,
    )


def _anchor_jacobians(options: RankOptions, rows: Rows, ranks: Ranks) -> tuple[Array, Array]:
    """Their breads, and their gradient in the offsets, (K m, L).

    A row's own quantile function tells how wide its kernel must be.
    """
    xp, anchors, A, weights = namespace(rows), options.model.anchors, ranks.columns, rows.weight
    d = rows.groups.removed(rows.d[:, 0], ranks.offsets)
    reach = Reach.of(xp.einsum("mn,mn->n", A, A) / effective_rows(weights))
    step = anchors.fine_scores[1] - anchors.fine_scores[0]
    # An anchor may lie on the finer grid, between two segments.
    beside = np.searchsorted(anchors.fine_scores[1:-1], anchors.scores[:, None] + [-1e-9, 1e-9])

    def one(anchor: tuple[Array, ...]) -> tuple[Array, Array]:
        coef, tau, score, segments = anchor
        error = xp.minimum(reach.at(tau), xp.minimum(tau, 1 - tau)) / xp.normal_density(score)
        spread = ranks.gaps[segments].sum(axis=0) * error / (4 * step)
        width = xp.sqrt(ranks.bandwidth**2 + spread**2)
        densities = weights * xp.normal_density((d - coef @ A) / width) / width
        weighted = A * densities
        return weighted.dot(A.T), rows.groups.sums(weighted)

    levels = (xp.asarray(own, A.dtype) for own in (anchors.taus, anchors.scores))
    jacobians, by_levels = xp.map(one, (ranks.anchors, *levels, xp.asarray(beside)))
    breads = invert(jacobians, xp.eye(len(A), dtype=A.dtype)).inverse
    return breads, (-breads @ by_levels).reshape(ranks.anchors.size, -1)


class Moves(NamedTuple):
    """The parts of a fit that the influence reads, with nothing as long as the rows."""

    options: RankOptions
    anchors: Array
    bandwidth: Array
    offsets: Array
    transform: Array
    slopes: Array
    first: Any
    gradient: Any
    linearisation: RankLinearisation
    totals: Array

    def on_anchors(self, block: Block) -> Array:
        """(K m, rows)."""
        xp, rows, own = namespace(block), block.rows, self.linearisation
        A, d = block.columns.T, rows.groups.removed(rows.d[:, 0], self.offsets)
        taus = xp.asarray(self.options.model.anchors.taus, d.dtype)[:, None]
        scores = smoothed_score(d - self.anchors @ A, taus, self.bandwidth) * rows.weight
        on = (own.breads.reshape(-1, len(A)) @ A).reshape(len(taus), len(A), -1)
        on *= scores[:, None]
        on = on.reshape(-1, len(d))
        return on if own.offsets is None else on + own.offsets[0].at(block)

    def on_control(self, block: Block, on_anchors: Array) -> Array:
        """On its quantiles, (tau2, rows)."""
        return self.on_own_control(block) + self.linearisation.control @ on_anchors

    def on_own_control(self, block: Block) -> Array:
        """The part of that which is not through the anchors."""
        residuals = block.control - self.first.threshold[:, None]
        scores = symmetric_score(residuals, self.options.taus[1][:, None])
        return scores * self.first.sparsity[:, None] * (block.rows.weight / self.totals[0])

    def from_first(self, gradient: Any, at: Any = slice(None)) -> tuple[Array, Array]:
        """From a gradient in `first.coefs[at]`, (..., m), to those in the anchors and control."""
        own = self.linearisation
        in_control = (gradient * own.direction[at]).sum(axis=-1)
        rest = gradient - in_control[..., None] * own.centre
        in_anchors = own.weights[at][..., None] * rest[..., None, :]
        return in_anchors.reshape(*in_control.shape, -1), in_control

    def on_slopes(self, block: Block, on_anchors: Array) -> Array:
        """On the outcome's, (tau1, p, rows)."""
        own = self.linearisation
        scores = own.outcome.sides(block.numbers).scores(self.options.taus[0])
        on = own.outcome.bread.solve(own.outcome.within(block.design.T, block.rows.groups))
        on *= (scores * block.weights)[:, None]
        on += (own.outcome.by_first.reshape(-1, len(on_anchors)) @ on_anchors).reshape(on.shape)
        return on if own.offsets is None else on + own.offsets[1].at(block)

    def on_terms(self, block: Block) -> Array:
        """On the means of the effects' varying terms, by being in them: (tau2, term, rows)."""
        xp, rows, terms = namespace(block), block.rows, self.options.model.slopes.terms
        share = (rows.weight if rows.share is None else rows.share) / self.totals[1]
        if not terms:
            return xp.zeros((len(self.first.coefs), 0, len(share)), share.dtype)
        at = at_first_stage(self.options, rows, block.columns.T, self.offsets, self.first.coefs)
        return (where_counted(terms, at, share) - self.gradient.terms[..., None]) * share

    def effect_loadings(self, at: Array) -> tuple[Array, Array, Array]:
        """At a tau2, with theta fixed: the effects' in the anchors, the control and the terms.

        Each is (tau1, effect, ...), and the first two have any axis of `at` before those.
        """
        xp, model, slopes = namespace(self.slopes), self.options.model, self.slopes
        (effect, column), rank = model.slopes.varying, xp.arange(model.effects)[:, None]
        in_terms = slopes[:, None, column] * (rank == effect)
        in_first = in_terms @ self.gradient.by_first[at[..., None]]
        in_anchors, in_control = self.from_first(in_first, at[..., None, None])
        of_d = self.gradient.by_control[at] @ slopes[:, model.size - model.scales :].T
        return in_anchors, in_control + of_d[..., None] * (rank[:, 0] == 0), in_terms

    def on_strength(self, block: Block) -> Array:
        """On the instruments' log strength at each tau2, and then overall: (tau2 + 1, rows)."""
        on_anchors, own = self.on_anchors(block), self.linearisation
        in_anchors, in_control = self.from_first(own.strength)
        local = in_anchors @ on_anchors + in_control[:, None] * self.on_control(block, on_anchors)
        return namespace(local).concatenate([local, (own.overall @ on_anchors)[None]])


@portable
def moves_of(options: RankOptions, rows: Rows, fit: RankFit) -> tuple[Moves, Block]:
    xp, ranks, within, errors = namespace(rows), fit.ranks, None, None
    if rows.groups:
        first = least_squares(options.first_columns(rows), rows.weight, rows.groups)
        within, errors = first.white.T, rows.weight * (rows.d[:, 0] - first.fitted(rows.d[:, 0]))
    totals = xp.stack(
        [rows.weight.sum(), (rows.weight if rows.share is None else rows.share).sum()]
    )
    fitted = ranks.anchors, ranks.bandwidth, ranks.offsets, ranks.transform, fit.slopes
    moves = Moves(options, *fitted, fit.first, fit.gradient, fit.linearisation, totals)
    Xt, _, weights, *_ = fit.regression
    numbers = xp.arange(len(weights))
    return moves, Block(
        rows, numbers, ranks.columns.T, ranks.control, Xt.T, weights, within, errors
    )


def rank_influence(options: RankOptions, rows: Rows, fit: RankFit) -> Influence:
    """On the outcome's slopes, the instruments', the control's quantiles and the effects."""
    moves, block = moves_of(options, rows, fit)
    return Influence(block, Partial(_influence, moves))


def _influence(moves: Moves, block: Block) -> list[Any]:
    xp, on_anchors = namespace(block), moves.on_anchors(block)
    on_control = cache(lambda: moves.on_control(block, on_anchors))
    on_slopes = cache(lambda: moves.on_slopes(block, on_anchors))
    places = xp.arange(len(moves.first.coefs))

    def on_first() -> Array:
        rows = moves.transform[-block.rows.z.shape[1] :]
        in_anchors, in_control = xp.map(lambda at: moves.from_first(rows, at), places)
        on = in_anchors.reshape(-1, len(on_anchors)) @ on_anchors
        return on.reshape(*in_control.shape, -1) + in_control[..., None] * on_control()[:, None]

    def on_effects() -> Array:
        def one(at: Array) -> Array:
            in_anchors, in_control, in_terms = moves.effect_loadings(at)
            on = moves.gradient.matrix[at] @ slopes
            if not terms.shape[1]:
                # Only the effect of d then moves with the first stage.
                return xp.concatenate(
                    [on[:, :1] + in_control[:, :1, None] * control[at], on[:, 1:]], 1
                )
            shared = xp.concatenate([on_anchors, control[at, None], terms[at]])
            loadings = xp.concatenate([in_anchors, in_control[..., None], in_terms], axis=-1)
            return on + (loadings.reshape(-1, len(shared)) @ shared).reshape(on.shape)

        slopes, control, terms = on_slopes(), on_control(), moves.on_terms(block)
        return xp.map(one, places)

    return [on_slopes, on_first, on_control, on_effects]


@portable
def effect_moments(moves: Moves, rows: Block) -> EffectMoments | None:
    """Those of the effects on independent rows; None if the rows' influence is the less work."""
    xp, basis = namespace(rows), moves.options.model.anchors.basis
    anchors, (grid, terms) = len(basis) * len(moves.transform), moves.gradient.terms.shape
    if anchors + grid * (1 + terms) > _MOST_SHARED:
        return None
    own, crossed, shared = sum_blocks(_products, rows, moves)
    outcome = moves.linearisation.outcome
    bread = outcome.bread.scaled @ xp.solve(outcome.transform, outcome.bread.directions).mT
    # The effects rest on the anchors only through their polynomial, which has fewer coefficients.
    span = np.kron(basis, np.eye(len(moves.transform)))

    by_first, of_control = outcome.by_first @ span.T, moves.linearisation.control @ span.T
    weights = moves.linearisation.weights @ basis.T
    moves = moves._replace(linearisation=moves.linearisation._replace(weights=weights))
    to_slopes = moves.transform[-rows.rows.z.shape[1] :]

    def at_tau2(at: Array) -> tuple[Any, ...]:
        """Arrays have the axes (tau1, estimate, any), after that of the host's batch of tau2."""
        one = at[..., None]
        of_anchors = xp.broadcast_to(xp.arange(anchors), (*at.shape, anchors))
        of_terms = anchors + grid + one * terms + xp.arange(terms)
        used = xp.concatenate([of_anchors, anchors + one, of_terms], axis=-1)
        square, cell = shared[used[..., None], used[..., None, :]][..., None, :, :], one[..., None]

        def joined(in_anchors: Any, in_control: Any, in_terms: Any = 0, further: Any = 0) -> Any:
            in_control = in_control[..., None]
            in_anchors = in_anchors + in_control * of_control[cell] + further
            in_terms = in_terms + xp.zeros((*in_control.shape[:-1], terms), in_control.dtype)
            return xp.concatenate([in_anchors, in_control, in_terms], axis=-1)

        gradient = moves.gradient.matrix[one]
        a, b = gradient @ bread, joined(*moves.effect_loadings(at), gradient @ by_first)
        strength = joined(*moves.from_first(moves.linearisation.strength[cell], cell))
        slopes = joined(*moves.from_first(to_slopes, cell))
        through_own = a @ xp.moveaxis(crossed.take(used, -1), (0, 1), (-3, -2))
        through_both = through_own + b @ square
        return (
            xp.vecdot(a @ own, a) + xp.vecdot(through_own + through_both, b),
            xp.vecdot(through_both, strength),
            xp.vecdot(strength @ square, strength),
            (slopes @ square @ slopes.mT)[..., 0, :, :],
        )

    size = 64 * len(own) * moves.options.model.effects * (anchors + terms)
    variance, covariance, noise, instruments = map_fits(at_tau2, xp.arange(grid), size, True)
    return EffectMoments(variance, covariance, noise + 0 * variance, instruments)


def _products(block: Block, counted: Array, moves: Moves) -> tuple[Any, Any, Any]:
    """A block's sums of score^2 own own', of score own shared', and of shared shared'."""
    xp, basis, count = namespace(block), moves.options.model.anchors.basis, len(block.numbers)
    on_anchors, outcome = moves.on_anchors(block), moves.linearisation.outcome
    parts = moves.on_own_control(block), moves.on_terms(block).reshape(-1, count)
    on_polynomial = xp.dot(basis, on_anchors.reshape(basis.shape[1], -1)).reshape(-1, count)
    shared = masked(xp.concatenate([on_polynomial, *map(xp.nan_to_num, parts)]), counted)
    own = masked(outcome.transform[0].T @ block.design.T * block.weights, counted)
    products = outcome.sides(block.numbers).products(own, shared, moves.options.taus[0])
    return *products, shared.dot(shared.T)

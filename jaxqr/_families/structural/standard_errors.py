"""Each row's influence on a fitted system, and the variances of its effects.

For an equation with the coefficients theta and the first-stage coefficients beta, and for an
average effect pi whose value at row i is pi_i:

    infl_i(theta) = J^-1 w_i x_i psi(r_i) + (d theta / d beta) infl_i(beta)
    infl_i(pi) = (d pi / d theta) infl_i(theta) + (d pi / d beta) infl_i(beta)
                 + share_i (pi_i - pi)

Here d theta / d beta is `ScoreJacobian.by_first`, which is absent without a control variate or a
spread, and the shares sum to one. In a scaled system, beta ends with the spread's coefficients,
whose influence is the difference of the quartile fits'. A first stage's fixed effects add the
terms of `ThroughEffects`.
"""

from functools import cache
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxqr._families.quantreg.standard_errors import combination_rows, on_few_combinations
from jaxqr._families.structural.fit import LevelLoadings, Stage, SystemFit, SystemProblem
from jaxqr._families.structural.linear_system import LinearSystem
from jaxqr._families.structural.product_rule import unit_shift
from jaxqr._families.structural.system import Average, Observations, Step, join
from jaxqr._inference.influence import Influence
from jaxqr._inference.regression import QUARTILES, Sides
from jaxqr._runtime import on_numpy
from jaxqr._runtime.arrays import namespace
from jaxqr._runtime.loops import each, in_batches
from jaxqr._runtime.programs import portable
from jaxqr._solver.core.linalg import triangular_factor


class Scores(NamedTuple):
    """A stage on some rows: its weighted `System.tangents`, and those below and on each fit."""

    Xt: Array
    sides: Sides

    def values(self, taus: Array) -> Array:
        """The score of each row in the fits at `taus`: (..., tau, row)."""
        return self.sides.scores(taus)

    def influence(self, scores: Array, loadings: Array) -> Array:
        """The rows' terms in `loadings @ score`: (tau2, tau, loading, row)."""
        grid, taus, count, size = loadings.shape
        moves = loadings.reshape(grid, self.Xt.shape[1], -1, size) @ self.Xt
        return scores[:, :, None] * moves.reshape(grid, taus, count, -1)


def stage_scores(step: Step, stage: Stage, rows: Observations, numbers: Array) -> Scores:
    """The stage on `rows`, whose positions in the fitted data are `numbers`."""
    Xt, _ = step.system.tangents(step.index, stage.coef, stage.first_coefs, rows)
    Xt, weights = stage.score_jacobian.within(Xt, rows.groups), stage.weight(step, rows)
    return Scores(Xt * weights[..., None, None, :], stage.score_jacobian.sides(numbers))


def _effect_loadings(stage: Stage, average: Average) -> tuple[Array, Array]:
    """The effects' Jacobian in the outcome's score, and their total one in the first stages."""
    assert average.jacobian is not None
    jacobian, size = stage.score_jacobian, stage.coef.shape[-1]
    by_outcome, by_first = average.jacobian[..., :size], average.jacobian[..., size:]
    path = jacobian.by_first
    return jacobian.bread.loadings(by_outcome), by_first + (by_outcome @ path if path.size else 0)


def _through_first(jacobian: Array, on_first: Array) -> Array:
    """(tau2, tau, estimate, m) times (tau2, m, row). A hybrid's one fit takes the first."""
    *cells, size = jacobian.shape
    return (jacobian.reshape(cells[0], -1, size) @ on_first[: cells[0]]).reshape(*cells, -1)


def influence(problem: SystemProblem, fit: SystemFit, independent: bool) -> Influence:
    """Each row's influence on `fit.estimates`.

    For `independent` rows, the last equation's coefficients have sqrt(tau (1 - tau)) in place of
    each score. That is the iid score variance, which R and Stata use too, and it is less noisy.
    """
    total = problem.rows.share.sum()
    numbers = namespace(total).arange(len(problem.rows.weight))
    return Influence(
        (problem.rows, numbers),
        Partial(_influence, fit, _all_taus(problem, fit), total, independent),
    )


def strength_influence(problem: SystemProblem, fit: SystemFit) -> Influence:
    """That on the log strength of one first stage's instruments: at each tau2, and their mean."""
    whole = influence(problem, fit, False)
    return Influence(whole.rows, Partial(_on_strength, fit, whole.of_rows))


def _on_strength(fit: SystemFit, of_rows: Any, block: tuple[Observations, Array]) -> Array:
    xp, (slope, jacobian, moves) = namespace(block), fit.relevance[0]
    gradient = unit_shift(fit.grid.covariance, slope[0])[0][:, None] @ jacobian[0]
    on = (gradient @ of_rows(block)[1]()[0])[:, 0]
    known = moves[0] & xp.isfinite(slope[0]).all(axis=-1)
    return xp.concatenate([on, xp.where(known[:, None], on, 0).sum(axis=0)[None] / known.sum()])


def _all_taus(problem: SystemProblem, fit: SystemFit) -> tuple[Array, ...]:
    """The quantiles of `fit.all_stages`."""
    quartiles = np.array(QUARTILES, problem.rows.weight.dtype)
    return (*problem.taus, namespace(problem).asarray(quartiles))[: len(fit.all_stages)]


def _influence(
    fit: SystemFit,
    taus: tuple[Array, ...],
    total_share: Array,
    independent: Array,
    block: tuple[Observations, Array],
) -> list[Any]:
    rows, numbers = block
    xp, system, last = namespace(rows), fit.grid.system, len(fit.stages) - 1

    @cache
    def scores(index: int) -> Scores:
        return stage_scores(Step(system, min(index, last)), fit.all_stages[index], rows, numbers)

    def on_coefs(index: int, iid_score: Array | bool = False) -> Array:
        jacobian, own = fit.all_stages[index].score_jacobian, scores(index)
        deviation = xp.sqrt(taus[index] * (1 - taus[index]))[:, None]
        values = xp.where(iid_score, deviation, own.values(taus[index]))
        on = values[:, :, None] * jacobian.bread.solve(own.Xt)
        if jacobian.by_first.size:
            on += _through_first(jacobian.by_first, on_first(index))
        if index == 0 and fit.through_effects is not None:
            on += through_effects(fit.through_effects.coefs)
        return on

    def through_effects(loadings: list[LevelLoadings]) -> Array | int:
        total: Array | int = 0
        fits = (1, slice(None)), (2, slice(0, 1)), (2, slice(1, 2))
        for (on_columns, on_levels), (index, at) in zip(loadings, fits, strict=False):
            own, weight = scores(index), fit.all_stages[index].weight(Step(system, 1), rows)
            moves = on_columns @ own.Xt[0, at, None] + rows.groups.at_rows(on_levels) * weight
            total += own.values(taus[index])[0, at, None, None] * moves
        return total

    @cache
    def on_first(index: int) -> Array:
        if index == last and system.scaled:
            return xp.diff(on_coefs(last + 1), axis=1)[:, 0]
        if index == last:
            return xp.zeros((1, 0, len(rows.weight)), rows.weight.dtype)
        return join(on_coefs(index + 1), on_first(index + 1))

    def on_effects() -> Array:
        by_score, by_first = _effect_loadings(fit.stages[0], fit.average)
        on = system.deviations(fit.grid, fit.average, rows._replace(share=rows.share / total_share))
        if fit.through_effects is not None:
            on += through_effects(fit.through_effects.effects)
        return (
            on
            + scores(0).influence(scores(0).values(taus[0]), by_score)
            + _through_first(by_first, on_first(0))
        )

    parts = [lambda at=at: on_coefs(at, at >= last and independent) for at in range(len(taus))]
    return [*parts, on_effects]


@portable
def independent_root(problem: SystemProblem, fit: SystemFit) -> Array:
    """For a linear last equation, the `iid_root` of its fits and then of any quartile fits."""
    last, rows = len(fit.stages) - 1, problem.rows
    stage, step, xp = fit.stages[last], Step(problem.system, last), namespace(problem.rows)
    Xt, _ = step.tangent(stage.coef[0, 0], stage.first_coefs[0], rows)
    factor = triangular_factor(Xt, stage.weight(step, rows).ravel() ** 2)
    pairs = zip(fit.all_stages[last:], _all_taus(problem, fit)[last:], strict=True)
    return xp.concatenate([own.score_jacobian.iid_root(factor, taus)[0] for own, taus in pairs])


def effect_variances(problem: SystemProblem, fit: SystemFit) -> Array:
    """The variances of a linear system's effects on independent rows, (tau2, tau1, effect).

    They are the sums of the squared influence, computed from cross products of the designs.
    """
    rows = problem.system.prepared(problem.rows)
    rows = rows._replace(share=rows.share / rows.share.sum())
    places = namespace(rows).arange(len(fit.grid.first_coefs))
    first = _first_stage_scores(fit, rows)
    return _variances(fit, *each(_products_at, places, fit, first, _all_taus(problem, fit), rows))


@portable
def _first_stage_scores(fit: SystemFit, rows: Observations) -> list[Scores]:
    """Those of the first stage, and in a scaled system then those of its quartiles."""
    stages = fit.all_stages if fit.grid.system.scaled else fit.stages
    return [_white_scores(Step(fit.grid.system, 1), stage, rows) for stage in stages[1:]]


@portable
def _products_at(
    tau2: Array, fit: SystemFit, first: list[Scores], taus: tuple[Array, ...], rows: Observations
) -> tuple[Array, Array, Array]:
    """The sums of score^2 own own', of score own shared', and of shared shared'.

    The influence is `score * (a @ own) + b @ shared`, and only the score is a cell's own.
    """
    xp, system, outcome = namespace(rows), fit.grid.system, fit.stages[0]
    assert isinstance(system, LinearSystem)
    assert fit.average.mean_terms is not None
    outcome = xp.take_items(outcome, tau2[None]) if system.uses_control_variate else outcome
    parts = [
        xp.take_items(first[index - 1].sides, at).scores(taus[index][at]) * first[index - 1].Xt
        for index, at in [(1, tau2[None]), *[(2, slice(1)), (2, slice(1, 2))] * system.scaled]
    ]
    terms = system.centred_terms(fit.grid.first_coefs[tau2], fit.average.mean_terms[tau2], rows)
    own, sides = _white_scores(Step(system, 0), outcome, rows)
    shared = xp.concatenate([*parts, terms])
    return *sides.products(own, shared, taus[0]), shared.dot(shared.T)


@portable
def _variances(fit: SystemFit, squared: Array, crossed: Array, shared: Array) -> Array:
    """From the `_products_at` each tau2."""
    xp, system, (outcome, first, *quartiles) = namespace(fit), fit.grid.system, fit.all_stages
    by_score, by_first = _effect_loadings(outcome, fit.average)
    by_beta, by_gamma = xp.split(by_first, [system.sizes[1]], axis=-1)
    breads = xp.take_items(first.score_jacobian.bread, (0, slice(None), None))
    loadings = [_on_white(first, breads.loadings(by_beta))]
    for place, sign in enumerate((-1, 1) * system.scaled):
        bread = xp.take_items(quartiles[0].score_jacobian.bread, (0, place))
        loadings.append(_on_white(quartiles[0], bread.loadings(sign * by_gamma)))
    a, b = _on_white(outcome, by_score), xp.concatenate([*loadings, fit.average.loadings], -1)
    return xp.vecdot(a @ squared, a) + xp.vecdot(2 * a @ crossed + b @ shared[:, None], b)


def _white_scores(step: Step, stage: Stage, rows: Observations) -> Scores:
    """The `Scores` of one tau2, in the white basis, which keeps the most digits."""
    xp, weights = namespace(rows.weight), stage.weight(step, rows).ravel()
    jacobian = stage.score_jacobian
    Xt, _ = step.tangent(stage.coef[0, 0], stage.first_coefs[0], rows)
    white = jacobian.transform[0, 0].T @ Xt
    white *= weights
    below, basic, outside = jax.tree.map(
        lambda own: xp.unpackbits(own[0], axis=-1, count=len(weights)),
        (jacobian.below, jacobian.basic, jacobian.outside),
    )
    return Scores(white, Sides(below, basic, jacobian.basic_score[0], outside))


def _on_white(stage: Stage, loadings: Array) -> Array:
    """Loadings on a stage's score, (tau2, tau, estimate, p), in that basis."""
    xp, transforms = namespace(loadings), stage.score_jacobian.transform[:, 0]

    def one(transform: Array, own: Array) -> Array:
        return xp.solve_triangular(transform, own.reshape(-1, len(transform)).T).T.reshape(
            own.shape
        )

    if len(transforms) == 1:
        return one(transforms[0], loadings)
    return xp.map(lambda pair: one(*pair), (transforms, loadings))


def on_combinations(
    rows: Observations, fit: SystemFit, taus: tuple[Any, ...], gradients: list[Any]
) -> Any:
    """The influence on m combinations, (m, n), in a linear system.

    `gradients` has theirs in each of `fit.all_stages`, (tau2, tau, m, p). A failed fit's is zero.
    """
    stages, gradients = fit.all_stages, [gradient.copy() for gradient in gradients]
    outcome, by_first = gradients[0], np.nan_to_num(stages[0].score_jacobian.by_first)
    if by_first.size:
        size, through = gradients[1].shape[-1], (outcome @ by_first).sum(axis=1)
        gradients[1][0] += through[..., :size]
        if fit.grid.system.scaled:
            gradients[2][0] += np.multiply.outer([-1, 1], through[..., size:].sum(axis=0))
    pairs = zip(stages, gradients, strict=True)
    loadings = [
        np.where(own.any(axis=-1, keepdims=True), stage.score_jacobian.bread.loadings(own), 0)
        for stage, own in pairs
    ]
    on_levels: list[Any] = [None] * len(stages)
    if fit.through_effects is not None:
        columns, levels = (
            [(outcome @ np.nan_to_num(own)).sum(axis=1) for own in part]
            for part in zip(*fit.through_effects.coefs, strict=True)
        )
        loadings[1][0] += columns[0]
        on_levels[1] = levels[0]
        if fit.grid.system.scaled:
            loadings[2][0] += np.sum(columns[1:], axis=1)
            on_levels[2] = np.sum(levels[1:], axis=1)
    shared = fit, (*taus, np.array(QUARTILES)), loadings, on_levels
    size = combination_rows(outcome[0], rows.groups)
    return in_batches(_on_block, (rows, np.arange(len(rows.weight))), size, *shared).T


def _on_block(
    block: tuple[Observations, Any],
    fit: SystemFit,
    taus: Any,
    loadings: list[Any],
    on_levels: list[Any],
) -> Any:
    rows, numbers = block
    total: Any = np.zeros((len(numbers), loadings[0].shape[2]))
    for index, stage in enumerate(fit.all_stages):
        step = Step(fit.grid.system, min(index, len(fit.stages) - 1))
        for tau2 in np.flatnonzero(loadings[index].any(axis=(1, 2, 3))):
            own = on_numpy.take_items(stage, slice(tau2, tau2 + 1))
            with np.errstate(all="ignore"):
                scores = stage_scores(step, own, rows, numbers)
            Xt, sides = on_numpy.take_items(scores, 0)
            total += on_few_combinations(Xt, sides, taus[index], loadings[index][tau2])
            if on_levels[index] is not None:
                psi = scores.values(taus[index])[0]
                levels = rows.groups.at_rows(on_levels[index])
                total += np.einsum("tn,tmn->nm", psi * own.weight(step, rows), levels)
    return total

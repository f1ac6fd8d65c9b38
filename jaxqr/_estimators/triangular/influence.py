"""Each row's influence on a fitted system, and the variances of its effects."""

from functools import cache
from typing import Any, NamedTuple

from jax import Array
from jax.tree_util import Partial

from jaxqr._estimators.triangular.linear_system import LinearSystem
from jaxqr._estimators.triangular.recursive import Fit, Problem
from jaxqr._estimators.triangular.stage import Stage
from jaxqr._estimators.triangular.system import Average, Row, Step, join
from jaxqr._inference.influence import Influence
from jaxqr._runtime.arrays import namespace
from jaxqr._runtime.loops import each
from jaxqr._runtime.staging import staged
from jaxqr._solver.linalg import cross_product
from jaxqr._solver.losses import check_score
from jaxqr._solver.robust import clean_residuals


class _Scores(NamedTuple):
    """A stage on some rows: its weighted `System.tangents`, and its scores (column, tau, row)."""

    Xt: Array
    scores: Array

    def influence(self, loadings: Array) -> Array:
        """The rows' terms in `loadings @ score`: (column, tau, loading, row)."""
        columns, taus, count, size = loadings.shape
        moves = loadings.reshape(columns, self.Xt.shape[1], -1, size) @ self.Xt
        return self.scores[:, :, None] * moves.reshape(columns, taus, count, -1)


def _scores(step: Step, stage: Stage, taus: Array, rows: Row) -> _Scores:
    assert stage.linearisation is not None
    coefs, resolution = stage.solution.coef, stage.linearisation.curvature.resolution
    Xt, y = step.system.tangents(step.index, coefs, stage.given.later, rows)
    shape = len(coefs), Xt.shape[1], -1
    # A stage's resolution is one for all the quantiles that share their columns.
    resolution = resolution.reshape(*shape, 1)[:, :, :1]
    residuals = clean_residuals(
        Xt, y[:, :, None], coefs.reshape(*shape, coefs.shape[-1]), resolution
    )
    scores = check_score(residuals.reshape(*coefs.shape[:2], -1), taus[:, None])
    return _Scores(Xt * stage.given.weight(step, rows)[..., None, None, :], scores)


def _effect_loadings(stage: Stage, average: Average) -> tuple[Array, Array]:
    """The effects' Jacobian in the outcome's score, and in the later coefficients by every path."""
    assert stage.linearisation is not None
    assert average.jacobian is not None
    (around, link, _), size = stage.linearisation, stage.solution.coef.shape[-1]
    by_outcome, by_later = average.jacobian[..., :size], average.jacobian[..., size:]
    return by_outcome @ around.bread.inverse, by_later + (by_outcome @ link if link.size else 0)


def _through_later(jacobian: Array, on_later: Array) -> Array:
    """(column, tau, estimate, later) times (column, later, row)."""
    *cells, size = jacobian.shape
    return (jacobian.reshape(cells[0], -1, size) @ on_later).reshape(*cells, -1)


def influence(problem: Problem, fit: Fit, independent: bool) -> Influence:
    """Each row's influence on the estimates.

    For `independent` rows, the last equation's coefficients take the score at its standard
    deviation, as R and Stata do. That is less noisy.
    """
    total = problem.rows.share.sum()
    return Influence(problem.rows, Partial(_influence, fit, problem.taus, total, independent))


def _influence(
    fit: Fit, taus: tuple[Array, ...], total_share: Array, independent: Array, rows: Row
) -> list[Any]:
    xp, system, last = namespace(rows), fit.grid.system, len(fit.stages) - 1

    @cache
    def scores(index: int) -> _Scores:
        return _scores(Step(system, index), fit.stages[index], taus[index], rows)

    def on_coefs(index: int, typical: Array | bool = False) -> Array:
        linearisation, own = fit.stages[index].linearisation, scores(index)
        assert linearisation is not None
        deviation = xp.sqrt(taus[index] * (1 - taus[index]))[:, None]
        own = own._replace(scores=xp.where(typical, deviation, own.scores))
        on = own.influence(linearisation.curvature.bread.inverse)
        if linearisation.by_later.size:
            on += _through_later(linearisation.by_later, on_later(index))
        return on

    @cache
    def on_later(index: int) -> Array:
        if index == last:
            return xp.zeros((1, 0, len(rows.weight)), rows.weight.dtype)
        return join(on_coefs(index + 1), on_later(index + 1))

    def on_effects() -> Array:
        assert fit.average is not None
        by_score, by_later = _effect_loadings(fit.stages[0], fit.average)
        on = system.deviations(fit.grid, fit.average, rows._replace(share=rows.share / total_share))
        return on + scores(0).influence(by_score) + _through_later(by_later, on_later(0))

    parts = [lambda at=at: on_coefs(at, at == last and independent) for at in range(last + 1)]
    return [*parts, on_effects] if fit.average is not None else parts


def effect_variances(problem: Problem, fit: Fit) -> Array:
    """Those of a linear system's effects on independent rows: (column, tau1, effect).

    They are the sums of the squared influence, found from sums of products of the columns.
    """
    rows = problem.rows._replace(share=problem.rows.share / problem.rows.share.sum())
    columns = namespace(rows).arange(len(fit.grid.later))
    return each(_column_variances, columns, fit, problem.taus, rows)


@staged
def _column_variances(column: Array, fit: Fit, taus: tuple[Array, ...], rows: Row) -> Array:
    """The influence is `score * (a @ own) + b @ shared`, and only the score is a cell's own."""
    xp, system, at = namespace(rows), fit.grid.system, column[None]
    assert isinstance(system, LinearSystem)
    outcome = xp.take_items(fit.stages[0], at) if system.coupled else fit.stages[0]
    average = xp.take_items(fit.average, at)
    first = _at_quantile(fit.stages[1], at)
    by_score, by_later = _effect_loadings(outcome, average)
    assert first.linearisation is not None
    by_first_score = by_later @ first.linearisation.curvature.bread.inverse

    own, scores, a = _white(Step(system, 0), outcome, taus[0], rows, by_score)
    Zt, first_scores, b = _white(Step(system, 1), first, taus[1][at], rows, by_first_score)
    terms = system.centred_terms(fit.grid.later[column], average.mean_terms[0], rows)
    both = xp.concatenate([own, first_scores * Zt, terms])
    b = xp.concatenate([b, average.loadings[0]], axis=-1)

    # Few rows lie between one quantile's plane and the next, so the sums below each are added up.
    p, tau, whole = len(own), taus[0][:, None, None], both @ both.T
    steps = xp.diff((scores < 0).astype(xp.int8), axis=0, prepend=xp.int8(0))
    below = xp.cumsum(cross_product(own, both, steps.astype(own.dtype)), axis=0)
    squared = tau**2 * whole[:p, :p] + (1 - 2 * tau) * below[..., :p]
    crossed = tau * whole[:p, p:] - below[..., p:]
    return xp.sum(a @ squared * a, -1) + xp.sum((2 * a @ crossed + b @ whole[p:, p:]) * b, -1)


def _at_quantile(stage: Stage, at: Array) -> Stage:
    """A stage of one column, at some of its quantiles."""
    assert stage.linearisation is not None
    take = namespace(at).take_items
    solution, around = take((stage.solution, stage.linearisation.curvature), (slice(None), at))
    return Stage(stage.given, solution, stage.linearisation._replace(curvature=around))


def _white(
    step: Step, stage: Stage, taus: Array, rows: Row, loadings: Array
) -> tuple[Array, Array, Array]:
    """One column's weighted columns, scores and loadings, where sums of squares lose no digits."""
    assert stage.linearisation is not None
    (Xt, scores), transform = (
        _scores(step, stage, taus, rows),
        stage.linearisation.curvature.transform[0, 0],
    )
    flat = namespace(rows).solve_triangular(transform, loadings.reshape(-1, len(transform)).T).T
    return transform.T @ Xt[0, 0], scores[0], flat.reshape(loadings.shape[1:])

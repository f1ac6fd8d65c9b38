"""The search for the candidate that minimises `gamma @ norm @ gamma`, at every quantile at once.

Each round fits a small lattice around the best candidate so far. A winner on the lattice's edge
widens it, and any other narrows it. With one instrument a change of sign comes first, since
`gamma` is jagged and its size has false minima.

At a mass point of the outcome, `gamma` is zero on a whole range of candidates. The estimate is then
zero if zero is among them, and its standard error is large enough for the 95% interval to span all.
"""

import itertools
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxqr._families.ivqr.candidates import (
    Assessment,
    Candidate,
    InverseRegression,
    assess,
    fit_candidates,
    sensitivity,
)
from jaxqr._inference.instruments import TwoStageLeastSquares
from jaxqr._runtime.arrays import namespace
from jaxqr._runtime.loops import until
from jaxqr._runtime.programs import portable
from jaxqr._solver.core.solution import residual_resolution

# For one and for two endogenous columns: the lattice's steps to each side, and how it narrows.
_LATTICES = {1: (4, 1 / 5), 2: (2, 2 / 5)}
_WIDENING = 2
_LAST_STEP = 0.01  # in standard errors
_SMALLEST_STEP = 1e-9  # in first steps, where there is no standard error
_MAX_ROUNDS = 60
# Distances from the estimate, in the outcome's mean deviation over the regressor's.
_RUNGS = 2.0 ** np.arange(-9, 3, 0.5)
_CRITICAL = 1.96


class Found(NamedTuple):
    """The best candidate at each quantile, and whether it lies on the edge of all those tried."""

    best: Candidate
    on_edge: Array


class _State(NamedTuple):
    found: Found
    centre: Array
    step: Array
    done: Array
    rounds: Array
    finished: Array


def search(
    inverse: InverseRegression, taus: Array, start: TwoStageLeastSquares, norm: Array | None
) -> Found:
    """The best candidate at each of `taus`, for one or two endogenous variables.

    The search begins at `start`, in steps of its standard errors. `norm` is (l, l), or None for the
    inverse covariance of `gamma`, which makes the objective a Wald statistic.
    """
    state, axes = _first_state(inverse, taus, start)
    best = fit_candidates(inverse, state.found.best)
    state = state._replace(found=state.found._replace(best=best))
    return until(_round, state, inverse, axes, norm).found


@portable
def _first_state(
    inverse: InverseRegression, taus: Array, start: TwoStageLeastSquares
) -> tuple[_State, Array]:
    xp = namespace(taus)
    count, k = len(taus), len(inverse.Dt)
    cold = xp.full((count, inverse.size), xp.nan, taus.dtype)
    best = Candidate(taus, xp.tile(start.coef[-k:], (count, 1)), cold)
    no = xp.zeros(count, bool)
    state = _State(Found(best, no), best.alpha, xp.ones_like(taus), no, xp.array(0), no[0])
    # A perfect fit has no covariance, and needs no search.
    return state, xp.nan_to_num(xp.cholesky(start.covariance))


def _offsets(k: int) -> np.ndarray:
    """The lattice from its centre outwards, so that of equal candidates the nearest wins."""
    half_width = _LATTICES[k][0]
    points = np.array(list(itertools.product(range(-half_width, half_width + 1), repeat=k)))
    return points[np.argsort(np.sum(points**2, axis=1), kind="stable")]


def _round(state: _State, inverse: InverseRegression, axes: Array, norm: Array | None) -> _State:
    assessment = assess(inverse, state.found.best)
    fits = fit_candidates(inverse, _lattice(state, assessment, axes))
    # With as many instruments as unknowns, every norm leads to the same root.
    own_norms = norm is None and len(inverse.Zt) > len(inverse.Dt)
    walds = assess(inverse, fits).wald if own_norms else None
    return _choose(state, assessment, fits, walds, axes, norm, inverse)


@portable
def _lattice(state: _State, assessment: Assessment, axes: Array) -> Candidate:
    xp = namespace(axes)
    tau, alpha, coef = state.found.best
    moves = state.step[:, None, None] * (_offsets(len(axes)).astype(axes.dtype) @ axes.T)
    moves += (state.centre - alpha)[:, None]
    return _flat(
        xp.where(state.done, xp.nan, tau),
        alpha[:, None] + moves,
        _starts(coef, assessment, moves),
    )


def _starts(coef: Array, assessment: Assessment, moves: Array) -> Array:
    """The coefficients after these moves of `alpha`, to first order; any fixed effects stay."""
    xp = namespace(coef)
    steps = xp.einsum("tpk,tmk->tmp", assessment.slopes, moves)
    return coef[:, None] - xp.pad(steps, ((0, 0), (0, 0), (coef.shape[1] - steps.shape[2], 0)))


def _flat(taus: Array, alphas: Array, starts: Array) -> Candidate:
    """Candidates from arrays with the axes (quantile, candidate, ...)."""
    arrays = (array.reshape(-1, array.shape[-1]) for array in (alphas, starts))
    return Candidate(taus.repeat(alphas.shape[1]), *arrays)


def _winners(fits: Candidate, values: Array) -> tuple[Array, Candidate]:
    """The position and the fit of each quantile's least value; NaN if it has none."""
    xp = namespace(values)
    count, size = values.shape
    at = xp.argmin(xp.nan_to_num(values, nan=xp.inf), axis=1)
    tau, alpha, coef = (part[xp.arange(count) * size + at] for part in fits)
    none = xp.all(xp.isnan(values), axis=1, keepdims=True)
    return at, Candidate(tau, xp.where(none, xp.nan, alpha), xp.where(none, xp.nan, coef))


def _in_norm(fits: Candidate, norms: Array) -> Array:
    xp = namespace(norms)
    count, width = norms.shape[:2]
    gammas = fits.coef[:, -width:].reshape(count, -1, width)
    return xp.einsum("tml,tlj,tmj->tm", gammas, norms, gammas)


def _norms(inverse: InverseRegression, precisions: Array, norm: Array | None) -> Array:
    """The given norm, or else each precision; failing that, the instruments' own covariance."""
    xp = namespace(precisions)
    if norm is not None:
        return xp.broadcast_to(norm, precisions.shape)
    root = xp.inv(inverse.design.transform[len(inverse.Xt) :, len(inverse.Xt) :])
    known = xp.all(xp.isfinite(precisions), axis=(1, 2), keepdims=True)
    return xp.where(known, precisions, root.T @ root)


@portable
def _choose(
    state: _State,
    assessment: Assessment,
    fits: Candidate,
    walds: Array | None,
    axes: Array,
    norm: Array | None,
    inverse: InverseRegression,
) -> _State:
    xp = namespace(axes)
    half_width, narrowing = _LATTICES[len(axes)]
    norms = _norms(inverse, assessment.precision, norm)
    # The length of a step, in the standard errors that the best candidate implies.
    moves = xp.einsum("t,tlk,kj->tlj", state.step, assessment.slopes[:, len(inverse.Xt) :], axes)
    length = xp.sqrt(xp.einsum("tlj,tlm,tmj->t", moves, assessment.precision, moves))

    values = _in_norm(fits, norms)
    if walds is not None:
        # Far from the truth Wald's statistic levels off, and would lead the search astray.
        walds = walds.reshape(values.shape)
        near = (length < 1) & xp.all(xp.isfinite(walds), axis=1)
        values = xp.where(near[:, None], walds, values)
    at, best = _winners(fits, values)
    on_edge = xp.asarray(np.abs(_offsets(len(axes))).max(axis=1) == half_width)[at]
    centre, factor = best.alpha, xp.where(on_edge, _WIDENING, narrowing).astype(axes.dtype)
    if len(inverse.Zt) == 1:
        crosses, nearer, middle = _sign_change(fits, len(values))
        best, centre = either(crosses, (nearer, middle), (best, centre))
        on_edge, factor = on_edge & ~crosses, xp.where(crosses, 1 / (2 * half_width), factor)
    close = (length < _LAST_STEP) & (length > 0) | (state.step < _SMALLEST_STEP)
    done = state.done | (close & ~on_edge) | xp.isnan(best.alpha[:, 0])
    return _State(
        either(state.done, state.found, Found(best, on_edge & ~close)),
        centre,
        state.step * factor,
        done,
        state.rounds + 1,
        xp.all(done) | (state.rounds + 1 >= _MAX_ROUNDS),
    )


def either(first: Array, ours: Any, theirs: Any) -> Any:
    """At each quantile, one of two pytrees."""
    xp = namespace(first)
    return jax.tree.map(lambda a, b: xp.where(first, a.T, b.T).T, ours, theirs)


def _sign_change(fits: Candidate, count: int) -> tuple[Array, Candidate, Array]:
    """Whether two neighbours have `gamma` of both signs; the better of them; their midpoint."""
    xp = namespace(fits)
    order = np.argsort(_offsets(1)[:, 0])
    gammas, alphas = (a.reshape(count, -1)[:, order] for a in (fits.coef[:, -1], fits.alpha))
    sizes = xp.abs(gammas[:, :-1]) + xp.abs(gammas[:, 1:])
    sizes = xp.where(xp.sign(gammas[:, :-1]) * xp.sign(gammas[:, 1:]) < 0, sizes, xp.inf)
    left = xp.argmin(sizes, axis=1, keepdims=True)
    pair = (xp.arange(len(order)) == left) | (xp.arange(len(order)) == left + 1)
    _, nearer = _winners(fits, xp.where(pair, xp.abs(gammas), xp.nan)[:, np.argsort(order)])
    return xp.isfinite(sizes).any(axis=1), nearer, xp.sum(alphas, 1, where=pair, keepdims=True) / 2


def best_on_grid(inverse: InverseRegression, taus: Array, grid: Array, norm: Array | None) -> Found:
    """At each of `taus`, the best of the candidates in `grid`, (candidates, k)."""
    middles = fit_candidates(inverse, _middles(inverse, taus, grid))
    fits = fit_candidates(inverse, _from_middles(middles, assess(inverse, middles), grid))
    walds = assess(inverse, fits).wald if norm is None else None
    return _grid_winners(inverse, fits, walds, grid, norm)


@portable
def _middles(inverse: InverseRegression, taus: Array, grid: Array) -> Candidate:
    xp = namespace(taus)
    cold = xp.full((len(taus), inverse.size), xp.nan, taus.dtype)
    return Candidate(taus, xp.tile(xp.mean(grid, axis=0), (len(taus), 1)), cold)


@portable
def _from_middles(middles: Candidate, assessment: Assessment, grid: Array) -> Candidate:
    xp = namespace(middles)
    moves = grid - middles.alpha[:, None]
    starts = _starts(middles.coef, assessment, moves)
    return _flat(middles.tau, xp.broadcast_to(grid, moves.shape), starts)


@portable
def _grid_winners(
    inverse: InverseRegression,
    fits: Candidate,
    walds: Array | None,
    grid: Array,
    norm: Array | None,
) -> Found:
    xp = namespace(fits)
    count, width = len(fits.tau) // len(grid), len(inverse.Zt)
    unknown = xp.full((count, width, width), xp.nan, grid.dtype)
    values = _in_norm(fits, _norms(inverse, unknown, norm))
    if walds is not None:
        walds = walds.reshape(values.shape)
        values = xp.where(xp.all(xp.isfinite(walds), axis=1, keepdims=True), walds, values)
    at, best = _winners(fits, values)
    on_edge = xp.any((grid == grid.min(axis=0)) | (grid == grid.max(axis=0)), axis=1)
    return Found(best, on_edge[at])


@portable
def misses(fits: Candidate, assessment: Assessment, norm: Array | None) -> Array:
    """The Gauss-Newton step that would still be added to each fit's `alpha`, (fits, k)."""
    xp = namespace(fits, assessment)

    def one(coef: Array, assessment: Assessment) -> Array:
        gamma = coef[-len(assessment.precision) :]
        return (
            sensitivity(assessment.slopes, assessment.precision if norm is None else norm) @ gamma
        )

    return xp.vmap(one)(fits.coef, assessment)


def _is_root(inverse: InverseRegression, fits: Candidate) -> Array:
    """Whether the instruments add only rounding to each fit."""
    xp, weights = namespace(inverse), inverse.design.weights
    reach = xp.max(xp.where(weights > 0, abs(inverse.Zt), 0), axis=1)
    return abs(fits.coef[:, -len(reach) :]) @ reach <= residual_resolution(inverse.y, weights)


def zero_if_as_good(inverse: InverseRegression, found: Found) -> Found:
    """The best candidates, or no effect where that is a root too."""
    return _preferred(inverse, found, fit_candidates(inverse, _at_zero(inverse, found.best)))


@portable
def _at_zero(inverse: InverseRegression, best: Candidate) -> Candidate:
    xp, ordered = namespace(inverse), namespace(inverse).sort(inverse.y)
    # Without ties a root at zero has no chance, and the fit is spared.
    tied = ((ordered[1:] == ordered[:-1]).sum() > (inverse.design.weights == 0).sum()) & (
        best.tau > 0
    )
    return Candidate(xp.where(tied, best.tau, xp.nan), xp.zeros_like(best.alpha), best.coef)


@portable
def _preferred(inverse: InverseRegression, found: Found, at_zero: Candidate) -> Found:
    no = namespace(inverse).zeros_like(found.on_edge)
    return either(_is_root(inverse, at_zero), Found(at_zero, no), found)


def least_errors(inverse: InverseRegression, best: Candidate) -> Array:
    """The standard errors that span the roots along each axis of `alpha`, (quantiles, p + k)."""
    return _spans(inverse, best, fit_candidates(inverse, _ladders(inverse, best)))


@portable
def _ladders(inverse: InverseRegression, best: Candidate) -> Candidate:
    xp, weights = namespace(inverse), inverse.design.weights
    outcomes = xp.concatenate([inverse.y[None], inverse.Dt])
    spreads = abs(outcomes - xp.average(outcomes, 1, weights)[:, None]) @ weights
    axes = xp.diag(spreads[0] / spreads[1:])
    moves = xp.concatenate([axes, -axes])[:, None] * xp.asarray(_RUNGS, axes.dtype)[:, None]
    alphas = best.alpha[:, None] + moves.reshape(-1, len(axes))
    taus, count = xp.where(_is_root(inverse, best), best.tau, xp.nan), alphas.shape[1]
    return Candidate(taus.repeat(count), alphas.reshape(-1, len(axes)), best.coef.repeat(count, 0))


@portable
def _spans(inverse: InverseRegression, best: Candidate, fits: Candidate) -> Array:
    xp, shape = namespace(inverse), (len(best.tau), -1, len(_RUNGS))

    def estimates(own: Candidate) -> Array:
        return xp.hstack([inverse.within.groups.slopes(own.coef)[:, : len(inverse.Xt)], own.alpha])

    roots, centre = _is_root(inverse, fits).reshape(shape), estimates(best)
    distances = abs(estimates(fits).reshape(*roots.shape, -1) - centre[:, None, None])
    # The range ends somewhere before the rung that follows the last root.
    farthest = xp.where(roots[..., None], distances, 0).max(axis=(1, 2))
    return farthest * (_RUNGS[1] / _RUNGS[0] / _CRITICAL)

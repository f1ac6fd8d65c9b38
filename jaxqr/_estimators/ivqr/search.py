"""The search for the candidate that minimises `gamma @ norm @ gamma`, at every quantile at once.

Each round fits a small lattice around the best candidate so far. A winner on the lattice's edge
widens it, and any other narrows it. With one instrument a change of sign comes first, since
`gamma` is jagged and its size has false minima.
"""

import itertools
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxqr._estimators.ivqr.candidates import (
    Assessment,
    Candidate,
    Family,
    assess,
    fit_candidates,
    sensitivity,
)
from jaxqr._inference.instruments import TwoStageLeastSquares
from jaxqr._runtime.arrays import namespace
from jaxqr._runtime.loops import until
from jaxqr._runtime.programs import portable

# For one and for two endogenous columns: the lattice's steps to each side, and how it narrows.
_LATTICES = {1: (4, 1 / 5), 2: (2, 2 / 5)}
_WIDENING = 2
_LAST_STEP = 0.01  # in standard errors
_SMALLEST_STEP = 1e-9  # in first steps, where there is no standard error
_MAX_ROUNDS = 60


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


def search(family: Family, taus: Array, start: TwoStageLeastSquares, norm: Array | None) -> Found:
    """The best candidate at each of `taus`, for one or two endogenous variables.

    The search begins at `start`, in steps of its standard errors. `norm` is (l, l), or None for the
    inverse covariance of `gamma`, which makes the objective a Wald statistic.
    """
    state, axes = _first_state(family, taus, start)
    best = fit_candidates(family, state.found.best)
    state = state._replace(found=state.found._replace(best=best))
    return until(_round, state, family, axes, norm).found


@portable
def _first_state(family: Family, taus: Array, start: TwoStageLeastSquares) -> tuple[_State, Array]:
    xp = namespace(taus)
    count, k = len(taus), len(family.Dt)
    cold = xp.full((count, family.size), xp.nan, taus.dtype)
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


def _round(state: _State, family: Family, axes: Array, norm: Array | None) -> _State:
    assessment = assess(family, state.found.best)
    fits = fit_candidates(family, _lattice(state, assessment, axes))
    # With as many instruments as unknowns, every norm leads to the same root.
    own_norms = norm is None and len(family.Zt) > len(family.Dt)
    walds = assess(family, fits).wald if own_norms else None
    return _choose(state, assessment, fits, walds, axes, norm, family)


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


def _norms(family: Family, precisions: Array, norm: Array | None) -> Array:
    """The given norm, or else each precision; failing that, the instruments' own covariance."""
    xp = namespace(precisions)
    if norm is not None:
        return xp.broadcast_to(norm, precisions.shape)
    root = xp.inv(family.design.transform[len(family.Xt) :, len(family.Xt) :])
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
    family: Family,
) -> _State:
    xp = namespace(axes)
    half_width, narrowing = _LATTICES[len(axes)]
    norms = _norms(family, assessment.precision, norm)
    # The length of a step, in the standard errors that the best candidate implies.
    moves = xp.einsum("t,tlk,kj->tlj", state.step, assessment.slopes[:, len(family.Xt) :], axes)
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
    if len(family.Zt) == 1:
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


def best_on_grid(family: Family, taus: Array, grid: Array, norm: Array | None) -> Found:
    """At each of `taus`, the best of the candidates in `grid`, (candidates, k)."""
    middles = fit_candidates(family, _middles(family, taus, grid))
    fits = fit_candidates(family, _from_middles(middles, assess(family, middles), grid))
    walds = assess(family, fits).wald if norm is None else None
    return _grid_winners(family, fits, walds, grid, norm)


@portable
def _middles(family: Family, taus: Array, grid: Array) -> Candidate:
    xp = namespace(taus)
    cold = xp.full((len(taus), family.size), xp.nan, taus.dtype)
    return Candidate(taus, xp.tile(xp.mean(grid, axis=0), (len(taus), 1)), cold)


@portable
def _from_middles(middles: Candidate, assessment: Assessment, grid: Array) -> Candidate:
    xp = namespace(middles)
    moves = grid - middles.alpha[:, None]
    starts = _starts(middles.coef, assessment, moves)
    return _flat(middles.tau, xp.broadcast_to(grid, moves.shape), starts)


@portable
def _grid_winners(
    family: Family, fits: Candidate, walds: Array | None, grid: Array, norm: Array | None
) -> Found:
    xp = namespace(fits)
    count, width = len(fits.tau) // len(grid), len(family.Zt)
    unknown = xp.full((count, width, width), xp.nan, grid.dtype)
    values = _in_norm(fits, _norms(family, unknown, norm))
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

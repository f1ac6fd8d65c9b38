"""The search for the candidate that minimises `gamma @ norm @ gamma`, at every quantile at once.

Each round fits a small lattice around the best candidate so far. A winner on the lattice's edge
widens it, and any other narrows it. With one instrument a change of sign comes first, since
`gamma` is jagged and its size has false minima.
"""

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqr._estimators.candidates import (
    Assessment,
    Candidate,
    Family,
    assess,
    fit_candidates,
    sensitivity,
)
from jaxqr._estimators.instrumented import TwoStageLeastSquares
from jaxqr._solver.staging import staged, until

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
    """Search from `start`, in steps of its standard errors. The default `norm` is Wald's."""
    state, axes = _first_state(family, taus, start)
    best = fit_candidates(family, state.found.best)
    state = state._replace(found=state.found._replace(best=best))
    return until(_round, state, family, axes, norm).found


@staged
def _first_state(family: Family, taus: Array, start: TwoStageLeastSquares) -> tuple[_State, Array]:
    count, k = len(taus), len(family.Dt)
    cold = jnp.full((count, len(family.design.Xt)), jnp.nan, taus.dtype)
    best = Candidate(taus, jnp.tile(start.coef[-k:], (count, 1)), cold)
    no = jnp.zeros(count, bool)
    state = _State(Found(best, no), best.alpha, jnp.ones_like(taus), no, jnp.array(0), no[0])
    # A perfect fit has no covariance, and needs no search.
    return state, jnp.nan_to_num(jnp.linalg.cholesky(start.covariance))


def _offsets(k: int) -> np.ndarray:
    """The lattice from its centre outwards, so that of equal candidates the nearest wins."""
    reach = _LATTICES[k][0]
    points = np.array(list(itertools.product(range(-reach, reach + 1), repeat=k)))
    return points[np.argsort(np.sum(points**2, axis=1), kind="stable")]


def _round(state: _State, family: Family, axes: Array, norm: Array | None) -> _State:
    around = assess(family, state.found.best)
    fits = fit_candidates(family, _lattice(state, around, axes))
    # With as many instruments as unknowns, every norm leads to the same root.
    own_norms = norm is None and len(family.Zt) > len(family.Dt)
    walds = assess(family, fits).wald if own_norms else None
    return _choose(state, around, fits, walds, axes, norm, family)


@staged
def _lattice(state: _State, around: Assessment, axes: Array) -> Candidate:
    tau, alpha, coef = state.found.best
    moves = state.step[:, None, None] * (_offsets(len(axes)).astype(axes.dtype) @ axes.T)
    moves += (state.centre - alpha)[:, None]
    return _flat(
        jnp.where(state.done, jnp.nan, tau),
        alpha[:, None] + moves,
        coef[:, None] - jnp.einsum("tpk,tmk->tmp", around.slopes, moves),
    )


def _flat(taus: Array, alphas: Array, starts: Array) -> Candidate:
    """Candidates from arrays with the axes (quantile, candidate, ...)."""
    arrays = (array.reshape(-1, array.shape[-1]) for array in (alphas, starts))
    return Candidate(jnp.repeat(taus, alphas.shape[1]), *arrays)


def _winners(fits: Candidate, values: Array) -> tuple[Array, Candidate]:
    """The position and the fit of each quantile's least value; NaN if it has none."""
    count, size = values.shape
    at = jnp.argmin(jnp.nan_to_num(values, nan=jnp.inf), axis=1)
    tau, alpha, coef = (part[jnp.arange(count) * size + at] for part in fits)
    none = jnp.all(jnp.isnan(values), axis=1, keepdims=True)
    return at, Candidate(tau, jnp.where(none, jnp.nan, alpha), jnp.where(none, jnp.nan, coef))


def _in_norm(fits: Candidate, norms: Array) -> Array:
    count, width = norms.shape[:2]
    gammas = fits.coef[:, -width:].reshape(count, -1, width)
    return jnp.einsum("tml,tlj,tmj->tm", gammas, norms, gammas)


def _norms(family: Family, precisions: Array, norm: Array | None) -> Array:
    """The given norm, or else each precision; failing that, the instruments' own covariance."""
    if norm is not None:
        return jnp.broadcast_to(norm, precisions.shape)
    root = jnp.linalg.inv(family.design.transform[len(family.Xt) :, len(family.Xt) :])
    known = jnp.all(jnp.isfinite(precisions), axis=(1, 2), keepdims=True)
    return jnp.where(known, precisions, root.T @ root)


@staged
def _choose(
    state: _State,
    around: Assessment,
    fits: Candidate,
    walds: Array | None,
    axes: Array,
    norm: Array | None,
    family: Family,
) -> _State:
    reach, narrowing = _LATTICES[len(axes)]
    norms = _norms(family, around.precision, norm)
    # The length of a step, in the standard errors that the best candidate implies.
    moves = jnp.einsum("t,tlk,kj->tlj", state.step, around.slopes[:, len(family.Xt) :], axes)
    length = jnp.sqrt(jnp.einsum("tlj,tlm,tmj->t", moves, around.precision, moves))

    values = _in_norm(fits, norms)
    if walds is not None:
        # Far from the truth Wald's statistic levels off, and would lead the search astray.
        walds = walds.reshape(values.shape)
        near = (length < 1) & jnp.all(jnp.isfinite(walds), axis=1)
        values = jnp.where(near[:, None], walds, values)
    at, best = _winners(fits, values)
    on_edge = jnp.asarray(np.abs(_offsets(len(axes))).max(axis=1) == reach)[at]
    centre, factor = best.alpha, jnp.where(on_edge, _WIDENING, narrowing).astype(axes.dtype)
    if len(family.Zt) == 1:
        crosses, nearer, middle = _sign_change(fits, len(values))
        best, centre = _either(crosses, (nearer, middle), (best, centre))
        on_edge, factor = on_edge & ~crosses, jnp.where(crosses, 1 / (2 * reach), factor)
    close = (length < _LAST_STEP) & (length > 0) | (state.step < _SMALLEST_STEP)
    done = state.done | (close & ~on_edge) | jnp.isnan(best.alpha[:, 0])
    return _State(
        _either(state.done, state.found, Found(best, on_edge & ~close)),
        centre,
        state.step * factor,
        done,
        state.rounds + 1,
        jnp.all(done) | (state.rounds + 1 >= _MAX_ROUNDS),
    )


def _either(first: Array, ours: Any, theirs: Any) -> Any:
    """At each quantile, one of two pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(first, a.T, b.T).T, ours, theirs)


def _sign_change(fits: Candidate, count: int) -> tuple[Array, Candidate, Array]:
    """Whether two neighbours have `gamma` of both signs; the better of them; their midpoint."""
    order = np.argsort(_offsets(1)[:, 0])
    gammas, alphas = (a.reshape(count, -1)[:, order] for a in (fits.coef[:, -1], fits.alpha))
    sizes = jnp.abs(gammas[:, :-1]) + jnp.abs(gammas[:, 1:])
    sizes = jnp.where(jnp.sign(gammas[:, :-1]) * jnp.sign(gammas[:, 1:]) < 0, sizes, jnp.inf)
    left = jnp.argmin(sizes, axis=1, keepdims=True)
    pair = (jnp.arange(len(order)) == left) | (jnp.arange(len(order)) == left + 1)
    _, nearer = _winners(fits, jnp.where(pair, jnp.abs(gammas), jnp.nan)[:, np.argsort(order)])
    return jnp.isfinite(sizes).any(axis=1), nearer, jnp.mean(alphas, 1, where=pair, keepdims=True)


def best_on_grid(family: Family, taus: Array, grid: Array, norm: Array | None) -> Found:
    """The best of the given candidates, which are the rows of `grid`."""
    middles = fit_candidates(family, _middles(family, taus, grid))
    fits = fit_candidates(family, _from_middles(middles, assess(family, middles), grid))
    walds = assess(family, fits).wald if norm is None else None
    return _grid_winners(family, fits, walds, grid, norm)


@staged
def _middles(family: Family, taus: Array, grid: Array) -> Candidate:
    cold = jnp.full((len(taus), len(family.design.Xt)), jnp.nan, taus.dtype)
    return Candidate(taus, jnp.tile(jnp.mean(grid, axis=0), (len(taus), 1)), cold)


@staged
def _from_middles(middles: Candidate, around: Assessment, grid: Array) -> Candidate:
    moves = grid - middles.alpha[:, None]
    starts = middles.coef[:, None] - jnp.einsum("tpk,tmk->tmp", around.slopes, moves)
    return _flat(middles.tau, jnp.broadcast_to(grid, moves.shape), starts)


@staged
def _grid_winners(
    family: Family, fits: Candidate, walds: Array | None, grid: Array, norm: Array | None
) -> Found:
    count, width = len(fits.tau) // len(grid), len(family.Zt)
    unknown = jnp.full((count, width, width), jnp.nan, grid.dtype)
    values = _in_norm(fits, _norms(family, unknown, norm))
    if walds is not None:
        walds = walds.reshape(values.shape)
        values = jnp.where(jnp.all(jnp.isfinite(walds), axis=1, keepdims=True), walds, values)
    at, best = _winners(fits, values)
    on_edge = jnp.any((grid == grid.min(axis=0)) | (grid == grid.max(axis=0)), axis=1)
    return Found(best, on_edge[at])


@staged
def misses(fits: Candidate, around: Assessment, norm: Array | None) -> Array:
    """How far a Gauss-Newton step would still move each effect."""

    def one(coef: Array, around: Assessment) -> Array:
        gamma = coef[-len(around.precision) :]
        return sensitivity(around.slopes, around.precision if norm is None else norm) @ gamma

    return jax.vmap(one)(fits.coef, around)

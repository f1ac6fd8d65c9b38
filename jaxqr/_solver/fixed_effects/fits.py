"""Quantile regressions on [D, X]: exact ones, with the usual proof, and smoothed ones.

The host first tries `concentrated`. Where that fails, or the later sets have many levels, its
interior point drops the rows whose side of the fit is settled. A row is settled once it lies far
from the fit, both beside the barrier parameter and beside the nearest row of each of its levels. It
then keeps a dual of 0 or 1. The proof takes all the rows, so screening never changes the answer.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxqr._runtime.arrays import namespace, on_host
from jaxqr._runtime.loops import map_fits
from jaxqr._solver.core.groups import Groups, joined
from jaxqr._solver.core.interior_point import Point, Progress, advance, central_point, optimum
from jaxqr._solver.core.linalg import epsilon, masked
from jaxqr._solver.core.order_statistics import centre_and_spread, sample_rows
from jaxqr._solver.core.smoothed import Quadratic, damped_newton, newton_start, row_terms
from jaxqr._solver.core.solution import (
    Optimum,
    Solution,
    StandardFit,
    Status,
    audit,
    gap_rounding,
    proved,
)
from jaxqr._solver.fixed_effects.centres import moves_to_centres
from jaxqr._solver.fixed_effects.columns import ColumnsWithEffects, PartialledColumns
from jaxqr._solver.fixed_effects.concentrated import Concentrated
from jaxqr._solver.fixed_effects.least_squares import WithinDesign

_CENTRING_ROUNDS, _WINSOR_SPREADS = 3, 6.0
_MAX_STEPS = 500
_THREADED_ROWS = 50_000  # On fewer, the threads mostly wait for Python's lock.
_FEW_ROWS = 4000  # on which screening does not pay
_ARRAYS = 30  # of the rows' length, that one fit keeps alive
# The barrier parameters at which to look, in units of the residuals' spread.
_LOOKS = 5e-3, 2e-4
_FAR, _LEAST_SHARE = 40, 0.004  # barrier parameters; of a level's scaling
_SCREENED_STEPS, _MOST_KEPT = 60, 0.7
_SINGLE_RANGE = 1000  # spreads, within which float32 resolves the first of those
_FEW_LEVELS = 100  # in the later sets; more lose digits in float32, and widen any window


class _Problem(NamedTuple):
    """The outcome less a robust fit, `centre`, in units of its `spread`; and its rounding.

    `inverse` solves the normal equations of least squares.
    """

    columns: ColumnsWithEffects
    y: Array
    weights: Array
    sample: Array
    centre: Array
    spread: Array
    noise: Array
    inverse: Callable[[Array], Array]


def fit_with_effects(
    within: WithinDesign, y: Array, taus: Array, bandwidth: Array | None
) -> Solution:
    """The fits at `taus`, whose `coef` is (quantiles, L + p). A `bandwidth` smooths them."""
    xp, (design, groups, column_effects) = namespace(y), within
    y = masked(y, design.weights > 0)
    status = xp.where(xp.isfinite(y).all(), design.status, Status.NOT_FINITE.value)
    status = xp.where((taus > 0) & (taus < 1), status, Status.INVALID_TAU.value)
    if bandwidth is not None:
        usable = xp.isfinite(bandwidth) & (bandwidth > 0)
        status = xp.where(usable, status, Status.INVALID_BANDWIDTH.value)
    valid, problem = status == Status.CONVERGED.value, _standardised(within, y)
    is_long = on_host(y) and len(y) > _FEW_ROWS and valid.any()
    concentrates = bandwidth is None and is_long and sum(groups.counts[1:]) <= _FEW_LEVELS
    shortcut = Concentrated(problem.columns, problem.y, problem.weights) if concentrates else None

    def one(own: tuple[Array, Array | None]) -> StandardFit:
        tau, width = own
        if shortcut and not np.isnan(tau):
            for found in shortcut.attempts(tau, problem.inverse):
                if (fit := _audit(problem, tau, found)).converged:
                    return fit
        return _exact(problem, tau) if width is None else _smoothed(problem, tau, width)

    widths = None if bandwidth is None else bandwidth / problem.spread * xp.ones_like(taus)
    fit = map_fits(one, (xp.where(valid, taus, xp.nan), widths), panel_fit_bytes(within))
    status = xp.where(valid & ~fit.converged, Status.NOT_CONVERGED.value, status).astype(xp.int32)
    white = xp.where((valid & fit.converged)[:, None], fit.coef, xp.nan)
    white = problem.centre + problem.spread * white
    slopes, unit = groups.slopes(white) @ design.transform.T, problem.spread * design.weight_scale
    loss, gap = (xp.where(valid, unit * part, xp.nan) for part in (fit.loss, fit.gap))
    coef = joined(groups.effects(white) - slopes @ column_effects, slopes)
    return Solution(coef, loss, gap, fit.iterations, status)


def panel_fit_bytes(within: WithinDesign) -> int:
    """What one fit takes in `map_fits`. On the host that counts the copies of its inputs itself."""
    Xt = within.design.Xt
    if on_host(Xt):
        return Xt.nbytes if Xt.shape[1] > _THREADED_ROWS else 1
    return Xt.nbytes + _ARRAYS * Xt.nbytes // len(Xt)


def _standardised(within: WithinDesign, y: Array) -> _Problem:
    """The centre is least squares on winsorised residuals, as without effects."""
    xp, (design, groups, _) = namespace(y), within
    columns, weights = ColumnsWithEffects(design.Xt, groups), design.weights
    solve, eps = columns.inverse(weights), epsilon(y)
    # The effects fit the heaviest rows almost exactly, so those alone would show no spread.
    sample = sample_rows((weights > 0).astype(y.dtype), len(design.sample))
    noise = eps * centre_and_spread(abs(y[sample]))[0]

    def scale_of(residual: Array) -> tuple[Array, Array]:
        middle, spread = centre_and_spread(residual[sample], 64 * noise)
        spread = xp.where(spread > 0, spread, xp.average(abs(residual - middle), weights=weights))
        return middle, xp.where(spread + noise > 0, xp.maximum(spread, 64 * noise), 1)

    def refit(_: Array, coef: Array) -> Array:
        residual = y - columns.fitted(coef)
        middle, spread = scale_of(residual)
        limits = middle - _WINSOR_SPREADS * spread, middle + _WINSOR_SPREADS * spread
        return coef + solve(columns.sums(weights * residual.clip(*limits)))

    centre = xp.fori_loop(
        0, _CENTRING_ROUNDS, refit, xp.zeros(len(design.Xt) + groups.size, y.dtype)
    )
    residual = masked(y - columns.fitted(centre), weights > 0)
    spread = scale_of(residual)[1]
    rounding = eps * abs(y) / spread
    return _Problem(columns, residual / spread, weights, sample, centre, spread, rounding, solve)


def _rough_fit(problem: _Problem, tau: Array) -> Array:
    """The centre, with the first set's effects shifted towards the quantile."""
    xp, count = namespace(problem.y), problem.columns.groups.counts[0]
    ordered = xp.sort(problem.y[problem.sample])
    rank = xp.nan_to_num(xp.clip(tau, 0.1, 0.9) * len(ordered)).astype(xp.int32)
    return xp.where(xp.arange(len(problem.centre)) < count, ordered[rank], 0)


def _exact(problem: _Problem, tau: Array) -> StandardFit:
    xp, (columns, y, weights, *_) = namespace(problem.y), problem
    start, barrier = _rough_fit(problem, tau), xp.average(abs(y), weights=weights) / 2 + 0.2
    if not (on_host(weights) and (weights == 1).all()):
        columns = columns.with_weights(weights)
        y = columns.scaled(y)
    first = central_point(start, y - columns.fitted(start), barrier)
    state = Progress(first, barrier, xp.zeros((), xp.int32), xp.isfinite(tau + barrier))
    if on_host(y) and len(y) > _FEW_ROWS:
        state = approach(columns, y, tau, state)
        pays = state.healthy and _unsettled(columns, state).mean() < _MOST_KEPT
        if pays and (fit := _centred(problem, tau, screened(columns, y, tau, state))).converged:
            return fit
    if len(y) > _FEW_ROWS and y.dtype.itemsize == 8:  # In float32 the larger ridge steadies it.
        columns = PartialledColumns(*columns)
    state = advance(columns, y, tau, 0 * start, state, _MAX_STEPS)
    return _centred(problem, tau, optimum(columns, y, tau, 0 * start, state))


def _centred(problem: _Problem, tau: Array, found: Optimum) -> StandardFit:
    """The `_audit`, with the first set's effects at their `centres`."""
    xp, (columns, y, weights, *_) = namespace(tau), problem
    first = Groups(columns.groups.codes[:1], columns.groups.counts[:1])
    moves = moves_to_centres(y - columns.fitted(found.coef), found.above > 0.5, weights, tau, first)
    fit = _audit(problem, tau, found)
    return fit._replace(coef=fit.coef + xp.pad(moves, (0, len(fit.coef) - len(moves))))


def _audit(problem: _Problem, tau: Array, found: Optimum) -> StandardFit:
    columns, y, weights, *_ = problem
    residual, rounding = y - columns.fitted(found.coef), gap_rounding(problem.noise, abs(y))
    totals = audit(residual, tau, (found.above, found.below), weights, 1, rounding)
    return proved(found, totals, screened=False)


def _smoothed(problem: _Problem, tau: Array, bandwidth: Array) -> StandardFit:
    xp, (columns, y, weights, *_) = namespace(problem.y), problem
    rounding = weights @ (8 * epsilon(y) * (1 + abs(y))) ** 2

    def quadratic(coef: Array, h: Array, damping: Array, _: Any) -> Quadratic:
        loss, score, curvature = row_terms(y - columns.fitted(coef), tau, h, damping, weights)

        def solve(gradient: Array) -> Array:
            return columns.inverse(curvature)(gradient)

        return Quadratic(loss, columns.sums(score), curvature.sum(), rounding / h, solve)

    start = newton_start(_rough_fit(problem, tau), tau, xp.maximum(bandwidth, 1), damping=0.1)
    end = damped_newton(quadratic, weights.sum(), bandwidth, start)
    return StandardFit(end.coef, end.loss, end.decrement / 2, end.steps, end.converged)


def approach(columns: ColumnsWithEffects, y: Any, tau: Any, state: Progress) -> Progress:
    """The first steps, on all rows. They need few digits, and take half as long in float32."""

    def cast(tree: Any, dtype: Any) -> Any:
        return jax.tree.map(lambda a: a.astype(dtype) if a.dtype.kind == "f" else a, tree)

    limits: Any = {"max_steps": _SCREENED_STEPS, "target": _LOOKS[0]}
    inputs = columns, y, tau, 0 * state.point.coef, state
    if abs(y).max() < _SINGLE_RANGE and sum(columns.groups.counts[1:]) <= _FEW_LEVELS:
        quick = cast(advance(*cast(inputs, np.float32), **limits), y.dtype)
        if quick.healthy and quick.complementarity <= _LOOKS[0]:
            _, above, below, *_ = point = quick.point
            total = above + below
            return quick._replace(point=point._replace(above=above / total, below=below / total))
    return advance(*inputs, **limits)


def screened(columns: ColumnsWithEffects, y: Any, tau: Any, state: Progress) -> Optimum:
    """The optimum from `state`, which `approach` has given. `y` is scaled as `columns` is."""
    above = (state.point.above > 0.5).astype(y.dtype)
    rows, outside = np.arange(len(y)), 0 * state.point.coef
    most: Any = state.iterations + _SCREENED_STEPS
    for target in (*_LOOKS[1:], 0.0):
        unsettled, point = _unsettled(columns, state), state.point
        above[rows] = sides = point.above > 0.5
        outside = outside + columns.sums((sides - (1 - tau)) * ~unsettled)
        kept = np.flatnonzero(unsettled)
        columns, y, rows = _at_rows(columns, kept), y[kept], rows[kept]
        state = state._replace(point=Point(point.coef, *(part[kept] for part in point[1:])))
        state = state._replace(complementarity=state.point.complementarity())
        state = advance(columns, y, tau, outside, state, most, target)
    found, below = optimum(columns, y, tau, outside, state), 1 - above
    above[rows], below[rows] = found.above, found.below
    return found._replace(above=above, below=below)


def _unsettled(columns: ColumnsWithEffects, state: Progress) -> Any:
    point, groups = state.point, columns.groups
    scaling = columns.normal_weights(point.scaling())
    near = abs(point.over - point.under) < _FAR * state.complementarity
    for codes, totals in zip(groups.codes, groups.split(groups.sums(scaling)), strict=True):
        near |= scaling > _LEAST_SHARE * totals[codes]
    return near if columns.weights is None else near & (columns.weights > 0)


def _at_rows(columns: ColumnsWithEffects, rows: Any) -> ColumnsWithEffects:
    Xt, groups, *factors = columns
    own = groups.of_rows(rows)
    return ColumnsWithEffects(
        Xt.take(rows, 1), own, *(f if f is None else f[rows] for f in factors)
    )

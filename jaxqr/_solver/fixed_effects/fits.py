"""Quantile regressions on [D, X]: exact ones, with the usual proof, and smoothed ones."""

from typing import NamedTuple

from jax import Array

from jaxqr._runtime.arrays import namespace, on_host
from jaxqr._runtime.loops import map_fits
from jaxqr._solver.fixed_effects.columns import ColumnsWithEffects, PartialledColumns
from jaxqr._solver.fixed_effects.screening import approach, screened
from jaxqr._solver.fixed_effects.within import WithinDesign
from jaxqr._solver.groups import joined
from jaxqr._solver.interior_point import (
    Optimum,
    Progress,
    advance,
    central_point,
    optimum,
    row_gaps,
)
from jaxqr._solver.linalg import epsilon, masked
from jaxqr._solver.line_search import step_length
from jaxqr._solver.losses import check_loss, smoothed_curvature, smoothed_loss, smoothed_score
from jaxqr._solver.robust import centre_and_spread, sample_rows
from jaxqr._solver.solution import Solution, StandardFit, Status

_CENTRING_ROUNDS, _WINSOR_SPREADS = 3, 6.0
_MAX_STEPS = 500
_SHRINK = 0.25
_LEAST_SCALE = 0.002  # of the mean weight
_THREADED_ROWS = 50_000  # On fewer, the threads mostly wait for Python's lock.
_FEW_ROWS = 4000  # on which screening does not pay
_ARRAYS = 30  # of the rows' length, that one fit keeps alive


class _Problem(NamedTuple):
    """The outcome less a robust fit, `centre`, in units of its `spread`; and its rounding."""

    columns: ColumnsWithEffects
    y: Array
    weights: Array
    sample: Array
    centre: Array
    spread: Array
    noise: Array


def fit_with_effects(
    within: WithinDesign, y: Array, taus: Array, bandwidth: Array | None
) -> Solution:
    """The fits at `taus`, whose `coef` is (quantiles, L + p). A `bandwidth` smooths them."""
    xp, (design, groups, column_effects) = namespace(y), within
    y = masked(y, design.weights > 0)
    status = xp.where(xp.isfinite(y).all(), design.status, Status.NOT_FINITE.value)
    status = xp.where((taus > 0) & (taus < 1), status, Status.INVALID_TAU.value)
    valid, problem = status == Status.CONVERGED.value, _standardised(within, y)

    def one(tau: Array) -> StandardFit:
        if bandwidth is None:
            return _exact(problem, tau)
        return _smoothed(problem, tau, bandwidth / problem.spread)

    fit = map_fits(one, xp.where(valid, taus, xp.nan), fit_bytes(within))
    status = xp.where(valid & ~fit.converged, Status.NOT_CONVERGED.value, status).astype(xp.int32)
    white = xp.where((valid & fit.converged)[:, None], fit.coef, xp.nan)
    white = problem.centre + problem.spread * white
    slopes, unit = groups.slopes(white) @ design.transform.T, problem.spread * design.weight_scale
    loss, gap = (xp.where(valid, unit * part, xp.nan) for part in (fit.loss, fit.gap))
    coef = joined(groups.effects(white) - slopes @ column_effects, slopes)
    return Solution(coef, loss, gap, fit.iterations, status)


def fit_bytes(within: WithinDesign) -> int:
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

    centre = xp.fori_loop(0, _CENTRING_ROUNDS, refit, xp.zeros(len(design.Xt) + groups.size))
    residual = masked(y - columns.fitted(centre), weights > 0)
    spread = scale_of(residual)[1]
    return _Problem(
        columns, residual / spread, weights, sample, centre, spread, eps * abs(y) / spread
    )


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
        # Rows that are scaled by their weights take the fewest steps. But that squares the weights
        # in the normal equations, whose rounding would hide the lightest links between levels.
        scales = xp.maximum(weights, _LEAST_SCALE * (weights > 0))
        columns, y = columns._replace(weights=weights, scales=scales), y * scales
    first = central_point(start, y - columns.fitted(start), barrier)
    state = Progress(first, barrier, xp.zeros((), xp.int32), xp.isfinite(tau + barrier))
    if on_host(y) and len(y) > _FEW_ROWS:
        state = approach(columns, y, tau, state)
        if (
            state.healthy
            and (fit := _audit(problem, tau, screened(columns, y, tau, state))).converged
        ):
            return fit
    if len(y) > _FEW_ROWS and y.dtype.itemsize == 8:  # In float32 the larger ridge steadies it.
        columns = PartialledColumns(*columns)
    state = advance(columns, y, tau, 0 * start, state, _MAX_STEPS)
    return _audit(problem, tau, optimum(columns, y, tau, 0 * start, state))


def _audit(problem: _Problem, tau: Array, found: Optimum) -> StandardFit:
    """The proof: the duals are feasible, and every row agrees with its own."""
    xp, (columns, y, weights, *_), eps = namespace(problem.y), problem, epsilon(problem.y)
    residual = y - columns.fitted(found.coef)
    gaps = row_gaps(residual, found.above, found.below)
    loss, gap = check_loss(residual, tau).dot(weights), gaps.dot(weights)
    rounding = eps ** (2 / 3) + 32 * (problem.noise + eps * abs(y))
    proved = (gaps * xp.minimum(weights, 1) <= rounding).all() | (gap <= eps ** (2 / 3) * loss)
    return StandardFit(found.coef, loss, gap, found.iterations, found.feasible & proved)


class _Newton(NamedTuple):
    coef: Array
    bandwidth: Array
    damping: Array
    decrement: Array
    steps: Array
    converged: Array


def _smoothed(problem: _Problem, tau: Array, bandwidth: Array) -> StandardFit:
    """The damped Newton steps of `smoothed`, through ever narrower bandwidths."""
    xp, (columns, y, weights, *_), eps = namespace(problem.y), problem, epsilon(problem.y)

    def step(state: _Newton) -> _Newton:
        residual, h = y - columns.fitted(state.coef), state.bandwidth
        curvature = smoothed_curvature(residual, h) + state.damping / xp.maximum(abs(residual), h)
        gradient = columns.sums(weights * smoothed_score(residual, tau, h))
        direction = columns.inverse(weights * curvature)(gradient)
        moves, decrement = columns.fitted(direction), direction @ gradient

        def descent(length: Array) -> Array:
            return (weights * smoothed_score(residual - length * moves, tau, h)) @ moves

        length = step_length(descent, decrement, overshoot=0.3)
        rounding = weights @ (8 * eps * (1 + abs(y))) ** 2 / h
        tolerance = rounding + weights.sum() * eps * (xp.minimum(h, 1 / h) + 16 * eps * h)
        near = decrement < 0.02 * h * h * (curvature @ weights) + tolerance
        return _Newton(
            state.coef + length * direction,
            xp.where(near, xp.maximum(_SHRINK * h, bandwidth), h),
            xp.clip(state.damping * xp.where(length < 0.5, 4, 0.1), eps**0.5, 1),
            decrement,
            state.steps + 1,
            (h <= bandwidth) & (decrement <= tolerance),
        )

    def unfinished(state: _Newton) -> Array:
        return ~(state.converged | (state.steps >= _MAX_STEPS) | xp.isnan(state.decrement))

    none, first = xp.zeros((), xp.int32), xp.maximum(bandwidth, 1)
    start = _Newton(_rough_fit(problem, tau), first, xp.full_like(tau, 1e-2), tau, none, none > 0)
    end = xp.while_loop(unfinished, step, start)
    loss = smoothed_loss(y - columns.fitted(end.coef), tau, bandwidth) @ weights
    return StandardFit(end.coef, loss, end.decrement / 2, end.steps, end.converged)

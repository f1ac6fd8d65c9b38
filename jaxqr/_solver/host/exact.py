"""The exact fit on the host: each attempt takes the fits not yet solved, as one batch.

The first attempts screen by signs, in few passes: each row outside the window has a dual of 0 or 1,
by its side of the start. That fails on a mass of ties. Arrays have a first axis of fits.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxqr._runtime.arrays import namespace
from jaxqr._runtime.loops import map_fits
from jaxqr._solver.core.linalg import column_sums, dot, fitted, gram_function, positive_solver
from jaxqr._solver.core.order_statistics import SAMPLE_SIZE, sample_rows, starting_sample
from jaxqr._solver.core.problem import StandardProblem, location_scale_fit
from jaxqr._solver.core.screening import (
    WINDOW_STEPS,
    Pilot,
    fit_all_rows,
    fit_window,
    pilot_function,
    window_sizes,
)
from jaxqr._solver.core.solution import StandardFit, disagree, proved
from jaxqr._solver.core.windows import compiled_window, solve_window

_ARRAYS = 4  # of the rows' length, that one fit keeps alive
_WIDE_STEPS = 200  # a far tail needs many, and would need more on all rows
# The columns are white, so a score's length counts the rows between a plane and the solution. As a
# share of the window: where to stop stepping, and beyond what it is not worth solving.
_NEAR, _TOO_FAR = 0.14, 0.3
_NEWTON_STEPS, _POOR_STEP = 10, 0.6
_SURE_EDGE = 0.99  # of a window's farthest row, which is known to few digits
_ROW_BITS = 17  # of a float32, which leaves it two digits
_HESSIAN_ROWS = 100  # for each column
_RIDGE = 0.05  # holds back a dummy that has few rows in the band


def fit_exact(problem: StandardProblem, taus: Any, starts: Any) -> StandardFit:
    """The exact fit at each of `taus`, (fits,). A quantile that is NaN is skipped.

    `starts`, (fits, p), holds warm starts in standard units. They affect only the running time.
    """
    p, n = problem.Xt.shape
    narrow = narrow_window(problem)
    pilot_at = functools.cache(lambda: pilot_function(problem, narrow // 2, 1))

    def batch(fits: np.ndarray) -> StandardFit:
        own, tau = problem.of_fit(fits), taus[fits]
        start = np.full((len(fits), p), np.nan) if starts is None else starts[fits]
        return _fit_batch(own, tau, start, narrow, pilot_at)

    return map_fits(batch, np.arange(len(taus)), 8 * max(_ARRAYS, p // 4) * n, together=True)


def narrow_window(problem: StandardProblem) -> int:
    """The rows in the first window."""
    p, n = problem.Xt.shape
    return compiled_window(p, (*window_sizes(n, p), 0)[0])


def _cold_start(problem: StandardProblem, tau: Any, cold: Any) -> Any:
    """In a long problem, a location-scale fit, or else a sample's pilot if its tail is not thin."""
    p, n = problem.Xt.shape
    size = starting_sample(n, p, small=True)
    thick, started = (rows * np.minimum(tau, 1 - tau) > 4 * p for rows in (size, n * bool(size)))
    started = started if problem.y.ndim == 1 else thick
    if problem.weights.ndim > 1 or not started.any():
        return cold
    at, coef, serves = sample_rows(problem.weights, size), cold.copy(), np.zeros_like(thick)
    if problem.y.ndim == 1:
        coef, serves = location_scale_fit(problem, tau, at)
    if len(fits := np.flatnonzero(thick & ~serves)):
        Xt, y, root_leverage = problem.Xt.take(at, 1), problem.y[..., at], problem.root_leverage[at]
        fields: Any = Xt, y, np.ones(size), root_leverage, problem.noise, np.arange(SAMPLE_SIZE)
        sample = StandardProblem(*fields).of_fit(fits)
        coef[fits] = pilot_function(sample, size // 4, 1)(sample, tau[fits], None).coef
    return np.where(started[:, None], coef, np.nan)


def _fit_batch(
    problem: StandardProblem, tau: Any, start: Any, narrow: int, pilot_at: Callable[[], Any]
) -> StandardFit:
    n, count = problem.Xt.shape[1], len(tau)
    wide = max(3 * narrow, math.isqrt(narrow * n))
    loss, gap = np.full((2, count), np.nan)
    fits: Any = StandardFit._make(
        [start * np.nan, loss, gap, np.zeros(count, np.int32), tau > np.inf]
    )

    def is_open() -> np.ndarray:
        return ~fits.converged & np.isfinite(tau)

    def attempt(method: Callable[..., StandardFit], *own: Any, among: Any = True) -> None:
        """`own` are the method's further arguments, with a first axis of fits."""
        if len(at := np.flatnonzero(is_open() & among)):
            found = method(problem.of_fit(at), tau[at], *(array[at] for array in own))
            found = found._replace(iterations=found.iterations + fits.iterations[at])
            for whole, part in zip(fits, found, strict=True):
                whole[at] = part

    def by_signs(own: StandardProblem, tau: Any, coef: Any, band: Any = None) -> StandardFit:
        return fit_by_signs(own, tau, coef, narrow, band)

    def from_near(coef: np.ndarray) -> None:
        attempt(by_signs, coef, among=np.isfinite(coef).all(axis=1))

    def in_narrow(own: StandardProblem, tau: Any, coef: Any, band: Any) -> StandardFit:
        return fit_window(own, tau, Pilot(coef, band), narrow)

    def in_wide(own: StandardProblem, tau: Any, coef: Any, band: Any, last_try: Any) -> StandardFit:
        return fit_window(own, tau, Pilot(coef, band), wide, last_try, _WIDE_STEPS)

    if n <= narrow:
        attempt(fit_all_rows)
        return fits
    from_near(_cold_start(problem, tau, start) if np.isnan(start).all() else start)
    # A solution that missed a few rows is a very near start.
    from_near(fits.coef)
    if not is_open().any():
        return fits
    pilots = pilot_at()(problem, np.where(is_open(), tau, np.nan), start)
    attempt(by_signs, *pilots)
    attempt(in_narrow, *pilots)
    if n > 2 * wide:
        attempt(in_wide, *pilots, fits.coef)
    for index in np.flatnonzero(is_open()):
        attempt(fit_all_rows, among=np.arange(count) == index)
    return fits


class OmittedRows(NamedTuple):
    """The score of the rows that a problem leaves out, (fits, p), and all rows' Hessian, (p, p)."""

    score: Any
    hessian: Any


def fit_by_signs(
    problem: StandardProblem,
    tau: Any,
    start: Any,
    size: int,
    band: Any = None,
    omitted: OmittedRows | None = None,
) -> StandardFit:
    """The exact fit on the `size` rows nearest `start`, (fits, p), at `tau`, (fits,).

    A start that is not near the solution first takes a few Newton steps, unless it is a pilot with
    the bandwidth `band`, (fits,). A fit whose window is plainly too small is skipped.
    """
    near, below, rows, edge, hopeful = _screen(problem, tau, start, size, band, omitted)
    inside, tau = (np.arange(len(rows))[:, None], rows), np.where(hopeful, tau, np.nan)
    y, weights = (a[rows] if a.ndim == 1 else a[inside] for a in (problem.y, problem.weights))
    Xt: Any = problem.Xt.take(rows, 1, mode="clip").swapaxes(0, 1)
    if (shifts := problem.shifts) is not None:
        firsts = np.arange(0, shifts.size, shifts.shape[2]).reshape(len(rows), -1, 1)
        Xt[:, -shifts.shape[1] :] += shifts.take(firsts + rows[:, None], mode="clip")
    root_leverage = problem.root_leverage[rows]
    window = problem._replace(Xt=Xt, y=y, weights=weights, root_leverage=root_leverage, shifts=None)
    # While they keep their sides, the other rows' loss is linear in the coefficients.
    scores = below.astype(y.dtype)
    np.subtract(tau[:, None], scores, out=scores)
    scores[inside] = 0
    if (problem.weights != 1).any():
        scores *= problem.weights
        Xt, y = Xt * weights[:, None], y * weights
    others, at_zero = problem.sums(scores), dot(scores, problem.y)
    del scores
    outside = others if omitted is None else others + omitted.score
    optimum = solve_window(Xt, y, tau, outside, near, edge / 32, WINDOW_STEPS)
    loss, gap, misses = window.audit(tau, optimum.coef, optimum.above, optimum.below)
    loss += at_zero - dot(others, optimum.coef)

    # A fitted value moves by at most sqrt(p) root leverages times the coefficients' move.
    p, move = Xt.shape[1], np.linalg.norm(optimum.coef - near, axis=1)
    rounding = (p + 8) * np.finfo(np.float32).eps * np.linalg.norm(near, axis=1)
    crossed, missed = np.zeros(len(tau)), 1.0 * ~np.isfinite(loss)
    if len(at := np.flatnonzero(p**0.5 * (move + rounding) >= _SURE_EDGE * edge)):
        own = problem if len(at) == len(tau) else problem.of_fit(at)
        places = inside[0][: len(at)], rows[at]
        crossed[at], missed[at] = _audit_outside(own, optimum.coef[at], below[at], places)
    return proved(optimum, (loss + crossed, gap + crossed, misses + missed), screened=True)


def _screen(
    problem: StandardProblem,
    tau: Any,
    start: Any,
    size: int,
    band: Any,
    omitted: OmittedRows | None,
) -> tuple[Any, ...]:
    """A near fit; the rows below it; its window's rows and edge; and whether that may suffice."""
    rough = _RoughRows(problem, tau, np.zeros_like(start) if omitted is None else omitted.score)
    plane = rough.sides(np.arange(len(tau)), start.copy())
    if band is None:
        plane = _approach(rough, plane, size, None if omitted is None else omitted.hessian)
    below = plane.distance < 0
    rows, edge = _nearest(plane.distance, problem.weights, size)
    hopeful = plane.imbalance < _TOO_FAR * size if band is None else edge >= band
    return plane.coef, below, rows, edge, hopeful & (edge > 0)


class _Plane(NamedTuple):
    """The coefficients, each row's residual over its root leverage, and the sum of the scores."""

    coef: Any
    distance: Any
    score: Any

    @property
    def imbalance(self) -> np.ndarray:
        return np.sqrt(dot(self.score, self.score))


class _RoughRows:
    """The rows over their root leverage. Their sides are only guesses, so float32 will do."""

    def __init__(self, problem: StandardProblem, tau: Any, omitted: Any) -> None:
        self.problem, self.tau, self.omitted = problem, tau, omitted
        scale = 1 / problem.root_leverage
        # As a last column, an outcome that the fits share gives the residuals in one product.
        (p, n), self._is_joined = problem.Xt.shape, problem.y.ndim == 1
        self._columns: Any = np.empty((p + self._is_joined, n), np.float32)
        self.Xt = _single(problem.Xt, scale, self._columns[:p])
        self.y = _single(problem.y, scale, self._columns[p] if self._is_joined else None)
        self.weights = _single(problem.weights, problem.root_leverage)
        self.shifts = None if problem.shifts is None else _single(problem.shifts, scale)
        self.total = problem.sums(problem.weights)

    def sides(self, fits: np.ndarray, coef: Any) -> _Plane:
        weights, total, p = _of(self.weights, fits), _of(self.total, fits), coef.shape[1]
        factors: Any = np.ones((len(coef), len(self._columns)), np.float32)
        factors[:, :p] = -coef
        distance: Any = factors @ self._columns
        if not self._is_joined:
            distance += _of(self.y, fits)
        if self.shifts is not None:
            shifts, last = _of(self.shifts, fits), slice(p - self.shifts.shape[1], p)
            distance += fitted(factors[:, last], shifts)
        # The sign's bit, spread over the word, keeps the weights of the rows below.
        below = distance.view(np.int32) >> 31
        below &= weights.view(np.int32)
        pull: Any = column_sums(self.Xt, below.view(np.float32))
        if self.shifts is not None:
            pull[:, last] += column_sums(shifts, below.view(np.float32))
        return _Plane(coef, distance, self.omitted[fits] + self.tau[fits, None] * total - pull)

    def hessian(self, fits: np.ndarray, distance: Any, most_rows: int) -> Any:
        """Powell's X' diag(w f) X by a uniform kernel, (fits, p, p), on a sample of the rows."""
        Xt, weights, tau = self.Xt, _of(self.weights, fits), self.tau[fits]
        (p, n), sample = Xt.shape, np.sort(abs(distance[:, self.problem.sample]))
        if n > 2 * most_rows:
            at = sample_rows(namespace(Xt).ones(n), most_rows)
            Xt, weights, distance = (own.take(at, -1) for own in (Xt, weights, distance))
        share = np.clip(_HESSIAN_ROWS * p / Xt.shape[1], 0.03, 0.4)
        share = np.minimum(share, 1.5 * np.minimum(tau, 1 - tau))
        width = sample[np.arange(len(tau)), (share * sample.shape[1]).astype(int)][:, None]
        sums = gram_function(Xt, len(fits))((abs(distance) < width) * weights).astype(float)
        hessian = sums * (n / Xt.shape[1] / (2 * width[..., None]))
        return hessian + _RIDGE * np.eye(p) * hessian.trace(0, 1, 2)[:, None, None] / p


def rough_hessian(problem: StandardProblem, tau: Any, distance: Any) -> Any:
    """That of one fit, (p, p), from each row's residual over its root leverage."""
    rows = _RoughRows(problem, tau[None], None)
    return rows.hessian(np.arange(1), distance[None], len(distance))[0]


def _single(values: Any, factors: Any, out: Any = None) -> Any:
    """Their product in float32."""
    out = np.empty(values.shape, np.float32) if out is None else out
    return np.multiply(values, factors, out=out, casting="same_kind")


def _of(values: Any, fits: np.ndarray) -> Any:
    """The given fits' part of an array that they may share. `fits` must rise."""
    return values if values.ndim == 1 or len(fits) == len(values) else values[fits]


def _nearest(distance: Any, weights: Any, count: int) -> tuple[np.ndarray, np.ndarray]:
    """About each fit's `count` nearest rows, and the farthest of them. It overwrites `distance`."""
    if not weights.all():
        np.copyto(distance, np.inf, where=weights == 0)
    keys, n = distance.view(np.int32), distance.shape[1]
    if n > 2**_ROW_BITS:
        rows = np.argpartition(np.abs(distance, out=distance), count - 1)[:, :count]
        reached = np.take_along_axis(distance, rows, 1)
    else:
        # With the row's number in its last bits, a key is selected three times as fast.
        keys &= 2**31 - 2**_ROW_BITS
        keys |= np.arange(n, dtype=np.int32)
        keys.partition(count - 1)
        rows = keys[:, :count] & (2**_ROW_BITS - 1)
        reached = (keys[:, :count] - rows).view(np.float32)
    return rows, reached.max(axis=1, where=reached < np.inf, initial=0).astype(float)


def _audit_outside(problem: StandardProblem, coef: Any, below: Any, inside: Any) -> tuple[Any, Any]:
    """The duality gap of the rows that have changed sides, and how many did by over rounding."""
    plane = problem.fitted(coef)
    changed = (plane > problem.y) != below
    changed[inside] = False
    fit, row = np.divmod(np.flatnonzero(changed), changed.shape[1])
    y, weights = (a[row] if a.ndim == 1 else a[fit, row] for a in (problem.y, problem.weights))
    gaps: Any = np.abs(y - plane[fit, row])
    missed = disagree(gaps, weights, problem.root_leverage[row], problem.rounding(coef)[fit, 0])
    return np.bincount(fit, gaps * weights, len(coef)), np.bincount(fit, missed, len(coef))


def _approach(rows: _RoughRows, plane: _Plane, size: int, known: Any) -> _Plane:
    """Newton steps. They keep a Hessian that is `known`, or a sample's for as long as it serves."""
    fits = np.flatnonzero(plane.imbalance > _NEAR * size)
    if not len(fits):
        return plane
    p, n = rows.Xt.shape
    sample = 3 * _HESSIAN_ROWS * p
    hessian: Any = (
        rows.hessian(fits, _of(plane.distance, fits), sample)
        if known is None
        else np.tile(known, (len(fits), 1, 1))
    )
    is_rough = np.full(len(fits), known is None and n > 2 * sample)
    for _ in range(_NEWTON_STEPS):
        before = plane.imbalance[fits]
        moved = rows.sides(fits, plane.coef[fits] + positive_solver(hessian)(plane.score[fits]))
        gained = (after := moved.imbalance) < before
        if gained.all() and len(fits) == len(plane.coef):
            plane = moved
        else:
            for whole, part in zip(plane, moved, strict=True):
                whole[fits[gained]] = part[gained]
        # A step that gained nothing went too far.
        hessian = hessian * np.where(gained, 1, 2)[:, None, None]
        going = np.fmin(before, after) > _NEAR * size
        if (poor := going & is_rough & ~(after < _POOR_STEP * before)).any():
            hessian[poor] = rows.hessian(fits[poor], plane.distance[fits[poor]], n)
        fits, hessian, is_rough = fits[going], hessian[going], (is_rough & ~poor)[going]
        if not len(fits):
            break
    return plane

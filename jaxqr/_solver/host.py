"""The exact fit on the host: each attempt takes the fits not yet solved, as one batch.

The first attempts screen by signs, in few passes: each row outside the window has a dual of 0 or 1,
by its side of the start. That fails on a mass of ties. Arrays have a first axis of fits.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxqr._runtime.loops import map_fits
from jaxqr._solver.core.linalg import column_sums, dot, gram, positive_solver
from jaxqr._solver.core.losses import check_score
from jaxqr._solver.core.order_statistics import SAMPLE_SIZE, sample_rows
from jaxqr._solver.core.problem import StandardProblem
from jaxqr._solver.core.screening import (
    WINDOW_STEPS,
    Pilot,
    compiled_window,
    fit_all_rows,
    fit_window,
    pilot_function,
    solve_window,
    window_sizes,
)
from jaxqr._solver.core.solution import StandardFit, disagree, proved

_ARRAYS = 4  # of the rows' length, that one fit keeps alive
_WIDE_STEPS = 200  # a far tail needs many, and would need more on all rows
# The columns are white, so a score's length counts the rows between a plane and the solution. As a
# share of the window: where to stop stepping, and beyond what it is not worth solving.
_NEAR, _TOO_FAR = 0.125, 0.3
_NEWTON_STEPS = 7
_ROW_BITS = 17  # of a float32, which leaves it two digits
_HESSIAN_ROWS = 100  # for each column
_SAMPLING_ERRORS = 12  # across the rows that a bootstrap draw may move past
_RIDGE = 0.05  # holds back a dummy that has few rows in the band


def fit_exact(problem: StandardProblem, taus: Any, starts: Any) -> StandardFit:
    """The exact fit at each of `taus`, (fits,). A quantile that is NaN is skipped.

    `starts`, (fits, p), holds warm starts in standard units. They affect only the running time.
    """
    p, n = problem.Xt.shape
    narrow = _narrow_window(problem)
    pilot_at = functools.cache(lambda: pilot_function(problem, narrow // 2, 1))

    def batch(fits: np.ndarray) -> StandardFit:
        own, tau = problem.of_fit(fits), taus[fits]
        start = np.full((len(fits), p), np.nan) if starts is None else starts[fits]
        return _fit_batch(own, tau, start, narrow, pilot_at)

    return map_fits(batch, np.arange(len(taus)), 8 * _ARRAYS * n, together=True)


def fit_draws(problem: StandardProblem, tau: Any, start: Any) -> Any:
    """The coefficients, (draws, p), under each row of the problem's weights, (draws, n).

    All fits are at one quantile, and begin at `start`, (p,). One that failed is NaN.
    """
    coefs, proved = np.tile(start, (len(problem.weights), 1)), np.zeros(len(problem.weights), bool)
    if np.isfinite(tau + start.sum()):
        coefs, proved = _screened_draws(problem, tau, start, _narrow_window(problem))
    if len(at := np.flatnonzero(~proved)):
        # A fit that missed a few rows is a nearer start than the original one.
        fit = fit_exact(problem.of_fit(at), np.full(len(at), tau), coefs[at])
        coefs[at] = np.where(fit.converged[:, None], fit.coef, np.nan)
    return coefs


def _narrow_window(problem: StandardProblem) -> int:
    p, n = problem.Xt.shape
    return compiled_window(p, (*window_sizes(n, p), 0)[0])


def _from_sample(problem: StandardProblem, tau: Any, cold: Any) -> Any:
    """The pilot of a sample, where the problem is long and the sample's tail not too thin."""
    p, n = problem.Xt.shape
    size = max(512 + 128 * p, int(n ** (2 / 3)))
    thick = size * np.minimum(tau, 1 - tau) > 4 * p
    if n < 3 * size or problem.weights.ndim > 1 or not thick.any():
        return cold
    at = sample_rows(problem.weights, size)
    Xt, y, root_leverage = problem.Xt.take(at, 1), problem.y[..., at], problem.root_leverage[at]
    sample = StandardProblem._make(
        [Xt, y, np.ones(size), root_leverage, problem.noise, np.arange(SAMPLE_SIZE)]
    )
    pilots = pilot_function(sample, size // 12, 1)(sample, np.where(thick, tau, np.nan), None)
    return np.where(thick[:, None], pilots.coef, np.nan)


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
    from_near(_from_sample(problem, tau, start) if np.isnan(start).all() else start)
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


class _Sides:
    """The side of each row from a plane. These are only guesses, so float32 will do.

    Attributes:
        residual: Each row's residual, (fits, n).
        below: Whether that is negative.
        score: The sum of the rows' scores, and of the `omitted` ones that the problem leaves out.
        y_score: The same sum, of the scores times `y`.
    """

    def __init__(self, problem: StandardProblem, tau: Any, coef: Any, omitted: Any) -> None:
        Xt, y, weights = problem.Xt, problem.y, problem.weights
        fitted = coef.astype(np.float32) @ Xt.astype(np.float32)
        self.coef, self.residual = coef, np.subtract(y.astype(np.float32), fitted, out=fitted)
        self.below = self.residual < 0
        pull = self.below.astype(coef.dtype)
        if (weights != 1).any():
            pull *= weights
        self.score = omitted + tau[:, None] * column_sums(Xt, weights) - column_sums(Xt, pull)
        self.y_score = tau * (dot(y, weights) if y.ndim > 1 else dot(weights, y)) - dot(pull, y)

    @property
    def imbalance(self) -> np.ndarray:
        return np.sqrt(dot(self.score, self.score))

    def update(self, fits: np.ndarray, other: "_Sides", taken: np.ndarray) -> None:
        """Give `fits` those of `other` that are `taken`."""
        if len(fits) == len(self.coef) and taken.all():
            vars(self).update(vars(other))
            return
        for name, array in vars(self).items():
            array[fits[taken]] = getattr(other, name)[taken]


class OmittedRows(NamedTuple):
    """The score of the rows that a problem leaves out, (fits, p), and the Hessian of all rows."""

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
    """The interior point on the `size` rows nearest `start`, (fits, p), at `tau`, (fits,).

    A start that is not near the solution first takes a few Newton steps, unless it is a pilot with
    the bandwidth `band`, (fits,). A fit whose window is plainly too small is skipped.
    """
    sides = _Sides(problem, tau, start.copy(), 0 if omitted is None else omitted.score)
    if band is None:
        _approach(problem, tau, sides, size, omitted)
    distance = sides.residual
    distance *= ((1 / problem.root_leverage) / (problem.weights > 0)).astype(np.float32)
    # Last, so that the NaN at a row of no weight has no sign either, and comes after all others.
    np.abs(distance, out=distance)
    rows = _smallest(distance, size)
    inside = np.arange(len(rows))[:, None], rows
    reached = distance[inside]
    edge = reached.max(axis=1, where=reached < np.inf, initial=0).astype(float)
    hopeful = sides.imbalance < _TOO_FAR * size if band is None else edge >= band
    tau = np.where(hopeful & (edge > 0), tau, np.nan)

    y, weights = (a[rows] if a.ndim == 1 else a[inside] for a in (problem.y, problem.weights))
    Xt = problem.Xt.take(rows, 1, mode="clip").swapaxes(0, 1)
    window = problem._replace(
        Xt=Xt, y=y, weights=weights, root_leverage=problem.root_leverage[rows]
    )
    held = weights * (tau[:, None] - sides.below[inside])
    outside = sides.score - column_sums(Xt, held)
    optimum = solve_window(
        Xt * weights[:, None], y * weights, tau, outside, sides.coef, edge / 32, WINDOW_STEPS
    )

    loss, gap, misses = window.audit(tau, optimum.coef, optimum.above, optimum.below)
    # While they keep their sides, the other rows' loss is linear in the coefficients.
    loss += (
        sides.y_score
        - dot(held, y)
        - dot(outside - (0 if omitted is None else omitted.score), optimum.coef)
    )
    crossed, missed = _audit_outside(problem, optimum.coef, sides.below, inside)
    missed = np.where(np.isfinite(loss), missed, 1)
    return proved(optimum, (loss + crossed, gap + crossed, misses + missed), screened=True)


def _smallest(distance: np.ndarray, count: int) -> np.ndarray:
    """About where each fit's `count` smallest distances are."""
    n = distance.shape[1]
    if n > 2**_ROW_BITS:
        return np.argpartition(distance, count - 1)[:, :count]
    # With the row's number in its last bits, a key is selected three times as fast as a position.
    keys = distance.view(np.int32) & -(2**_ROW_BITS)
    keys |= np.arange(n, dtype=np.int32)
    keys.partition(count - 1)
    return keys[:, :count] & (2**_ROW_BITS - 1)


def _audit_outside(problem: StandardProblem, coef: Any, below: Any, inside: Any) -> tuple[Any, Any]:
    """The duality gap of the rows that have changed sides, and how many did by over rounding."""
    fitted = coef @ problem.Xt
    changed = (fitted > problem.y) != below
    changed[inside] = False
    fit, row = np.divmod(np.flatnonzero(changed), changed.shape[1])
    y, weights = (a[row] if a.ndim == 1 else a[fit, row] for a in (problem.y, problem.weights))
    gaps = np.abs(y - fitted[fit, row])
    missed = disagree(gaps, weights, problem.root_leverage[row], problem.rounding(coef)[fit, 0])
    return np.bincount(fit, gaps * weights, len(coef)), np.bincount(fit, missed, len(coef))


def _approach(
    problem: StandardProblem, tau: np.ndarray, sides: _Sides, size: int, omitted: OmittedRows | None
) -> None:
    """Newton steps that keep their first Hessian."""
    fits = np.flatnonzero(sides.imbalance > _NEAR * size)
    if not len(fits):
        return
    if omitted is None:
        hessian = rough_hessian(problem.of_fit(fits), tau[fits], sides.residual[fits])
    else:
        hessian = omitted.hessian[fits]
    for _ in range(_NEWTON_STEPS):
        step = positive_solver(hessian)(sides.score[fits])
        coef, held = sides.coef[fits] + step, 0 if omitted is None else omitted.score[fits]
        moved = _Sides(problem.of_fit(fits), tau[fits], coef, held)
        gained = moved.imbalance < sides.imbalance[fits]
        sides.update(fits, moved, gained)
        going = sides.imbalance[fits] > _NEAR * size
        if not going.any():
            return
        # A step that gained nothing went too far.
        fits, hessian = fits[going], (hessian * np.where(gained, 1, 2)[:, None, None])[going]


def rough_hessian(problem: StandardProblem, tau: np.ndarray, residual: np.ndarray) -> Any:
    """Powell's X' diag(w f) X by a uniform kernel, (fits, p, p). It overwrites `residual`."""
    (p, n), distance = problem.Xt.shape, np.abs(residual, out=residual)
    share = np.minimum(np.clip(_HESSIAN_ROWS * p / n, 0.03, 0.4), 1.5 * np.minimum(tau, 1 - tau))
    sample = np.sort(distance[:, problem.sample])
    width = sample[np.arange(len(tau)), (share * sample.shape[1]).astype(int)][:, None]
    hessian = gram(problem.Xt, (distance < width) * problem.weights) / (2 * width[..., None])
    return hessian + _RIDGE * np.eye(p) * hessian.trace(0, 1, 2)[:, None, None] / p


def _screened_draws(problem: StandardProblem, tau: Any, start: Any, size: int) -> tuple[Any, Any]:
    """The coefficients of each bootstrap draw, (draws, p), and which are proved optimal.

    The problem's weights, (draws, n), are random and about one. Every solution then lies within
    sampling error of `start`, (p,), so only the rows near it can change sides.
    """
    (p, n), draws = problem.Xt.shape, len(problem.weights)
    count = max(2 * size, int(_SAMPLING_ERRORS * np.sqrt(p * n * tau * (1 - tau))))
    if 2 * count > n:
        return np.tile(start, (draws, 1)), np.zeros(draws, bool)
    base = problem._replace(weights=problem.weights.mean(axis=0))
    residual = problem.y - start @ problem.Xt
    distance = np.where(base.weights > 0, np.abs(residual) / problem.root_leverage, np.inf)
    near = np.argpartition(distance, count)[:count]
    is_far = base.weights > 0
    is_far[near] = False
    far_score = column_sums(problem.Xt * (is_far * check_score(residual, tau)), problem.weights)
    hessian = rough_hessian(base, tau[None], residual[None].copy()).repeat(draws, axis=0)

    inner = problem._replace(
        Xt=problem.Xt.take(near, 1),
        y=problem.y[near],
        weights=problem.weights.take(near, 1),
        root_leverage=problem.root_leverage[near],
    )
    coefs, converged = np.tile(start, (draws, 1)), np.zeros(draws, bool)
    for _ in range(2):
        if len(at := np.flatnonzero(~converged & np.isfinite(coefs[:, 0]))):
            omitted = OmittedRows(far_score[at], hessian[at])
            fit = fit_by_signs(
                inner.of_fit(at), np.full(len(at), tau), coefs[at], size, omitted=omitted
            )
            coefs[at], converged[at] = fit.coef, fit.converged
    # A far row keeps its side while the plane moves by less than its residual.
    moves = (coefs - start) @ (problem.Xt * np.where(is_far, 1 / residual, 0))
    return np.where(np.isfinite(coefs), coefs, start), converged & (moves.max(axis=1) < 1)

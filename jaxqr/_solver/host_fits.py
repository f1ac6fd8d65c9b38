"""The exact fit on the host: each attempt takes the fits not yet solved, as one batch."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxqr._runtime.loops import map_fits
from jaxqr._solver.pilot import Pilot, pilot_function
from jaxqr._solver.problem import StandardProblem
from jaxqr._solver.robust import SAMPLE_SIZE, sample_rows
from jaxqr._solver.screening import fit_all_rows, fit_window, window_sizes
from jaxqr._solver.sign_screening import fit_by_signs, fit_draws
from jaxqr._solver.solution import StandardFit
from jaxqr._solver.windows import compiled_window

_ARRAYS = 4  # of the rows' length, that one fit keeps alive
_WIDE_STEPS = 200  # a far tail needs many, and would need more on all rows


def fit_on_host(problem: StandardProblem, taus: Any, starts: Any) -> StandardFit:
    """`fit_exact` on NumPy arrays."""
    p, n = problem.Xt.shape
    narrow = _narrow_window(problem)
    pilot_at = functools.cache(lambda: pilot_function(problem, narrow // 2, 1))

    def batch(fits: np.ndarray) -> StandardFit:
        own, tau = problem.of_fit(fits), taus[fits]
        start = np.full((len(fits), p), np.nan) if starts is None else starts[fits]
        return _fit_batch(own, tau, start, narrow, pilot_at)

    return map_fits(batch, np.arange(len(taus)), 8 * _ARRAYS * n, together=True)


def fit_draws_on_host(problem: StandardProblem, tau: Any, start: Any) -> Any:
    """The coefficients, (draws, p), under each row of the problem's weights, (draws, n).

    All fits are at one quantile, and begin at `start`, (p,). One that failed is NaN.
    """
    coefs, proved = np.tile(start, (len(problem.weights), 1)), np.zeros(len(problem.weights), bool)
    if np.isfinite(tau + start.sum()):
        coefs, proved = fit_draws(problem, tau, start, _narrow_window(problem))
    if len(at := np.flatnonzero(~proved)):
        # A fit that missed a few rows is a nearer start than the original one.
        fit = fit_on_host(problem.of_fit(at), np.full(len(at), tau), coefs[at])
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

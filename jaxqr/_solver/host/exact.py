"""The exact fit on the host: each attempt takes the fits not yet solved, as one batch.

The first attempts screen by `signs`, and later ones by a pilot. Arrays have a first axis of fits.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxqr._runtime.loops import map_fits
from jaxqr._solver.core.order_statistics import SAMPLE_SIZE, sample_rows, starting_sample
from jaxqr._solver.core.problem import StandardProblem, location_scale_fit
from jaxqr._solver.core.screening import (
    Pilot,
    fit_all_rows,
    fit_window,
    pilot_function,
    window_sizes,
)
from jaxqr._solver.core.solution import StandardFit
from jaxqr._solver.core.windows import compiled_window
from jaxqr._solver.host.signs import fit_by_signs

_ARRAYS = 4  # of the rows' length, that one fit keeps alive
_WIDE_STEPS = 200  # a far tail needs many, and would need more on all rows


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
    p, n = problem.Xt.shape[-2:]
    return compiled_window(p, (*window_sizes(n, p), 0)[0])


def _cold_start(problem: StandardProblem, tau: Any, cold: Any) -> Any:
    """In a long problem, a location-scale fit, or else a sample's pilot if its tail is not thin."""
    p, n = problem.Xt.shape
    size = starting_sample(n, p, small=True)
    thick = size * np.minimum(tau, 1 - tau) > 4 * p
    if problem.weights.ndim > 1 or not thick.any():
        return cold
    at, coef, serves = sample_rows(problem.weights, size), cold.copy(), np.zeros_like(thick)
    if problem.y.ndim == 1:
        coef, serves = location_scale_fit(problem, tau, at)
    if len(fits := np.flatnonzero(thick & ~serves)):
        Xt, y, root_leverage = problem.Xt.take(at, 1), problem.y[..., at], problem.root_leverage[at]
        sample = StandardProblem._make(
            [Xt, y, np.ones(size), root_leverage, problem.noise, np.arange(SAMPLE_SIZE)]
        ).of_fit(fits)
        coef[fits] = pilot_function(sample, size // 4, 1)(sample, tau[fits], None).coef
    return np.where(thick[:, None], coef, np.nan)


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

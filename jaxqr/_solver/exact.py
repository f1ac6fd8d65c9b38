"""The exact fit: a narrow window, a wider one where that misses, and in the end all rows."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqr._runtime.arrays import namespace, on_host
from jaxqr._runtime.batching import chunk_size, map_in_chunks, redo
from jaxqr._runtime.loops import map_fits
from jaxqr._solver import across
from jaxqr._solver.linalg import gram_copies
from jaxqr._solver.pilot import Pilot, pilot_function, start_as_pilot
from jaxqr._solver.problem import Problem
from jaxqr._solver.row_blocks import block_rows
from jaxqr._solver.screening import choosing_block, fit_all_rows, fit_window
from jaxqr._solver.solution import Fit
from jaxqr._solver.windows import compiled_window

# Arrays that one quantile keeps alive, beside any copy of X: of a block's length, and of n.
_SCREENED_ARRAYS = 6
_ALL_ROWS_ARRAYS = 16


def window_sizes(n: int, p: int) -> tuple[int, ...]:
    """The windows to try in turn; none where screening would not pay."""
    least = 32 + 14 * p
    if n < 4 * least:
        return ()
    # Beside a pass over many rows a wider window costs little, and it forgives a rougher pilot.
    narrow = int(least * max(1, n / (80 * least)) ** 0.45)
    return (narrow,) if n < 64 * narrow else (narrow, math.isqrt(narrow * n))


def fit_exact(problem: Problem, taus: Array, starts: Array | None = None) -> Fit:
    """Fit each quantile; one that is NaN is skipped. `starts` bear on the time alone."""
    if on_host(problem.Xt):
        return _fit_on_host(problem, taus, starts)
    p, n = problem.Xt.shape
    fit_numbers = jnp.arange(len(taus))
    itemsize = problem.Xt.dtype.itemsize
    all_rows_bytes = n * (_ALL_ROWS_ARRAYS + p) * itemsize
    sizes = window_sizes(across.count(n), p)

    def all_rows(index: Array) -> Fit:
        return fit_all_rows(problem.of_fit(index), taus[index])

    if not sizes:
        return map_in_chunks(all_rows, fit_numbers, all_rows_bytes)

    own_rows = 2 * n * (problem.y.ndim > 1 or problem.weights.ndim > 1)
    screened = block_rows(n, choosing_block(sizes[0])) * _SCREENED_ARRAYS + 2 * sizes[0] * p
    screened_bytes = (own_rows + screened) * itemsize + 4 * block_rows(n) * gram_copies(n, p, 4)
    pilot_at = pilot_function(problem, sizes[0] // 2, chunk_size(len(taus), screened_bytes))

    def first_try(index: Array) -> tuple[Pilot, Fit]:
        own, tau = problem.of_fit(index), taus[index]
        pilot = pilot_at(own, tau, None if starts is None else starts[index])
        return pilot, fit_window(own, tau, pilot, sizes[0])

    def retry(fits: Fit, attempt: Callable[[Array], Fit]) -> Fit:
        def counted(index: Array) -> Fit:
            fit = attempt(index)
            return fit._replace(iterations=fit.iterations + fits.iterations[index])

        return redo(counted, fits, ~fits.converged & jnp.isfinite(taus), all_rows_bytes)

    pilots, first = map_in_chunks(first_try, fit_numbers, screened_bytes)

    def wider_try(index: Array) -> Fit:
        pilot = jax.tree.map(lambda part: part[index], pilots)
        return fit_window(problem.of_fit(index), taus[index], pilot, sizes[1], first.coef[index])

    fits = retry(first, wider_try) if len(sizes) > 1 else first
    return retry(fits, all_rows)


def _fit_on_host(problem: Problem, taus: Any, starts: Any) -> Fit:
    """The same attempts, each on the fits that are still open, in windows that have a program."""
    xp, (p, n) = namespace(taus), problem.Xt.shape
    narrow = compiled_window(p, (*window_sizes(n, p), 0)[0])
    wide = max(3 * narrow, math.isqrt(narrow * n))
    pilot_at = functools.cache(lambda: pilot_function(problem, narrow // 2, 1))

    def batch(numbers: Any) -> Fit:
        def attempt(fits: Fit, solve: Callable[[Any], Fit], among: Any = True) -> Fit:
            if not len(at := np.flatnonzero(~fits.converged & np.isfinite(tau) & among)):
                return fits
            fit = solve(at)
            return xp.replaced(
                fits, at, fit._replace(iterations=fit.iterations + fits.iterations[at])
            )

        def window(size: int, pilots: Pilot, last_try: Any = None) -> Callable[[Any], Fit]:
            return lambda at: fit_window(
                own.of_fit(at),
                tau[at],
                size=size,
                **xp.take_items({"pilot": pilots, "last_try": last_try}, at),
            )

        own, tau = problem.of_fit(numbers), taus[numbers]
        start = np.full((len(tau), p), np.nan) if starts is None else starts[numbers]
        fits = Fit(
            start * np.nan, tau * np.nan, tau * np.nan, np.zeros(len(tau), np.int32), tau > 1
        )
        if n > narrow:
            if starts is not None:
                pilots, near = start_as_pilot(own, tau, start, narrow)
                fits = attempt(fits, window(narrow, pilots), near)
            if (fits.converged | np.isnan(tau)).all():
                return fits
            pilots = pilot_at()(own, np.where(fits.converged, np.nan, tau), start)
            fits = attempt(fits, window(narrow, pilots))
            if n > 2 * wide:
                fits = attempt(fits, window(wide, pilots, fits.coef))
            for index in range(len(tau)):
                fits = attempt(
                    fits,
                    lambda at: fit_all_rows(own.of_fit(at), tau[at]),
                    np.arange(len(tau)) == index,
                )
        return (
            fits if n > narrow else attempt(fits, lambda at: fit_all_rows(own.of_fit(at), tau[at]))
        )

    rows = min(n, choosing_block(narrow))
    return map_fits(batch, np.arange(len(taus)), 8 * _SCREENED_ARRAYS * rows, together=True)

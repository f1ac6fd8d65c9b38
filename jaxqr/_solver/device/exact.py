"""The exact fit: a narrow window, a wider one where that misses, and in the end all rows."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxqr._runtime.batching import chunk_size, map_in_chunks, redo
from jaxqr._solver.core import across
from jaxqr._solver.core.across import block_rows
from jaxqr._solver.core.linalg import gram_copies
from jaxqr._solver.core.problem import StandardProblem
from jaxqr._solver.core.screening import (
    Pilot,
    choosing_block,
    fit_all_rows,
    fit_window,
    pilot_function,
    window_sizes,
)
from jaxqr._solver.core.solution import StandardFit

# Arrays that one quantile keeps alive, beside any copy of X: of a block's length, and of n.
_SCREENED_ARRAYS = 6
_ALL_ROWS_ARRAYS = 16


def fit_exact(problem: StandardProblem, taus: Array, starts: Array | None = None) -> StandardFit:
    """As `host.exact.fit_exact`."""
    p, n = problem.Xt.shape
    fit_numbers = jnp.arange(len(taus))
    itemsize = problem.Xt.dtype.itemsize
    all_rows_bytes = n * (_ALL_ROWS_ARRAYS + p) * itemsize
    sizes = window_sizes(across.count(n), p)

    def all_rows(index: Array) -> StandardFit:
        return fit_all_rows(problem.of_fit(index), taus[index])

    if not sizes:
        return map_in_chunks(all_rows, fit_numbers, all_rows_bytes)

    own_rows = 2 * n * (problem.y.ndim > 1 or problem.weights.ndim > 1)
    screened = block_rows(n, choosing_block(sizes[0])) * _SCREENED_ARRAYS + 2 * sizes[0] * p
    screened_bytes = (own_rows + screened) * itemsize + 4 * block_rows(n) * gram_copies(n, p, 4)
    pilot_at = pilot_function(problem, sizes[0] // 2, chunk_size(len(taus), screened_bytes))

    def first_try(index: Array) -> tuple[Pilot, StandardFit]:
        own, tau = problem.of_fit(index), taus[index]
        pilot = pilot_at(own, tau, None if starts is None else starts[index])
        return pilot, fit_window(own, tau, pilot, sizes[0])

    def retry(fits: StandardFit, attempt: Callable[[Array], StandardFit]) -> StandardFit:
        def counted(index: Array) -> StandardFit:
            fit = attempt(index)
            return fit._replace(iterations=fit.iterations + fits.iterations[index])

        return redo(counted, fits, ~fits.converged & jnp.isfinite(taus), all_rows_bytes)

    pilots, first = map_in_chunks(first_try, fit_numbers, screened_bytes)

    def wider_try(index: Array) -> StandardFit:
        pilot = jax.tree.map(lambda part: part[index], pilots)
        return fit_window(problem.of_fit(index), taus[index], pilot, sizes[1], first.coef[index])

    fits = retry(first, wider_try) if len(sizes) > 1 else first
    return retry(fits, all_rows)


def fit_draws(problem: StandardProblem, tau: Array, start: Array) -> Array:
    """As `host.draws.fit_draws`."""
    draws = len(problem.weights)
    fit = fit_exact(problem, jnp.full(draws, tau), jnp.tile(start, (draws, 1)))
    return jnp.where((fit.converged & ~jnp.isnan(tau))[:, None], fit.coef, jnp.nan)

"""The basic observations of a single-precision fit, through which its derivatives pass.

Rounding the coefficients moves the plane by eps |x|'|coef|. With a column such as a year, that is
more than the gap between the nearest rows, so no threshold on the residuals can tell the basis.
The linear program is therefore solved again on the nearest rows, with the fit as its origin.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqr._runtime.meshes import fori_loop
from jaxqr._solver.core.linalg import epsilon, positive_solver
from jaxqr._solver.core.solution import check_score
from jaxqr._solver.core.windows import solve_window

_STEPS = 50
_DEPENDENT = 1e-5  # what is left of a row, beside the longest


class Basis(NamedTuple):
    """The `residual`, (n,), which is zero at the basic observations.

    If it is `found`, they are all among the `nearest` rows, (k,).
    """

    residual: Array
    nearest: Array
    found: Array


def refined_basis(
    Xt: Array, y: Array, weights: Array, white: Array, tau: Array, coef: Array, rough: Array
) -> Basis:
    """From the `rough` residuals, (n,), in which all that may be rounding is zero.

    They stand if the fit lies on a mass of ties. `white` is `Xt`, (p, n), in a white basis.
    """
    (p, n), eps = Xt.shape, epsilon(y)
    size = min(n, 32 + 8 * p + math.isqrt(n))
    nearest = lax.top_k(jnp.where(weights > 0, -abs(rough), -jnp.inf), size)[1]
    near = _exact_residuals(Xt[:, nearest], y[nearest], coef)
    relative = weights / jnp.average(weights, weights=weights > 0)
    own, columns = relative[nearest], white[:, nearest]
    outside = _exact_sum((white * (relative * check_score(rough, tau)).at[nearest].set(0)).T)
    unit = jnp.average(abs(near), weights=own > 0) + jnp.finfo(y.dtype).tiny
    start, barrier = jnp.zeros_like(coef), jnp.ones_like(tau)
    best = solve_window(columns * own, near * own / unit, tau, outside, start, barrier, _STEPS)
    near -= unit * best.coef @ columns
    is_zero = abs(near) <= eps**0.7 * unit
    near = _to_end_of_edge(columns * own, near * own, is_zero, tau, outside, n) / (own + (own == 0))
    is_zero = abs(near) <= eps**0.7 * unit
    # Many rows within the data's own rounding are ties; one or two are chance.
    spread = abs(coef) @ abs(Xt[:, nearest] - Xt[:, nearest[:1]])
    like_ties = is_zero | (abs(near) <= 2 * eps * (abs(y[nearest]) + spread))
    is_zero = jnp.where(jnp.sum(like_ties & (own > 0)) > 2 * p, like_ties, is_zero)
    # A row that changes its side shows that the answer lies beyond these rows.
    moved = (rough - unit * best.coef @ white).at[nearest].set(0) * rough < 0
    tied = jnp.sum((rough == 0) & (weights > 0))
    found = best.feasible & (tied <= size) & ~jnp.any(moved & (weights > 0))
    refined = rough.at[nearest].set(jnp.where(is_zero & (own > 0), 0, near))
    return Basis(jnp.where(found, refined, rough), nearest, found)


def _exact_residuals(Xt: Array, y: Array, coef: Array) -> Array:
    """y - coef'Xt, (k,), for `Xt`, (p, k), rounded as the answer is and not as its terms are."""

    def halves(values: Array) -> Array:
        high = lax.reduce_precision(values, exponent_bits=8, mantissa_bits=11)
        return jnp.stack([high, values - high])

    products = halves(coef)[:, None, :, None] * halves(Xt)  # these have no rounding
    return _exact_sum(jnp.vstack([y, -products.reshape(-1, len(y))]))


def _exact_sum(terms: Array) -> Array:
    """Over the first axis. Multiples of the grid add exactly, and what is left is small."""
    size = jnp.maximum(abs(terms).sum(axis=0), jnp.finfo(terms.dtype).tiny ** 0.5)
    grid = lax.reduce_precision(size, exponent_bits=8, mantissa_bits=0) / 2**22
    coarse = jnp.round(terms / grid) * grid
    return coarse.sum(axis=0) + (terms - coarse).sum(axis=0)


def _to_end_of_edge(
    Xt: Array, residual: Array, basic: Array, tau: Array, outside: Array, n: int
) -> Array:
    """The interior point stalls on a nearly flat edge. Follow it, unless its slope is rounding."""
    score = outside + Xt @ jnp.where(basic, 0, check_score(residual, tau))
    span = _span(Xt * basic)
    downhill = score - (span @ score) @ span
    moves = jnp.where(basic, 0, downhill @ Xt)
    length = jnp.min(jnp.where(residual * moves > 0, residual / moves, jnp.inf))
    is_stalled = jnp.linalg.norm(downhill) > 2 * epsilon(residual) * n**0.5
    return residual - jnp.where(is_stalled & jnp.isfinite(length), length, 0) * moves


def _span(Xt: Array) -> Array:
    """Orthonormal rows, (p, p), that span the columns of `Xt`, (p, k), and then rows of zeros.

    This is Gram-Schmidt with pivots. A batch of LAPACK's SVDs can deadlock XLA's threads.
    """
    least = _DEPENDENT * jnp.linalg.norm(Xt, axis=0).max()

    def step(at: Array, span: Array) -> Array:
        rest = Xt - span.T @ (span @ Xt)
        longest = rest[:, jnp.argmax(jnp.sum(rest * rest, axis=0))]
        longest -= (span @ longest) @ span
        length = jnp.linalg.norm(longest)
        return span.at[at].set(jnp.where(length > least, longest / length, 0))

    return fori_loop(0, len(Xt), step, jnp.zeros((len(Xt),) * 2, Xt.dtype))


def shortest_fit(Xt: Array, y: Array) -> Array:
    """pinv(X) y, for `Xt`, (p, k). In the scaled `_span`, the normal equations lose few digits."""
    span = _span(fixed := lax.stop_gradient(Xt))
    lengths = jnp.linalg.norm(span @ fixed, axis=1)
    scaled = span / jnp.where(lengths > 0, lengths, 1)[:, None]
    columns = scaled @ Xt
    return positive_solver(columns @ columns.T + jnp.diag(lengths == 0))(columns @ y) @ scaled

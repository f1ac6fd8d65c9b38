"""Very many short problems at once, by the simplex method.

Arrays hold the problems on their last axis and the rows on the one before, so every operation is a
long vector one. The search runs in float32, and its vertex is then solved for in the data's dtype.
A vertex counts only if its duals prove it the one minimiser, so the interior point agrees.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqr._runtime.batching import on_cpu
from jaxqr._runtime.meshes import fori_loop, while_loop
from jaxqr._solver.core.linalg import epsilon
from jaxqr._solver.core.solution import StandardFit, check_score

MOST_ROWS, MOST_COLUMNS = 256, 8
_CPU_LANES, _ACCELERATOR_LANES = 64, 2**14
_BISECTIONS = 6
_LONGEST_STEP = 8.0  # in root mean squares of the least-squares residual


def fit_short(Xt: Array, y: Array, taus: Array, weights: Array) -> StandardFit:
    """Each problem at each of its quantiles, in the caller's units.

    `Xt` is (problems, p, n), `y` and `weights` are (problems, n), and `taus` is
    (problems, quantiles). The result's fields start with the axes of `taus`.
    """
    count = len(y)
    lanes = min(count, _CPU_LANES if on_cpu() else _ACCELERATOR_LANES)
    index = jnp.minimum(jnp.arange(-(-count // lanes) * lanes), count - 1).reshape(-1, lanes)

    def chunk(at: Array) -> StandardFit:
        return _fit_chunk(*(jnp.moveaxis(array[at], 0, -1) for array in (Xt, y, taus, weights)))

    fits = lax.map(chunk, index)
    return StandardFit(
        *(
            part.swapaxes(1, 2).reshape(-1, *part.shape[1:2], *part.shape[3:])[:count]
            for part in fits
        )
    )


def _fit_chunk(Xt: Array, y: Array, taus: Array, weights: Array) -> StandardFit:
    scaled = jnp.where(weights == 0, 0, jnp.concatenate([Xt, y[None]]) * weights)
    white, transform, sound = _orthogonalise(scaled)
    columns, residual = white[:-1], white[-1]
    sound &= jnp.all(weights >= 0, axis=0)

    def at_quantile(tau: Array) -> StandardFit:
        basis, pivots = _search(*(part.astype(jnp.float32) for part in (columns, residual, tau)))
        # The proof takes y itself: one outlier can leave the least-squares residuals no digits.
        white_coef, loss, gap, proved = _vertex(columns, scaled[-1], tau, basis)
        coef = jnp.sum(white_coef[:, None] * transform[:-1, :-1], axis=0)
        return StandardFit(coef.T, loss, gap, pivots, proved & sound)

    return lax.map(at_quantile, taus)


def _orthogonalise(columns: Array) -> tuple[Array, Array, Array]:
    """Gram-Schmidt: the white columns, the transform, and whether it is well conditioned."""
    (size, n, lanes), order = columns.shape, jnp.arange(len(columns))[:, None]
    lengths = jnp.sqrt(jnp.sum(columns * columns, axis=1))

    def step(index: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        products = jnp.sum(state[0] * state[0][index], axis=1)
        scale = jnp.sqrt(n / products[index])
        kept = jnp.where(order == index, scale, 1)[:, None]
        removed = jnp.where(order > index, products / products[index], 0)[:, None]
        white, transform = (kept * part - removed * part[index] for part in state)
        return white, transform

    identity = jnp.broadcast_to(jnp.eye(size, dtype=columns.dtype)[..., None], (size, size, lanes))
    white, transform = fori_loop(0, size, step, (columns, identity))
    growth = jnp.max(jnp.abs(transform) * lengths, axis=(0, 1)) / n**0.5
    return white, transform, growth < epsilon(columns) ** -0.3


class _Tableau(NamedTuple):
    """The residuals; how each edge moves them; the row that each frees, or -1; and progress."""

    residual: Array
    edges: Array
    basis: Array
    pivots: Array
    moving: Array


def _search(columns: Array, residual: Array, tau: Array) -> tuple[Array, Array]:
    """The rows of each problem's last vertex, and how many pivots led there."""
    p, n, _ = columns.shape
    rows, order = jnp.arange(n, dtype=jnp.float32)[:, None], jnp.arange(p)[:, None]

    def pivot(state: _Tableau) -> _Tableau:
        residual, edges, basis, pivots, _ = state
        pulls = jnp.sum(edges * jnp.where(residual == 0, 0, check_score(residual, tau)), axis=1)
        slopes = jnp.where(basis < 0, jnp.abs(pulls), jnp.maximum(pulls - 1 + tau, -pulls - tau))
        chosen = order == jnp.argmax(jnp.where(basis < 0, slopes + 4 * n, slopes), axis=0)
        slope, side = jnp.sum(chosen * slopes, axis=0), jnp.where(chosen, jnp.sign(pulls), 0)
        move = sum(edges[edge] * side[edge] for edge in range(p))
        steps = jnp.where(residual / move > 0, residual / move, jnp.inf)
        breaks, rises = lax.optimization_barrier((steps, jnp.abs(move)))
        step = _line_search(breaks, rises, slope)

        moving = (slope > 1e-5) & (step < jnp.inf)
        row = jnp.max(jnp.where(steps == step, rows, -1), axis=0)
        entering = (rows == row) & moving
        at_row = jnp.sum(jnp.where(entering, edges, 0), axis=1)
        shares = jnp.where(moving, (at_row - chosen) / jnp.sum(at_row * side, axis=0), 0)
        return _Tableau(
            jnp.where(entering, 0, residual - jnp.where(moving, step, 0) * move),
            jnp.where(entering, chosen[:, None], edges - shares[:, None] * move),
            jnp.where(chosen & moving, row, basis),
            pivots + moving,
            moving,
        )

    def unfinished(state: _Tableau) -> Array:
        return jnp.any(state.moving) & (jnp.max(state.pivots) < 10 + 5 * p)

    none = jnp.zeros(tau.shape, jnp.int32)
    start = _Tableau(residual, columns, -jnp.ones_like(columns[:, 0]), none, none == 0)
    end = while_loop(unfinished, pivot, start)
    return end.basis.astype(jnp.int32), end.pivots


def _line_search(steps: Array, sizes: Array, slope: Array) -> Array:
    """A step to a row, past as many as use up most of the `slope`; each takes its size from it."""
    low, high = 0.999 * jnp.min(steps, axis=0), jnp.full_like(slope, _LONGEST_STEP)
    for _ in range(_BISECTIONS):
        middle = jnp.sqrt(low * high)
        falling = jnp.sum(jnp.where(steps <= middle, sizes, 0), axis=0) < slope
        low, high = jnp.where(falling, middle, low), jnp.where(falling, high, middle)
    return jnp.min(jnp.where(steps > low, steps, jnp.inf), axis=0)


def _vertex(
    columns: Array, y: Array, tau: Array, basis: Array
) -> tuple[Array, Array, Array, Array]:
    """The plane through the `basis`, its loss and duality gap, and whether it alone is optimal."""
    eps, lanes = epsilon(y), jnp.arange(len(tau))
    inverse = jnp.linalg.inv(columns[:, basis, lanes].T).T
    coef = jnp.sum(inverse * y[basis, lanes][:, None], axis=0)
    residual = y - sum(column * slope for column, slope in zip(columns, coef, strict=True))
    rows = jnp.arange(len(y))[:, None]
    basic = jax.tree.reduce(jnp.logical_or, [rows == row for row in basis])
    scores = jnp.where(basic, 0, check_score(residual, tau))
    duals = -jnp.sum(inverse * jnp.sum(columns * scores, axis=1), axis=1)
    inside = jnp.max(jnp.abs(duals - tau + 0.5), axis=0) < 0.5 - eps**0.5
    steady = jnp.max(jnp.abs(inverse), axis=(0, 1)) < eps**-0.3
    loss, gap = jnp.sum(scores * residual, axis=0), jnp.sum(jnp.abs(residual[basis, lanes]), axis=0)
    return coef, loss, gap, inside & steady & jnp.all(basis >= 0, axis=0) & (tau > 0) & (tau < 1)

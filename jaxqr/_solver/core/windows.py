"""The linear program on a window of rows, with the score of the rows outside it.

JAX's arrays take the interior point. The host first tries the simplex method, which is the quicker
from a near start. Its vertex counts if the duals prove it the one minimiser. Dummies often leave a
box of minimisers, and a screened fit then takes its centre. The interior point takes the rest.

A few programs serve every model. A window is padded to its program's shape with rows and columns of
zeros, which move nothing.
"""

from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqr._runtime.arrays import namespace, on_host
from jaxqr._runtime.loops import in_padded_batches
from jaxqr._runtime.programs import compiled
from jaxqr._runtime.workarounds import as_one_kernel
from jaxqr._solver.core.interior_point import DenseColumns, interior_point
from jaxqr._solver.core.solution import Optimum

_WIDTHS = 8, 16, 24, 32  # Past the last, the interior point is the quicker.
_ROWS_PER_COLUMN = 16
_LONG = 4  # times the rows, in the window of a long problem
_BATCH = 50
_IN_CACHE = 2**17  # numbers, in the designs that NumPy takes together
_PIVOTS_PER_COLUMN = 12
# In units of a row's length: how far its outcome is moved to break ties, and a residual of zero.
_PERTURBATION, _ZERO = 1e-10, 1e-13
_MOST_ROWS, _NO_KEY = 2048, 2**63 - 1
_FLAT, _CLEAR = 1e-9, 1e-6  # slopes of the loss along an edge


class _Windows(NamedTuple):
    """The arguments of `interior_point`, with a first axis of fits."""

    Xt: Any
    y: Any
    tau: Any
    outside: Any
    start: Any


def _width(p: int) -> int | None:
    return next((width for width in _WIDTHS if p <= width), None)


def compiled_window(p: int, wanted: int) -> int:
    """A window size near `wanted` for `p` columns; if possible, one that has a shared program."""
    short = _ROWS_PER_COLUMN * (_width(p) or p)
    if wanted <= 1.5 * short:
        return short
    return _LONG * short if wanted <= 1.5 * _LONG * short and _width(p) else wanted


def solve_window(
    Xt: Array, y: Array, tau: Array, outside: Array, start: Array, barrier: Array, max_steps: int
) -> Optimum:
    """The optimum that `interior_point` finds; on the host, for a batch of fits.

    There `tau` is (fits,), and `outside` and `start` are (fits, p). `Xt` is (p, rows) if the fits
    share it, and otherwise (fits, p, rows); `y` and `barrier` likewise.
    """
    if not on_host(Xt):
        return interior_point(DenseColumns(Xt), y, tau, outside, start, barrier, max_steps)
    count, (p, rows) = len(tau), Xt.shape[-2:]
    designs = np.broadcast_to(Xt, (count, p, rows))
    windows = _Windows(designs, np.broadcast_to(y, (count, rows)), tau, outside, start)
    found, unsettled = _by_simplex(windows)
    pending, barriers = (
        np.flatnonzero(unsettled & np.isfinite(tau)),
        np.broadcast_to(barrier, count),
    )
    size = max(_IN_CACHE // (p * rows), 1)
    for first in range(0, len(pending), size):
        at = pending[first] if size == 1 or len(pending) == 1 else pending[first : first + size]
        own, *others = namespace(Xt).take_items((*windows, barriers), at)
        optimum = interior_point(DenseColumns(own), *others, max_steps=max_steps)  # type: ignore
        for whole, part in zip(found, optimum, strict=True):
            whole[at] = part
    return found


def _by_simplex(windows: _Windows) -> tuple[Any, Any]:
    """Each window's `Optimum`, and whether it is left to the interior point."""
    count, p, rows = windows.Xt.shape
    width = _width(p) or 0
    length = max(rows, _ROWS_PER_COLUMN * width)
    if length not in (_ROWS_PER_COLUMN * width, _LONG * _ROWS_PER_COLUMN * width):
        duals, steps = np.full((2, count, rows), np.nan), np.zeros(count, np.int32)
        return Optimum(windows.start * np.nan, *duals, steps, steps > 0), steps == 0  # type: ignore
    shapes = (width, length), (length,), (), (width,), (width,)
    batches = _simplex_batch, windows, _BATCH, np.int32(p)
    vertex: Any = in_padded_batches(*batches, shapes=shapes, skips=True)
    coef, above = vertex.coef[:, :p].copy(), vertex.above[:, :rows].copy()
    flat = (vertex.rows >= 0) & (abs(vertex.duals - 0.5) > 0.5 - _CLEAR)
    settled = vertex.optimal & ~flat.any(axis=1)
    # A fit to all rows keeps to the interior point's choice, which is the same on a device.
    for at in np.flatnonzero(vertex.optimal & ~settled & windows.outside.any(axis=1)):
        duals, basis = vertex.duals[at, flat[at]], vertex.rows[at, flat[at]]
        edges = vertex.edges[at, flat[at], :p] * np.sign(0.5 - duals)[:, None]
        margins = (windows.y[at] - coef[at] @ windows.Xt[at]) * np.sign(above[at] - 0.5)
        moves = edges @ windows.Xt[at] * np.sign(above[at] - 0.5)
        if (abs(duals - duals.round()) < _FLAT).all():
            lengths = _box(moves, margins, vertex.rows[at][vertex.rows[at] >= 0])
            coef[at] += lengths @ edges / 2
            above[at, basis], settled[at] = duals.round(), np.isfinite(lengths).all()
    found = Optimum(coef, above, 1 - above, vertex.pivots.copy(), settled)
    return found, ~(settled | vertex.unbounded)


def _box(moves: Any, margins: Any, basis: Any) -> Any:
    """The lengths of the box of minimisers along its k flat edges; NaN if they form no box.

    `moves`, (k, rows), is how fast each edge uses up each row's margin to the plane.
    """
    moves[:, basis] = 0
    moves *= abs(moves) > _FLAT
    reach = np.where(moves > 0, margins / moves, np.inf)
    lengths, first = reach.min(axis=1), reach.argmin(axis=1)
    apart = np.count_nonzero(moves[:, first]) == len(moves)
    corners = (lengths @ moves.clip(0) <= margins + _FLAT).all()
    return lengths if apart and corners and lengths.min() > _FLAT else lengths * np.nan


class _Vertex(NamedTuple):
    """Where the simplex ended. The loss is `unbounded` if the window is too small.

    `edges` and `rows` are as in `_Basis`, and `duals` are the `above` of those rows.
    """

    coef: Array
    above: Array
    edges: Array
    rows: Array
    duals: Array
    pivots: Array
    optimal: Array
    unbounded: Array


@partial(compiled, heavy=True)
def _simplex_batch(windows: _Windows, count: Array, columns: Array) -> _Vertex:
    """The first `count` windows, in turn. Each stays in a CPU's cache, and waits for no other."""
    return as_one_kernel(_in_turn, windows, count, columns)


def _in_turn(windows: _Windows, count: Array, columns: Array) -> _Vertex:
    def add(index: Array, vertices: _Vertex) -> _Vertex:
        vertex = _simplex(_Windows(*(part[index] for part in windows)), columns)
        return jax.tree.map(lambda whole, one: whole.at[index].set(one), vertices, vertex)

    coefs, none = windows.start, jnp.zeros(len(windows.tau), jnp.int32)
    basis = jnp.zeros((*coefs.shape, coefs.shape[1])), jnp.zeros(coefs.shape, jnp.int32), coefs
    return lax.fori_loop(0, count, add, _Vertex(coefs, windows.y, *basis, none, none > 0, none > 0))


class _Basis(NamedTuple):
    """A point, and the p edges that leave it.

    Attributes:
        edges: Each one's direction in the coefficients, (p, p).
        rows: The row that each frees, or -1 while it is still a column's own direction.
        pulls: Minus the slope along each of the loss of all other rows.
        descent: What was left of the last edge's slope, past all rows that it met.
    """

    coef: Array
    residual: Array
    edges: Array
    rows: Array
    pulls: Array
    descent: Array
    pivots: Array
    moving: Array


def _at(array: Array, index: Array, axis: int = 0) -> Array:
    return lax.dynamic_index_in_dim(array, index, axis, False, allow_negative_indices=False)


def _simplex(window: _Windows, columns: Array) -> _Vertex:
    """Barrodale and Roberts's method, by the steepest edge. The first `columns` are real."""
    Xt, y, tau, outside, start = window
    p, n = Xt.shape
    order, numbers = jnp.arange(p, dtype=jnp.int32), jnp.arange(n, dtype=jnp.int32)

    def scores(residual: Array) -> Array:
        return jnp.where(residual == 0, 0, tau - (residual < 0))

    def pivot(state: _Basis) -> _Basis:
        coef, residual, edges, rows, *_ = state
        pulls = edges @ (Xt @ scores(residual) + outside)
        slopes = jnp.where(rows < 0, abs(pulls), jnp.maximum(pulls - 1 + tau, -pulls - tau))
        chosen = jnp.argmax(slopes * lax.rsqrt((edges * edges).sum(axis=1)))
        edge = _at(edges, chosen) * jnp.sign(_at(pulls, chosen))
        move = edge @ Xt
        # A row's key sorts as the inverse of the step to it, and ends with the row's number.
        nearness = jnp.where(move * residual > 0, move / residual, 0).view(jnp.int64)
        keys = jnp.where(nearness > 0, nearness & -_MOST_ROWS | numbers, 0)

        def pass_row(passed: tuple[Array, Array]) -> tuple[Array, Array]:
            # XLA would take a longer maximum in two passes, through memory.
            parts = jnp.where(keys < passed[0], keys, 0).reshape(8, -1)
            key = reduce(jnp.maximum, parts).max()
            return key, passed[1] - (key > 0) * abs(_at(move, key & _MOST_ROWS - 1))

        first = jnp.array(_NO_KEY), _at(slopes, chosen)
        key, descent = lax.while_loop(lambda s: (s[0] > 0) & (s[1] > _FLAT), pass_row, first)
        moving, row = (key > 0) & (key < _NO_KEY), (key & _MOST_ROWS - 1).astype(jnp.int32)
        step = jnp.where(moving, _at(residual, row) / _at(move, row), 0)
        shares = jnp.where(
            moving, (edges @ _at(Xt, row, 1) - (order == chosen)) / _at(move, row), 0
        )
        basic = (residual == 0) & (numbers != _at(rows, chosen)) | (numbers == row) & moving
        return _Basis(
            coef + step * edge,
            jnp.where(basic, 0, residual - step * move),
            edges - shares[:, None] * edge,
            jnp.where((order == chosen) & moving, row, rows),
            pulls,
            descent,
            state.pivots + moving,
            moving,
        )

    lengths = abs(Xt).sum(axis=0) / columns
    # No linear function of the row's number, which a trend among the columns could fit.
    shifts = _PERTURBATION * np.sin(np.arange(1, n + 1) ** 1.5) * lengths
    basis = jnp.eye(p), jnp.full(p, -1, jnp.int32), outside, tau, jnp.int32(0), tau > 0
    end = lax.while_loop(
        lambda state: state.moving & (state.pivots < _PIVOTS_PER_COLUMN * p),
        pivot,
        _Basis(start, y + shifts - start @ Xt, *basis),
    )

    basic = end.rows >= 0
    coef = end.coef + jnp.where(basic, (y - end.coef @ Xt)[end.rows], 0) @ end.edges
    psi = scores(end.residual) - jnp.where(end.rows[:, None] == numbers, end.pulls[:, None], 0).sum(
        0
    )
    residual, rounding = y - coef @ Xt, _ZERO * (1 + abs(coef).sum()) * lengths
    agree = (abs(residual) <= rounding) | (residual * end.residual > 0)
    duals = 1 - tau - end.pulls
    inside = jnp.where(basic, abs(duals - 0.5) < 0.5 + _FLAT, order >= columns)
    optimal = agree.all() & (inside & (abs(Xt @ psi + outside) < _FLAT)).all()
    found = coef, psi + 1 - tau, end.edges, end.rows, duals
    return _Vertex(*found, end.pivots, optimal, end.descent > _CLEAR)

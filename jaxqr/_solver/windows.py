"""The interior point on a batch of windows, by one of a few programs that serve every model.

A window is padded to its program's shape with rows and columns of zeros, which move nothing.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqr._runtime.arrays import namespace, on_host
from jaxqr._runtime.loops import in_padded_batches
from jaxqr._runtime.staging import compiled
from jaxqr._solver.columns import DenseColumns
from jaxqr._solver.interior_point import Optimum, interior_point

# Past the last, a step is mostly its matrix product, which NumPy does as fast with no compiling.
_WIDTHS = 8, 16, 24, 32, 48
_ROWS_PER_COLUMN = 16
_LONG = 4  # times the rows, in the window of a long problem
_BATCH = 20


class _Windows(NamedTuple):
    """The arguments of `interior_point`, with a first axis of fits."""

    Xt: Any
    y: Any
    tau: Any
    outside: Any
    start: Any
    barrier: Any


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
    """`interior_point`; on the host, for a batch of fits.

    There `tau` is (fits,), and `outside` and `start` are (fits, p). `Xt` is (p, rows) if the fits
    share it, and otherwise (fits, p, rows); `y` and `barrier` likewise.
    """
    if not on_host(Xt):
        return interior_point(DenseColumns(Xt), y, tau, outside, start, barrier, max_steps)
    return _solve_on_host(_Windows(Xt, y, tau, outside, start, barrier), max_steps)


def _solve_on_host(windows: _Windows, max_steps: int) -> Optimum:
    Xt, y, tau, outside, start, barrier = windows
    count, (p, rows) = len(tau), Xt.shape[-2:]
    if Xt.ndim == 2:
        Xt = np.broadcast_to(Xt, (count, p, rows))
    if y.ndim == 1:
        y, barrier = np.broadcast_to(y, (count, rows)), np.full(count, barrier)
    windows = _Windows(Xt, y, tau, outside, start, barrier)
    width = _width(p) or 0
    length = max(rows, _ROWS_PER_COLUMN * width)
    if length not in (_ROWS_PER_COLUMN * width, _LONG * _ROWS_PER_COLUMN * width):
        return namespace(Xt).vmap(partial(_solve_one, max_steps))(*windows)

    shapes = (width, length), (length,), (), (width,), (width,), ()
    found = in_padded_batches(_solve_batch, windows, _BATCH, np.int32(max_steps), shapes=shapes)
    coef, above, below, *rest = found
    return Optimum(coef[:, :p], above[:, :rows], below[:, :rows], *rest)


def _solve_one(max_steps: Array | int, Xt: Array, *others: Array) -> Optimum:
    y, tau, outside, start, barrier = others
    return interior_point(DenseColumns(Xt), y, tau, outside, start, barrier, max_steps)


@partial(compiled, heavy=True)
def _solve_batch(windows: _Windows, count: Array, max_steps: Array) -> Optimum:
    """The first `count` windows, in turn. Each stays in a CPU's cache, and waits for no other."""

    def add(index: Array, optima: Optimum) -> Optimum:
        optimum = _solve_one(max_steps, *(part[index] for part in windows))
        return jax.tree.map(lambda whole, one: whole.at[index].set(one), optima, optimum)

    none = jnp.zeros(len(windows.tau), jnp.int32)
    empty = Optimum(windows.start, windows.y, windows.y, none, none > 0)
    return lax.fori_loop(0, count, add, empty)

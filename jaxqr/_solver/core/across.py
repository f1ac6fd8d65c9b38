"""Passes across the rows: a block at a time, and over any devices that they are split between.

The solver passes every sum or maximum over the rows through here, so one algorithm serves both.

A block's temporaries stay in a CPU's cache, and none grows with the number of rows. Arrays hold the
rows on their last axis.
"""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqr._runtime import batching
from jaxqr._runtime.arrays import namespace, on_host
from jaxqr._runtime.meshes import fori_loop

Tree = TypeVar("Tree")
AXIS = "jaxqr_rows"
State = TypeVar("State")
_CPU_WHOLE = 16_384
_CPU_BLOCK = 4096
_ACCELERATOR_BLOCK = 2**20


def is_split() -> bool:
    """Whether the code is being traced for one device's part of the rows."""
    return AXIS in jax.sharding.get_abstract_mesh().manual_axes


def count(rows: int) -> int:
    """The number of rows on all devices, each of which has so many."""
    return rows * lax.axis_size(AXIS) if is_split() else rows


def total(sums: Tree) -> Tree:
    """The devices' own sums, added."""
    return lax.psum(sums, AXIS) if is_split() else sums


def mean(values: Array) -> Array:
    """The mean over all rows."""
    return lax.pmean(values.mean(-1), AXIS) if is_split() else values.mean(-1)


def largest(values: Array) -> Array:
    """The maximum over all rows."""
    return lax.pmax(values.max(-1), AXIS) if is_split() else values.max(-1)


def anywhere(flags: Array) -> Array:
    """Whether any row has its flag set."""
    return total(flags.any(-1).astype(jnp.int32)) > 0 if is_split() else flags.any(-1)


def joint_factor(R: Array) -> Array:
    """The triangular factor of all rows, from that of each device's."""
    return jnp.linalg.qr(lax.all_gather(R, AXIS, tiled=True), mode="r") if is_split() else R


def locate(cumulative: Array, shares: Array) -> Array:
    """The rows at which a running sum reaches these shares of the total; elsewhere, no row."""
    if not is_split():
        rows = namespace(cumulative).searchsorted(cumulative, shares * cumulative[-1])
        return rows.clip(0, len(cumulative) - 1)
    ends, device = jnp.cumsum(lax.all_gather(cumulative[-1], AXIS)), lax.axis_index(AXIS)
    targets = shares * ends[-1]
    own = jnp.minimum(targets - jnp.where(device > 0, ends[device - 1], 0), cumulative[-1])
    here = jnp.searchsorted(ends, targets) == device
    return jnp.where(here, jnp.searchsorted(cumulative, own), len(cumulative))


def take(values: Array, rows: Array) -> Array:
    """The values at rows from `locate`."""
    if not is_split():
        return values[..., rows]
    return total(values.at[rows].get(mode="fill", fill_value=0))


def block_rows(n: int, wanted: int = 0) -> int:
    """The length of a block. On a CPU it is at most `wanted`, if that is given."""
    most = wanted or (_CPU_WHOLE if n <= _CPU_WHOLE else _CPU_BLOCK)
    blocks = -(-n // (most if batching.on_cpu() else max(most, _ACCELERATOR_BLOCK)))
    return -(-n // blocks)


def host_blocks(n: int, wanted: int = 0) -> list[slice]:
    """NumPy's blocks, which may be as long as `wanted`."""
    size = -(-n // -(-n // max(wanted, batching.HOST_BLOCK)))
    return [slice(first, first + size) for first in range(0, n, size)]


def is_one_block(rows: Array) -> bool:
    """Whether a pass takes all the rows of this array at once."""
    n = rows.shape[-1]
    return n <= batching.HOST_BLOCK if on_host(rows) else block_rows(n) == n


def fold_rows(
    function: Callable[..., State], state: State, weights: Array, *arrays: Array, wanted: int = 0
) -> State:
    """Replace `state` by `function(state, first row, weights, *arrays)` for each block.

    In JAX the last block overlaps the one before it, and has no weight at the rows that it repeats.
    """
    n = weights.shape[-1]
    if on_host(weights):
        for block in host_blocks(n, wanted):
            state = function(state, block.start, *(a[..., block] for a in (weights, *arrays)))
        return state
    size = block_rows(n, wanted)
    if size == n:
        return function(state, 0, weights, *arrays)

    def step(index: Array, state: State) -> State:
        first = jnp.minimum(index * size, n - size)
        own, *parts = (lax.dynamic_slice_in_dim(a, first, size, -1) for a in (weights, *arrays))
        fresh = jnp.arange(size) >= index * size - first
        return function(state, first, jnp.where(fresh, own, 0), *parts)

    return fori_loop(0, -(-n // size), step, state)


def sum_rows(
    function: Callable[..., State], weights: Array, *arrays: Array, wanted: int = 0
) -> State:
    """The sum of `function(weights, *arrays)` over the blocks."""
    host = on_host(weights)
    if is_one_block(weights) if host else block_rows(len(weights), wanted) == len(weights):
        return function(weights, *arrays)

    def add(total: Any, _: Array, *block: Array) -> Any:
        part = function(*block)
        return part if total is None else jax.tree.map(operator.add, total, part)

    if host:
        nothing: Any = None
        return fold_rows(add, nothing, weights, *arrays, wanted=wanted)
    shapes = jax.eval_shape(function, *(a[..., :1] for a in (weights, *arrays)))
    return fold_rows(add, jax.tree.map(jnp.zeros_like, shapes), weights, *arrays, wanted=wanted)


def map_rows(function: Callable[..., Array], *arrays: Array) -> Array:
    """`function(*arrays)`, which gives a value like the last array's for each row."""

    def fill(values: Array, first: Array, _: Array, *block: Array) -> Array:
        return lax.dynamic_update_slice_in_dim(values, function(*block), first, 0)

    return fold_rows(fill, jnp.zeros_like(arrays[-1]), arrays[-1], *arrays)


def take_rows(values: Array, rows: Array) -> Array:
    """Each fit's `rows` of `values`, which is (n,) if the fits share it, or else (fits, n)."""
    return values[rows] if values.ndim == 1 else namespace(values).take_along_axis(values, rows, -1)


class NearRows(NamedTuple):
    """The few rows that some work needs, such as those within a kernel. JAX takes all rows.

    On the host a batch of fits has as many `rows` each, (fits, k). Those with fewer repeat a row
    that they do not need, so the work must be right for any row. `places` are in a (fits, n) array.
    """

    rows: Any = None
    places: Any = None
    length: int = 0

    def of(self, values: Array) -> Array:
        """At those rows, (..., k). `values` is (n,) if the fits share it, and else (fits, n)."""
        if self.rows is None:
            return values
        return values.take(self.rows if values.ndim == 1 else self.places, mode="clip")

    def columns(self, Xt: Array) -> Array:
        """From (p, n), which the fits share, to (..., p, k)."""
        return Xt if self.rows is None else Xt.take(self.rows, 1, mode="clip").swapaxes(0, -2)

    def spread(self, values: Array, fill: float = 0) -> Array:
        """The inverse of `of`, with `fill` at the other rows."""
        if self.rows is None:
            return values
        whole: Any = np.full((*values.shape[:-1], self.length), fill, values.dtype)
        whole.reshape(*whole.shape[: whole.ndim - self.rows.ndim], -1)[..., self.places] = values
        return whole


def near_rows(needed: Array) -> NearRows:
    """Those that are `needed`: booleans, (n,) or on the host (fits, n)."""
    if not on_host(needed):
        return NearRows()
    found, n = np.flatnonzero(needed), needed.shape[-1]
    if needed.ndim == 1:
        return NearRows(found, found, n)
    firsts = n * np.arange(len(needed))[:, None]
    counts = found.searchsorted(firsts + n) - found.searchsorted(firsts)
    places = (firsts + needed.argmin(axis=1, keepdims=True)).repeat(counts.max(), axis=1)
    places[np.arange(counts.max()) < counts] = found
    return NearRows(places - firsts, places, n)

"""Passes over the rows, a block at a time.

A block's temporaries stay in a CPU's cache, and none grows with the number of rows. Arrays hold the
rows on their last axis.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqr._runtime import batching
from jaxqr._runtime.arrays import namespace, on_host

State = TypeVar("State")

_CPU_WHOLE = 16_384
_CPU_BLOCK = 4096
_ACCELERATOR_BLOCK = 2**20
_HOST_BLOCK = 16_384  # long enough that Python's share of each operation is small


def block_rows(n: int, wanted: int = 0) -> int:
    """The length of a block. On a CPU it is at most `wanted`, if that is given."""
    most = wanted or (_CPU_WHOLE if n <= _CPU_WHOLE else _CPU_BLOCK)
    blocks = -(-n // (most if batching.on_cpu() else max(most, _ACCELERATOR_BLOCK)))
    return -(-n // blocks)


def host_blocks(n: int, wanted: int = 0) -> list[slice]:
    """NumPy's blocks, which may be as long as `wanted`."""
    size = -(-n // -(-n // max(wanted, _HOST_BLOCK)))
    return [slice(first, first + size) for first in range(0, n, size)]


def is_one_block(rows: Array) -> bool:
    """Whether a pass takes all the rows of this array at once."""
    n = rows.shape[-1]
    return n <= _HOST_BLOCK if on_host(rows) else block_rows(n) == n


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

    return lax.fori_loop(0, -(-n // size), step, state)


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

"""From influence to variance: the one place that knows how the rows were sampled.

A row's influence is its term in `estimate - truth`. Rows are taken in blocks, so the influence of
all rows on all estimates is never in memory.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqr._solver.batching import block_size


class Influence(NamedTuple):
    """The influence of each row on some estimates.

    Attributes:
        rows: The data: a pytree of arrays whose first axis is the rows.
        of_row: One row's influence: a pytree of arrays in the shapes of the estimates.
        if_independent: A stand-in for `of_row` whose square is that one's expected square. It is
            less noisy, and valid only for the covariance within a cell, of independent rows.
    """

    rows: Any
    of_row: Callable[[Any], Any]
    if_independent: Callable[[Any], Any] | None = None


def variance(influence: Influence, clusters: Array | None) -> Any:
    """The variance of every estimate; `clusters` numbers each row's cluster from zero."""
    return _sum_over_units(influence, clusters, lambda units: jnp.sum(units**2, axis=-1))


def covariance(influence: Influence, clusters: Array | None) -> Any:
    """The covariance along the last axis of the estimates."""
    return _sum_over_units(influence, clusters, lambda units: units @ jnp.swapaxes(units, -1, -2))


def _sum_over_units(
    influence: Influence, clusters: Array | None, square: Callable[[Array], Array]
) -> Any:
    """Sum `square` over independent units, which it takes along the last axis."""
    rows, of_row, if_independent = influence
    n = len(jax.tree.leaves(rows)[0])
    if clusters is None and if_independent is not None:
        of_row = if_independent
    shapes = jax.eval_shape(of_row, jax.tree.map(lambda leaf: leaf[0], rows))
    size = block_size(n, sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(shapes)))
    order = jnp.arange(n) if clusters is None else jnp.argsort(clusters)

    def add_block(state: tuple[Any, Any], start: Array) -> tuple[tuple[Any, Any], None]:
        total, unfinished = state
        position = start + jnp.arange(size)
        index = order[jnp.minimum(position, n - 1)]
        units = jax.vmap(of_row, out_axes=-1)(jax.tree.map(lambda leaf: leaf[index], rows))
        units = jax.tree.map(lambda leaf: jnp.where(position < n, leaf, 0), units)
        if clusters is not None:
            previous = clusters[order[jnp.maximum(start - 1, 0)]]
            units, unfinished = _close_clusters(units, unfinished, clusters[index], previous)
        return (jax.tree.map(lambda t, u: t + square(u), total, units), unfinished), None

    def squared(unit: Any) -> Any:
        return jax.tree.map(lambda leaf: square(leaf[..., None]), unit)

    nothing = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
    (total, last), _ = lax.scan(add_block, (squared(nothing), nothing), jnp.arange(0, n, size))
    return jax.tree.map(jnp.add, total, squared(last))


def _close_clusters(rows: Any, unfinished: Any, ids: Array, previous: Array) -> tuple[Any, Any]:
    """Sum a block's sorted rows by cluster, and hold back the last, which may go on in the next."""
    segment = jnp.cumsum(ids != jnp.concatenate([previous[None], ids[:-1]]))
    slots = len(ids) + 1

    def sums(block: Array, carried: Array) -> Array:
        by_row = jnp.moveaxis(block, -1, 0)
        totals = jax.ops.segment_sum(by_row, segment, slots, indices_are_sorted=True)
        return jnp.moveaxis(totals.at[0].add(carried), 0, -1)

    totals = jax.tree.map(sums, rows, unfinished)
    closed = jax.tree.map(lambda t: jnp.where(jnp.arange(slots) < segment[-1], t, 0), totals)
    return closed, jax.tree.map(lambda t: t[..., segment[-1]], totals)

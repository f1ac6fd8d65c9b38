"""From influence to covariance: the one place that knows how the rows were sampled.

A row's influence is its term in `estimate - truth`. Every covariance is a sum of outer products
over units: rows, sums over clusters, or sums over moving windows. Rows are taken in blocks, so the
influence of all rows on all estimates is never in memory.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxqr._solver.batching import block_size, memory_budget
from jaxqr._solver.staging import each, fold, staged

_RUN = 16  # blocks, after which a job can be interrupted


class Influence(NamedTuple):
    """The influence of each row on a vector of estimates.

    Attributes:
        rows: The data: a pytree of arrays whose first axis is the rows.
        of_row: One row's influence: arrays that, flattened and joined, match the estimates. The
            function must be a pytree too, as a `jax.tree_util.Partial` is.
    """

    rows: Any
    of_row: Callable[[Any], Any]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Sampling:
    """How the rows depend on each other.

    Attributes:
        order: The rows, sorted by cluster or by time.
        clusters: The cluster of each row in that order, numbered from zero.
        lags: How many neighbours in that order get a weight, by Bartlett's kernel.
    """

    order: ArrayLike
    clusters: ArrayLike | None = None
    lags: int = field(default=0, metadata={"static": True})

    @property
    def independent(self) -> bool:
        return self.clusters is None and self.lags == 0


@jax.tree_util.register_static
class _Parts(tuple[int, ...]):
    """Positions among an influence's arrays."""


def restricted(influence: Influence, parts: tuple[int, ...]) -> Influence:
    """The influence on some of its arrays of estimates. The others then cost nothing."""
    return Influence(influence.rows, Partial(_only, influence.of_row, _Parts(parts)))


def _only(of_row: Callable[[Any], Any], parts: _Parts, row: Any) -> list[Array]:
    arrays = jax.tree.leaves(of_row(row))
    return [arrays[part] for part in parts]


def covariance(
    influences: tuple[Influence, ...], size: int, sampling: Sampling, groups: ArrayLike | None
) -> Array:
    """A covariance matrix for each row of `groups`, which lists positions among the estimates.

    The estimates are those of all `influences`, end to end, and number `size`. Without `groups`,
    each is a group of its own.
    """
    count, width = (size, 1) if groups is None else np.shape(groups)
    lags, dtype = max(sampling.lags, 1), jax.tree.leaves(influences[0].rows)[0].dtype
    rows = np.shape(sampling.order)[0] + lags * (not sampling.independent)
    block = block_size(rows, 8 * max(size, count * width))
    blocks = -(-rows // block)
    runs = -(-blocks // _RUN)
    run = _Run(block, -(-blocks // runs))
    start = _Sums(*(np.zeros((count, width, k), dtype) for k in (width, lags)))
    shared = influences, sampling, groups, run
    if sampling.independent and runs * count * width**2 * dtype.itemsize <= memory_budget():
        return each(_add_run, np.arange(runs), start, *shared).total.sum(axis=0)
    return fold(_add_run, start, runs, *shared).total


def on_one_estimate(influence: Influence, size: int, position: int) -> Array:
    """Every row's influence on the estimate at `position`, among `size`."""
    rows = len(jax.tree.leaves(influence.rows)[0])
    order, block = jnp.arange(rows), block_size(rows + 1, 8 * size)
    blocks = np.arange(-(-rows // block) * block).reshape(-1, block)
    return each(_one_estimate, blocks, influence, order, position).ravel()[:rows]


@staged
def _one_estimate(at: Array, influence: Influence, order: Array, position: Array) -> Array:
    return _block(influence, order, at)[position]


def covariance_of(values: Array, sampling: Sampling) -> Array:
    """The covariance of a few estimates, from every row's influence on them as columns."""
    if sampling.independent:
        return values @ values.T
    width, rows, lags = *values.shape, max(sampling.lags, 1)
    at = jnp.arange(rows + lags)
    ordered = values[:, jnp.asarray(sampling.order).at[at].get(mode="clip")]
    start = _Sums(*(jnp.zeros((1, width, k), values.dtype) for k in (width, lags)))
    return _add(start, ordered[None], sampling, at).total[0]


class _Sums(NamedTuple):
    """The covariances so far, and the rows that the next block's units may continue."""

    total: Any
    held: Any


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Run:
    """The blocks that one program takes."""

    rows: int
    blocks: int


@staged
def _add_run(
    index: Array,
    sums: _Sums,
    influences: tuple[Influence, ...],
    sampling: Sampling,
    groups: Array | None,
    run: _Run,
) -> _Sums:
    def add_block(block: Array, sums: _Sums) -> _Sums:
        at = (index * run.blocks + block) * run.rows + jnp.arange(run.rows)
        values = jnp.concatenate([_block(part, sampling.order, at) for part in influences])
        return _add(sums, values[:, None] if groups is None else values[groups], sampling, at)

    return lax.fori_loop(0, run.blocks, add_block, sums)


def _block(influence: Influence, order: ArrayLike, positions: Array) -> Array:
    """The influence of some rows, as columns; past the last row it repeats that one."""
    index = jnp.asarray(order).at[positions].get(mode="clip")
    rows = jax.tree.map(lambda leaf: leaf[index], influence.rows)
    parts = jax.tree.leaves(jax.vmap(influence.of_row, out_axes=-1)(rows))
    # Fused into the concatenation, the parts take several times as long on a CPU.
    parts = lax.optimization_barrier(parts)
    return jnp.concatenate([part.reshape(-1, len(positions)) for part in parts])


def _add(sums: _Sums, rows: Array, sampling: Sampling, at: Array) -> _Sums:
    exists, held = at < jnp.size(sampling.order), sums.held
    if sampling.independent and rows.shape[1] == 1:
        return _Sums(sums.total + (rows**2 @ exists.astype(rows.dtype))[..., None], held)
    units = jnp.where(exists, rows, 0)
    if sampling.clusters is not None:
        units, held = _cluster_sums(units, held, jnp.asarray(sampling.clusters), at)
    elif sampling.lags:
        units, held = _window_sums(units, held)
    if rows.shape[1] == 1:
        return _Sums(sums.total + jnp.sum(units**2, axis=-1, keepdims=True), held)
    return _Sums(sums.total + units @ jnp.swapaxes(units, -1, -2), held)


def _cluster_sums(rows: Array, held: Array, clusters: Array, at: Array) -> tuple[Array, Array]:
    """The sums of the clusters that end in this block, and of the one that may go on."""
    ids, previous = (clusters.at[i].get(mode="fill", fill_value=-1) for i in (at, at - 1))
    segment = jnp.cumsum(ids != previous)
    slots = len(at) + 1
    sums = jax.ops.segment_sum(jnp.moveaxis(rows, -1, 0), segment, slots, indices_are_sorted=True)
    sums = jnp.moveaxis(sums.at[0].add(held[..., 0]), 0, -1)
    return jnp.where(jnp.arange(slots) < segment[-1], sums, 0), sums[..., segment[-1], None]


def _window_sums(rows: Array, held: Array) -> tuple[Array, Array]:
    """Sums over windows of `lags + 1` rows, whose squares add up to Newey and West's estimate."""
    lags = held.shape[-1]
    joined = jnp.concatenate([held, rows], axis=-1)
    running = jnp.cumsum(joined, axis=-1)
    sums = running[..., lags:] - (running - joined)[..., :-lags]
    return sums / (lags + 1) ** 0.5, joined[..., -lags:]

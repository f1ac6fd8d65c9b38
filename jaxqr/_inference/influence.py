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
from jax.typing import ArrayLike

from jaxqr._solver.batching import block_size
from jaxqr._solver.staging import each, fold, staged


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


def covariance(
    influences: tuple[Influence, ...], size: int, sampling: Sampling, groups: ArrayLike
) -> Array:
    """A covariance matrix for each row of `groups`, which lists positions among the estimates.

    The estimates are those of all `influences`, end to end, and number `size`.
    """
    rows, (count, width) = np.shape(sampling.order)[0], np.shape(groups)
    block = block_size(rows + max(sampling.lags, 1), 8 * max(size, count * width))
    blocks = -(-(rows + max(sampling.lags, 1)) // block)
    dtype = jax.tree.leaves(influences[0].rows)[0].dtype
    start: Any = tuple(np.zeros((count, width, k), dtype) for k in (width, max(sampling.lags, 1)))

    def add_block(index: Any, state: Any, *shared: Any) -> Any:
        influences, sampling, groups = shared
        positions = index * block + np.arange(block)
        values = [_block(influence, sampling.order, positions) for influence in influences]
        return _add(state[0], state[1], values, sampling, groups, positions)

    return fold(add_block, start, blocks, influences, sampling, groups)[0]


def on_one_estimate(influence: Influence, size: int, position: int) -> Array:
    """Every row's influence on the estimate at `position`, among `size`."""
    rows = len(jax.tree.leaves(influence.rows)[0])
    order, block = jnp.arange(rows), block_size(rows + 1, 8 * size)
    blocks = np.arange(-(-rows // block) * block).reshape(-1, block)
    return each(lambda at: _block(influence, order, at)[position], blocks).ravel()[:rows]


def covariance_of(values: Array, sampling: Sampling) -> Array:
    """The covariance of a few estimates, from every row's influence on them as columns."""
    if sampling.independent:
        return values @ values.T
    width, rows, lags = *values.shape, max(sampling.lags, 1)
    at = np.arange(rows + lags)
    ordered = values[:, jnp.asarray(sampling.order).at[at].get(mode="clip")]
    total, held = (jnp.zeros((1, width, k), values.dtype) for k in (width, lags))
    return _add(total, held, [ordered], sampling, jnp.arange(width)[None], jnp.asarray(at))[0][0]


@staged
def _block(influence: Influence, order: Array, positions: Array) -> Array:
    """The influence of some rows, as columns; past the last row it repeats that one."""
    index = order.at[positions].get(mode="clip")
    rows = jax.tree.map(lambda leaf: leaf[index], influence.rows)
    # Fused into the concatenation, the parts take several times as long on a CPU.
    parts = lax.optimization_barrier(jax.vmap(influence.of_row, out_axes=-1)(rows))
    return jnp.concatenate([part.reshape(-1, len(index)) for part in jax.tree.leaves(parts)])


@staged
def _add(
    total: Array, held: Array, values: list[Array], sampling: Sampling, groups: Array, at: Array
) -> tuple[Array, Array]:
    units = jnp.where(at < jnp.size(sampling.order), jnp.concatenate(values)[groups], 0)
    if sampling.clusters is not None:
        units, held = _cluster_sums(units, held, jnp.asarray(sampling.clusters), at)
    elif sampling.lags:
        units, held = _window_sums(units, held)
    if groups.shape[1] == 1:
        return total + jnp.sum(units**2, axis=-1, keepdims=True), held
    return total + units @ jnp.swapaxes(units, -1, -2), held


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

"""From influence to covariance: the one place that knows how the rows were sampled.

Row i's influence is its term in `estimate - truth ~ sum_i infl_i`. Every covariance is
`sum_g u_g u_g'`, where a unit u_g is one row's influence, the sum over a cluster, or a scaled sum
over a moving window (HAC). Rows are taken in blocks, so the influence of all rows on all estimates
is never in memory.

With two-way clusters (Cameron, Gelbach and Miller, 2011) the covariance is V1 + V2 - V12: that by
each way, less that by their intersection. It need not be positive semi-definite.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxqr._inference.rows import Sampling
from jaxqr._runtime.arrays import namespace
from jaxqr._runtime.batching import block_size, memory_budget
from jaxqr._runtime.loops import each, fold, in_batches
from jaxqr._runtime.programs import portable
from jaxqr._solver.core.linalg import epsilon, masked

_RUN = 16  # blocks, after which a job can be interrupted
# Unless rows that share a cluster are negatively correlated, the truth is at least V1 and V2.
CAUTIOUS_FLOOR = 0.5


class Influence(NamedTuple):
    """The influence of each row on a vector of estimates.

    Attributes:
        rows: The data: a pytree of arrays of the shape (n, ...).
        of_rows: A function from m of those rows to their influence: arrays of the shape (..., m),
            whose other axes, flattened and concatenated, match the estimates. An expensive array
            may be returned as a function that computes it. `of_rows` must be a pytree too, as a
            `jax.tree_util.Partial` is.
    """

    rows: Any
    of_rows: Callable[[Any], Any]


@jax.tree_util.register_static
class _Parts(tuple[int, ...]):
    """Positions among an influence's arrays."""


def restricted(influence: Influence, parts: tuple[int, ...]) -> Influence:
    """The influence on the arrays of estimates at positions `parts`. The others cost nothing."""
    return Influence(influence.rows, Partial(_only, influence.of_rows, _Parts(parts)))


def _only(of_rows: Callable[[Any], Any], parts: _Parts, rows: Any) -> list[Any]:
    arrays = jax.tree.leaves(of_rows(rows))
    return [arrays[part] for part in parts]


def covariance(
    influences: tuple[Influence, ...], size: int, sampling: Sampling, groups: ArrayLike | None
) -> Array:
    """The covariance matrix of each group of estimates, (count, width, width).

    The estimates are those of all `influences`, concatenated, and there are `size` of them. Each
    row of `groups`, (count, width), lists positions among them. With None, each estimate is a group
    of its own, and the result is (size, 1, 1). Of two-way clusters it takes only the first way.
    """
    count, width = (size, 1) if groups is None else np.shape(groups)
    lags, dtype = max(sampling.lags, 1), jax.tree.leaves(influences[0].rows)[0].dtype
    rows = np.shape(sampling.order)[0] + lags * (not sampling.independent)
    # Each block rewrites the sums, which would cost more than its own products if it were short.
    block = max(block_size(rows, 8 * max(size, count * width)), min(rows, width))
    blocks = -(-rows // block)
    runs = -(-blocks // _RUN)
    run = _Blocks(block, -(-blocks // runs))
    start = _Sums(*(np.zeros((count, width, k), dtype) for k in (width, lags)))
    shared = influences, sampling, groups, run
    if sampling.independent and runs * count * width**2 * dtype.itemsize <= memory_budget():
        return each(_add_run, np.arange(runs), start, *shared, in_blocks=True).total.sum(axis=0)
    return fold(_add_run, start, runs, *shared).total


def on_one_estimate(influence: Influence, size: int, position: int) -> Array:
    """Every row's influence on the estimate at `position` among `size`, (n,)."""
    rows = len(jax.tree.leaves(influence.rows)[0])
    order, block = np.arange(rows), block_size(rows + 1, 8 * size)
    blocks = np.arange(-(-rows // block) * block).reshape(-1, block)
    return each(_one_estimate, blocks, influence, order, position).ravel()[:rows]


@portable
def _one_estimate(at: Array, influence: Influence, order: Array, position: Array) -> Array:
    return _block(influence, order, at)[position]


def on_combined_estimates(influence: Influence, gradient: Any) -> Any:
    """On the host, every row's influence on `gradient @ estimates`, (m, n)."""
    rows, used = len(jax.tree.leaves(influence.rows)[0]), gradient.any(axis=0)
    order = np.arange(rows)

    def of_block(at: Any) -> Any:
        with np.errstate(all="ignore"):
            return _block(influence, order, at)[used].T @ gradient[:, used].T

    return in_batches(of_block, order, block_size(rows, 8 * len(used))).T


def covariance_of(values: Array, sampling: Sampling) -> Array:
    """The covariance of a few estimates, (m, m), from every row's influence on them, (m, n)."""
    xp = namespace(values, sampling)
    if sampling.independent:
        return values @ values.T
    if sampling.crossed:
        ways = replace(sampling, crossed=()), *sampling.crossed
        first, second, both = (covariance_of(values, way) for way in ways)
        return first + second - both + shortfall(first + second, both, CAUTIOUS_FLOOR)
    width, rows, lags = *values.shape, max(sampling.lags, 1)
    at = xp.arange(rows + lags)
    ordered = values[:, xp.take(sampling.order, at, mode="clip")]
    start = _Sums(*(xp.zeros((1, width, k), values.dtype) for k in (width, lags)))
    return _add(start, ordered[None], sampling, at).total[0]


class _Sums(NamedTuple):
    """The covariances so far, and the rows that the next block's units may continue."""

    total: Any
    held: Any


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Blocks:
    """The blocks that one program takes."""

    rows: int
    blocks: int


@portable
def _add_run(
    index: Array,
    sums: _Sums,
    influences: tuple[Influence, ...],
    sampling: Sampling,
    groups: Array | None,
    run: _Blocks,
) -> _Sums:
    xp = namespace(influences)

    def add_block(block: Array, sums: _Sums) -> _Sums:
        at = (index * run.blocks + block) * run.rows + xp.arange(run.rows)
        values = _end_to_end([_block(part, sampling.order, at) for part in influences])
        return _add(sums, values[:, None] if groups is None else values[groups], sampling, at)

    return xp.fori_loop(0, run.blocks, add_block, sums)


def _block(influence: Influence, order: ArrayLike, positions: Array) -> Array:
    """The influence of some rows, as columns; past the last row it repeats that one."""
    xp = namespace(influence)
    index = xp.take(order, positions, mode="clip")
    found = influence.of_rows(xp.take_first(influence.rows, index))
    parts = [part() if callable(part) else part for part in jax.tree.leaves(found)]
    # Fused into the concatenation, the parts take several times as long in XLA on a CPU.
    parts = namespace(parts).optimization_barrier(parts)
    return _end_to_end([part.reshape(-1, len(positions)) for part in parts])


def _end_to_end(parts: list[Array]) -> Array:
    return parts[0] if len(parts) == 1 else namespace(parts).concatenate(parts)


def _add(sums: _Sums, rows: Array, sampling: Sampling, at: Array) -> _Sums:
    xp = namespace(rows)
    exists, held = at < xp.size(sampling.order), sums.held
    if sampling.independent and rows.shape[1] == 1:
        return _Sums(sums.total + (rows**2 @ exists.astype(rows.dtype))[..., None], held)
    units = xp.where(exists, rows, 0)
    if sampling.clusters is not None:
        rounding = epsilon(rows) * xp.vecdot(units, units)
        units, held = _cluster_sums(units, held, xp.asarray(sampling.clusters), at)
        # A dummy's scores can cancel in every one of a few clusters, which shows no variance.
        units = masked(units, ~(xp.vecdot(units, units) < rounding)[..., None])
    elif sampling.lags:
        units, held = _window_sums(units, held)
    if rows.shape[1] == 1:
        return _Sums(sums.total + xp.sum(units**2, axis=-1, keepdims=True), held)
    return _Sums(sums.total + units @ xp.swapaxes(units, -1, -2), held)


def _cluster_sums(rows: Array, held: Array, clusters: Array, at: Array) -> tuple[Array, Array]:
    """The sums of the clusters that end in this block, and of the one that may go on."""
    xp = namespace(rows)
    ids, previous = (
        xp.where((i >= 0) & (i < len(clusters)), xp.take(clusters, i, mode="clip"), -1)
        for i in (at, at - 1)
    )
    segment = xp.cumsum(ids != previous)
    slots = xp.length(segment[-1], len(at)) + 1
    sums = xp.segment_sum(rows, segment, slots, ordered=True)
    sums = xp.concatenate([sums[..., :1] + held, sums[..., 1:]], axis=-1)
    return xp.where(xp.arange(slots) < segment[-1], sums, 0), sums[..., segment[-1], None]


def _window_sums(rows: Array, held: Array) -> tuple[Array, Array]:
    """Sums over windows of `lags + 1` rows, whose squares add up to Newey and West's estimate."""
    xp = namespace(rows)
    lags = held.shape[-1]
    joined = xp.concatenate([held, rows], axis=-1)
    running = xp.cumsum(joined, axis=-1)
    sums = running[..., lags:] - (running - joined)[..., :-lags]
    return sums / (lags + 1) ** 0.5, joined[..., -lags:]


def shortfall(each_way: Array, intersection: Array, floor: float) -> Array:
    """What V1 + V2 - V12 lacks to be at least `floor` times V1 + V2, (..., p, p).

    `each_way` is V1 + V2, and `intersection` is V12. A floor of zero sets the negative eigenvalues
    to zero. They are taken relative to V1 + V2, so that the units of a term do not matter.
    """
    xp = namespace(each_way)
    total, intersection = xp.nan_to_num(each_way + intersection), xp.nan_to_num(intersection)
    size = xp.sqrt(xp.diagonal(total, 0, -2, -1))
    size = xp.where(size > 0, size, 1)[..., None]
    values, vectors = xp.eigh(total / size / size.mT)
    kept = values > epsilon(values) ** 0.75
    lengths, vectors = (
        xp.sqrt(xp.where(kept, values, 1))[..., None, :],
        vectors * kept[..., None, :],
    )
    whiten, root = vectors / lengths / size, vectors * lengths * size
    shares, directions = xp.eigh(whiten.mT @ intersection @ whiten)
    lacking = xp.maximum(floor * (1 - shares) - (1 - 2 * shares), 0)
    root = root @ directions
    return (root * lacking[..., None, :]) @ root.mT


def semidefinite(matrix: np.ndarray) -> np.ndarray:
    """A covariance matrix with the same variances, and no negative eigenvalue beyond rounding."""
    known = np.diagonal(matrix) > 0
    at, size = np.ix_(known, known), np.sqrt(np.diagonal(matrix)[known])
    correlation = matrix[at] / np.outer(size, size)
    try:
        np.linalg.cholesky(correlation + 1e-8 * np.eye(len(size)))
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(correlation)
        root = vectors * np.sqrt(np.maximum(values, 0))
        root *= (size / np.linalg.norm(root, axis=1))[:, None]
        matrix = matrix.copy()
        matrix[at] = root @ root.T
    return matrix

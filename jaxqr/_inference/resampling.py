"""The weighted bootstrap, and the jackknife over clusters."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxqr._inference.rows import Rows
from jaxqr._runtime import random_numbers
from jaxqr._runtime.arrays import namespace
from jaxqr._runtime.batching import batch_size, chunk_size
from jaxqr._runtime.loops import in_batches
from jaxqr._runtime.programs import portable

HOST_DRAWS = 100  # in a batch, over which Python's share of each step is spread
_ROWS_IN_BATCH, _FEWEST_DRAWS = 600_000, 40  # Longer draws gain more from threads and the cache.


# From the numbers of some draws to their multipliers, (draws, n).
Multipliers = Callable[[Array], Array]


class Resampler(NamedTuple):
    """How an estimator repeats its fit.

    Attributes:
        estimate: A function from the multipliers of the rows' weights, (n,), to a pytree of arrays.
            It must be a pytree itself, as a `jax.tree_util.Partial` is. With `draw_bytes`, its
            argument and its results have a first axis of draws.
        draw_bytes: The memory that one draw takes in a batch. With None it takes one draw.
        cpu_batch: The most draws that a CPU takes in a batch.
        shortcut: A quicker way for the host.
    """

    estimate: Callable[[Array], Any]
    draw_bytes: int | None = None
    cpu_batch: int = 25
    shortcut: "Resampler | None" = None


def with_shortcut(
    plain: Resampler, shortcut: Callable[[Array], Any], rows: Rows, columns: int, sets: int = 0
) -> Resampler:
    """A resampler for which the host takes the `plain` way only where the `shortcut` gives NaN.

    The shortcut takes a batch of draws in NumPy, with about so many `columns` for each. It is
    not used with censoring, or with more than so many `sets` of fixed effects.
    """
    if len(rows.groups.counts) > sets or rows.censoring:
        return plain
    estimate = plain.estimate if plain.draw_bytes else Partial(_in_turn, plain.estimate)
    both = Partial(_by_shortcut, estimate, shortcut)
    batch = min(max(_ROWS_IN_BATCH // len(rows.y), _FEWEST_DRAWS), HOST_DRAWS)
    return plain._replace(shortcut=Resampler(both, 8 * columns * len(rows.y), batch))


def _by_shortcut(
    estimate: Callable[[Array], Any], shortcut: Callable[[Array], Any], multipliers: Any
) -> Any:
    found = shortcut(multipliers)
    sums = sum(part.reshape(len(part), -1).sum(axis=1) for part in jax.tree.leaves(found))
    if len(again := np.flatnonzero(np.isnan(sums))):
        return namespace(found).replaced(found, again, estimate(multipliers[again]))
    return found


def bootstrap(resampler: Resampler, units: Any, seed: int, draws: int) -> Any:
    """The estimates in each draw, along a first axis.

    A draw gives each unit a standard exponential multiplier. No row is ever left out, so it cannot
    lose a rare dummy. `units` holds each row's cluster, numbered from zero, or else its own number.
    """
    multipliers = Partial(_exponential, units, random_numbers.key_of(seed))
    return _refits(resampler, multipliers, np.arange(draws), len(units))


def jackknife(resampler: Resampler, clusters: Any, left_out: Any, remnant: float = 0.0) -> Any:
    """The estimates without each of the clusters `left_out`, along a first axis.

    The rows of such a cluster keep the share `remnant` of their weight.
    """
    multipliers = Partial(_without, clusters, np.float64(remnant))
    return _refits(resampler, multipliers, left_out, len(clusters))


def _refits(resampler: Resampler, multipliers: Multipliers, numbers: Any, rows: int) -> Any:
    estimate, draw_bytes, cpu_batch, _ = resampler
    if draw_bytes is None:
        estimate, draw_bytes = Partial(_in_turn, estimate), 3 * 8 * rows
    size = chunk_size(len(numbers), draw_bytes, at_most=batch_size(cpu_batch, draw_bytes))
    return in_batches(_batch, numbers, size, estimate, multipliers)


def _in_turn(estimate: Callable[[Array], Any], multipliers: Array) -> Any:
    return namespace(estimate, multipliers).map(estimate, multipliers)


@partial(portable, heavy=True)
def _batch(numbers: Array, estimate: Callable[[Array], Any], multipliers: Multipliers) -> Any:
    return estimate(multipliers(numbers))


@portable
def _exponential(units: Array, key: Array, numbers: Array) -> Array:
    """The `numbers` must be consecutive."""
    count = namespace(units).length(units.max() + 1, len(units))
    return random_numbers.exponential(key, numbers[0], len(numbers), count, units)


@portable
def _without(clusters: Array, remnant: Array, numbers: Array) -> Array:
    kept = (clusters != numbers.astype(clusters.dtype)[:, None]).astype(remnant.dtype)
    return kept if namespace(kept).surely(remnant == 0) else kept.clip(remnant, 1)

"""The weighted bootstrap. No row is ever left out, so a draw cannot lose a rare dummy."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxqr._inference import random_numbers
from jaxqr._runtime.arrays import namespace, on_host
from jaxqr._runtime.batching import batch_size, chunk_size
from jaxqr._runtime.loops import each, in_batches
from jaxqr._runtime.staging import staged

_CPU_BATCH = 25


def bootstrap(
    estimate: Callable[[Array], Any], units: Any, seed: int, draws: int, draw_bytes: int | None
) -> Any:
    """`estimate(multipliers)` for each bootstrap draw, stacked along a first axis of `draws`.

    A draw gives each unit a standard exponential multiplier, which all its rows share.

    Args:
        estimate: A function from the rows' multipliers, (n,), to a pytree of arrays. It must be a
            pytree itself, as a `jax.tree_util.Partial` is. With `draw_bytes`, its argument and its
            results have a first axis of draws.
        units: Each row's cluster, numbered from zero, or else its own number, (n,).
        draw_bytes: The memory that one draw takes in a batch. With None the draws run one by one,
            on the programs that the fit itself has compiled.
    """
    numbers, key = np.arange(draws), random_numbers.key_of(seed)
    if draw_bytes is None:
        if not on_host(estimate):
            return each(_one_draw, numbers, estimate, units, key)
        estimate, draw_bytes = Partial(_in_turn, estimate), 3 * 8 * len(units)
    size = chunk_size(draws, draw_bytes, at_most=batch_size(_CPU_BATCH, draw_bytes))
    return in_batches(_batch, numbers, size, estimate, units, key)


def _in_turn(estimate: Callable[[Array], Any], multipliers: Array) -> Any:
    return namespace(multipliers).map(estimate, multipliers)


def _one_draw(number: Array, estimate: Callable[[Array], Any], units: Array, key: Array) -> Any:
    return estimate(_multipliers(number[None], units, key)[0])


@partial(staged, heavy=True)
def _batch(numbers: Array, estimate: Callable[[Array], Any], units: Array, key: Array) -> Any:
    return estimate(_multipliers(numbers, units, key))


@staged
def _multipliers(numbers: Array, units: Array, key: Array) -> Array:
    """The multipliers of consecutive draws, (draws, n)."""
    count = int(units.max()) + 1 if on_host(units) else len(units)
    draws = random_numbers.exponential(key, numbers[0], len(numbers), count)
    if on_host(units) and np.array_equal(units, np.arange(count)):
        return draws
    return draws.take(units, axis=1)

"""The weighted bootstrap. No row is ever left out, so a draw cannot lose a rare dummy."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxqr._solver.batching import batch_size, chunk_size
from jaxqr._solver.staging import each, in_batches, staged

_CPU_BATCH = 25


def bootstrap(
    estimate: Callable[[Array], Any],
    units: ArrayLike,
    key: Array,
    draws: int,
    draw_bytes: int | None,
) -> Any:
    """`estimate(multipliers)` for each draw of exponential multipliers, one for each unit.

    Args:
        estimate: A pytree, as a `jax.tree_util.Partial` is, from the rows' multipliers to arrays.
            With `draw_bytes`, both have a first axis of draws.
        units: Each row's cluster, or else its own number.
        draw_bytes: The memory that one draw takes in a batch. With None the draws run one by one,
            on the programs that the fit itself has compiled.
    """
    if draw_bytes is None:
        return each(lambda number: estimate(_multipliers(number, units, key)), np.arange(draws))
    size = chunk_size(draws, draw_bytes, at_most=batch_size(_CPU_BATCH, draw_bytes))
    return in_batches(_batch, np.arange(draws), size, estimate, units, key)


@partial(staged, heavy=True)
def _batch(numbers: Array, estimate: Callable[[Array], Any], units: Any, key: Array) -> Any:
    return estimate(jax.vmap(_multipliers, (0, None, None))(numbers, units, key))


@staged
def _multipliers(number: Array, units: Any, key: Array) -> Array:
    return jax.random.exponential(jax.random.fold_in(key, number), units.shape)[units]

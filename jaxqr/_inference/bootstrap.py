"""The weighted bootstrap. No row is ever left out, so a draw cannot lose a rare dummy."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxqr._solver.batching import chunk_size
from jaxqr._solver.staging import each, staged

# A batch cannot be interrupted.
_LARGEST_BATCH = 50


def bootstrap(
    estimate: Callable[[Array], Array], units: ArrayLike, key: Array, draws: int, draw_bytes: int
) -> Array:
    """`estimate(multipliers)` for each draw of exponential multipliers, one for each unit.

    Args:
        estimate: A pytree, as a `jax.tree_util.Partial` is, from the rows' multipliers to a vector.
        units: Each row's cluster, or else its own number.
        draw_bytes: The memory that one draw takes.
    """
    size = chunk_size(draws, draw_bytes, at_most=_LARGEST_BATCH)
    numbers = jnp.arange(-(-draws // size) * size).reshape(-1, size)
    results = each(_batch, numbers, estimate, units, key)
    return results.reshape(numbers.size, -1)[:draws]


@staged
def _batch(numbers: Array, estimate: Callable[[Array], Array], units: Any, key: Array) -> Array:
    def draw(number: Array) -> Array:
        return estimate(jax.random.exponential(jax.random.fold_in(key, number), units.shape)[units])

    return jax.vmap(draw)(numbers)

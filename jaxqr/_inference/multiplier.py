"""The distribution of the largest of many statistics, by the multiplier bootstrap.

With Gaussian multipliers, the sum of multiplier times influence over the units is exactly normal
with the estimated covariance. The draws are made from that, which spares a pass over the data
for each.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxqr._solver.staging import staged

_DRAWS = 10_000


@partial(staged, heavy=True)
def extremes(correlation: ArrayLike, key: Array) -> tuple[Array, Array]:
    """Draws of the largest component, and of the largest squared length of a cell.

    `correlation` has the axes (cell, component, cell, component), and may be singular.
    """
    cells, width = jnp.shape(correlation)[:2]
    values, vectors = jnp.linalg.eigh(jnp.reshape(correlation, (cells * width, -1)))
    # The symmetric root does not depend on the signs that eigh gives its vectors.
    root = (vectors * jnp.sqrt(jnp.maximum(values, 0))) @ vectors.T
    draws = jax.random.normal(key, (_DRAWS, len(root)), root.dtype) @ root
    lengths = jnp.sum(draws.reshape(_DRAWS, cells, width) ** 2, axis=-1)
    return jnp.max(draws, axis=1), jnp.max(lengths, axis=1)

"""The few matrix operations that every algorithm shares.

`Xt` is a design stored transposed, p by n. Under `vmap`, `coef @ Xt` and `Xt @ score` are then
plain matrix products with the rows as the contiguous axis, about twice as fast on a CPU.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import cho_solve, solve_triangular

from jaxqr._solver.batching import memory_budget


def epsilon(array: Array) -> float:
    """The machine epsilon of an array's dtype."""
    return float(jnp.finfo(array.dtype).eps)


def gram(Xt: Array, weights: Array) -> Array:
    """X' diag(weights) X."""
    return (Xt * weights) @ Xt.T


def gram_function(Xt: Array, batch: int) -> Callable[[Array], Array]:
    """`gram` for one X, to be vmapped over `batch` weight vectors.

    With the rows' outer products stored, the whole batch is a single matrix product.
    """
    p, n = Xt.shape
    left, right = np.triu_indices(p)
    if p > 4 * batch or n * left.size * Xt.dtype.itemsize > 2 * memory_budget():
        return lambda weights: gram(Xt, weights)
    products = Xt[left] * Xt[right]
    position = np.zeros((p, p), np.int32)
    position[left, right] = position[right, left] = np.arange(left.size)
    # Without the barrier XLA swaps the product's operands, which is three times as slow on a CPU.
    return lambda weights: lax.optimization_barrier(products @ weights)[position]


def gram_copies(n: int, p: int, itemsize: int) -> int:
    """How many arrays of n numbers each member of a batch spends in `gram_function`."""
    return p if n * p * (p + 1) // 2 * itemsize > 2 * memory_budget() else 0


def positive_solver(matrix: Array) -> Callable[[Array], Array]:
    """Factor a positive semi-definite matrix once, for several right-hand sides.

    A ridge at rounding level keeps the factor finite where the minimiser is not unique.
    """
    p = len(matrix)
    ridge = 4 * epsilon(matrix) * (jnp.diagonal(matrix) + jnp.trace(matrix) / p)
    factor = lax.linalg.cholesky(matrix + jnp.diag(ridge), symmetrize_input=False)
    return lambda rhs: cho_solve((factor, True), rhs)


def whitening(Xt: Array, weights: Array) -> tuple[Array, Array]:
    """A matrix T that makes the weighted mean square of X @ T the identity, and if one exists."""
    p, n = Xt.shape
    R = jnp.linalg.qr((Xt * jnp.sqrt(weights / jnp.sum(weights))).T, mode="r")
    size = jnp.max(jnp.abs(R), axis=0)
    R = R / jnp.where(size > 0, size, 1)
    inverse = solve_triangular(R, jnp.eye(p, dtype=Xt.dtype))
    full_rank = jnp.max(jnp.abs(inverse)) * epsilon(Xt) * (p + n**0.5) < 1
    return inverse / size[:, None], full_rank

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
from jaxqr._solver.row_blocks import block_rows, fold_rows, sum_rows

_PRODUCT_BLOCK = 512  # rows whose products fit in a CPU's cache
_SERIAL_NUMBERS, _SERIAL_COLUMNS = 8192, 48


def epsilon(array: Array) -> float:
    """The machine epsilon of an array's dtype."""
    return float(jnp.finfo(array.dtype).eps)


def gram(Xt: Array, weights: Array) -> Array:
    """X' diag(weights) X."""
    return sum_rows(lambda weights, Xt: (Xt * weights) @ Xt.T, weights, Xt)


def gram_function(Xt: Array, batch: int) -> Callable[[Array], Array]:
    """`gram` for one X, to be vmapped over `batch` weight vectors.

    With the rows' outer products stored, the whole batch is a single matrix product.
    """
    p, n = Xt.shape
    left, right = np.triu_indices(p)
    if p > 4 * batch or gram_copies(n, p, Xt.dtype.itemsize):
        return lambda weights: gram(Xt, weights)
    if block_rows(n) < n:
        return lambda weights: sum_rows(lambda w, Xt: gram_function(Xt, batch)(w), weights, Xt)
    products = Xt[left] * Xt[right]
    position = np.zeros((p, p), np.int32)
    position[left, right] = position[right, left] = np.arange(left.size)
    # Without the barrier XLA swaps the product's operands, which is three times as slow on a CPU.
    return lambda weights: lax.optimization_barrier(products @ weights)[position]


def cross_product(At: Array, Bt: Array, weights: Array, batch: int) -> Array:
    """A' diag(weights) B, to be vmapped over `batch` weight vectors; as in `gram_function`."""

    def of_block(weights: Array, At: Array, Bt: Array) -> Array:
        if len(Bt) > 2 * batch or At.size * len(Bt) * At.dtype.itemsize > memory_budget():
            return (At * weights) @ Bt.T
        products = (At[:, None] * Bt).reshape(-1, len(weights))
        return lax.optimization_barrier(products @ weights).reshape(len(At), len(Bt))

    return sum_rows(of_block, weights, At, Bt, wanted=_PRODUCT_BLOCK)


def gram_copies(n: int, p: int, itemsize: int) -> int:
    """How many arrays of a block's length each member of a batch spends in `gram_function`."""
    return p if block_rows(n) * p * (p + 1) // 2 * itemsize > 2 * memory_budget() else 0


def positive_solver(matrix: Array) -> Callable[[Array], Array]:
    """Factor a positive semi-definite matrix once, for several right-hand sides.

    A ridge at rounding level keeps the factor finite where the minimiser is not unique.
    """
    p = len(matrix)
    ridge = 4 * epsilon(matrix) * (jnp.diagonal(matrix) + jnp.trace(matrix) / p)
    factor = lax.linalg.cholesky(matrix + jnp.diag(ridge), symmetrize_input=False)
    return lambda rhs: cho_solve((factor, True), rhs)


def serial_rows(columns: int) -> int:
    """The most rows of a QR for which OpenBLAS wakes no thread, or zero if they are too few.

    Once woken, its threads spin for a tenth of a second, on the cores that the fit needs.
    """
    return _SERIAL_NUMBERS // columns - columns if 0 < columns <= _SERIAL_COLUMNS else 0


def triangular_factor(Xt: Array, weights: Array) -> Array:
    """An R for which R'R is the weighted sum of squares. A row of no weight may hold anything."""

    def extend(R: Array, _: Array, weights: Array, Xt: Array) -> Array:
        scaled = jnp.where(weights == 0, 0, Xt * jnp.sqrt(weights))
        return jnp.linalg.qr(jnp.hstack([R.T, scaled]).T, mode="r")

    start = jnp.zeros((len(Xt),) * 2, Xt.dtype)
    return fold_rows(extend, start, weights, Xt, wanted=serial_rows(len(Xt)))


def whitening(Xt: Array, weights: Array) -> tuple[Array, Array]:
    """A matrix T that makes the weighted mean square of X @ T the identity, and if one exists.

    T has no derivative: a block of rows can lack a dummy, and its factor's would be NaN.
    """
    Xt, weights = lax.stop_gradient((Xt, weights))
    return invert_factor(triangular_factor(Xt, weights / jnp.sum(weights)), len(weights))


def invert_factor(R: Array, rows: int) -> tuple[Array, Array]:
    """The inverse of a `triangular_factor` of so many rows, and whether it has full rank."""
    p = len(R)
    size = jnp.max(jnp.abs(R), axis=0)
    R = R / jnp.where(size > 0, size, 1)
    inverse = solve_triangular(R, jnp.eye(p, dtype=R.dtype))
    full_rank = jnp.max(jnp.abs(inverse)) * epsilon(R) * (p + rows**0.5) < 1
    return inverse / size[:, None], full_rank

"""`jax.numpy`, and the few other functions that `on_numpy` has a twin for."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqr._runtime import batching, meshes

fori_loop, while_loop, map, vmap = meshes.fori_loop, meshes.while_loop, batching.map_items, jax.vmap
optimization_barrier = lax.optimization_barrier
stop_gradient, top_k, erfc = lax.stop_gradient, lax.top_k, lax.erfc
cholesky, eigh, inv = jnp.linalg.cholesky, jnp.linalg.eigh, jnp.linalg.inv
eigvalsh, pinv, solve = jnp.linalg.eigvalsh, jnp.linalg.pinv, jnp.linalg.solve


def __getattr__(name: str) -> Any:
    if name in ("ndtr", "ndtri"):
        return getattr(jax.scipy.special, name)
    if name == "normal_density":
        return jax.scipy.stats.norm.pdf
    return jax.scipy.linalg.solve_triangular if name == "solve_triangular" else getattr(jnp, name)


def surely(condition: Array) -> bool:
    """Whether it is known to hold now, so that work can be skipped. A program never knows."""
    return False


def rows_where(values: Array) -> slice:
    """Rows that include all at which `values` is not zero. The host takes only those."""
    return slice(None)


def at_rows(array: Array, rows: slice) -> Array:
    """The part of the last axis that `rows_where` has given."""
    return array


def in_each_column(matrix: Array, places: Array) -> Array:
    """matrix[places[i], i] for each i."""
    return jnp.take_along_axis(matrix, places[None], axis=0)[0]


def length(exact: Array, most: int) -> int:
    """That of an array. The host's may depend on the data, and a program's may not."""
    return most


def replaced(array: Array, index: Any, values: Array) -> Array:
    """A copy with `values` at `index`."""
    return array.at[index].set(values)


def while_each(unfinished: Callable[[Any], Array], step: Callable[..., Any], state: Any) -> Any:
    """`while_loop` for one fit. `step(state, fits)` gets `...` for the fits that go on."""
    return while_loop(unfinished, lambda state: step(state, ...), state)


def take_items(tree: Any, index: Any) -> Any:
    """Each array at `index` of its first axis."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


take_first = take_items


def overwriting(function: Callable[..., Array], first: Array, second: Array) -> Array:
    """`function(first, second)`, which the host writes over `second`."""
    return function(first, second)


def raised_to(values: Array, least: Array | float) -> Array:
    """Their maximum, which the host writes over the `values`."""
    return jnp.maximum(least, values)


def with_rows(array: Array, rows: Array, values: Array) -> Array:
    """A vector with these rows replaced. A row past its end is left out."""
    return array.at[rows].set(values, mode="drop")


def segment_sum(values: Array, segments: Array, count: int, ordered: bool = False) -> Array:
    """The sums of each of `count` segments of the last axis."""
    moved = jnp.moveaxis(values, -1, 0)
    return jnp.moveaxis(jax.ops.segment_sum(moved, segments, count, ordered), 0, -1)


def segment_max(values: Array, segments: Array, count: int) -> Array:
    """The largest in each segment. An empty one has minus infinity, or a negative integer."""
    return jax.ops.segment_max(values, segments, count)


def triangle(tall: Array) -> Array:
    """The R of a QR factorisation."""
    return jnp.linalg.qr(tall, mode="r")


def cholesky_solver(matrix: Array) -> Callable[[Array], Array]:
    """The solution of `matrix @ x = rhs` as a function of `rhs`."""
    factor = lax.linalg.cholesky(matrix, symmetrize_input=False)
    return lambda rhs: jax.scipy.linalg.cho_solve((factor, True), rhs)


def conjugate_gradients(
    product: Callable[..., Any], rhs: Any, tolerance: float, steps: int, guess: Callable[..., Any]
) -> Any:
    """The vector whose `product` is `rhs`; `guess` is the preconditioner."""
    from jax.scipy.sparse.linalg import cg

    return cg(product, rhs, tol=tolerance, maxiter=steps, M=guess)[0]


def gmres(product: Callable[..., Any], rhs: Array, tolerance: float, steps: int) -> Array:
    """The vector whose `product` is `rhs`, in up to ten rounds of so many `steps`."""
    from jax.scipy.sparse.linalg import gmres

    return gmres(product, rhs, tol=tolerance, restart=steps, maxiter=10)[0]

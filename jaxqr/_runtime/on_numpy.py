"""NumPy with JAX's interface: see `on_jax`. A failed factorisation gives NaN, and no error."""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from scipy import special
from scipy.linalg import lapack

ndtr, ndtri = special.ndtr, special.ndtri
_ERFC_REACH = 6  # beyond which it is 0 or 2, up to rounding


def __getattr__(name: str) -> Any:
    value = globals()[name] = getattr(np, name)
    return value


def erfc(x: Any) -> Any:
    """It is slow, and under a narrow bandwidth most rows do not need it."""
    near = np.flatnonzero(~(abs(x) > _ERFC_REACH))
    if 2 * len(near) >= np.size(x):
        return special.erfc(x)
    values = np.multiply(x < 0, 2, dtype=x.dtype, order="C")
    np.put(values, near, special.erfc(np.take(x, near)))
    return values


def nan_to_num(x: Any, **replacements: Any) -> Any:
    """NumPy's makes five passes, though most arrays have nothing to replace."""
    return np.array(x)[()] if np.isfinite(x).all() else np.nan_to_num(x, **replacements)


def stop_gradient(tree: Any) -> Any:
    return tree


optimization_barrier = stop_gradient
surely, rows_where = bool, np.flatnonzero


def at_rows(array: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """`array[..., rows]`, at a third of the cost and in the same layout."""
    return array.take(rows, -1, mode="clip")


def in_each_column(matrix: np.ndarray, places: np.ndarray) -> np.ndarray:
    return matrix.take(places * len(places) + np.arange(len(places)), mode="clip")


def length(exact: Any, most: int) -> int:
    return int(exact)


def average(values: np.ndarray, axis: int | None = None, weights: Any = None) -> Any:
    """The weighted mean along an axis, by default the last."""
    return values.swapaxes(-1 if axis is None else axis, -1).dot(weights) / weights.sum()


def fori_loop(first: int, stop: int, step: Callable[..., Any], state: Any) -> Any:
    for index in range(first, stop):
        state = step(index, state)
    return state


def while_loop(unfinished: Callable[[Any], Any], step: Callable[[Any], Any], state: Any) -> Any:
    while unfinished(state):
        state = step(state)
    return state


def while_each(unfinished: Callable[[Any], Any], step: Callable[..., Any], state: Any) -> Any:
    """`while_loop` for the fits along a first axis. `step(state, fits)` gets those that go on."""
    while (going := unfinished(state)).any():
        if going.all():
            state = step(state, ...)
        else:
            fits = np.flatnonzero(going)
            state = replaced(state, fits, step(take_items(state, fits), fits))
    return state


def take_items(tree: Any, index: Any) -> Any:
    if type(tree) is np.ndarray:
        return tree[index]
    return jax.tree.map(lambda leaf: leaf[index], tree)


def take_first(tree: Any, rows: np.ndarray) -> Any:
    """`take_items` at many `rows`. An array that is held by column stays so."""

    def one(leaf: np.ndarray) -> np.ndarray:
        return at_rows(leaf.T, rows).T if leaf.flags.f_contiguous else leaf[rows]

    return jax.tree.map(one, tree)


def replaced(tree: Any, index: Any, values: Any) -> Any:
    """A copy of each array, with `values` at `index` of its first axis."""

    def one(leaf: np.ndarray, value: np.ndarray) -> np.ndarray:
        copy = leaf.copy()
        copy[index] = value
        return copy

    return jax.tree.map(one, tree, values)


def vmap(function: Callable[..., Any], in_axes: Any = 0) -> Callable[..., Any]:
    """A loop over the first axis of each argument whose entry in `in_axes` is 0. Keep it short."""

    def mapped(*arguments: Any) -> Any:
        axes = in_axes if isinstance(in_axes, tuple) else (in_axes,) * len(arguments)
        pairs = list(zip(arguments, axes, strict=True))
        count = len(jax.tree.leaves([tree for tree, axis in pairs if axis == 0])[0])
        results = (
            function(*(tree if axis is None else take_items(tree, at) for tree, axis in pairs))
            for at in range(count)
        )
        first = next(results)
        if type(first) is not np.ndarray or first.dtype != float:
            return jax.tree.map(lambda *leaves: np.array(leaves), first, *results)
        # Long results then take their memory once.
        stacked = np.empty((count, *first.shape))
        for at, own in enumerate(itertools.chain([first], results)):
            stacked[at] = own
        return stacked

    return mapped


def map(function: Callable[[Any], Any], items: Any) -> Any:
    return vmap(function)(items)


def top_k(values: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The largest values along the last axis, in no order, and their positions."""
    at = np.argpartition(values, -count)[..., -count:]
    return np.take_along_axis(values, at, -1), at


def overwriting(function: np.ufunc, first: Any, second: np.ndarray) -> np.ndarray:
    return function(first, second, out=second)


def raised_to(values: np.ndarray, least: Any) -> np.ndarray:
    """`maximum` takes four times as long, unless `least` is as long as the `values`."""
    return values.clip(least, np.inf, out=values)


def with_rows(array: np.ndarray, rows: np.ndarray, values: np.ndarray) -> np.ndarray:
    """As in `on_jax`, for each fit along any first axis. It writes to `array`."""
    inside = rows < array.shape[-1]
    array[(*np.nonzero(inside)[:-1], rows[inside])] = values[inside]
    return array


def segment_sum(
    values: np.ndarray, segments: np.ndarray, count: int, ordered: bool = False
) -> np.ndarray:
    if values.ndim == 1:
        return np.bincount(segments, values, count).astype(values.dtype, copy=False)
    if not ordered and values.shape[-1] ** 2 > 16 * values.size > 0:
        # A few long rows are sooner taken one by one than sorted.
        rows = [segment_sum(row, segments, count) for row in values.reshape(-1, len(segments))]
        return np.stack(rows).reshape(*values.shape[:-1], count)
    if not ordered:
        order = np.argsort(segments, kind="stable")
        values, segments = values[..., order], segments[order]
    sums = np.zeros((*values.shape[:-1], count), values.dtype)
    if len(starts := np.flatnonzero(np.diff(segments, prepend=-1))):
        sums[..., segments[starts]] = np.add.reduceat(values, starts, axis=-1)
    return sums


def segment_max(values: np.ndarray, segments: np.ndarray, count: int) -> np.ndarray:
    largest = np.full(count, -np.inf if values.dtype.kind == "f" else -1, values.dtype)
    np.maximum.at(largest, segments, values)
    return largest


def _or_nan(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` of a stack of matrices, with NaN for those at which it fails."""

    @functools.wraps(function)
    def call(matrix: np.ndarray, *others: np.ndarray) -> Any:
        # Some of LAPACK's routines never return from a NaN.
        if np.isfinite(matrix).all():
            try:
                return function(matrix, *others)
            except np.linalg.LinAlgError:
                pass
        if matrix.ndim > 2:
            return vmap(call)(matrix, *others)
        harmless = np.eye(*matrix.shape, dtype=matrix.dtype)
        return jax.tree.map(lambda part: part * np.nan, function(harmless, *others))

    return call


cholesky, eigh = _or_nan(np.linalg.cholesky), _or_nan(np.linalg.eigh)
eigvalsh = _or_nan(np.linalg.eigvalsh)
inv, solve = _or_nan(np.linalg.inv), _or_nan(np.linalg.solve)


@_or_nan
def pinv(matrix: np.ndarray) -> np.ndarray:
    return np.linalg.pinv(matrix, 10 * max(matrix.shape[-2:]) * np.finfo(matrix.dtype).eps)


def solve_triangular(upper: np.ndarray, rhs: np.ndarray) -> np.ndarray:
    solution, failed = lapack.get_lapack_funcs("trtrs", (upper, rhs))(upper, rhs)
    return solution * np.nan if failed else solution


def triangle(tall: np.ndarray) -> np.ndarray:
    """As in `on_jax`. It writes to `tall`."""
    factored = lapack.get_lapack_funcs("geqrf", (tall,))(tall, overwrite_a=True)[0]
    return np.triu(factored[: tall.shape[1]])


def cholesky_solver(matrix: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """As in `on_jax`; or for a stack of matrices, with one vector for each."""
    if matrix.ndim > 2:
        return lambda rhs: solve(matrix, rhs[..., None])[..., 0]
    factorise, substitute = lapack.get_lapack_funcs(("potrf", "potrs"), (matrix,))
    factor, failed = factorise(matrix, lower=True)
    return lambda rhs: rhs * np.nan if failed else substitute(factor, rhs, lower=True)[0]


def conjugate_gradients(
    product: Callable[..., Any], rhs: Any, tolerance: float, steps: int, guess: Callable[..., Any]
) -> Any:
    from scipy.sparse.linalg import LinearOperator, cg

    if not np.isfinite(rhs).all():
        return rhs
    matrix, inverse = (LinearOperator(rhs.shape * 2, f, dtype=rhs.dtype) for f in (product, guess))
    return cg(matrix, rhs, rtol=tolerance, maxiter=steps, M=inverse)[0]


def gmres(product: Callable[..., Any], rhs: Any, tolerance: float, steps: int) -> Any:
    from scipy.sparse.linalg import LinearOperator, gmres

    if not np.isfinite(rhs).all():
        return rhs
    matrix = LinearOperator(rhs.shape * 2, product, dtype=rhs.dtype)
    return gmres(matrix, rhs, rtol=tolerance, restart=steps, maxiter=10)[0]


def normal_density(x: Any) -> Any:
    return np.exp(-0.5 * x * x) * (2 * math.pi) ** -0.5

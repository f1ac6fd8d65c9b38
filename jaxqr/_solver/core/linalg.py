"""The few matrix operations that every algorithm shares.

`Xt` is a design stored transposed, (p, n). Under `vmap`, `coef @ Xt` and `Xt @ score` are then
plain matrix products with the rows as the contiguous axis, about twice as fast on a CPU.

NumPy has no `vmap`, so on the host a batch of fits is a first axis of their own arrays. Sums
over the rows go through `dot`, since NumPy's `@` keeps Python's lock while it makes a small result.
"""

from collections.abc import Callable, Sequence
from functools import cache, reduce
from itertools import accumulate
from typing import Any

import numpy as np
from jax import Array, lax

from jaxqr._runtime.arrays import namespace, on_host
from jaxqr._runtime.batching import map_in_chunks, memory_budget
from jaxqr._solver.core.across import block_rows, fold_rows, host_blocks, sum_rows

_PRODUCT_BLOCK = 512  # rows whose products fit in a CPU's cache
MOST_PRODUCTS = 2**22  # numbers, in the outer products that the host stores
_WELL_CONDITIONED = 100
_SERIAL_NUMBERS, _SERIAL_COLUMNS = 8192, 48
_GATHERED_AT_ONCE = 1.5  # times the rows of a block, over all fits
_SHORT_DESIGN = 8192  # numbers, below which NumPy takes a batch sooner than a loop over it


def epsilon(array: Array) -> float:
    """The machine epsilon of an array's dtype."""
    return float(np.finfo(array.dtype).eps)


def masked(values: Array, kept: Array, fill: float = 0) -> Array:
    """`values`, but `fill` at the rows that are not `kept`."""
    if on_host(kept) and kept.all():
        return values
    return namespace(values, kept).where(kept, values, fill)


def dot(values: Array, others: Array) -> Array:
    """The sum of products along the last axis."""
    return values.dot(others) if others.ndim == 1 else namespace(others).vecdot(values, others)


def fitted(coef: Array, Xt: Array) -> Array:
    """X coef, (..., n). `Xt` is (p, n) if the fits share it, and otherwise (..., p, n)."""
    return coef @ Xt if Xt.ndim == 2 else (coef[..., None, :] @ Xt)[..., 0, :]


def column_sums(Xt: Array, values: Array) -> Array:
    """X' values, (..., p), for `values` of the shape (..., n) and `Xt` as in `fitted`."""
    if values.ndim == 1:
        return Xt.dot(values)
    return values.dot(Xt.T) if Xt.ndim == 2 else (Xt @ values[..., None])[..., 0]


def gram(Xt: Array, weights: Array) -> Array:
    """X' diag(weights) X, (p, p). On the host, the arrays may have a first axis of fits."""
    if Xt.ndim > 2:
        return (Xt * weights[:, None]) @ Xt.mT
    if on_host(Xt):
        if weights.ndim == 1 and len(weights) and weights.min() == weights.max():
            return Xt.dot(Xt.T) * Xt.dtype.type(weights[0])
        return _cross_products_on_host(Xt, weights, [(Xt, None)])[0]
    return sum_rows(lambda weights, Xt: (Xt * weights) @ Xt.T, weights, Xt)


def gram_function(Xt: Array, batch: int) -> Callable[[Array], Array]:
    """`gram` for one X, to be vmapped over `batch` weight vectors.

    With the rows' outer products stored, the whole batch is a single matrix product.
    """
    p, n = Xt.shape
    if on_host(Xt):
        return _gram_on_host(Xt)
    if p > 4 * batch or gram_copies(n, p, Xt.dtype.itemsize):
        return lambda weights: gram(Xt, weights)
    if block_rows(n) < n:
        return lambda weights: sum_rows(lambda w, Xt: gram_function(Xt, batch)(w), weights, Xt)
    left, right = np.triu_indices(p)
    products, position = Xt[left] * Xt[right], _pair_positions(p)
    # Without the barrier XLA swaps the product's operands, which is three times as slow on a CPU.
    return lambda weights: lax.optimization_barrier(products @ weights)[position]


@cache
def _pair_positions(p: int) -> np.ndarray:
    """Where each pair of columns comes in the upper triangle, (p, p)."""
    left, right = np.triu_indices(p)
    position = np.zeros((p, p), np.int32)
    position[left, right] = position[right, left] = np.arange(left.size)
    return position


def _gram_on_host(Xt: Any) -> Callable[[Any], Any]:
    (p, n), position = Xt.shape, _pair_positions(len(Xt))

    @cache
    def products() -> np.ndarray:
        pairs = np.empty((p * (p + 1) // 2, n), Xt.dtype)
        for at, first in enumerate(position.diagonal()):
            np.multiply(Xt[at], Xt[at:], out=pairs[first : first + p - at])
        return pairs

    def of_weights(weights: Any) -> Any:
        fits = weights.size // n
        # The products cost as much as p / 2 fits on half of their rows.
        worth = 4 * np.count_nonzero(weights[..., ::16] != 0) * 16 > p * n or fits > p
        if fits < 3 or not worth or p > 4 * fits or p * p * n > MOST_PRODUCTS:
            return gram(Xt, weights)
        return weights.astype(Xt.dtype, copy=False).dot(products().T)[:, position]

    return of_weights


def cross_products(
    At: Array, weights: Array, others: Sequence[tuple[Array, Array | None]]
) -> list[Array]:
    """A' diag(weights * factors) B for each (Bt, factors) of `others`; None stands for ones.

    `At` is (p, n), `Bt` is (m, n), and the product is (p, m). `weights` and `factors` are (n,), or
    (fits, n) for a product for each fit.
    """
    if on_host(At):
        return _cross_products_on_host(At, weights, others)
    own = [(Bt, weights if factors is None else weights * factors) for Bt, factors in others]
    batch = weights.size // weights.shape[-1]

    def of_block(weights: Array, At: Array, Bt: Array) -> Array:
        if len(Bt) > 2 * batch or At.size * len(Bt) * At.dtype.itemsize > memory_budget():
            return (At * weights) @ Bt.T
        # As in `gram_function`.
        products = (At[:, None] * Bt).reshape(-1, len(weights))
        return lax.optimization_barrier(products @ weights).reshape(len(At), len(Bt))

    def with_one(Bt: Array, weights: Array) -> Array:
        def one(weights: Array) -> Array:
            return sum_rows(of_block, weights.astype(At.dtype), At, Bt, wanted=_PRODUCT_BLOCK)

        return one(weights) if weights.ndim == 1 else map_in_chunks(one, weights, 3 * At[0].nbytes)

    return [with_one(*pair) for pair in own]


def _cross_products_on_host(At: Any, weights: Any, others: Sequence[tuple[Any, Any]]) -> list[Any]:
    """A kernel's weights are mostly zero, so each fit gathers its other rows, once for all."""
    if At.size <= _SHORT_DESIGN:
        weighted = At * weights[..., None, :]
        return [(weighted if f is None else weighted * f[..., None, :]) @ Bt.T for Bt, f in others]
    is_dense = 2 * np.count_nonzero(weights.reshape(-1, At.shape[1])[0] != 0) > At.shape[1]
    if is_dense and weights.ndim > 1 and all(factors is None for _, factors in others):
        by_fit = (_cross_products_on_host(At, own, others) for own in weights)
        return [np.array(sums) for sums in zip(*by_fit, strict=True)]
    if is_dense and weights.ndim == 1:
        scaled = [(Bt, weights if f is None else weights * f) for Bt, f in others]
        blocks = host_blocks(len(weights))
        return [
            sum((At[:, b] * w[b].astype(At.dtype, copy=False)).dot(Bt[:, b].T) for b in blocks)
            for Bt, w in scaled
        ]
    own = [Bt is At and factors is None for Bt, factors in others]
    joined = [At, *(Bt for (Bt, _), is_own in zip(others, own, strict=True) if not is_own)]
    ends = list(accumulate(map(len, joined)))
    parts = iter(map(slice, ends, ends[1:]))
    places = [slice(len(At)) if is_own else next(parts) for is_own in own]
    fits, n = weights.size // At.shape[1], At.shape[1]

    def used_in(block: slice) -> tuple[Any, list[slice], Any, list[tuple[slice, Any]]]:
        """The rows of nonzero weight, each fit's span of them, their weights and their factors."""
        # Few and long operations, since threads wait for Python's lock between any two.
        at, length = np.flatnonzero(weights[..., block] != 0), At[0, block].size
        bounds = np.searchsorted(at, np.arange(fits + 1) * length)
        rows = (np.arange(fits) * -length).repeat(counts := np.diff(bounds))
        rows += at
        if length < n:
            at = rows + (np.arange(fits) * n + block.start).repeat(counts)
        pairs = zip(places, others, strict=True)
        further = [(place, f.take(at, mode="clip")) for place, (_, f) in pairs if f is not None]
        scales = weights.take(at, mode="clip").astype(At.dtype, copy=False)
        return rows, [*map(slice, bounds.tolist(), bounds[1:].tolist())], scales, further

    def of_block(block: slice) -> Any:
        pieces = [np.ascontiguousarray(part[:, block], At.dtype) for part in joined]
        rows, spans, scales, further = used_in(block)

        def gathered(span: slice) -> tuple[Any, Any]:
            right = np.empty((ends[-1], len(taken := rows[span])), At.dtype)
            for piece, end in zip(pieces, ends, strict=True):
                piece.take(taken, 1, right[end - len(piece) : end], "clip")
            left = right[: len(At)] * scales[span]
            for place, factors in further:
                right[place] *= factors[span]
            return right, left.T

        if len(rows) > _GATHERED_AT_ONCE * pieces[0].shape[1]:
            return np.array([np.dot(*gathered(span)) for span in spans])
        # So few rows to a fit are read sooner all at once, a column at a time.
        right, left = gathered(slice(None))
        return np.array([right[:, span] @ left[span] for span in spans])

    sums = reduce(np.add, map(of_block, host_blocks(n))).mT
    return [sums[..., place].reshape(*weights.shape[:-1], len(At), -1) for place in places]


def gram_copies(n: int, p: int, itemsize: int) -> int:
    """How many arrays of a block's length each member of a batch spends in `gram_function`."""
    return p if block_rows(n) * p * (p + 1) // 2 * itemsize > 2 * memory_budget() else 0


def positive_solver(matrix: Array) -> Callable[[Array], Array]:
    """Factor a positive semi-definite matrix once, for several right-hand sides.

    A ridge at rounding level keeps the factor finite where the minimiser is not unique.
    """
    return namespace(matrix).cholesky_solver(with_ridge(matrix))


def with_ridge(matrix: Array, roundings: float = 4) -> Array:
    """A positive semi-definite matrix, made definite by a relative ridge of `roundings` eps."""
    xp, p = namespace(matrix), matrix.shape[-1]
    diagonal = matrix.diagonal(0, -2, -1)
    ridge = roundings * epsilon(matrix) * (diagonal + diagonal.sum(-1, keepdims=True) / p)
    return matrix + xp.eye(p, dtype=matrix.dtype) * ridge[..., None, :]


def _serial_rows(columns: int) -> int:
    """The most rows of a QR for which OpenBLAS wakes no thread, or zero if they are too few.

    Once woken, its threads spin for a tenth of a second, on the cores that the fit needs.
    """
    return _SERIAL_NUMBERS // columns - columns if 0 < columns <= _SERIAL_COLUMNS else 0


def triangular_factor(Xt: Array, weights: Array) -> Array:
    """An upper triangular R, (p, p), with R'R = X'W X. A row of zero weight may hold anything."""
    xp = namespace(Xt)
    if on_host(Xt) and (R := _cholesky_factor(Xt, weights)) is not None:
        return R

    def extend(R: Array, _: Array, weights: Array, Xt: Array) -> Array:
        scaled = masked(Xt * xp.sqrt(weights), weights != 0)
        first_on_host = R is start and on_host(scaled) and len(weights) >= len(Xt)
        return xp.triangle((scaled if first_on_host else xp.concatenate([R.T, scaled], axis=1)).T)

    start = xp.zeros((len(Xt),) * 2, Xt.dtype)
    return fold_rows(extend, start, weights, Xt, wanted=_serial_rows(len(Xt)))


def _cholesky_factor(Xt: Any, weights: Any) -> Any:
    """`triangular_factor` at a fifth of the cost; None if that would lose digits."""
    xp = namespace(Xt)
    with np.errstate(all="ignore"):
        matrix = gram(masked(Xt, weights != 0), weights)
        lengths = np.sqrt(matrix.diagonal())
    if Xt.dtype.itemsize < 8 or not ((lengths > 1e-100) & (lengths < 1e100)).all() or not len(Xt):
        return None
    R = xp.cholesky(matrix / lengths / lengths[:, None]).T
    inverse = xp.solve_triangular(R, np.eye(len(R)))
    return R * lengths if abs(inverse).max() < _WELL_CONDITIONED else None


def whitening(Xt: Array, weights: Array) -> tuple[Array, Array]:
    """An upper triangular T, (p, p), with T'X'W X T = sum(w) I, and whether X has full rank.

    T has no derivative: a block of rows can lack a dummy, and its factor's would be NaN.
    """
    xp = namespace(Xt)
    Xt, weights = xp.stop_gradient((Xt, weights))
    return invert_factor(triangular_factor(Xt, weights / xp.sum(weights)), len(weights))


def invert_factor(R: Array, rows: int) -> tuple[Array, Array]:
    """The inverse of a `triangular_factor` of so many rows, and whether it has full rank."""
    xp = namespace(R)
    p = len(R)
    size = xp.max(xp.abs(R), axis=0)
    R = R / xp.where(size > 0, size, 1)
    inverse = xp.solve_triangular(R, xp.eye(p, dtype=R.dtype))
    full_rank = xp.max(xp.abs(inverse)) * epsilon(R) * (p + rows**0.5) < 1
    return inverse / size[:, None], full_rank

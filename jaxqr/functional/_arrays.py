"""From the caller's arguments to arrays of one dtype, with the checks that tracing allows."""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqr._inference.rows import Rows
from jaxqr._runtime.arrays import as_jax
from jaxqr._runtime.resources import in_usual_modes
from jaxqr._runtime.workarounds import check_not_forked
from jaxqr._solver.censored import Censoring
from jaxqr._solver.core.groups import as_groups
from jaxqr._solver.fits import usual_bandwidth
from jaxqr._solver.solve import for_each_quantile, is_auto

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def precise(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """`function` with matrix products at full precision. A GPU would round float32 to ten bits."""

    @functools.wraps(function)
    @in_usual_modes
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        check_not_forked()
        if jax.default_backend() == "cpu":
            return function(*args, **kwargs)
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    return call


def check_choice(name: str, value: Any, choices: Iterable[str]) -> None:
    """Raise unless `value` is one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be {' or '.join(map(repr, choices))}; got {value!r}.")


def as_data(y: Any, weights: Any, **matrices: Any) -> tuple[Array, Array, list[Array]]:
    """The outcome, the weights and each matrix. A vector is one column, and None is none.

    A row of zero weight may hold NaN or infinity. Weights that are not valid become NaN.
    """
    given = {name: as_jax(a) for name, a in {"y": y, **matrices}.items() if a is not None}
    dtype = jnp.promote_types(jnp.result_type(*given.values(), 0.0), jnp.float32)
    if jnp.issubdtype(dtype, jnp.complexfloating):
        raise ValueError("The data must be real, not complex.")
    if given["y"].ndim != 1:
        raise ValueError(f"y must be a vector, not of the shape {given['y'].shape}. Use jax.vmap.")
    n = len(given["y"])
    weights = jnp.ones(n, dtype) if weights is None else as_jax(weights).astype(dtype)
    for name, array in {**given, "weights": weights}.items():
        if array.shape[:1] != (n,) or array.ndim > (1 if name == "weights" else 2):
            raise ValueError(
                f"{name} must have a row for each of the {n} values of y; its shape is "
                f"{array.shape}. For many data sets, use jax.vmap."
            )

    def cleaned(name: str) -> Array:
        array = given[name].astype(dtype) if name in given else jnp.zeros((n, 0), dtype)
        columns = array[:, None] if array.ndim == 1 else array
        return jnp.where(jnp.isfinite(columns) | (weights[:, None] != 0), columns, 0)

    valid = jnp.where(jnp.all(weights >= 0), weights, jnp.nan)
    return cleaned("y")[:, 0], valid, [cleaned(name) for name in matrices]


def as_rows(y: Any, d: Any, z: Any, x: Any, weights: Any, groups: Any) -> Rows:
    """The data of a model with instruments. Without `groups`, `x` gains a first column of ones."""
    y, weights, (d, z, x) = as_data(y, weights, d=d, z=z, x=x)
    if not 0 < d.shape[1] <= z.shape[1]:
        raise ValueError(
            f"d has {d.shape[1]} columns and z has {z.shape[1]}. There must be an endogenous "
            "column, and at least one instrument for each."
        )
    check_enough_rows(len(y), 1 + x.shape[1] + z.shape[1])
    absorbed = as_groups(groups, len(y))
    x = x if absorbed else jnp.column_stack([jnp.ones_like(y), x])
    return Rows(y, d, x, z, weights, None, absorbed)


def with_bounds(rows: Rows, below: Any, above: Any, **others: Any) -> Rows:
    """The rows with any bounds of their outcome. `others` are options that do not go with those."""
    if below is None and above is None:
        return rows
    for name in filter(others.get, others):
        raise ValueError(f"A censored outcome does not go with {name}. Leave one of them out.")

    def for_each_row(name: str, bound: Any) -> Array | None:
        if bound is not None and np.shape(bound) not in ((), rows.y.shape):
            raise ValueError(
                f"{name} must be one number, or one for each of the {len(rows.y)} rows."
            )
        return (
            None if bound is None else as_jax(bound).astype(rows.y.dtype) + jnp.zeros_like(rows.y)
        )

    bounds = for_each_row("censor_below", below), for_each_row("censor_above", above)
    return rows._replace(censoring=Censoring(*bounds))


def check_enough_rows(rows: int, columns: int) -> None:
    """Raise if a regression would have more coefficients than rows."""
    if rows < columns:
        raise ValueError(f"There are {rows} rows for {columns} columns; a fit needs as many.")


def as_quantiles(name: str, tau: Any, dtype: Any) -> tuple[Array, tuple[int, ...]]:
    """The quantiles as a vector, and the shape that they came in."""
    taus = jnp.asarray(tau, dtype)
    if taus.size == 0:
        raise ValueError(f"{name} is empty. Give at least one quantile.")
    return taus.ravel(), taus.shape


def is_zero(bandwidth: Any) -> bool:
    """Whether the caller asks for no smoothing. One that is traced must be positive."""
    leaves = jax.tree.leaves(bandwidth)
    return not any(isinstance(leaf, jax.core.Tracer) or np.any(leaf) for leaf in leaves)


def stage_bandwidths(
    bandwidth: Any, rows: Rows, shapes: Sequence[tuple[int, ...]], controlled: bool
) -> tuple[Array, ...] | None:
    """That of `y`, and then that of each of `d`; None for no smoothing.

    Each is one number, or one for each quantile in its stage's `shapes`. If `y` is `controlled`,
    its equation has the first stage's shock, which is in the span of `d`.
    """
    if is_auto(bandwidth):
        Zt, shared = rows.exogenous, (rows.weight, rows.groups)
        of_y = usual_bandwidth(jnp.vstack([Zt, rows.d.T]) if controlled else Zt, rows.y, *shared)
        return of_y, *(usual_bandwidth(Zt, d, *shared) for d in rows.d.T)
    if is_zero(bandwidth):
        return None
    given = bandwidth if isinstance(bandwidth, list | tuple) else jnp.ravel(jnp.asarray(bandwidth))
    if len(given) not in (1, len(shapes)):
        raise ValueError(
            f"bandwidth must be one number, or {len(shapes)}: one for y and one for each of d. "
            "Within those, give each quantile its own as in ([0.4, 0.3, 0.4], 0.2)."
        )
    pairs = zip([*given] * (len(shapes) // len(given)), shapes, strict=True)
    return tuple(_positive(own, shape, rows.y.dtype) for own, shape in pairs)


def as_bandwidths(bandwidth: Any, shape: tuple[int, ...], dtype: Any) -> Array | None:
    """One bandwidth, or one for each quantile in this `shape`; None for no smoothing."""
    return None if is_zero(bandwidth) else _positive(bandwidth, shape, dtype)


def _positive(bandwidth: Any, shape: tuple[int, ...], dtype: Any) -> Array:
    widths = jnp.asarray(bandwidth, dtype)
    widths = widths.reshape(()) if widths.size == 1 else for_each_quantile(widths, shape)
    return jnp.where(widths > 0, widths, jnp.nan)

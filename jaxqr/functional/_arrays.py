"""From the caller's arguments to arrays of one dtype, with the checks that tracing allows."""

import functools
from collections.abc import Callable, Iterable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqr._inference.rows import Rows
from jaxqr._runtime.arrays import as_jax
from jaxqr._runtime.resources import in_usual_modes
from jaxqr._runtime.workarounds import check_not_forked
from jaxqr._solver.fits import usual_bandwidth
from jaxqr._solver.solve import is_auto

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


def as_rows(y: Any, d: Any, z: Any, x: Any, weights: Any) -> Rows:
    """The data of a model with instruments; `x` gains a constant, as its first column."""
    y, weights, (d, z, x) = as_data(y, weights, d=d, z=z, x=x)
    if not 0 < d.shape[1] <= z.shape[1]:
        raise ValueError(
            f"d has {d.shape[1]} columns and z has {z.shape[1]}. There must be an endogenous "
            "column, and at least one instrument for each."
        )
    check_enough_rows(len(y), 1 + x.shape[1] + z.shape[1])
    return Rows(y, d, jnp.column_stack([jnp.ones_like(y), x]), z, weights)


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
    traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(bandwidth))
    return not traced and not np.any(np.asarray(bandwidth))


def for_each_stage(bandwidth: Any, rows: Rows, controlled: bool) -> Any:
    """The `bandwidth`; or for "auto", that of `y` and then that of each of `d`.

    If `y` is `controlled`, its equation has the first stage's shock, which is in the span of `d`.
    """
    if not is_auto(bandwidth):
        return bandwidth
    Zt = rows.exogenous
    of_y = usual_bandwidth(jnp.vstack([Zt, rows.d.T]) if controlled else Zt, rows.y, rows.weight)
    return jnp.stack([of_y, *(usual_bandwidth(Zt, d, rows.weight) for d in rows.d.T)])


def as_bandwidths(bandwidth: Any, count: int, each: str, dtype: Any) -> Array | None:
    """`count` bandwidths, from one or from as many; None for no smoothing."""
    if is_zero(bandwidth):
        return None
    widths = jnp.asarray(bandwidth, dtype)
    if widths.size not in (1, count):
        raise ValueError(f"bandwidth must be one number, or {count}: one for {each}.")
    return jnp.broadcast_to(jnp.where(widths > 0, widths, jnp.nan).ravel(), count)

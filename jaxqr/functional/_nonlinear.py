"""Quantile regression on a model given as a function."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxqr._runtime.arrays import without_wrapping
from jaxqr._runtime.meshes import in_any_sharding, varying
from jaxqr._solver.core.solution import Solution
from jaxqr._solver.nonlinear.derivatives import fit_differentiable
from jaxqr.functional._arrays import as_bandwidths, as_data, as_quantiles, precise


@precise
def nonlinear(
    model: Callable[..., Array],
    start: ArrayLike,
    y: ArrayLike,
    tau: ArrayLike = 0.5,
    *,
    args: tuple[Any, ...] = (),
    weights: ArrayLike | None = None,
    bandwidth: ArrayLike = 0.0,
) -> Solution:
    """`jaxqr.solve` for a model that is nonlinear in its coefficients: a local minimum.

    The fit is differentiable in `y`, `tau`, the weights, the bandwidth, `args`, and whatever
    `model` closes over. As under `jax.jit`, each new function compiles anew.

    Args:
        model: `model(coef, *args)` gives every row's fitted quantile, (n,).
        start: The coefficients to start from, (p,).
        args: Arrays, or pytrees of them.

    Examples:
        >>> import jax.numpy as jnp
        >>> from jaxqr import functional
        >>> def growth(coef, x):
        ...     return jnp.exp(coef[0] * x)
        >>> x = jnp.linspace(0.0, 2.0, 21)
        >>> y = jnp.exp(0.5 * x).at[10].add(5.0)  # one outlier
        >>> fit = functional.nonlinear(growth, jnp.array([0.1]), y, args=(x,))
        >>> round(float(fit.coef[0]), 2)
        0.5
    """
    y, weights, _ = as_data(y, weights)
    start = jnp.asarray(start, y.dtype)
    if start.ndim != 1 or not 0 < len(start) <= len(y):
        raise ValueError(
            f"start must be a vector of 1 to {len(y)} coefficients, not of the shape {start.shape}."
        )
    if not isinstance(args, tuple):
        raise TypeError("args must be a tuple, as in args=(x,).")
    taus, shape = as_quantiles("tau", tau, y.dtype)
    widths = as_bandwidths(bandwidth, 1, "all quantiles", y.dtype)
    args = jax.tree.map(without_wrapping, args)
    flat = _fit(model, start, y, taus, args, weights, None if widths is None else widths[0])
    return Solution(*(field.reshape(shape + field.shape[1:]) for field in flat))


@partial(jax.jit, static_argnums=0)
def _fit(
    model: Callable[..., Array],
    start: Array,
    y: Array,
    taus: Array,
    args: tuple[Any, ...],
    weights: Array,
    bandwidth: Array | None,
) -> Solution:
    fit = partial(_fit_arrays, model)
    return in_any_sharding(fit, varying(start), y, taus, args, weights, bandwidth)


def _fit_arrays(
    model: Callable[..., Array], start: Array, y: Array, taus: Array, *further: Any
) -> Solution:
    args, weights, bandwidth = further

    def residuals(coef: Array) -> Array:
        fitted = model(coef, *args)
        if jnp.shape(fitted) != y.shape:
            raise ValueError(
                f"The model must return a value for each of the {len(y)} rows, not the shape "
                f"{jnp.shape(fitted)}."
            )
        return (y - fitted).astype(y.dtype)

    return fit_differentiable(residuals, weights, taus, start, bandwidth)

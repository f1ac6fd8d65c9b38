"""Quantile regression on a model given as a function."""

from collections.abc import Callable
from functools import partial
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from jaxqr._inference.influence import covariance_of
from jaxqr._inference.regression import score_jacobian
from jaxqr._runtime.arrays import without_wrapping
from jaxqr._runtime.batching import map_items
from jaxqr._runtime.meshes import in_any_sharding, varying
from jaxqr._solver.core.solution import Solution
from jaxqr._solver.device.failures import apart_from_failures
from jaxqr._solver.fits import Regression, usual_bandwidth
from jaxqr._solver.nonlinear.derivatives import fit_differentiable
from jaxqr._solver.nonlinear.fit import Residuals
from jaxqr._solver.solve import is_auto
from jaxqr.functional._arrays import as_bandwidths, as_data, as_quantiles, precise
from jaxqr.functional._standard_errors import (
    DEFAULT_DENSITY,
    WithErrors,
    as_clusters,
    cluster_factor,
    sampling_by,
)


@precise
def nonlinear(
    model: Callable[..., Array],
    start: Any,
    y: ArrayLike,
    tau: ArrayLike = 0.5,
    *,
    args: tuple[Any, ...] = (),
    weights: ArrayLike | None = None,
    bandwidth: ArrayLike | Literal["auto"] = 0.0,
    std_errors: bool = False,
    cluster: ArrayLike | None = None,
) -> Solution | WithErrors:
    """`jaxqr.solve` for a model that is nonlinear in its coefficients: a local minimum.

    The fit is differentiable in `y`, `tau`, the weights, the bandwidth, `args`, and whatever
    `model` closes over. As under `jax.jit`, each new function compiles anew.

    Args:
        model: `model(coef, *args)` gives every row's fitted quantile, (n,).
        start: The coefficients to start from: a vector, or a pytree such as a dict of arrays. The
            result's `coef` has the same form, with the shape of `tau` before each array's own.
        args: Arrays, or pytrees of them.
        bandwidth: 0 for the exact fit; or "auto", a positive number, or one for each quantile.
        std_errors: Whether to give the coefficients' standard errors, as `std_error.coef`.
        cluster: For those, each row's cluster, (n,). As JAX's arrays they must be integers.

    Examples:
        >>> import jax.numpy as jnp
        >>> from jaxqr import functional
        >>> def growth(coef, x):
        ...     return jnp.exp(coef["rate"] * x)
        >>> x = jnp.linspace(0.0, 2.0, 21)
        >>> y = jnp.exp(0.5 * x).at[10].add(5.0)  # one outlier
        >>> fit = functional.nonlinear(growth, {"rate": 0.1}, y, args=(x,))
        >>> round(float(fit.coef["rate"]), 2)
        0.5
    """
    y, weights, _ = as_data(y, weights)
    start = _as_start(start, y)
    if not isinstance(args, tuple):
        raise TypeError("args must be a tuple, as in args=(x,).")
    taus, shape = as_quantiles("tau", tau, y.dtype)
    options = _Options(is_auto(bandwidth), bool(std_errors))
    widths = None if options.automatic else as_bandwidths(bandwidth, shape, y.dtype)
    data = _Data(y, taus, weights, widths, as_clusters(cluster, len(y), std_errors))
    found = _fit(model, options, start, jax.tree.map(without_wrapping, args), data)
    fit, errors = jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), found)
    unknown = jnp.full_like(fit.loss, jnp.nan)
    return WithErrors(fit, Solution(errors, unknown, unknown, *fit[3:])) if std_errors else fit


def _as_start(start: Any, y: Array) -> Any:
    """A list of numbers is a vector, and no pytree."""
    is_list = type(start) in (list, tuple) and all(map(jnp.isscalar, start))
    if is_list or jax.tree_util.all_leaves([start]):
        start = jnp.asarray(start)
        if start.ndim != 1:
            raise ValueError(f"start must be a vector or a pytree, not of the shape {start.shape}.")
    start = jax.tree.map(lambda leaf: jnp.asarray(leaf, y.dtype), start)
    if not 0 < (size := sum(leaf.size for leaf in jax.tree.leaves(start))) <= len(y):
        raise ValueError(f"start must hold 1 to {len(y)} coefficients; it has {size}.")
    return start


class _Options(NamedTuple):
    automatic: bool
    std_errors: bool


class _Data(NamedTuple):
    y: Array
    taus: Array
    weights: Array
    bandwidths: Array | None
    clusters: Array | None


@partial(jax.jit, static_argnums=(0, 1))
def _fit(model: Callable[..., Array], options: _Options, *arrays: Any) -> tuple[Solution, Any]:
    return in_any_sharding(partial(_fit_arrays, model, options), *varying(arrays))


def _fit_arrays(
    model: Callable[..., Array], options: _Options, start: Any, args: tuple[Any, ...], data: _Data
) -> tuple[Solution, Any]:
    vector, unravel = ravel_pytree(start)

    def quantiles(coef: Array) -> Array:
        fitted = model(unravel(coef), *args)
        if jnp.shape(fitted) != data.y.shape:
            raise ValueError(
                f"The model must return a value for each of the {len(data.y)} rows, not the shape "
                f"{jnp.shape(fitted)}."
            )
        return fitted.astype(data.y.dtype)

    # A rule for the derivative is traced later, and so must close over no array.
    traced = jax.make_jaxpr(quantiles)(vector)
    fit = partial(_fit_vector, partial(jax.core.eval_jaxpr, traced.jaxpr), options)
    (coef, loss), (*counts, errors) = apart_from_failures(fit, traced.consts, vector, data)
    coef, errors = jax.tree.map(jax.vmap(unravel), (coef, errors))
    return Solution(coef, loss, counts[0], *(own.astype(jnp.int32) for own in counts[1:])), errors


def _fit_vector(
    quantiles: Callable[..., list[Array]],
    options: _Options,
    closure: Any,
    start: Array,
    data: _Data,
) -> tuple[Any, Any]:
    """The coefficients and the loss; and all that has no derivative."""

    def residuals(coef: Array) -> Array:
        return data.y - quantiles(closure, coef)[0]

    if options.automatic:
        half = jnp.full(1, 0.5, start.dtype)
        median = fit_differentiable(residuals, data.weights, half, start, None).coef[0]
        Xt, y, weights, *_ = _linearised(residuals, median, data.weights)
        data = data._replace(bandwidths=usual_bandwidth(Xt, y - median @ Xt, weights))
    fit = fit_differentiable(residuals, data.weights, data.taus, start, data.bandwidths)
    errors = _std_errors(residuals, fit.coef, data) if options.std_errors else None
    counts = (own.astype(start.dtype) for own in (fit.iterations, fit.status))
    return (fit.coef, fit.loss), (fit.gap, *counts, errors)


def _linearised(residuals: Residuals, coef: Array, weights: Array) -> Regression:
    Xt = jnp.where(weights > 0, -jax.jacfwd(residuals)(coef).T, 0)
    return Regression(Xt, jnp.where(weights > 0, residuals(coef), 0) + coef @ Xt, weights)


def _std_errors(residuals: Residuals, coefs: Array, data: _Data) -> Array:
    """By the sandwich of each fit's linearised model, (quantiles, p)."""
    rows, units = len(data.y), jnp.eye(coefs.shape[1], dtype=coefs.dtype)
    sampling, factor = sampling_by(data.clusters, rows), cluster_factor(data.clusters, data.weights)

    def one(fit: tuple[Array, Array, Array | None]) -> Array:
        regression, (coef, tau, width) = lax.stop_gradient(
            (_linearised(residuals, fit[0][0], data.weights), fit)
        )
        jacobian = score_jacobian(DEFAULT_DENSITY, regression, tau, coef, None, (), None, width)
        scores = jacobian.sides(jnp.arange(rows)).scores(tau)
        scores = jnp.sqrt(tau * (1 - tau)) if sampling.independent else scores
        influence = scores * jacobian.bread.solve(regression.Xt * regression.weights)[0]
        variances = factor * jnp.diagonal(covariance_of(influence, sampling))
        usable = jacobian.bread.is_estimable(units)[0] & (variances > 0)
        return jnp.sqrt(jnp.where(usable, variances, jnp.nan))

    widths = None if data.bandwidths is None else data.bandwidths * jnp.ones_like(data.taus)
    return map_items(one, (coefs[:, None], data.taus[:, None], widths))

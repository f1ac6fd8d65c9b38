"""Estimates of each row's density of the residual at zero. Zero stands for "unknown"."""

from typing import Literal

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri

from jaxqr._inference.order_statistics import effective_rows, weighted_quantile
from jaxqr._solver.linalg import epsilon
from jaxqr._solver.losses import normal_density

Density = Literal["silverman", "ker", "nid"]

_Z_975 = 1.959963984540054
_Z_75 = 0.6744897501960817
_LUMP_MARGIN = 2.5


def hall_sheather(tau: Array, weights: Array) -> Array:
    """Hall and Sheather's bandwidth, halved until `tau` plus or minus it lies in (0, 1)."""
    u = ndtri(tau)
    shape = 1.5 * normal_density(u) ** 2 / (2 * u**2 + 1)
    width = (_Z_975**2 * shape / effective_rows(weights)) ** (1 / 3)
    halvings = jnp.floor(jnp.log2(width / jnp.minimum(tau, 1 - tau))) + 1
    return width / 2 ** jnp.maximum(halvings, 0)


def spread(residual: Array, weights: Array, iqr_per_sd: float = 1.349) -> Array:
    """The smaller of the standard deviation and the one that the interquartile range implies."""
    rows, share = effective_rows(weights), weights / jnp.sum(weights)
    mean = residual @ share
    sd = jnp.sqrt((residual - mean) ** 2 @ share * rows / (rows - 1))
    levels, normal = jnp.array([[0.25, 0.75], [-_Z_75, _Z_75]], residual.dtype)
    quartile = jax.vmap(weighted_quantile, in_axes=(None, None, 0, 0))
    low, high = quartile(residual, weights, levels, mean + sd * normal)
    return jnp.minimum(sd, (high - low) / iqr_per_sd)


def local_spread(residual: Array, weights: Array) -> Array:
    """A bound on the spread that a bandwidth should follow, from the residuals nearest zero.

    It is about three standard deviations of a normal, so it binds only on residuals that lie in
    separate lumps. A bandwidth that spanned the lumps would make the density far too low.
    """
    share, distance = effective_rows(weights) ** -0.2, jnp.abs(residual)
    guess = share * jnp.average(distance, weights=weights)
    nearby = weighted_quantile(distance, weights, share, guess)
    return jnp.where(nearby > 0, _LUMP_MARGIN * nearby / share, jnp.inf)


def kernel_density(
    kind: Density, residual: Array, weights: Array, tau: Array, bound: Array | float = jnp.inf
) -> Array:
    """Powell's estimate, with a spread of at most `bound`; Silverman's unless `kind` is "ker"."""
    if kind == "ker":
        return gaussian_density(residual, weights, tau, bound)
    return silverman_density(residual, weights, bound)


def silverman_density(residual: Array, weights: Array, bound: Array | float = jnp.inf) -> Array:
    """Powell's estimate with Epanechnikov's kernel and Silverman's bandwidth, as in Stata."""
    width = 0.9 * jnp.minimum(spread(residual, weights), bound) * effective_rows(weights) ** -0.2
    kernel = 0.75 / 5**0.5 * jnp.maximum(1 - (residual / width) ** 2 / 5, 0)
    return jnp.where(width > 0, kernel / width, 0)


def gaussian_density(
    residual: Array, weights: Array, tau: Array, bound: Array | float = jnp.inf
) -> Array:
    """Powell's estimate with a Gaussian kernel: `ker` in R."""
    step = hall_sheather(tau, weights)
    scale = jnp.minimum(spread(residual, weights, 1.34), bound)
    width = (ndtri(tau + step) - ndtri(tau - step)) * scale
    return jnp.where(width > 0, normal_density(residual / width) / width, 0)


def difference_density(rise: Array, weights: Array, tau: Array) -> Array:
    """Hendricks and Koenker's estimate, `nid` in R.

    `rise` is each row's fitted value at `tau + hall_sheather(tau)` less that at `tau` minus it.
    """
    # R's guard is absolute; capping it keeps an outcome in tiny units from losing its density.
    guard = jnp.minimum(epsilon(rise) ** 0.5, 1e-4 * jnp.average(jnp.abs(rise), weights=weights))
    return jnp.where(rise > guard, 2 * hall_sheather(tau, weights) / (rise - guard), 0)

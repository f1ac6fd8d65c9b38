"""Estimates of each row's density of the residual at zero. Zero stands for "unknown".

On the host, residuals and quantiles may have a first axis of fits.
"""

import math
from typing import Literal

from jax import Array

from jaxqr._inference.order_statistics import effective_rows, weighted_quantiles
from jaxqr._runtime.arrays import namespace
from jaxqr._solver.linalg import epsilon
from jaxqr._solver.losses import normal_density

Density = Literal["silverman", "ker", "nid"]

_Z_975 = 1.959963984540054
_Z_75 = 0.6744897501960817
_LUMP_MARGIN = 2.5


def hall_sheather(tau: Array, weights: Array) -> Array:
    """Hall and Sheather's bandwidth, halved until `tau` plus or minus it lies in (0, 1)."""
    xp = namespace(tau, weights)
    u = xp.ndtri(tau)
    shape = 1.5 * normal_density(u) ** 2 / (2 * u**2 + 1)
    width = (_Z_975**2 * shape / effective_rows(weights)) ** (1 / 3)
    halvings = xp.floor(xp.log2(width / xp.minimum(tau, 1 - tau))) + 1
    return width / 2 ** xp.maximum(halvings, 0)


def spread(residual: Array, weights: Array, iqr_per_sd: float = 1.349) -> Array:
    """The smaller of the standard deviation and the one that the interquartile range implies."""
    xp, rows, share = namespace(residual), effective_rows(weights), weights / weights.sum()
    mean = residual.dot(share)[..., None]
    squares = residual - mean
    squares *= squares
    sd = xp.sqrt(squares.dot(share) * rows / (rows - 1))
    levels, normal = xp.array([[0.25, 0.75], [-_Z_75, _Z_75]], residual.dtype)
    quartiles = weighted_quantiles(residual, weights, levels, mean + sd[..., None] * normal)
    return xp.minimum(sd, (quartiles[..., 1] - quartiles[..., 0]) / iqr_per_sd)


def local_spread(residual: Array, weights: Array) -> Array:
    """A bound on the spread that a bandwidth should follow, from the residuals nearest zero.

    It is about three standard deviations of a normal, so it binds only on residuals that lie in
    separate lumps. A bandwidth that spanned the lumps would make the density far too low.
    """
    xp, share, distance = namespace(residual), effective_rows(weights) ** -0.2, abs(residual)
    guess = share * xp.average(distance, weights=weights)
    nearby = weighted_quantiles(distance, weights, share[None], guess[..., None])[..., 0]
    return xp.where(nearby > 0, _LUMP_MARGIN * nearby / share, xp.inf)


def kernel_density(
    kind: Density, residual: Array, weights: Array, tau: Array, bound: Array | float = math.inf
) -> Array:
    """Powell's estimate, with a spread of at most `bound`; Silverman's unless `kind` is "ker"."""
    if kind == "ker":
        return gaussian_density(residual, weights, tau, bound)
    return silverman_density(residual, weights, bound)


def silverman_density(residual: Array, weights: Array, bound: Array | float = math.inf) -> Array:
    """Powell's estimate with Epanechnikov's kernel and Silverman's bandwidth, as in Stata."""
    xp = namespace(residual)
    width = 0.9 * xp.minimum(spread(residual, weights), bound) * effective_rows(weights) ** -0.2
    edge = xp.where(width > 0, 5**0.5 * width, xp.inf)[..., None]
    kernel = residual * (1 / edge)
    kernel *= kernel
    kernel = xp.overwriting(xp.maximum, 0, xp.overwriting(xp.subtract, 1, kernel))
    kernel *= 0.75 / edge
    return kernel


def gaussian_density(
    residual: Array, weights: Array, tau: Array, bound: Array | float = math.inf
) -> Array:
    """Powell's estimate with a Gaussian kernel: `ker` in R."""
    xp = namespace(residual)
    step = hall_sheather(tau, weights)
    scale = xp.minimum(spread(residual, weights, 1.34), bound)
    width = ((xp.ndtri(tau + step) - xp.ndtri(tau - step)) * scale)[..., None]
    return xp.where(width > 0, normal_density(residual / width) / width, 0)


def difference_density(difference: Array, weights: Array, tau: Array) -> Array:
    """Hendricks and Koenker's estimate, `nid` in R.

    `difference` is each row's fitted value at `tau + hall_sheather(tau)` less that at `tau` minus it.
    """
    xp = namespace(difference)
    # R's guard is absolute; capping it keeps an outcome in tiny units from losing its density.
    guard = xp.minimum(
        epsilon(difference) ** 0.5, 1e-4 * xp.average(xp.abs(difference), weights=weights)
    )
    step, guard = hall_sheather(tau, weights)[..., None], guard[..., None]
    return xp.where(difference > guard, 2 * step / (difference - guard), 0)

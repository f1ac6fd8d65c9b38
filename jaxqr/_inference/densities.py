"""The published estimates of f_i, the conditional density of row i's residual at zero.

Residuals, weights and densities have the shape (n,), and `tau` is a scalar. On NumPy arrays,
residuals and `tau` may have a first axis of fits. In the formulas n is Kish's effective sample
size. A density that cannot be estimated is zero.
"""

import math
from typing import Literal

from jax import Array

from jaxqr._runtime.arrays import namespace
from jaxqr._solver.core.linalg import epsilon
from jaxqr._solver.core.order_statistics import effective_rows, weighted_quantiles

_Z_975 = 1.959963984540054
_Z_75 = 0.6744897501960817
_LUMP_MARGIN = 2.5


Density = Literal["adaptive", "silverman", "ker", "nid"]


def hall_sheather(tau: Array, weights: Array) -> Array:
    """Hall and Sheather's bandwidth b, with the shape of `tau`.

        b = (Phi^-1(0.975)^2 * 1.5 phi(u)^2 / (2 u^2 + 1) / n)^(1/3),  u = Phi^-1(tau)

    It is then halved until tau - b and tau + b both lie in (0, 1).
    """
    xp = namespace(tau, weights)
    u = xp.ndtri(tau)
    shape = 1.5 * xp.normal_density(u) ** 2 / (2 * u**2 + 1)
    width = (_Z_975**2 * shape / effective_rows(weights)) ** (1 / 3)
    halvings = xp.floor(xp.log2(width / xp.minimum(tau, 1 - tau))) + 1
    return width / 2 ** xp.maximum(halvings, 0)


def spread(residual: Array, weights: Array, iqr_per_sd: float = 1.349) -> Array:
    """The weighted min(sd, IQR / iqr_per_sd) of the residuals, along their last axis."""
    xp, rows, share = namespace(residual), effective_rows(weights), weights / weights.sum()
    mean = residual.dot(share)[..., None]
    if xp.surely(weights.min() == weights.max()):
        # A fit passes through some rows, so the mean is at most sqrt(n) deviations from zero.
        variance = xp.vecdot(residual, residual) * share[0] - mean[..., 0] ** 2
    else:
        variance = ((residual - mean) ** 2).dot(share)
    sd = xp.sqrt(variance * rows / (rows - 1))
    levels, normal = xp.array([[0.25, 0.75], [-_Z_75, _Z_75]], residual.dtype)
    quartiles = weighted_quantiles(residual, weights, levels, mean + sd[..., None] * normal)
    return xp.minimum(sd, (quartiles[..., 1] - quartiles[..., 0]) / iqr_per_sd)


def local_spread(residual: Array, weights: Array) -> Array:
    """An upper bound on the `spread` in a bandwidth, from the residuals nearest zero.

    It is 2.5 Q(a) / a, where Q is the quantile function of |r| and a = n^(-1/5). For normal
    residuals that is about three standard deviations, so it binds only if they have separate modes.
    A bandwidth that spanned the modes would make the density far too low.
    """
    xp, share, distance = namespace(residual), effective_rows(weights) ** -0.2, abs(residual)
    guess = share * xp.average(distance, weights=weights)
    nearby = weighted_quantiles(distance, weights, share[None], guess[..., None])[..., 0]
    return xp.where(nearby > 0, _LUMP_MARGIN * nearby / share, xp.inf)


def kernel_density(
    kind: Density, residual: Array, weights: Array, tau: Array, bound: Array | float = math.inf
) -> Array:
    """`gaussian_density` if `kind` is "ker", and otherwise `silverman_density`."""
    if kind == "ker":
        return gaussian_density(residual, weights, tau, bound)
    return silverman_density(residual, weights, bound)


def silverman_density(residual: Array, weights: Array, bound: Array | float = math.inf) -> Array:
    """Powell's estimate with Epanechnikov's kernel and Silverman's bandwidth, as in Stata.

    f_i = K(r_i / c) / c,  K(u) = 3 / (4 sqrt(5)) * max(1 - u^2 / 5, 0)
    c = 0.9 min(sd, IQR / 1.349, bound) n^(-1/5)
    """
    xp = namespace(residual)
    width = 0.9 * xp.minimum(spread(residual, weights), bound) * effective_rows(weights) ** -0.2
    edge = xp.where(width > 0, 5**0.5 * width, xp.inf)[..., None]
    kernel = residual * (1 / edge)
    kernel *= kernel
    kernel = xp.raised_to(xp.overwriting(xp.subtract, 1, kernel), 0)
    kernel *= 0.75 / edge
    return kernel


def nearby_rows(kind: Density, density: Array, weights: Array, columns: Array | int) -> Array:
    """On how many rows `silverman_density` rests; NaN for another `kind`.

    Each row counts by its height in the kernel, less one for each of the fit's `columns`.
    """
    xp = namespace(density)
    if kind != "silverman":
        return xp.full(density.shape[:-1], xp.nan, density.dtype)
    share = density.dot(weights) / weights.sum() / density.max(axis=-1)
    return xp.maximum(effective_rows(weights) * share - columns, 1)


def gaussian_density(
    residual: Array, weights: Array, tau: Array, bound: Array | float = math.inf
) -> Array:
    """Powell's estimate with a Gaussian kernel: `ker` in R.

        f_i = phi(r_i / c) / c
        c = (Phi^-1(tau + b) - Phi^-1(tau - b)) min(sd, IQR / 1.34, bound)

    Here b is `hall_sheather(tau)`.
    """
    xp = namespace(residual)
    step = hall_sheather(tau, weights)
    scale = xp.minimum(spread(residual, weights, 1.34), bound)
    width = ((xp.ndtri(tau + step) - xp.ndtri(tau - step)) * scale)[..., None]
    return xp.where(width > 0, xp.normal_density(residual / width) / width, 0)


def difference_density(difference: Array, weights: Array, tau: Array, power: float = 0.5) -> Array:
    """Hendricks and Koenker's estimate, `nid` in R: f_i = 2 b / (difference_i - guard).

    `difference` holds x_i'(beta(tau + b) - beta(tau - b)), where b is `hall_sheather(tau)`. The
    guard is at most eps^power, and f_i is zero where the difference does not exceed it.
    """
    xp = namespace(difference)
    # R's guard is absolute; capping it keeps an outcome in tiny units from losing its density.
    guard = xp.minimum(
        epsilon(difference) ** power, 1e-4 * xp.average(xp.abs(difference), weights=weights)
    )
    step, guard = hall_sheather(tau, weights)[..., None], guard[..., None]
    return xp.where(difference > guard, 2 * step / (difference - guard), 0)

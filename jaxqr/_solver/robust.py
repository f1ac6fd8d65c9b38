"""Centres and scales that outliers, ties and zero weights cannot upset, without a long sort."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqr._runtime.arrays import namespace, on_host
from jaxqr._solver import across
from jaxqr._solver.groups import NO_GROUPS, Groups
from jaxqr._solver.linalg import epsilon

SAMPLE_SIZE = 384
_COUNTED = 128  # so few values are sooner compared in pairs than sorted
_WITH_EFFECTS = 256  # times the rounding, in a fit with fixed effects
_GOLDEN_RATIO = (5**0.5 - 1) / 2


def sample_rows(weights: Array, size: int = SAMPLE_SIZE) -> Array:
    """Row numbers drawn in proportion to the weights, the same on every run.

    Golden-ratio steps cannot fall in with a period of the data, as an even stride can.
    """
    xp = namespace(weights)
    positions: Any = np.arange(1, min(size, 2 * across.count(len(weights))) + 1) * _GOLDEN_RATIO
    positions -= np.floor(positions)
    if on_host(weights) and (weights == weights[0]).all():
        return (positions * len(weights)).astype(int)
    return across.locate(xp.cumsum(weights), xp.asarray(positions, weights.dtype))


def starting_sample(n: int, p: int) -> int:
    """The size of a sample on which to solve a problem first; zero if that would not pay."""
    size = 4096 + 400 * p
    # Split rows stay on their devices.
    return size if n >= 4 * size and not across.is_split() else 0


def _ranked(sample: Array, rank: Array | int) -> Array:
    if on_host(sample):
        ordered: Any = np.sort(sample)
        return ordered[rank] if sample.ndim == 1 else ordered[np.arange(len(sample)), rank]
    if len(sample) > _COUNTED:
        return jnp.sort(sample)[rank]
    below = (sample < sample[:, None]).astype(sample.dtype) @ jnp.ones_like(sample)
    return jnp.max(jnp.where(below <= rank, sample, -jnp.inf))


def centre_and_spread(sample: Array, noise: Array | float = 0.0) -> tuple[Array, Array]:
    """The median, and the median of the distances from it that exceed `noise` (0 if none does)."""
    xp, size = namespace(sample), sample.shape[-1]
    centre = _ranked(sample, size // 2)
    distances = xp.abs(sample - centre[..., None])
    tied = xp.sum(distances <= xp.asarray(noise)[..., None], axis=-1)
    return centre, xp.where(tied < size, _ranked(distances, (size + tied - 1) // 2), 0)


def residual_resolution(y: Array, weights: Array) -> Array:
    """The size below which a residual of `y` is the solver's own rounding."""
    xp = namespace(y)
    _, spread = centre_and_spread(y[sample_rows(weights)])
    spread = xp.where(spread > 0, spread, xp.average(xp.abs(y), weights=weights))
    return epsilon(y) ** 0.75 * xp.where(spread > 0, spread, 1)


def clean_residuals(
    Xt: Array, y: Array, coef: Array, resolution: Array, groups: Groups = NO_GROUPS
) -> Array:
    """`y - coef @ Xt`, (..., n), with the basic observations' residuals at exactly zero."""
    xp = namespace(y)
    if groups:
        resolution = _WITH_EFFECTS * resolution + 64 * epsilon(y) * abs(y)
        y, coef = groups.removed(y, groups.effects(coef)), groups.slopes(coef)
    residual = xp.overwriting(xp.subtract, y, coef @ Xt)
    return without_rounding(residual, Xt, coef, resolution + 16 * epsilon(y) * abs(y), 16)


def fitted_difference(
    Xt: Array, lower: Array, upper: Array, resolution: Array, groups: Groups = NO_GROUPS
) -> Array:
    """`(upper - lower) @ Xt`, (..., n), with differences at rounding level set to zero."""
    floor = 2 * resolution
    if groups:
        sizes = groups.at_rows(abs(groups.effects(upper)))
        floor = _WITH_EFFECTS * floor + 64 * epsilon(upper) * sizes
    return without_rounding(groups.fitted(upper - lower, Xt), Xt, groups.slopes(upper), floor, 32)


def without_rounding(values: Array, Xt: Array, coef: Array, floor: Array, units: int) -> Array:
    """`values`, (..., n), set to zero where |value| <= floor + units * eps * |coef| @ |Xt|.

    On the host it may overwrite `values`.
    """
    xp, sizes = namespace(values), abs(units * epsilon(values) * coef)
    if not on_host(values) or Xt.size > Xt.shape[-2] * Xt.shape[-1] or not values.size:
        return xp.where(abs(values) <= floor + sizes @ abs(Xt), 0, values)
    # Few values are under the bound that holds for every row.
    Xt, floor = Xt.reshape(Xt.shape[-2:]), xp.asarray(floor)
    bound = floor.max() + (sizes @ xp.maximum(Xt.max(axis=1), -Xt.min(axis=1)))[..., None]
    at = xp.unravel_index(xp.flatnonzero((values <= bound) & (values >= -bound)), values.shape)
    own = xp.broadcast_to(sizes, (*values.shape[:-1], len(Xt)))[at[:-1]]
    limit = xp.broadcast_to(floor, values.shape)[at] + (own * abs(Xt[:, at[-1]].T)).sum(-1)
    values[at] = xp.where(abs(values[at]) <= limit, 0, values[at])
    return values

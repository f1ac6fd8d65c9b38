"""The check loss, its convolution with a Gaussian, and a line search that needs only a slope."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array
from scipy.special import ndtr

from jaxqr._runtime.arrays import namespace, on_host

_KERNEL_REACH = 8.5  # bandwidths
MAX_CUTS = 12


def check_score(residual: Array, tau: Array) -> Array:
    """The check loss's slope, psi(r) = tau - 1(r < 0)."""
    return tau - (residual < 0).astype(residual.dtype)


def symmetric_score(residual: Array, tau: Array) -> Array:
    """psi(r) for standard errors: at r = 0 it is tau - 1/2, the mean of the loss's two slopes.

    Either slope alone would give the fit of -y at 1 - tau other standard errors than that of y.
    """
    return (tau - 0.5) + 0.5 * namespace(residual).sign(residual)


def check_loss(residual: Array, tau: Array) -> Array:
    """The check loss, rho(r) = r (tau - 1(r < 0))."""
    return residual * check_score(residual, tau)


def normal_density(x: Array) -> Array:
    """The standard normal density."""
    return namespace(x).exp(-0.5 * x * x) * (1 / math.sqrt(2 * math.pi))


def smoothed_score(residual: Array, tau: Array, bandwidth: Array) -> Array:
    """The smoothed loss's first derivative, tau - Phi(-r / h)."""
    # On a CPU, XLA vectorises erfc in float64, and not erf.
    return tau - 0.5 * namespace(residual).erfc(residual / (math.sqrt(2) * bandwidth))


def score_and_density(residual: Array, tau: Array, bandwidth: Array) -> tuple[Array, Array]:
    """`smoothed_score`, and phi(r / h). The host skips the rows where both are lost in rounding."""
    if not on_host(residual):
        return smoothed_score(residual, tau, bandwidth), normal_density(residual / bandwidth)
    scaled: Any = np.multiply(residual, -1 / bandwidth, order="C")
    below, density = (scaled > 0).astype(scaled.dtype), np.zeros_like(scaled)
    near = np.flatnonzero(~(abs(scaled) > _KERNEL_REACH))
    scaled = scaled.take(near)
    below.reshape(-1)[near], density.reshape(-1)[near] = ndtr(scaled), normal_density(scaled)
    score = np.subtract(tau, below, out=below)
    return score, density


def smoothed_curvature(residual: Array, bandwidth: Array) -> Array:
    """The smoothed loss's second derivative, phi(r / h) / h."""
    return normal_density(residual / bandwidth) / bandwidth


def smoothed_loss(residual: Array, tau: Array, bandwidth: Array) -> Array:
    """The check loss convolved with N(0, h^2): r (tau - Phi(-r / h)) + h phi(r / h)."""
    score = smoothed_score(residual, tau, bandwidth)
    return residual * score + bandwidth * normal_density(residual / bandwidth)


def shortened(length: Array, value: Array, initial: Array, overshoot: float) -> tuple[Array, Array]:
    """The next length to try, and whether this one, whose descent is `value`, went too far."""
    xp = namespace(value)
    too_far = value < -overshoot * initial
    secant = xp.clip(initial / (initial - value), 0.1, 0.9)
    return xp.where(too_far, length * secant, length), too_far


def step_length(descent: Callable[[Array], Array], initial: Array, overshoot: float) -> Array:
    """Shorten a unit step until the loss climbs at most `overshoot` times as fast as it first fell.

    `descent(length)` is minus the loss's slope there, and `initial` its value at zero. Unlike a
    difference of losses, a slope keeps its digits beside a huge outlier.
    """
    xp = namespace(initial)

    def cut(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        length, _, cuts = state
        return *shortened(length, descent(length), initial, overshoot), cuts + 1

    start = (xp.ones_like(initial), xp.ones_like(initial, bool), xp.array(0))
    return xp.while_loop(lambda state: state[1].any() & (state[2] < MAX_CUTS), cut, start)[0]

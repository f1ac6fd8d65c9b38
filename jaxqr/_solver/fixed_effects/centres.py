"""One choice among the effects that have the same loss.

Where tau times a level's weight is that of some of its rows, any effect between two residuals is a
minimiser, and the standard errors depend on which is taken. Every engine takes the analytic centre
of such a flat stretch, at which the sum of log |r| over the level's rows is largest.
"""

from jax import Array

from jaxqr._runtime.arrays import namespace
from jaxqr._solver.core.groups import Groups
from jaxqr._solver.core.linalg import epsilon

_STEPS = 5


def moves_to_centres(
    residual: Array, above: Array, weights: Array, tau: Array, of: Groups
) -> Array:
    """Those of one set's effects, (L,), at an exact fit with these rows `above` it, (n,)."""
    xp, (codes,), (count,), used = namespace(residual), of.codes, of.counts, weights > 0
    low, high = (
        sign * xp.segment_max(xp.where(used & side, sign * residual, -xp.inf), codes, count)
        for sign, side in ((1, ~above), (-1, above))
    )
    tiny = epsilon(residual) ** 0.6
    is_flat = abs(of.sums(weights * (above - (1 - tau)))) < tiny * of.sums(weights)
    is_flat &= xp.isfinite(high - low) & (high - low > 16 * tiny)
    middles = xp.where(is_flat, (low + high) / 2, 0)
    return from_middles(xp.where(used & is_flat[codes], residual, xp.inf), middles, of)


def from_middles(residual: Array, moves: Array, of: Groups) -> Array:
    """From the `moves` to the stretches' middles, those to their centres.

    The rows of any other level must be left out, or have an infinite `residual`.
    """
    xp = namespace(residual)

    def step(_: Array, moves: Array) -> Array:
        # A damped Newton step stays within the stretch.
        inverse = 1 / of.removed(residual, moves)
        slope, curvature = of.sums(inverse), of.sums(inverse * inverse)
        return moves - slope / xp.where(curvature > 0, curvature + abs(slope) * curvature**0.5, 1)

    return xp.fori_loop(0, _STEPS, step, moves)

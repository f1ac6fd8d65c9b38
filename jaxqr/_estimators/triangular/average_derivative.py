"""The weighted average derivative estimator (Chesher, 2003; Ma and Koenker, 2006).

Each equation is a hybrid: a conditional quantile given `x`, `z` and the left-hand sides of the
equations after it. A structural effect moves one variable, and moves the instruments with it by the
amount that holds every first-stage shock fixed. With the hybrid h1(d, x, z), one first stage
h2(x, z), and S for the covariance of `z` given the controls:

    r = (dh1/dz)'u,  u = S (dh2/dz) / ((dh2/dz)'S (dh2/dz))
    effect of d = dh1/dd + r
    effect of x = dh1/dx - r dh2/dx

Each is taken at d = h2(x, z), and averaged over the rows. With one instrument, Chesher's ratio r is
(dh1/dz) / (dh2/dz). Its average is returned too, for the test of exogeneity.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqr._estimators.triangular.equations import Equations
from jaxqr._estimators.triangular.system import EffectRule, Row
from jaxqr._solver.core.linalg import epsilon

_NEWTON_STEPS = 20


def _first_stages(system: Equations, first_coefs: Array, row: Row) -> Array:
    """Each endogenous variable's fitted quantile, less its value."""
    equations = system.split(first_coefs)[::-1]
    return jnp.stack([system.structural(i, coef, row) - row.y[i] for i, coef in equations])


def _unit_shifts(covariance: Array, slopes: Array) -> Array:
    """For each first stage, a move of the instruments that raises it alone by one.

    Moving along `covariance @ slope` divides by no single weak slope.
    """
    directions = slopes @ covariance
    gains = directions @ slopes.T
    return directions / gains if len(slopes) == 1 else jnp.linalg.solve(gains, directions)


def _slope_sums(
    system: Equations, covariance: Array, coef: Array, first_coefs: Array, at: Row, weights: Array
) -> tuple[Row, Array]:
    """The outcome's gradient when the instruments make up for each move in the first stages.

    Beside it, Chesher's ratios: the outcome's slope along each first stage's unit shift.
    """

    def gradients(row: Row) -> tuple[Row, Row, Array]:
        outcome = jax.grad(lambda row: system.structural(0, coef, row))(row)
        first = jax.jacrev(lambda row: _first_stages(system, first_coefs, row))(row)
        return outcome, first, _unit_shifts(covariance, first.z) @ outcome.z

    def total(direct: Array, moved: Array) -> Array:
        # As a matrix product over the rows, this forms nothing of size rows times cells times x.
        return direct @ weights - jnp.einsum("l...n,ln->...", moved, ratios * weights)

    outcome, first, ratios = jax.vmap(gradients, out_axes=-1)(at)
    return jax.tree.map(total, outcome, first), ratios @ weights


def _effect_sum(*arguments: Any) -> Array:
    sums, ratios = _slope_sums(*arguments)
    return jnp.hstack([*sums.y[1:], sums.x, ratios])


def _misfit_sum(*arguments: Any) -> Array:
    """The sum of dh1/dz - r dh2/dz: zero if and only if all instruments give the same effect."""
    return _slope_sums(*arguments)[0].z


def _structural_row(system: Equations, covariance: Array, first_coefs: Array, row: Row) -> Row:
    """Move the instruments until the first stages give the row's endogenous variables."""

    def misses(z: Array) -> Array:
        return _first_stages(system, first_coefs, row._replace(z=z))

    def newton(_: Array, z: Array) -> Array:
        return z - misses(z) @ _unit_shifts(covariance, jax.jacrev(misses)(z))

    z = lax.fori_loop(0, _NEWTON_STEPS, newton, row.z)
    scale = jnp.abs(misses(row.z)) + jnp.abs(jnp.stack(row.y[1:]))
    found = jnp.all(jnp.abs(misses(z)) <= epsilon(z) ** 0.5 * scale)
    return row._replace(z=jnp.where(found, z, jnp.nan))


AVERAGE_DERIVATIVE = EffectRule(False, ("d", "x", "v"), _effect_sum, _structural_row)
OVERIDENTIFICATION = EffectRule(False, ("z",), _misfit_sum, _structural_row)

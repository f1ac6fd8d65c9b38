"""Whether the instruments move each endogenous column in a way of its own."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxqr._estimators.first_stages import MeanFit, QuantileFit
from jaxqr._estimators.instrumented import Rows
from jaxqr._inference.influence import Sampling, covariance_of
from jaxqr._solver.linalg import epsilon, whitening
from jaxqr._solver.staging import staged


@staged
def conditional_walds(rows: Rows, first: MeanFit | QuantileFit, sampling: Sampling) -> Array:
    """For each fit of the first stage and each of `d`, the instruments' robust Wald statistic.

    With several of `d` it tests what the others leave unexplained (Sanderson and Windmeijer, 2016),
    and has `len(z) - len(d) + 1` degrees of freedom.
    """
    p, k = rows.x.shape[1], rows.d.shape[1]
    # Whitening is triangular, so its last block whitens what x leaves of z.
    block = whitening(rows.exogenous, rows.weight)[0][p:, p:]
    identity = jnp.eye(len(block), dtype=block.dtype)
    mean = jnp.average(rows.d, 0, rows.weight)
    spread = jnp.average(jnp.abs(rows.d - mean), 0, rows.weight)
    to_white = solve_triangular(block, identity).T / jnp.where(spread > 0, spread, 1)[:, None, None]

    def one(fit: Array, index: Array) -> Array:
        def standard(coefs: Array) -> Array:
            return jnp.einsum("kl,klj->kj", coefs[1:, fit, p:], to_white)

        slopes = standard(first.coef)
        others = jnp.where(jnp.arange(k)[:, None] == index, 0, slopes)
        mix = jnp.eye(k, dtype=slopes.dtype)[index] - slopes[index] @ jnp.linalg.pinv(others)

        def of_row(row: Rows) -> Array:
            return row.weight * (mix @ standard(first.influence(row.exogenous, row.outcomes)))

        covariance = covariance_of(jax.vmap(of_row, out_axes=1)(rows), sampling)
        # A first stage can fit perfectly, and a slope of zero comes out as rounding.
        floor = epsilon(slopes) * (1 + jnp.trace(covariance)) * identity
        return (mix @ slopes) @ jnp.linalg.solve(covariance + floor, mix @ slopes)

    fits = first.coef.shape[1]
    return lax.map(lambda at: one(at // k, at % k), jnp.arange(fits * k)).reshape(fits, k)

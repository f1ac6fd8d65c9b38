"""Whether the instruments move each endogenous column in a way of its own."""

from typing import Any

from jax import Array
from jax.tree_util import Partial

from jaxqr._estimators.estimator import Rows, Strength
from jaxqr._estimators.first_stages import MeanFit, QuantileFit
from jaxqr._inference.influence import Influence, Sampling, covariance_of
from jaxqr._runtime.arrays import namespace
from jaxqr._runtime.staging import staged
from jaxqr._solver.fixed_effects.absorb import absorb_each
from jaxqr._solver.least_squares import least_squares
from jaxqr._solver.linalg import epsilon, whitening


def least_squares_strength(rows: Rows, which: Any) -> Strength:
    """The root of det(F'W F), where F holds what the instruments add to the fit of `d`."""
    influence = Influence(_on_log_strength(rows), Partial(_as_one_estimate))
    return Strength(influence, 1, which, rows.z.shape[1] - rows.d.shape[1])


def _as_one_estimate(values: Array) -> Array:
    return values[None]


@staged
def _on_log_strength(rows: Rows) -> Array:
    xp, p, weights = namespace(rows), rows.x.shape[1], rows.weight
    first = least_squares(rows.exogenous, weights, rows.groups)
    # Whitening is triangular, so its last block holds what x leaves of z.
    added = (rows.d.T * weights) @ first.white[p:].T @ first.white[p:] / weights.sum()
    loadings = xp.solve((added * weights) @ added.T, added)
    return weights * (loadings * (rows.d.T - first.fitted(rows.d.T))).sum(axis=0)


@staged
def conditional_walds(rows: Rows, first: MeanFit | QuantileFit, sampling: Sampling) -> Array:
    """The instruments' robust Wald statistic in each first-stage fit of each of `d`, (fits, k).

    With several endogenous variables it tests what the others leave unexplained (Sanderson and
    Windmeijer, 2016). It has l - k + 1 degrees of freedom.
    """
    xp = namespace(rows)
    p, k = rows.x.shape[1], rows.d.shape[1]
    # Whitening is triangular, so its last block whitens what x leaves of z.
    within = absorb_each(rows.exogenous, rows.groups, rows.weight).rest
    block = whitening(within, rows.weight)[0][p:, p:]
    identity = xp.eye(len(block), dtype=block.dtype)
    mean = xp.average(rows.d, 0, rows.weight)
    spread = xp.average(xp.abs(rows.d - mean), 0, rows.weight)
    to_white = (
        xp.solve_triangular(block, identity).T / xp.where(spread > 0, spread, 1)[:, None, None]
    )

    def one(fit: Array, index: Array) -> Array:
        slopes = xp.einsum("kl,klj->kj", first.coef[1:, fit, p:], to_white)
        others = xp.where(xp.arange(k)[:, None] == index, 0, slopes)
        mix = xp.eye(k, dtype=slopes.dtype)[index] - slopes[index] @ xp.pinv(others)
        loadings = xp.pad(mix[:, None, None] * to_white.mT, ((1, 0), (0, 0), (p, 0)))[:, None]
        values = first.at(fit).influence(rows, loadings).sum(axis=(0, 1))
        covariance = covariance_of(rows.weight * values, sampling)
        # A first stage can fit perfectly, and a slope of zero comes out as rounding.
        floor = epsilon(slopes) * (1 + xp.trace(covariance)) * identity
        return (mix @ slopes) @ xp.solve(covariance + floor, mix @ slopes)

    fits = first.coef.shape[1]
    return xp.map(lambda at: one(at // k, at % k), xp.arange(fits * k)).reshape(fits, k)

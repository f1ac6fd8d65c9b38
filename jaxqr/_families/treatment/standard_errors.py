"""Each row's influence on the quantiles of a reweighted arm.

It is s v_i psi_i, where v is the arm's share of the weight and s the sparsity; and the row's
influence on the logit, times the quantile's slope in that.
"""

from typing import Any

from jax import Array

from jaxqr._inference.marginal import Marginal, sparsity
from jaxqr._inference.propensity import Propensity
from jaxqr._runtime.arrays import namespace


def kernel_sparsity(arm: Marginal, quantiles: Array) -> Array:
    """The published estimate: a Gaussian kernel, with Silverman's bandwidth."""
    xp, width = namespace(arm), 0.9 * arm.spread() * arm.rows**-0.2
    return width / xp.vmap(lambda q: xp.normal_density((arm.y - q) / width) @ arm.share)(quantiles)


def arm_influence(
    arm: Marginal, taus: Array, logit: Propensity, slopes: Array, published: bool
) -> Array:
    """(quantiles, n). The `slopes` are those of the logarithms of the weights in the index."""
    quantiles = arm.quantiles(taus)
    if published:
        scores = taus[:, None] - (arm.y <= quantiles[:, None])
        scale = kernel_sparsity(arm, quantiles)
    else:
        scores, scale = arm.scores(quantiles, taus), sparsity(arm, taus).value
    own = scores * arm.share * scale[:, None]
    return own + logit.through_logit(own * slopes)


def with_effect(arms: Any) -> Array:
    """From each arm's (..., quantiles) to (quantiles, 3, ...)."""
    untreated, treated = (own.T for own in arms)
    return namespace(arms).stack([untreated, treated, treated - untreated], axis=1)

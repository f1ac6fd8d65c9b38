"""Each row's influence on the quantiles of a reweighted arm.

It is s v_i psi_i, where v is the arm's share of the weight and s the sparsity; and the row's
influence on the logit, times the quantile's slope in that.
"""

from typing import Any, NamedTuple

from jax import Array

from jaxqr._inference.marginal import Cuts, Marginal, sparsity
from jaxqr._inference.propensity import Propensity
from jaxqr._runtime.arrays import namespace
from jaxqr._runtime.loops import sum_blocks


def kernel_sparsity(arm: Marginal, quantiles: Array) -> Array:
    """The published estimate: a Gaussian kernel, with Silverman's bandwidth."""
    xp, width = namespace(arm), 0.9 * arm.spread() * arm.rows**-0.2
    return width / xp.vmap(lambda q: xp.normal_density((arm.y - q) / width) @ arm.share)(quantiles)


class Arm(NamedTuple):
    """What an arm's influence needs beside the rows: s, and its quantiles' slopes in the logit."""

    cuts: Cuts
    sparsity: Array
    by_logit: Array


def linearised(own: Marginal, taus: Any, logit: Propensity, slopes: Any, published: bool) -> Arm:
    """On the host. The `slopes` are those of the logarithms of the weights in the index."""
    quantiles, moves = own.quantiles(taus), own.share * slopes
    if published:
        cuts, scale = Cuts(quantiles, taus, 1 + 0 * taus), kernel_sparsity(own, quantiles)
    else:
        cuts, scale = own.cuts(quantiles, taus), sparsity(own, taus).value

    def of_block(block: tuple[Array, ...], counted: Array) -> Array:
        y, white, move = block
        return cuts.scores(y) @ (white.T * (move * counted)).T

    return Arm(cuts, scale, scale[:, None] * sum_blocks(of_block, (own.y, logit.white.T, moves)))


def treatment_influence(arms: list[Arm], rows: tuple[Array, list[Array], Array]) -> Array:
    """From the rows' outcomes, their shares in each arm, and their influence on the logit."""
    y, shares, on_logit = rows
    return with_effect([
        (arm.cuts.scores(y) * share * arm.sparsity[:, None] + arm.by_logit @ on_logit.T).T
        for arm, share in zip(arms, shares, strict=True)
    ])  # fmt: skip


def with_effect(arms: Any) -> Array:
    """From each arm's (..., quantiles) to (quantiles, 3, ...)."""
    untreated, treated = (own.T for own in arms)
    return namespace(arms).stack([untreated, treated, treated - untreated], axis=1)

"""Each row's influence on the compliers' quantile regression.

It is J^-1 (w_i kappa_i psi_i W_i + G infl_i(logit)), with the raw kappa. J takes the fitted kappa,
and G is the slope of the summed scores in the logit's coefficients.
"""

from typing import NamedTuple

from jax import Array

from jaxqr._inference.regression import Bread, ScoreJacobian, invert
from jaxqr._runtime.arrays import namespace
from jaxqr._runtime.loops import sum_blocks
from jaxqr._solver.core.linalg import gram, whitening
from jaxqr._solver.core.order_statistics import effective_rows


class ComplierRows(NamedTuple):
    """W, (n, p); w kappa, (n,); the influence on the logit, (n, k); and the rows' numbers."""

    columns: Array
    weights: Array
    on_logit: Array
    numbers: Array


def biweight_bread(Wt: Array, residuals: Array, fitted: Array, weights: Array) -> Bread:
    """The paper's, for `residuals` of the shape (quantiles, n). `fitted` is w times that kappa."""
    xp, (transform, _) = namespace(Wt), whitening(Wt, fitted)
    white, share = transform.T @ Wt, weights / weights.sum()

    def one(own: Array) -> Array:
        width = xp.sqrt(share @ (own - share @ own) ** 2) * effective_rows(weights) ** -0.2
        return gram(white, fitted * 15 / 16 / width * xp.maximum(1 - (own / width) ** 2, 0) ** 2)

    return invert(xp.vmap(one)(residuals), transform)


def summed_scores(jacobian: ScoreJacobian, taus: Array, Wt: Array, factors: Array) -> Array:
    """sum_i psi_i W_i factors_i', (quantiles, p, k), for `factors` of the shape (k, n)."""
    xp = namespace(Wt)

    def of_block(block: tuple[Array, ...], counted: Array) -> Array:
        numbers, columns, own = block
        products = (columns.T[:, None] * (own.T * counted)).reshape(-1, len(numbers))
        return jacobian.sides(numbers).scores(taus) @ products.T

    block, size = (xp.arange(Wt.shape[1]), Wt.T, factors.T), len(taus) + len(Wt) * len(factors)
    return sum_blocks(of_block, block, row_bytes=8 * size).reshape(len(taus), len(Wt), -1)


def complier_influence(
    jacobian: ScoreJacobian, taus: Array, slopes: Array, rows: ComplierRows
) -> Array:
    """(quantiles, p, rows)."""
    scores = jacobian.sides(rows.numbers).scores(taus) * rows.weights
    return jacobian.bread.solve(scores[:, None] * rows.columns.T + slopes @ rows.on_logit.T)

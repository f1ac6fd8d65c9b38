"""Each row's influence on the compliers' quantile regression.

It is J^-1 (w_i kappa_i psi_i W_i + G infl_i(logit)), with the raw kappa. J takes the fitted kappa,
and G is the slope of the summed scores in the logit's coefficients.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxqr._inference.propensity import Propensity
from jaxqr._inference.regression import Bread, ScoreJacobian, invert
from jaxqr._runtime.arrays import namespace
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


def score_slopes(jacobian: ScoreJacobian, taus: Any, Wt: Any, moves: Any, logit: Propensity) -> Any:
    """On the host, G, (quantiles, p, k). `moves` is the slope of w kappa in each row's index."""
    scores = jacobian.sides(np.arange(len(moves))).scores(taus)  # type: ignore[arg-type]
    return np.array([(Wt * (own * moves)) @ logit.white.T for own in scores])


def complier_influence(
    jacobian: ScoreJacobian, taus: Array, slopes: Array, rows: ComplierRows
) -> Array:
    """(quantiles, p, rows)."""
    scores = jacobian.sides(rows.numbers).scores(taus) * rows.weights
    return jacobian.bread.solve(scores[:, None] * rows.columns.T + slopes @ rows.on_logit.T)

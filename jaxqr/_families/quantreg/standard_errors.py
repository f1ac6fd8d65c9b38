"""Each row's influence on a quantile regression: J^-1 w_i x_i psi(r_i). See `regression`."""

from typing import Any, cast

import numpy as np
from jax import Array

from jaxqr._inference.regression import QuantileModel, RegressionFit, Sides
from jaxqr._inference.rows import Rows
from jaxqr._runtime.arrays import namespace
from jaxqr._runtime.loops import map_fits
from jaxqr._runtime.programs import portable
from jaxqr._solver.core.groups import Groups
from jaxqr._solver.core.linalg import gram_function, triangular_factor

_BLOCK = 2**19  # numbers: one model's fits, times some rows


def weighted_columns(model: QuantileModel, fit: RegressionFit) -> Array:
    """w_i x_i at a model's rows: (quantiles, p, rows), or (1, p, rows) if the fits share it."""
    Xt, _, weights, groups, *_ = model.regression()
    if model.is_linear:
        Xt = Xt[None]
    else:
        Xt = namespace(model).vmap(lambda coef: model.regression(coef).Xt)(fit.solution.coef)
    weights = weights if fit.weighting is None else fit.weighting.weights(model)
    return fit.score_jacobian.within(Xt, groups) * weights


def regression_influence(
    model: QuantileModel, fit: RegressionFit, taus: Array, numbers: Array, independent: Array
) -> Array:
    """(quantiles, p, rows), for the model's rows, whose positions in the fit are `numbers`.

    `independent` rows take the iid score variance, as in R and Stata, which is less noisy.
    """
    xp, jacobian = namespace(model), fit.score_jacobian
    sides = jacobian.sides(numbers)
    scores = sides.counted(
        xp.where(independent, xp.sqrt(taus * (1 - taus))[:, None], sides.scores(taus))
    )
    return scores[:, None] * jacobian.bread.solve(weighted_columns(model, fit))


@portable
def iid_root(model: QuantileModel, fit: RegressionFit, taus: Array) -> Array:
    """`ScoreJacobian.iid_root` of a linear model."""
    Xt, _, weights, *_ = model.regression()
    weights = weights if fit.weighting is None else fit.weighting.weights(model)
    return fit.score_jacobian.iid_root(triangular_factor(Xt, weights**2), taus)


@portable
def iid_variances(rows: Rows, fit: RegressionFit, taus: Array) -> Array:
    """Those of a censored fit's coefficients on independent rows, (quantiles, p)."""
    xp, jacobian = namespace(rows), fit.score_jacobian
    assert jacobian.outside is not None
    transform, inside = jacobian.transform[0], xp.unpackbits(~jacobian.outside, -1, len(rows.y))
    products = gram_function(transform.T @ rows.x.T, len(taus))
    meat = map_fits(products, inside * rows.weight**2, rows.y.nbytes, together=True)
    bread = jacobian.bread.scaled @ xp.solve(jacobian.transform, jacobian.bread.directions).mT
    return (taus * (1 - taus))[:, None] * xp.vecdot(bread @ meat, bread)


def combination_rows(loadings: Any, groups: Groups) -> int:
    """How many rows `on_few_combinations` should take at a time."""
    # With fixed effects, each fit has columns of its own.
    return max(_BLOCK // (len(loadings) * (loadings.shape[2] if groups else 1)), 64)


def on_few_combinations(Xt: Any, sides: Sides, taus: Any, loadings: Any) -> Any:
    """On the host, sum_j psi_j loadings_j x_j over the fits j, (rows, m).

    `Xt` is as from `weighted_columns`, `sides` as from `ScoreJacobian.sides`, and the `loadings`
    are (quantiles, m, p). Those of a failed fit are zero.
    """
    below, basic, basic_score, outside = cast(Any, sides)
    if len(Xt) > 1 or outside is not None:
        products: Any = sides.scores(taus)[:, None] * Xt
        products[~loadings.any(axis=(1, 2))] = 0  # Those of a failed fit are NaN.
        products = products.reshape(-1, Xt.shape[-1])
        return products.T.dot(loadings.swapaxes(1, 2).reshape(len(products), -1))
    # The score is tau, less one below the fit. From one fit to the next few rows change sides, and
    # each change holds for all the later fits.
    X, onwards = Xt[0].T, loadings[::-1].cumsum(axis=0)[::-1]
    steps = np.diff(below.view(np.int8), axis=0, prepend=np.int8(0))
    total = X.dot(np.tensordot(taus, loadings, 1).T)
    on_fits = loadings * (taus - basic_score)[:, None, None]
    for signs, weights in (*zip(steps, onwards, strict=True), *zip(basic, on_fits, strict=True)):
        at = np.flatnonzero(signs != 0)
        total[at] -= (X[at] * signs[at, None]).dot(weights.T)
    return total

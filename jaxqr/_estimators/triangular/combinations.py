"""The rows' influence on a few linear combinations of all of a system's coefficients.

It is that of `influence`, summed over the cells before it is formed. Host only.
"""

from typing import Any

import numpy as np

from jaxqr._estimators.triangular.influence import stage_scores
from jaxqr._estimators.triangular.recursive import SystemFit
from jaxqr._estimators.triangular.system import Row, Step
from jaxqr._inference.regression import QUARTILES
from jaxqr._runtime import on_numpy
from jaxqr._runtime.loops import in_batches

_BLOCK = 2**19  # numbers: the fits of one grid column, times some rows


def on_combinations(rows: Row, fit: SystemFit, taus: tuple[Any, ...], gradients: list[Any]) -> Any:
    """The influence on m combinations, (m, n), in a linear system of one equation or two.

    `gradients` has theirs in each of `fit.all_stages`, (column, tau, m, p). A failed fit's is zero.
    """
    stages, gradients = fit.all_stages, [gradient.copy() for gradient in gradients]
    outcome, by_first = gradients[0], np.nan_to_num(stages[0].score_jacobian.by_first)
    if by_first.size:
        size, through = gradients[1].shape[-1], (outcome @ by_first).sum(axis=1)
        gradients[1][0] += through[..., :size]
        if fit.grid.system.scaled:
            gradients[2][0] += np.multiply.outer([-1, 1], through[..., size:].sum(axis=0))
    pairs = zip(stages, gradients, strict=True)
    loadings = [
        np.where(own.any(axis=-1, keepdims=True), stage.score_jacobian.bread.loadings(own), 0)
        for stage, own in pairs
    ]
    on_levels: list[Any] = [None] * len(stages)
    if fit.through_effects is not None:
        columns, levels = (
            [(outcome @ np.nan_to_num(own)).sum(axis=1) for own in part]
            for part in zip(*fit.through_effects.coefs, strict=True)
        )
        loadings[1][0] += columns[0]
        on_levels[1] = levels[0]
        if fit.grid.system.scaled:
            loadings[2][0] += np.sum(columns[1:], axis=1)
            on_levels[2] = np.sum(levels[1:], axis=1)
    shared = fit, (*taus, np.array(QUARTILES)), loadings, on_levels
    # With fixed effects, each fit has columns of its own.
    size = max(_BLOCK // (outcome.shape[1] * (outcome.shape[3] if rows.groups else 1)), 64)
    return in_batches(_on_block, (rows, np.arange(len(rows.weight))), size, *shared).T


def _on_block(
    block: tuple[Row, Any], fit: SystemFit, taus: Any, loadings: list[Any], on_levels: list[Any]
) -> Any:
    rows, numbers = block
    total: Any = np.zeros((len(numbers), loadings[0].shape[2]))
    for index, stage in enumerate(fit.all_stages):
        step = Step(fit.grid.system, min(index, len(fit.stages) - 1))
        for column in np.flatnonzero(loadings[index].any(axis=(1, 2, 3))):
            own = on_numpy.take_items(stage, slice(column, column + 1))
            with np.errstate(all="ignore"):
                scores = stage_scores(step, own, rows, numbers)
            if not rows.groups:
                total += _in_steps(scores, taus[index], loadings[index][column])
                continue
            psi, weights = scores.values(taus[index])[0], loadings[index][column]
            products = psi[:, None] * scores.Xt[0]
            products[~weights.any(axis=(1, 2))] = 0  # Those of a failed fit are NaN.
            products = products.reshape(-1, len(numbers))
            total += products.T.dot(weights.swapaxes(1, 2).reshape(len(products), -1))
            if on_levels[index] is not None:
                levels = rows.groups.at_rows(on_levels[index])
                total += np.einsum("tn,tmn->nm", psi * own.given.weight(step, rows), levels)
    return total


def _in_steps(scores: Any, taus: Any, loadings: Any) -> Any:
    """sum_j psi_j loadings_j x, (rows, m), where the fits j share the columns x.

    The score is tau, less one below the fit. From one fit to the next few rows change sides, and
    each change holds for all the later fits.
    """
    X, later = scores.Xt[0, 0].T, loadings[::-1].cumsum(axis=0)[::-1]
    steps = np.diff(scores.below[0].view(np.int8), axis=0, prepend=np.int8(0))
    total = X.dot(np.tensordot(taus, loadings, 1).T)
    on_fits = loadings * (taus - scores.basic_score[0])[:, None, None]
    for signs, weights in (
        *zip(steps, later, strict=True),
        *zip(scores.basic[0], on_fits, strict=True),
    ):
        at = np.flatnonzero(signs != 0)
        total[at] -= (X[at] * signs[at, None]).dot(weights.T)
    return total

"""What a user must be told about the fits behind a policy, and about its pools."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from jaxqr._data.messages import where
from jaxqr._data.policies import Policy
from jaxqr._estimators.counterfactual.estimator import MOST_FAILED
from jaxqr._models.counterfactual import first_stage
from jaxqr._models.counterfactual.scenarios import Plan, at_quantiles
from jaxqr._models.counterfactual.ties import pool_rounding
from jaxqr._models.driver import bias_warnings
from jaxqr._models.estimation import Estimation
from jaxqr._results.table import Table
from jaxqr._solver.core.order_statistics import effective_rows

_LARGE_GAP = 0.02  # in probability, beyond two standard errors of the observed share


def grid_warnings(estimation: Estimation[Any, Any], plan: Plan) -> Iterator[str]:
    grid, failed = estimation.estimator.quantiles, estimation.fit.failed
    lost = np.isnan(estimation.fit.quantiles).any(axis=0)
    if failed > MOST_FAILED or (failed and lost.any()):
        cause = first_stage.cause_of_failures(estimation) or (
            "Fit the model at quantiles near 0.01 and 0.99 to see why. Ties at a floor or a "
            "ceiling are the usual cause."
        )
        yield (
            f"The estimates are NaN at {where(grid, lost)}: {failed:.0%} of the fits on the fine "
            f"grid failed. {cause}"
        )
    elif lost.any():
        yield (
            "The estimates are NaN: under the policy or the baseline, a term has no value at some "
            "fitted quantile of the endogenous variable. For a logarithm, write [np.log(d) ~ z]."
        )
    elif failed:
        yield (
            f"{failed:.1%} of the fits on the fine grid failed, and their neighbours stand in for "
            "them. Read the outermost quantiles with care."
        )
    if (coarse := np.minimum(grid["tau"], 1 - grid["tau"]) < 1 / plan.grid.size - 1e-12).any():
        yield (
            f"The grid of {plan.grid.size} quantiles is too coarse for {where(grid, coarse)}, "
            "where the estimates lie too near the middle. Use more central quantiles."
        )


def short_panel_warnings(
    fitted: Estimation[Any, Any], tabulate: Callable[[Any], Table]
) -> Iterator[str]:
    """The pools rest on fits in the tails, whatever quantiles the user fitted."""
    if not fitted.sample.fixed_effects or fitted.options.bias_correction == "auto":
        return
    options = replace(fitted.options.without_refits, bias_correction=fitted.options.bias_correction)
    options = replace(options, time=fitted.options.time)
    outer = Estimation(at_quantiles(fitted, np.array([0.1, 0.9])), fitted.design, options)
    for text in bias_warnings(outer, tabulate(outer)):
        yield f"The policy rests on fits in the tails, checked at tau = 0.1 and 0.9. {text}"


def _as_they_are(estimation: Estimation[Any, Any], plan: Plan, baseline: Policy | None) -> Any:
    """The model's quantiles for the data as they are, if it has any."""
    pooled, fit, design = estimation.estimator, estimation.fit, estimation.design
    if baseline is None:
        return fit.quantiles[0]
    if design.endogenous and len(plan.plain.quantiles) == 1:
        return None
    with np.errstate(all="ignore"):
        return pooled.pooled(fit.rows, fit.fit, [plan.scenario(design, None)])[2][0, 1]


def gap_warnings(
    estimation: Estimation[Any, Any], plan: Plan, baseline: Policy | None
) -> Iterator[str]:
    if (modelled := _as_they_are(estimation, plan, baseline)) is None:
        return
    rows, grid = estimation.design.rows, estimation.estimator.quantiles
    taus, share = grid["tau"], rows.share / rows.share.sum()
    rounding = pool_rounding(rows)
    below, up_to = (
        np.array([share @ (rows.y <= q + s * rounding) for q in modelled]) for s in (-1, 1)
    )
    gaps = np.where(np.isnan(modelled), 0, np.maximum(below - taus, taus - up_to))
    if (large := gaps > _LARGE_GAP + 2 * np.sqrt(taus * (1 - taus) / effective_rows(share))).any():
        yield (
            f"The model misses the observed distribution of {estimation.design.outcome!r} at "
            f"{where(grid, large)}, by up to {100 * gaps.max():.0f} percentage points. Give it "
            "more flexible terms, or transform the outcome."
        )

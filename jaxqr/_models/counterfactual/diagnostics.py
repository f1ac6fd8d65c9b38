"""What a user must be told about the fits behind a policy, and about its pools."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from jaxqr._data.policies import Policy
from jaxqr._data.warnings import where
from jaxqr._data.wording import argument
from jaxqr._estimators.counterfactual.estimator import MOST_FAILED
from jaxqr._estimators.counterfactual.triangular import TriangularPooled
from jaxqr._inference.order_statistics import effective_rows
from jaxqr._models.counterfactual.scenarios import Plan, at_quantiles
from jaxqr._models.driver import Estimation
from jaxqr._models.short_panels import bias_warnings
from jaxqr._results.table import Table
from jaxqr._solver.robust import residual_resolution

_LARGE_GAP = 0.02  # in probability, beyond two standard errors of the observed share
_LARGE_LUMP = 0.2  # of the rows
_OTHER_SIZE = 0.25  # of a policy's mean change, beyond three of its standard errors


def grid_warnings(estimation: Estimation[Any, Any], plan: Plan) -> Iterator[str]:
    grid, failed = estimation.estimator.quantiles, estimation.fit.failed
    lost = np.isnan(estimation.fit.quantiles).any(axis=0)
    if failed > MOST_FAILED or (failed and lost.any()):
        yield (
            f"The estimates are NaN at {where(grid, lost)}: {failed:.0%} of the fits on the fine "
            "grid failed. Fit the model at quantiles near 0.01 and 0.99 to see why. Ties at a "
            "floor or a ceiling are the usual cause."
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
    if not fitted.sample.fixed_effects:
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
    rounding = 1e6 * residual_resolution(rows.y, rows.weight)  # A pool's histogram rounds too.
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


def step_warnings(estimation: Estimation[Any, Any], table: Table) -> Iterator[str]:
    """Rows that are all alike have the quantiles of one sample, which jump from value to value."""
    y, fit = estimation.design.rows.y, estimation.fit
    if estimation.options.vcov in ("bootstrap", "jackknife") or np.isnan(fit.quantiles).all():
        return
    if not 2 <= len(values := np.unique(y)) <= len(y) / 2:
        return
    steps = np.diff(values)[values.searchsorted(fit.quantiles[0]).clip(1, len(values) - 1) - 1]
    coarse = steps > np.fmin.reduce(table.std_error, axis=-1)
    if coarse.any() and max(pool.largest_lump() for pool in fit.pools) > _LARGE_LUMP:
        yield (
            f"{estimation.design.outcome!r} moves in steps that are larger than the standard "
            f"errors at {where(table.grid, coarse)}, and many rows have the same fitted quantiles, "
            f"so the intervals there are too short. Use {argument('vcov', 'bootstrap')}."
        )


def size_warnings(estimation: Estimation[Any, Any], policy: Policy, index: int) -> Iterator[str]:
    """Whether a policy on `d` alone does as much to its fitted quantiles as to the data."""
    pooled, design, fit = estimation.estimator, estimation.design, estimation.fit
    if not (isinstance(pooled, TriangularPooled) and set(policy.changed) == policy.endogenous):
        return
    changes = abs(design.structure.treatment_in(policy.after) - design.rows.d[:, 0])
    share = fit.pools[index].share
    observed, fitted = share @ changes, pooled.mean_change(fit, index)
    chance = 3 * np.linalg.norm(share * (changes - observed))
    if abs(fitted - observed) > _OTHER_SIZE * max(fitted, observed) + chance and observed:
        yield (
            f"The {policy.parameter} moves {design.endogenous[0]!r} by {observed:.2g} on average "
            f"in the data, and by {fitted:.2g} at the first stage's quantiles, so the result is "
            "that of another policy. The first stage misses the values that it acts on. Give that "
            "more flexible terms, or let the policy act on a wider range."
        )

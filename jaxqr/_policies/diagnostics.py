"""What a user must be told about the fits behind a policy, and about its pools."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from jaxqr._data.messages import argument, where
from jaxqr._diagnostics.panels import bias_warnings
from jaxqr._model.estimation import AnyEstimation, Estimation
from jaxqr._policies.estimator import MOST_FAILED, PoolEstimation
from jaxqr._policies.plan import Plan
from jaxqr._policies.policy import Policy
from jaxqr._results.covariances import Floored
from jaxqr._results.table import Table
from jaxqr._solver.core.order_statistics import effective_rows
from jaxqr._solver.core.solution import residual_resolution

_LARGE_GAP = 0.02  # in probability, beyond two standard errors of the observed share
_LARGE_MASS = 0.2  # of the rows
_ERRORS_PER_STEP = 0.55
_MASS_POINT, _FEWEST_TIED = 0.05, 5  # a share of the rows; rows


def grid_warnings(estimation: PoolEstimation, plan: Plan) -> Iterator[str]:
    grid, failed = estimation.estimator.quantiles, estimation.fit.failed
    size = estimation.estimator.grid.size
    lost = np.isnan(estimation.fit.quantiles).any(axis=0)
    place = f" at {where(grid, lost)}" if grid else ""
    if failed > MOST_FAILED or (failed and lost.any()):
        cause = plan.cause_of_failures(estimation) or (
            "Fit the model at quantiles near 0.01 and 0.99 to see why. Ties at a floor or a "
            "ceiling are the usual cause."
        )
        yield (
            f"The estimates are NaN{place}: {failed:.0%} of the fits on the fine "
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
    if grid and (coarse := estimation.estimator.grid.is_too_coarse(grid["tau"])).any():
        yield (
            f"The grid of {size} quantiles is too coarse for {where(grid, coarse)}, "
            "where the estimates lie too near the middle. Use more central quantiles."
        )


def short_panel_warnings(plan: Plan, tabulate: Callable[[Any], Table]) -> Iterator[str]:
    """The pools rest on fits in the tails, whatever quantiles the user fitted."""
    fitted = plan.fitted
    if not fitted.sample.fixed_effects or fitted.options.bias_correction == "auto":
        return
    options = replace(fitted.options.without_refits, bias_correction=fitted.options.bias_correction)
    options = replace(options, time=fitted.options.time)
    outer: AnyEstimation = Estimation(
        plan.at_quantiles(np.array([0.1, 0.9])), fitted.design, options
    )
    for text in bias_warnings(outer, tabulate(outer)):
        yield f"The policy rests on fits in the tails, checked at tau = 0.1 and 0.9. {text}"


def _as_they_are(estimation: PoolEstimation, plan: Plan, baseline: Policy | None) -> Any:
    """The model's quantiles for the data as they are, if it has any."""
    pooled, fit, design = estimation.estimator, estimation.fit, estimation.design
    if baseline is None:
        return fit.quantiles[0]
    if design.endogenous and len(pooled.plain.quantiles) == 1:
        return None
    with np.errstate(all="ignore"):
        return pooled.pooled(fit.rows, fit.fit, [plan.scenario(None)])[2][0, 1]


def gap_warnings(estimation: PoolEstimation, plan: Plan, baseline: Policy | None) -> Iterator[str]:
    if (modelled := _as_they_are(estimation, plan, baseline)) is None:
        return
    rows: Any = estimation.design.rows
    grid = estimation.estimator.quantiles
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


def pool_rounding(rows: Any) -> Any:
    """More than that of a residual, since a pool's histogram rounds too."""
    return 1e6 * residual_resolution(rows.y, rows.weight)


def mass_point_warnings(estimation: PoolEstimation, table: Table) -> Iterator[str]:
    """A quantile at a value that many rows have has no density to give its standard error."""
    rows: Any = estimation.design.rows
    values, codes, counts = np.unique(rows.y, return_inverse=True, return_counts=True)
    shares = np.bincount(codes, rows.share) / rows.share.sum()
    points = np.flatnonzero((shares >= _MASS_POINT) & (counts >= _FEWEST_TIED) & (shares < 1))
    beyond = table.estimate[:, :2, None] - values[points]
    reach = 2 * np.nan_to_num(table.std_error[:, :2, None])
    near = abs(beyond) <= pool_rounding(rows)
    near |= (points == 0) & (beyond <= reach) | (points == len(values) - 1) & (-beyond <= reach)
    if len(reached := points[near.any(axis=(0, 1))]):
        doubt = "The model takes the outcome as continuous, so the estimates and intervals"
        doubt = (
            "A quantile at a bound has no density, so the intervals" if rows.censoring else doubt
        )
        yield (
            f"{estimation.design.outcome!r} is {' or '.join(f'{v:g}' for v in values[reached])} in "
            f"{shares[reached].sum():.0%} of the rows, and the quantiles at "
            f"{where(table.grid, near.any(axis=(1, 2)))} reach that. {doubt} there can be far "
            "off. Use other quantiles."
        )


def coarse_steps(estimation: PoolEstimation, table: Table) -> np.ndarray:
    """At each quantile, the outcome's step if it is larger than a standard error; or else zero.

    Rows that are all alike have the quantiles of one sample, which jump from value to value.
    """
    y, fit, none = estimation.design.rows.y, estimation.fit, np.zeros(len(table.estimate))
    if estimation.options.vcov in ("bootstrap", "jackknife") or np.isnan(fit.quantiles).all():
        return none
    if not 2 <= len(values := np.unique(y)) <= len(y) / 2:
        return none
    steps = np.diff(values)[values.searchsorted(fit.quantiles[0]).clip(1, len(values) - 1) - 1]
    coarse = steps > np.fmin.reduce(table.std_error, axis=-1)
    if coarse.any() and max(pool.largest_mass() for pool in fit.pools) > _LARGE_MASS:
        return steps * coarse
    return none


def spanning_steps(estimation: PoolEstimation, table: Table) -> Table:
    """Under `vcov="auto"`, the table with errors whose intervals reach the next value each way."""
    if estimation.options.vcov != "auto" or not (steps := coarse_steps(estimation, table)).any():
        return table
    least = np.zeros(len(estimation.estimates))
    least[table.joint.positions] = steps[:, None] * _ERRORS_PER_STEP
    joint = table.joint._replace(covariances=Floored(table.joint.covariances, least**2))
    return table._replace(
        std_error=np.maximum(table.std_error, least[joint.positions]), joint=joint
    )


def step_warnings(estimation: PoolEstimation, table: Table) -> Iterator[str]:
    if estimation.options.vcov != "auto" and (steps := coarse_steps(estimation, table)).any():
        yield (
            f"{estimation.design.outcome!r} moves in steps that are larger than the standard "
            f"errors at {where(table.grid, steps > 0)}, and many rows have the same fitted "
            f"quantiles, so the intervals there are too short. Use {argument('vcov', 'auto')}."
        )

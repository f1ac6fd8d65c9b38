"""Whether an outcome's tied values spoil the quantiles of its pools."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxqr._data.messages import argument, where
from jaxqr._models.estimation import Estimation
from jaxqr._results.covariances import Floored
from jaxqr._results.table import Table
from jaxqr._solver.core.solution import residual_resolution

_LARGE_LUMP = 0.2  # of the rows
_ERRORS_PER_STEP = 0.55
_MASS_POINT, _FEWEST_TIED = 0.05, 5  # a share of the rows; rows


def pool_rounding(rows: Any) -> Any:
    """More than that of a residual, since a pool's histogram rounds too."""
    return 1e6 * residual_resolution(rows.y, rows.weight)


def mass_point_warnings(estimation: Estimation[Any, Any], table: Table) -> Iterator[str]:
    """A quantile at a value that many rows have has no density to give its standard error."""
    rows = estimation.design.rows
    values, codes, counts = np.unique(rows.y, return_inverse=True, return_counts=True)
    shares = np.bincount(codes, rows.share) / rows.share.sum()
    points = np.flatnonzero((shares >= _MASS_POINT) & (counts >= _FEWEST_TIED) & (shares < 1))
    beyond = table.estimate[:, :2, None] - values[points]
    reach = 2 * np.nan_to_num(table.std_error[:, :2, None])
    near = abs(beyond) <= pool_rounding(rows)
    near |= (points == 0) & (beyond <= reach) | (points == len(values) - 1) & (-beyond <= reach)
    if len(reached := points[near.any(axis=(0, 1))]):
        yield (
            f"{estimation.design.outcome!r} is {' or '.join(f'{v:g}' for v in values[reached])} in "
            f"{shares[reached].sum():.0%} of the rows, and the quantiles at "
            f"{where(table.grid, near.any(axis=(1, 2)))} reach that. The model takes the outcome "
            "as continuous, so the estimates and intervals there can be far off. Use other "
            "quantiles."
        )


def coarse_steps(estimation: Estimation[Any, Any], table: Table) -> np.ndarray:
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
    if coarse.any() and max(pool.largest_lump() for pool in fit.pools) > _LARGE_LUMP:
        return steps * coarse
    return none


def spanning_steps(estimation: Estimation[Any, Any], table: Table) -> Table:
    """Under `vcov="auto"`, the table with errors whose intervals reach the next value each way."""
    if estimation.options.vcov != "auto" or not (steps := coarse_steps(estimation, table)).any():
        return table
    least = np.zeros(len(estimation.estimates))
    least[table.joint.positions] = steps[:, None] * _ERRORS_PER_STEP
    joint = table.joint._replace(source=Floored(table.joint.source, least**2))
    return table._replace(
        std_error=np.maximum(table.std_error, least[joint.positions]), joint=joint
    )


def step_warnings(estimation: Estimation[Any, Any], table: Table) -> Iterator[str]:
    if estimation.options.vcov != "auto" and (steps := coarse_steps(estimation, table)).any():
        yield (
            f"{estimation.design.outcome!r} moves in steps that are larger than the standard "
            f"errors at {where(table.grid, steps > 0)}, and many rows have the same fitted "
            f"quantiles, so the intervals there are too short. Use {argument('vcov', 'auto')}."
        )

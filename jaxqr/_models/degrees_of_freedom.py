"""The degrees of freedom that allow for the noise in a fit's standard errors.

docs/methods.md gives the reason for each rule, and docs/simulations.md the coverage.
"""

import math
from functools import reduce
from typing import Any

import numpy as np

from jaxqr._data.sample import Sample
from jaxqr._inference.order_statistics import effective_rows
from jaxqr._models.options import Options

_AMPLE_TAIL = 100  # rows, beyond which the bootstrap's t statistic is as good as normal


def tail_rows(sample: Sample, taus: np.ndarray) -> np.ndarray:
    """How many rows lie beyond each quantile, by Kish's effective sample size."""
    weights: Any = sample.weights
    return float(effective_rows(weights)) * np.minimum(taus, 1 - taus)


def sampling_df(sample: Sample, options: Options) -> float:
    """Those of a sum over so many clusters, HAC windows or draws."""
    counts = [math.inf, *(way.effective_count(sample.weights) - 1 for way in sample.clusters)]
    if options.vcov == "jackknife":
        return min(way.count for way in sample.clusters) - 1
    if options.vcov == "bootstrap":
        counts.append(options.draw_count - 1)
    if lags := options.lag_count(len(sample.frame)):
        # Kiefer and Vogelsang's fixed-b critical values are close to Student's with so many.
        counts.append(0.8 * len(sample.frame) / (lags + 1))
    return max(min(counts), 1)


def degrees_of_freedom(
    sample: Sample, options: Options, grid: dict[str, np.ndarray], nearby: np.ndarray | None
) -> tuple[float, Any, Any]:
    """`df`, `interval_df` and `band_df` for the `JointCovariance` of a table over `grid`.

    `nearby` has the table's shape, and holds `Estimator.nearby_rows`. Without them the estimates
    rest mainly on moments, and a thin tail does not widen their intervals.
    """
    tails = [tail_rows(sample, taus) for taus in grid.values()]
    in_tail = np.maximum(reduce(np.minimum.outer, tails, np.array(math.inf)), 1)[..., None]
    overall = sampling_df(sample, options)
    limiting = math.inf if nearby is None else in_tail
    if options.vcov == "jackknife":
        return overall, np.minimum(overall, limiting), np.minimum(overall, limiting)
    own, bootstrap = in_tail, options.vcov == "bootstrap"
    if not bootstrap:
        own = in_tail / 2 if nearby is None else np.where(np.isnan(nearby), in_tail / 2, nearby / 3)
    # Under moderate dependence, Bartlett's kernel misses about 1 / (lags + 1) of the variance.
    lags = options.lag_count(len(sample.frame))
    bias = 1 / (4 * (lags + 1)) if lags else 0
    with np.errstate(divide="ignore"):
        in_band = np.maximum(1 / (1 / overall + 1 / own + bias), 1)
    return math.inf, np.where(bootstrap & (limiting < _AMPLE_TAIL), in_band, math.inf), in_band

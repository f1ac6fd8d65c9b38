"""The degrees of freedom that allow for the noise in a fit's standard errors."""

import math

import numpy as np

from jaxqr._data.sample import Sample
from jaxqr._models.options import Options


def interval_df(sample: Sample, options: Options) -> float:
    """For intervals and Wald tests."""
    if options.vcov == "jackknife":
        return min(way.count for way in sample.clusters) - 1
    return math.inf


def band_df(sample: Sample, options: Options, grid: dict[str, np.ndarray]) -> float:
    """For uniform bands and sup tests."""
    return interval_df(sample, options)

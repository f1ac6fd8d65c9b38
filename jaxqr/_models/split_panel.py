"""The halves of the split-panel jackknife."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from jaxqr._data.arguments import quoted
from jaxqr._data.clusters import Clustering
from jaxqr._data.design import Design
from jaxqr._data.fixed_effects import Levels
from jaxqr._data.regressors import distinct_columns
from jaxqr._data.sample import Sample
from jaxqr._data.wording import argument
from jaxqr._models.few_clusters import FEW_CLUSTERS
from jaxqr._models.options import Options
from jaxqr._models.unexplained import chance_correlation, mean_products, unexplained

_UNLIKE = 0.25  # a correlation, at which the spread within a half falls by 3%


def split_set(sample: Sample) -> Levels:
    """The set whose levels are halved: the largest, which brings the most bias."""
    return sample.fixed_effects.sets[sample.fixed_effects.by_size[0]]


def halves(sample: Sample) -> np.ndarray:
    """Each row's half of its level, 0.0 or 1.0, by time. A middle row is in the first."""
    levels = split_set(sample)
    order = np.arange(len(levels.codes)) if sample.time_order is None else sample.time_order
    order = order[np.argsort(levels.codes[order], kind="stable")]
    ranks, sizes = np.empty_like(order), levels.sizes
    ranks[order] = np.arange(len(order)) - np.repeat(sizes.cumsum() - sizes, sizes)
    return (2 * ranks >= sizes[levels.codes]).astype(float)


def level_clusters(sample: Sample, options: Options) -> Clustering | None:
    """The halved levels, if the corrected sandwich is to be summed within them.

    The scores of a half add up to nearly zero. Taken as independent, they overstate the variance.
    """
    if not options.bias_correction or options.vcov != "robust" or sample.clusters:
        return None
    levels = split_set(sample)
    way = Clustering(levels.codes.astype(np.int32), pd.RangeIndex(levels.count, name=levels.name))
    return way if way.effective_count(sample.weights) >= FEW_CLUSTERS else None


def unlike_halves(design: Design) -> Iterator[str]:
    """The correction takes each half for a shorter panel of the same kind."""
    rows: Any = design.rows
    later, residual = unexplained(design, np.stack([halves(design.sample), rows.y]), True)[:, None]
    found = mean_products(design, later, residual).item()
    if abs(found) > max(_UNLIKE, chance_correlation(design)):
        yield (
            f"Beyond what the model explains, {design.outcome!r} is "
            f"{'higher' if found > 0 else 'lower'} in the second half of each "
            f"{split_set(design.sample).name!r}, so the bias correction can be far off. If the "
            f"rows are sorted by the outcome, set {argument('time')} or shuffle them. If it has a "
            "trend, absorb the time after the '|'."
        )


def check_halves(design: Design) -> None:
    """Raise unless each half can estimate what the whole sample can."""
    sample, rows = design.sample, design.rows
    names = np.array([*design.controls, *design.instruments, *design.endogenous])
    values, half = np.hstack([rows.x, rows.z, rows.d]), halves(sample)
    whole, lost = set(distinct_columns(values, sample)), set[int]()
    for kept in (half == 0, half == 1):
        own = sample._replace(
            weights=sample.weights[kept], fixed_effects=sample.fixed_effects.at_rows(kept)
        )
        enough = kept.sum() > len(names)
        lost |= whole - set(distinct_columns(values[kept], own) if enough else ())
    if lost:
        raise ValueError(
            f"{argument('bias_correction')} fits each half of the rows of every "
            f"{split_set(sample).name!r}, and in a half {quoted(names[sorted(lost)][:5].tolist())} "
            "cannot be estimated. Absorb dummies for time after the '|', and order the rows by "
            f"{argument('time')}. If a term varies only between the halves, or the levels have "
            "under four rows, leave the correction out."
        )

"""The coverage of one design's default intervals."""

import warnings
from typing import Any, NamedTuple

import numpy as np

import jaxqr
from benchmarks.coverage import first_stages, fresh, outcomes, panels, sampling
from benchmarks.coverage.case import Case, Design

STUDIES = {
    "fresh": fresh.FRESH,
    "first stages": first_stages.FIRST_STAGES,
    "weak": first_stages.WEAK,
    "clusters": sampling.CLUSTERS,
    "small": sampling.SMALL,
    "tails": sampling.TAILS,
    "few rows": outcomes.FEW_ROWS,
    "ties": outcomes.TIES,
    "panels": panels.PANELS,
}
_PAIRED = 20  # samples, in which the published standard errors are found too


class Coverage(NamedTuple):
    """Over a design's terms and quantiles.

    Attributes:
        covers, worst: The share of intervals that do not miss: on average, and in the worst cell.
        missing: The share of estimates that have no interval.
        length: The mean over the cells of the median length, over that of 1.96 true deviations.
        warns: The share of fits that give any warning.
    """

    covers: float
    worst: float
    missing: float
    length: float
    warns: float


def one_sample(case: Case, **options: Any) -> Any:
    """For each estimate: its error, whether its interval misses, its length, and a warning."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", jaxqr.FitWarning)
        table = case.fit(**options).tidy()
    found, columns = [], table[["estimate", "conf_low", "conf_high"]].to_numpy()
    for term, truth in case.truth.items():
        estimate, low, high = columns[table.term == term].T
        # At a mass point the truth can be an end of the interval, up to rounding.
        misses = (low > truth + 1e-9) | (high < truth - 1e-9)
        found.append(np.broadcast_arrays(estimate - truth, misses, high - low, bool(caught)))
    return np.hstack(found)


def coverage(design: Design, samples: int, **options: Any) -> Coverage:
    found = np.array([one_sample(design(seed), **options) for seed in range(samples)])
    errors, misses, lengths, warned = found.swapaxes(0, 1)
    covers = 1 - misses.mean(axis=0)
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        length = np.nanmean(np.nanmedian(lengths, axis=0) / (2 * 1.96 * np.nanstd(errors, axis=0)))
    return Coverage(covers.mean(), covers.min(), np.isnan(lengths).mean(), length, warned.mean())


def over_published(design: Design) -> float:
    """The median ratio of an interval's length to that under `vcov="robust"`, or "hac" in time."""

    def ratios(case: Case) -> Any:
        timed = "time" in getattr(case.fit, "keywords", {})
        series = timed and "|" not in str(getattr(case.fit, "args", ""))
        return one_sample(case)[2] / one_sample(case, vcov="hac" if series else "robust")[2]

    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        return float(np.nanmedian([ratios(design(seed)) for seed in range(_PAIRED)]))

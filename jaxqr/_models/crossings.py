"""The rows at which a linear model's fitted quantiles are out of order."""

from itertools import pairwise

import numpy as np

from jaxqr._results.table import ascending

_ROUNDING = 1e-10


def count_crossings(columns: np.ndarray, taus: np.ndarray, coefs: np.ndarray) -> int:
    """At how many rows of `columns`, (n, p), the fits `coefs`, (tau, p), cross beyond rounding."""
    coefs, crossed = coefs[ascending(taus)], np.zeros(len(columns), bool)
    for lower, upper in pairwise(coefs[np.isfinite(coefs).all(axis=1)]):
        gaps = columns @ (upper - lower)
        at = np.flatnonzero(gaps < 0)
        crossed[at] |= gaps[at] < -_ROUNDING * (np.abs(columns[at]) @ np.abs(upper))
    return int(crossed.sum())

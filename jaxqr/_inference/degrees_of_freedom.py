"""Degrees of freedom for each coefficient, from how its information is spread over the data.

The working model is least squares on the same columns. A coefficient's error is then sum_i a_i e_i,
and its loadings a_i tell on how many rows or clusters it really rests. Host only.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import special

_CORRELATION = 0.2  # of the working model's errors within a cluster
_HIGH_LEVERAGE = 0.02  # of a cluster, below which the fit takes little of its error
_LEVEL, _ROUNDING = 0.975, 1e-7
_LEAST_SPREAD = 0.25  # of the mean one
_LEAST_VARIANCE = 0.07  # further out, the window holds more rows than tau (1 - tau) would say
_BLOCK = 2**18  # numbers


class WorkingModel(NamedTuple):
    """The columns X, (p, n), the weights, (n,), and an R, (p, p), with R R' = (X'W X)^-1."""

    columns: Any
    weights: Any
    root: Any


class RowSupport(NamedTuple):
    """On how many independent rows each coefficient rests, (p,).

    Attributes:
        rows: (sum a^2)^2 / sum a^4.
        skewness: (sum a^3)^2 / (sum a^2)^3: one over the rows of a rare dummy, and zero for a
            symmetric regressor.
        kept: The share of the variance that the squared residuals show.
    """

    rows: Any
    skewness: Any
    kept: Any


def _blocks(model: WorkingModel) -> list[slice]:
    size = max(_BLOCK // len(model.root), 1)
    return [slice(first, first + size) for first in range(0, len(model.weights), size)]


def row_support(model: WorkingModel) -> RowSupport:
    (columns, weights, root), sums = model, np.zeros((4, len(model.root)))
    for block in _blocks(model):
        white = root.T @ columns[:, block]
        leverage = np.einsum("pn,pn->n", white, white) * weights[block]
        loadings = (root / np.linalg.norm(root, axis=1, keepdims=True)) @ white * weights[block]
        squares = loadings * loadings
        powers = (np.vecdot(squares, other) for other in (loadings, squares, leverage))
        sums += [squares.sum(axis=1), *powers]
    second, third, fourth, fitted = sums
    return RowSupport(second**2 / fourth, third**2 / second**3, 1 - fitted / second)


def density_df(support: RowSupport, taus: Any, in_tail: Any) -> Any:
    """Those of a standard error that rests on `adaptive_density`, (quantiles, p).

    The first part is the density's noise. The second is its correlation with the estimate, which in
    a tail skews the t statistic, unless the loadings are symmetric. The third is for
    a tail with so few rows, `in_tail`, that the window cannot reach far enough into it.
    """
    variance = np.maximum(taus * (1 - taus), _LEAST_VARIANCE)[:, None]
    noise = 1 / (2 + 4 * variance * support.rows) + tail_skew(support, taus)
    return 1 / (noise + 3 / in_tail[:, None] ** 2)


def tail_skew(support: RowSupport, taus: Any) -> Any:
    """What a standard error's correlation with its estimate adds to 1 / df, (quantiles, p)."""
    variance = (taus * (1 - taus))[:, None]
    return (1 - 4 * variance) / (2 + 4 * np.sqrt(variance / np.maximum(support.skewness, 1e-30)))


def unequal_df(model: WorkingModel, outcome: Any) -> Any:
    """Those of a sum of squared residuals, (p,), if their spread is linear in the columns.

    Where rows of high leverage are also the noisy ones, a few of them make all of the error.
    """
    columns, weights, root = model
    white, sums = root.T @ columns, np.zeros((3, len(root)))
    size = abs(outcome - white @ (weights * outcome) @ white)
    mean = np.average(size, weights=weights)
    spreads = np.maximum(mean + white @ (weights * (size - mean)) @ white, _LEAST_SPREAD * mean)
    blocks = [(white[:, at], weights[at], spreads[at] ** 2) for at in _blocks(model)]
    meat = sum((own * (weight**2 * variance)) @ own.T for own, weight, variance in blocks)
    for own, weight, variances in blocks:
        of_fit = np.einsum("pn,pn->n", meat @ own - 2 * own * (weight * variances), own)
        squares = (root @ own * weight) ** 2
        sums += [squares @ variances, squares @ (variances + of_fit), squares**2 @ variances**2]
    true, seen, noise = sums
    return allowing_for(seen / true, true**2 / noise)


class ClusterSupport(NamedTuple):
    """For each coefficient: Satterthwaite's degrees of freedom, and `RowSupport.kept`.

    It is `lone` if it cannot be estimated without some one cluster, whose error it then hides.
    """

    df: Any
    kept: Any
    lone: Any


def cluster_support(model: WorkingModel, codes: Any) -> ClusterSupport:
    """Under errors with a random effect for each cluster (Imbens and Kolesár, 2016)."""
    (columns, weights, root), rho = model, _CORRELATION
    white = root.T @ columns
    weighted = white * weights

    def sums(values: Any) -> Any:
        return np.array([np.bincount(codes, own) for own in values])

    loadings, totals = root @ weighted, sums(weighted)
    true = (1 - rho) * sums(loadings**2) + rho * (root @ totals) ** 2
    leverage = np.bincount(codes, np.einsum("pn,pn->n", white, weighted))
    of_fit = (1 - rho) * weighted @ weighted.T + rho * totals @ totals.T
    seen, order = true * (1 - leverage), np.argsort(codes, kind="stable")
    hidden = np.zeros(len(root))
    ends = np.append(0, np.bincount(codes).cumsum())
    for cluster in np.flatnonzero(leverage > _HIGH_LEVERAGE):
        at = order[ends[cluster] : ends[cluster + 1]]
        own = loadings[:, at]
        # The cluster's sum of residuals is that of its errors, less `pull` times the fit's error.
        pull = own @ white[:, at].T
        shared = (1 - rho) * own @ weighted[:, at].T
        shared += rho * np.outer(own.sum(axis=1), totals[:, cluster])
        seen[:, cluster] = true[:, cluster] + np.vecdot(pull @ of_fit - 2 * shared, pull)
        if leverage[cluster] > 1 - _ROUNDING:
            directions, shares, _ = np.linalg.svd(white[:, at] * weights[at] ** 0.5, False)
            hidden += np.sum((root @ directions[:, shares > 1 - _ROUNDING]) ** 2, axis=1)
    seen = np.maximum(seen, 1e-12 * true)
    count = seen.sum(axis=1) ** 2 / np.vecdot(seen, seen)
    lone = hidden > _ROUNDING * np.vecdot(root, root)
    return ClusterSupport(np.maximum(count - 1, 1), seen.sum(axis=1) / true.sum(axis=1), lone)


def allowing_for(kept: Any, df: Any) -> Any:
    """Fewer degrees of freedom, whose 95% interval makes up for a variance `kept` of the truth."""
    critical = special.stdtrit(df, _LEVEL) / np.sqrt(np.clip(kept, 1e-3, 1))
    return np.fmin(special.stdtridf(_LEVEL, critical), df)

"""What a user must be told of the bias from fixed effects with few rows each."""

from collections.abc import Iterator
from functools import reduce
from typing import Any

import numpy as np

from jaxqr._data.fixed_effects import FixedEffects
from jaxqr._data.messages import argument, command, quoted, where
from jaxqr._results.table import Table

_FEWEST_ROWS = 2.5  # to a level, below which no estimator does better
_LARGE = 0.5  # standard errors, at which a 95% interval covers 92%


def _estimates(table: Table, marked: Any) -> str:
    terms = [term for at, term in enumerate(table.terms) if marked[..., at].any()]
    return f"{quoted(terms[:5])} at {where(table.grid, marked.any(axis=-1))}"


def _rows_per_level(effects: FixedEffects) -> str:
    levels = effects.largest
    return f"The levels of {levels.name!r} have {levels.sizes.mean():.1f} rows on average"


def beyond_correction(effects: FixedEffects, table: Table, marked: Any) -> Iterator[str]:
    """For the estimates whose correction is in more doubt than their sampling error."""
    if marked.any() and effects.largest.sizes.mean() < _FEWEST_ROWS:
        yield (
            f"{_rows_per_level(effects)}, which shows too little of the outcome's spread: the bias "
            f"of {_estimates(table, marked)} cannot be estimated, so the standard errors there are "
            "NaN. Fit the median, or absorb effects that have more rows each."
        )
    elif marked.any():
        yield (
            f"{_rows_per_level(effects)}, which is too few for an exact fit: the bias of "
            f"{_estimates(table, marked)} cannot be removed well enough for an interval, so the "
            f"standard errors there are NaN. Use {command('mmqr')}, or more central quantiles."
        )


def uncorrected(effects: FixedEffects, table: Table, bias: Any) -> Iterator[str]:
    """Under `bias_correction=None`."""
    ratios = np.nan_to_num(abs(bias) / table.std_error)
    if (large := ratios > _LARGE).any():
        yield (
            f"{_rows_per_level(effects)}, so {_estimates(table, large)} is likely to be biased, by "
            f"up to about {ratios.max():.1f} standard errors. Leave {argument('bias_correction')} "
            "at its default."
        )


def after_halving(
    effects: FixedEffects, table: Table, bias: Any, later: Any, by_moments: bool
) -> Iterator[str]:
    """Under the split-panel jackknife, whose second half has the rows that are `later`.

    It leaves what is of second order, and the bias of levels that lie within one half.
    """
    tails = reduce(np.minimum.outer, (np.minimum(taus, 1 - taus) for taus in table.grid.values()))
    left = np.minimum(effects.rank / len(later) / (0.5 if by_moments else tails[..., None]), 1)
    whole = sum(np.sum(np.bincount(own.codes, later) % own.sizes == 0) for own in effects.sets)
    if (large := abs(bias) * (left + whole / effects.rank) > _LARGE * table.std_error).any():
        yield (
            f"{_rows_per_level(effects)}, which is too few for the jackknife: "
            f"{_estimates(table, large)} may still be biased, so its intervals can miss. Leave "
            f"{argument('bias_correction')} at its default, or use more central quantiles."
        )

"""What a user must be told of the bias from fixed effects with few rows each."""

from collections.abc import Iterator
from functools import reduce
from typing import Any

import numpy as np

from jaxqr._data.design import Design
from jaxqr._data.fixed_effects import FixedEffects
from jaxqr._data.messages import argument, command, quoted, where
from jaxqr._diagnostics.unexplained import chance_correlation, mean_products, unexplained
from jaxqr._model.estimation import AnyEstimation
from jaxqr._model.panels import halves
from jaxqr._results.table import Table

_FEWEST_ROWS = 2.5  # to a level, below which no estimator does better
_LARGE = 0.5  # standard errors, at which a 95% interval covers 92%
_UNLIKE = 0.25  # a correlation, at which the spread within a half falls by 3%


def panel_lines(estimation: AnyEstimation, table: Table) -> Iterator[str]:
    effects, options = estimation.sample.fixed_effects, estimation.options
    yield from effects.lines()
    if options.bias_correction == "jackknife":
        name, order = effects.largest.name, options.time or "the rows"
        yield f"Bias correction: split-panel jackknife, halving {name} in the order of {order}"
    elif (change := np.nan_to_num(estimation.correction[table.joint.positions])).any():
        most = np.max(
            abs(change) / estimation.std_errors(table.joint.positions), initial=0, where=change != 0
        )
        serial = f", with errors that persist over {options.time}" * bool(options.time)
        yield f"Bias correction: for short panels{serial}, by up to {most:.2g} standard errors"


def panel_warnings(estimation: AnyEstimation, table: Table) -> Iterator[str]:
    if estimation.options.bias_correction == "jackknife":
        lost = np.isnan(estimation.estimates) & np.isfinite(estimation.uncorrected)
        yield from failed_halves(table, lost)
        yield from unlike_halves(estimation.design)
    yield from bias_warnings(estimation, table)


def bias_warnings(estimation: AnyEstimation, table: Table) -> Iterator[str]:
    """Of the bias that a `bias_correction` other than the default leaves."""
    effects, kind = estimation.sample.fixed_effects, estimation.options.bias_correction
    if kind == "auto" or (correction := estimation.panel_bias) is None:
        return
    bias = correction.change[table.joint.positions]
    if kind is None:
        yield from uncorrected(effects, table, bias)
    else:
        second_half = halves(estimation.sample)
        yield from after_halving(effects, table, bias, second_half, not estimation.by_density)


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
    effects: FixedEffects, table: Table, bias: Any, second_half: Any, by_moments: bool
) -> Iterator[str]:
    """Under the split-panel jackknife, whose second half has the rows that are `second_half`.

    It leaves what is of second order, and the bias of levels that lie within one half.
    """
    tails = reduce(np.minimum.outer, (np.minimum(taus, 1 - taus) for taus in table.grid.values()))
    left = np.minimum(
        effects.rank / len(second_half) / (0.5 if by_moments else tails[..., None]), 1
    )
    whole = sum(
        np.sum(np.bincount(own.codes, second_half) % own.sizes == 0) for own in effects.sets
    )
    if (large := abs(bias) * (left + whole / effects.rank) > _LARGE * table.std_error).any():
        yield (
            f"{_rows_per_level(effects)}, which is too few for the jackknife: "
            f"{_estimates(table, large)} may still be biased, so its intervals can miss. Leave "
            f"{argument('bias_correction')} at its default, or use more central quantiles."
        )


def failed_halves(table: Table, lost: np.ndarray) -> Iterator[str]:
    if (cells := lost[table.joint.positions].any(axis=-1)).any():
        yield (
            f"The estimates are NaN at {where(table.grid, cells)}, where a half of the panel could "
            f"not be fitted. Leave {argument('bias_correction')} out there."
        )


def unlike_halves(design: Design) -> Iterator[str]:
    """The correction takes each half for a shorter panel of the same kind."""
    rows: Any = design.rows
    second_half, residual = unexplained(design, np.stack([halves(design.sample), rows.y]), True)[
        :, None
    ]
    found = mean_products(design, second_half, residual).item()
    if abs(found) > max(_UNLIKE, chance_correlation(design)):
        yield (
            f"Beyond what the model explains, {design.outcome!r} is "
            f"{'higher' if found > 0 else 'lower'} in the second half of each "
            f"{design.sample.fixed_effects.largest.name!r}, so the bias correction can be far "
            f"off. If the rows are sorted by the outcome, set {argument('time')} or shuffle them. "
            "If it has a trend, absorb the time after the '|'."
        )

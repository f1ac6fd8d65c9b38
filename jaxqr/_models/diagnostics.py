"""What a user must be told about a fit. Each function yields the warnings that apply."""

from collections.abc import Iterator

import numpy as np

from jaxqr._data.messages import argument, quoted, some, where
from jaxqr._results.table import Table
from jaxqr._solver.core.solution import Status

_FEW_VALUES = 20


def few_values(name: str, d: np.ndarray) -> Iterator[str]:
    if (count := len(np.unique(d))) < min(_FEW_VALUES, len(d) / 2):
        yield (
            f"The endogenous variable {name!r} takes only {count} distinct values, and this "
            f"control assumes a continuous one. Use a formula with {argument('control', 'rank')}, "
            "or jaxqr.ivqr."
        )


def failed_fits(
    stage: str, grid: dict[str, np.ndarray], status: np.ndarray, linear: bool
) -> Iterator[str]:
    advice = "" if linear else " Try another start, and check that every parameter is identified."
    for code in np.unique(status[status != Status.CONVERGED]):
        yield (
            f"{stage} failed at {where(grid, status == code)}, so what rests on it is NaN: "
            f"{Status(int(code)).message}.{advice}"
        )


def failed_refits(count: int, draws: int, jackknife: bool) -> Iterator[str]:
    if count and jackknife:
        yield (
            f"The fit failed in some cell without {count:,} of the {draws:,} clusters, so the "
            f"standard errors there are NaN. Try {argument('vcov', 'auto')}."
        )
    elif count:
        yield (
            f"{count:,} of {draws:,} bootstrap draws failed in some cell, and are left out there. "
            "The standard errors of those cells may be too small; where half of the draws failed, "
            "they are NaN."
        )


def failed_halves(table: Table, lost: np.ndarray) -> Iterator[str]:
    if (cells := lost[table.joint.positions].any(axis=-1)).any():
        yield (
            f"The estimates are NaN at {where(table.grid, cells)}, where a half of the panel could "
            f"not be fitted. Leave {argument('bias_correction')} out there."
        )


def undefined_terms(grid: dict[str, np.ndarray], undefined: np.ndarray) -> Iterator[str]:
    if undefined.any():
        yield (
            f"The effects are NaN at {where(grid, undefined)}: for some rows the instruments have "
            "no slope, or the first stage puts the endogenous variable where a term is undefined. "
            f"Give those rows no {argument('average_weights')}; for a logarithm, write "
            "[np.log(d) ~ z]."
        )


def missing_standard_errors(table: Table, two_way: bool = False) -> Iterator[str]:
    or_negative = f" Or else the two-way variance is negative: use {argument('vcov', 'auto')}."
    missing = np.isfinite(table.estimate) & np.isnan(table.std_error)
    if missing.any():
        terms = [term for at, term in enumerate(table.terms) if missing[..., at].any()]
        yield (
            f"The standard errors of {quoted(terms)} cannot be estimated at "
            f"{where(table.grid, missing.any(axis=-1))}, and are NaN: the residuals give no "
            "density there. The usual causes are an exact fit, a heavily tied outcome, or a level "
            "with very few rows." + or_negative * two_way
        )


def lone_terms(table: Table, lone: np.ndarray) -> Iterator[str]:
    if terms := [term for at, term in enumerate(table.terms) if lone[..., at].any()]:
        yield (
            f"There is no standard error for {some(terms)}, on which one cluster alone bears. That "
            "is harmless for the clusters' own dummies, which you can absorb after a '|'; any "
            "other term needs to vary in more clusters."
        )


def empty_tails(table: Table, empty: np.ndarray, fewest: int) -> Iterator[str]:
    if empty.any():
        axis = dict(list(table.grid.items())[:1])
        cells = np.asarray(empty.reshape(len(empty), -1).any(axis=1))
        yield (
            f"Fewer than {fewest} rows lie beyond {where(axis, cells)}, so no interval can cover "
            "there, and the standard errors are NaN. Use more central quantiles or more data."
        )

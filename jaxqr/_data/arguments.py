"""Checks on the arguments that are not data, and the limits that docs/limits.md states."""

import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxqr._data.messages import argument

TERMS = 10_000
PRODUCTS = 200_000  # that formulaic forms while it expands a formula, before it merges equal ones
CROSSED_CATEGORIES = 10  # formulaic's work doubles with each categorical factor of a term
LEVELS = 10_000
COLUMNS = 20_000
BASIS_COLUMNS = 1_000
SUBGROUPS = 100
DRAWS = 100_000
CELLS = 100_000
CANDIDATES = 1_000_000


def check_limit(count: int, limit: int, subject: str, things: str, cure: str) -> None:
    """Raise, as in "`subject` 12 `things`, and the limit is 10. `cure`."."""
    if count > limit:
        shown = f"{count:,}" if count < 10**15 else "over 1e15"
        raise ValueError(f"{subject} {shown} {things}, and the limit is {limit:,}. {cure}.")


def quantiles(name: str, value: ArrayLike) -> np.ndarray:
    """`value` as a vector of quantiles, in the caller's order."""
    expected = f"{argument(name)} must be a number, or a list of numbers, strictly between 0 and 1"
    try:
        taus = np.array(value, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        raise ValueError(f"{expected}; got {value!r}.") from None
    if value is None or taus.size == 0 or taus.ndim > 1:
        raise ValueError(f"{expected}; got {value!r}.")
    check_cells(len(taus))
    for tau in taus[~((taus > 0) & (taus < 1))]:
        hint = f" For percentile {tau:g}, write {tau / 100:g}." if 1 < tau < 100 else ""
        raise ValueError(f"{expected}; got {tau:g}.{hint}")
    return np.array([as_written(tau) for tau in taus])


def as_written(probability: float) -> float:
    """A probability without the rounding of its type, which a filter on 0.1 would trip over.

    Single precision holds 0.1 as 0.100000001, and np.linspace(0.05, 0.95, 19) holds 0.5 as
    0.49999999999999994.
    """
    short = float(f"{probability:.6g}")
    is_single = float(np.float32(probability)) == probability and probability * 2**12 % 1
    return short if is_single and short < 1 else float(f"{probability:.14g}")


def check_cells(count: int) -> None:
    """Raise if a grid of quantiles is too large."""
    check_limit(count, CELLS, "The grid has", "cells", "Use fewer quantiles")


def for_each_quantile(name: str, value: Any, taus: np.ndarray) -> np.ndarray:
    """One finite number for each quantile, from one or from as many."""
    try:
        values = np.broadcast_to(np.array(value, dtype=float), taus.shape).copy()
    except (TypeError, ValueError):
        values = np.full(1, np.nan)
    if not np.isfinite(values).all():
        raise ValueError(
            f"{argument(name)} must be a finite number, or one for each of the {len(taus)} "
            f"quantiles; got {value!r}."
        )
    return values


def check_choice(name: str, value: Any, choices: Iterable[str]) -> None:
    """Raise unless `value` is one of `choices`."""
    choices = list(choices)
    if not isinstance(value, str) or value not in choices:
        listed = " or ".join(map(repr, choices))
        raise ValueError(f"{argument(name)} must be {listed}; got {value!r}.")


def is_number(value: Any) -> bool:
    """Whether it is one real number: Python's, NumPy's or JAX's."""
    is_scalar = getattr(value, "shape", None) == () and value.dtype.kind in "iuf"
    return is_scalar or isinstance(value, numbers.Real)


def bandwidths(bandwidth: Any, taus: np.ndarray) -> Any:
    """One positive number, or one for each quantile; None for the exact fit."""
    if is_number(bandwidth) and float(bandwidth) == 0:
        return None
    widths = for_each_quantile("bandwidth", bandwidth, taus)
    if (widths <= 0).any():
        raise ValueError(
            f"{argument('bandwidth')} must be 0 for the exact fit; or for the smoothed one 'auto', "
            f"or positive numbers in the units of the outcome; got {bandwidth!r}."
        )
    return widths if np.ptp(widths) else widths[0]


def confidence_level(level: Any, name: str = "level") -> float:
    """`level` as a number. Raises unless it is a confidence level."""
    if not (is_number(level) and 0 < float(level) < 1):
        raise ValueError(f"{name} must lie strictly between 0 and 1, like 0.95; got {level!r}.")
    return as_written(float(level))


def check_count(name: str, value: Any, least: int) -> None:
    """Raise unless `value` is a whole number, `least` or more."""
    if not (isinstance(value, numbers.Integral) and least <= int(value) < 2**63):
        raise ValueError(
            f"{argument(name)} must be a whole number, {least} or more; got {value!r}."
        )


def check_apart(name: str, others: dict[str, Any]) -> None:
    """Raise if any of the `others`, by their names, is given beside this option."""
    for other in (other for other, given in others.items() if given):
        raise ValueError(f"{name} cannot go with {other}. Leave one of them out.")

"""Checks on the arguments that are not data."""

import difflib
import math
import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxqr._data.wording import argument


def quantiles(name: str, value: ArrayLike) -> np.ndarray:
    """`value` as a vector of quantiles, in the caller's order."""
    expected = f"{argument(name)} must be a number, or a list of numbers, strictly between 0 and 1"
    try:
        taus = np.array(value, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        raise ValueError(f"{expected}; got {value!r}.") from None
    if value is None or taus.size == 0 or taus.ndim > 1:
        raise ValueError(f"{expected}; got {value!r}.")
    for tau in taus[~((taus > 0) & (taus < 1))]:
        hint = f" For percentile {tau:g}, write {tau / 100:g}." if 1 < tau < 100 else ""
        raise ValueError(f"{expected}; got {tau:g}.{hint}")
    # np.linspace(0.05, 0.95, 19) holds 0.49999999999999994, which a filter on 0.5 would miss.
    return np.array([float(f"{tau:.14g}") for tau in taus])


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


def check_bandwidth(bandwidth: Any) -> None:
    """Raise unless `bandwidth` is a finite number, zero or more."""
    if not (isinstance(bandwidth, numbers.Real) and 0 <= float(bandwidth) < math.inf):
        raise ValueError(
            f"{argument('bandwidth')} must be 0 for the exact fit, or a positive number in the "
            f"units of the outcome for the smoothed one; got {bandwidth!r}."
        )


def check_level(level: Any) -> None:
    """Raise unless `level` is a confidence level."""
    if not (isinstance(level, numbers.Real) and 0 < float(level) < 1):
        raise ValueError(f"level must lie strictly between 0 and 1, like 0.95; got {level!r}.")


def nearest_name(name: str, names: Iterable[Any]) -> str:
    """A sentence that offers the name most like `name`, or else the first few there are."""
    by_folded = {str(known).strip().lower(): known for known in names}
    for match in difflib.get_close_matches(name.lower(), by_folded, n=1):
        return f"Did you mean {by_folded[match]!r}?"
    known = list(by_folded.values())
    return f"There are: {quoted(known[:12])}{', ...' if len(known) > 12 else '.'}"


def quoted(names: Iterable[Any]) -> str:
    """Names for a message."""
    return ", ".join(repr(str(name)) for name in names)


def check_count(name: str, value: Any, least: int) -> None:
    """Raise unless `value` is a whole number, `least` or more."""
    if not (isinstance(value, numbers.Integral) and least <= int(value) < 2**63):
        raise ValueError(
            f"{argument(name)} must be a whole number, {least} or more; got {value!r}."
        )

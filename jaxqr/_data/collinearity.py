"""Which columns are combinations of others, exactly or up to the rounding of stored values."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxqr._solver.linalg import triangular_factor

# A column is redundant if the earlier ones leave less than this share of its length. A cubic in
# calendar years leaves about 1e-7.
_COLLINEAR = 1e-10
# Where they leave less than this, the rest may be rounding, and is if it is under so many times
# what rounding would leave.
_SUSPECT, _MARGIN = 1e-3, 16
_PRINTED_DIGITS = range(5, 13)
_SINGLE_DIGITS = 9  # the most that it takes to print a single-precision number
_INSPECTED_ROWS = 10_000
_SMOOTH, _FEWEST_STEPS = 0.25, 10


def independent_columns(
    values: np.ndarray,
    tolerance: float = _COLLINEAR,
    *,
    raw: np.ndarray | None = None,
    inherited: Callable[[int], float] = lambda index: 0.0,
) -> list[int]:
    """The columns of `values`, (n, p), that are not combinations of those before them.

    Args:
        raw: The columns as they were stored, if something has been partialled out of them.
        inherited: From a column's position to the `rounding` of the data that it was made from.
    """
    stored = values if raw is None else raw
    size = np.max(np.abs(values), axis=0)
    size = np.where(size > 0, size, 1)
    design: Any = (values / size).T, np.ones(len(values))
    triangle = np.asarray(triangular_factor(*design))
    lengths = np.linalg.norm(triangle if raw is None else raw / size, axis=0)

    @functools.cache
    def noise(index: int) -> float:
        return max(rounding(stored[:, index]), inherited(index)) * lengths[index]

    def is_rounding(index: int, rest: float) -> bool:
        slopes = np.linalg.lstsq(triangle[:, kept], triangle[:, index])[0]
        involved = np.flatnonzero(np.abs(slopes) * lengths[kept] > _SUSPECT * lengths[index])
        parts = [noise(index), *(slopes[at] * noise(kept[at]) for at in involved)]
        if rest > _MARGIN * np.linalg.norm(parts):
            return False
        residual = design[0][index] - slopes @ design[0][kept]
        return not any(_is_smooth(residual, stored[:, kept[at]]) for at in involved)

    basis = np.zeros((len(triangle), 0))
    kept: list[int] = []
    for index, column in enumerate(triangle.T):
        rest = column - basis @ (column @ basis)
        rest -= basis @ (rest @ basis)
        length = float(np.linalg.norm(rest))
        if length <= tolerance * np.linalg.norm(column):
            continue
        if length > _SUSPECT * lengths[index] or not is_rounding(index, length):
            basis = np.column_stack([basis, rest / length])
            kept.append(index)
    return kept


def rounding(column: np.ndarray) -> float:
    """The root mean square of what storing a column has cut off, as a share of the column's own.

    It is zero unless the values all fit in single precision, or in 6 to 12 printed digits.
    """
    values = np.abs(column[np.isfinite(column) & (column != 0)])
    values = values[:: len(values) // _INSPECTED_ROWS + 1]
    if not len(values) or not 1e-30 < values.max() < 1e30:
        return 0.0
    single, whole = values.astype(np.float32), (values == np.round(values)).all()
    units = np.spacing(single).astype(float)
    if (single == values).all():
        units *= units > 1 if whole else 1
    elif whole:
        return 0.0
    else:
        decades = 10 ** np.floor(np.log10(values))
        digits = _printed_digits(values / decades)
        printed = decades * 10.0 ** (1 - digits) if digits else 0 * units
        units = np.maximum(printed, units) if 0 < digits <= _SINGLE_DIGITS else printed
    return float(np.linalg.norm(units) / np.linalg.norm(values) / 12**0.5)


def _printed_digits(mantissas: np.ndarray) -> int:
    """The digits to which these were rounded; zero if so many or so few as to count as exact."""
    for digits in _PRINTED_DIGITS:
        if (np.abs(np.round(mantissas, digits - 1) - mantissas) < 1e-14).all():
            return 0 if digits == _PRINTED_DIGITS[0] else digits
    return 0


def _is_smooth(residual: np.ndarray, column: np.ndarray) -> bool:
    """Whether the residual is a curve in the column, as a power's is. Von Neumann's ratio tells."""
    order = np.argsort(column)
    steps = np.diff(residual[order])[np.diff(column[order]) > 0]
    return len(steps) >= _FEWEST_STEPS and np.mean(steps**2) < 2 * _SMOOTH * residual.var()

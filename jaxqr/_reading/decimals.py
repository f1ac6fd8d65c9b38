"""A column of text as numbers: which decimal mark it has, and what does not fit."""

import re

import numpy as np
import pandas as pd

from jaxqr._data.wording import argument
from jaxqr._reading.distinct import Distinct
from jaxqr._reading.missing import is_listed
from jaxqr._reading.numbers import Readings, may_group_by_points
from jaxqr._reading.request import Cells, Hints, Use, setting, written


def as_numbers(
    values: Distinct, read: Readings, hints: Hints, use: Use, marks: set[str | None], cells: Cells
) -> tuple[pd.Series, list[str]]:
    """The column's numbers, and notes. `marks` are the decimal marks that the columns show."""
    name, mark = values.texts.name, hints.decimal or read.evident_mark()
    notes: list[str] = []
    try:
        _check_readable(values, read, mark, cells.unit)
    except ValueError as error:
        if use != Use.UNKNOWN:
            raise
        return values.spread(values.as_texts().astype(object)), [f"{error} It is left as text."]
    if mark is None:
        mark, notes = _settled_mark(values, read, marks, cells)
    if read.in_percent:
        notes.append(f"The column {name!r} holds percentages, and 1% is read as 0.01.")
    if read.flagged:
        notes.append(f"In the column {name!r}, a flag as in {read.flagged!r} is left out.")
    numbers = values.spread(pd.concat([getattr(read, mark), values.numbers]))
    numbers = numbers.mask(is_listed(numbers, hints.missing))
    is_whole = (numbers == numbers.round()).all() and numbers.abs().max() < 2**53
    if use == Use.UNKNOWN and is_whole and not values.texts.str.contains(r"[.,]0{1,2}$").any():
        numbers = numbers.astype(np.int64)
    return numbers, notes


def _check_readable(values: Distinct, read: Readings, mark: str | None, unit: str) -> None:
    name = values.texts.name
    if not read.readable.all():
        row, text = values.first_row(~read.readable)
        advice = (
            "Write a negative number with a minus sign before it."
            if re.fullmatch(r"\(\W?[\d.,]+\)|[\d.,]+-", text)
            else f"Correct it, or if it means missing give {setting('missing', text)}. For "
            f"categories, write C({written(name)})."
        )
        raise ValueError(
            f"The column {name!r} holds numbers, but {unit} {row:,} has {text!r}. {advice}"
        )
    if mark and (unread := getattr(read, mark).isna()).any():
        row, text = values.first_row(unread)
        raise ValueError(
            f"The column {name!r} has {text!r} in {unit} {row:,}, which does not fit "
            f"{setting('decimal', mark)}."
        )
    if not mark and read.point.isna().any():
        (row, text), (other_row, other) = (values.first_row(each.isna()) for each in read[:2])
        raise ValueError(
            f"The column {name!r} mixes decimal marks: {text!r} in {unit} {row:,}, and {other!r} "
            f"in {unit} {other_row:,}. Correct one kind."
        )


def _settled_mark(
    values: Distinct, read: Readings, marks: set[str | None], cells: Cells
) -> tuple[str, list[str]]:
    """The mark of a column that reads under both, from the `marks` that the others show."""
    differs = read.point != read.comma
    if not differs.any():
        return "point", []
    name, (row, text) = values.texts.name, values.first_row(differs)
    point, comma = read.point[differs].iloc[0], read.comma[differs].iloc[0]
    suspect = may_group_by_points(values.texts)
    if len(marks) == 1 and not (suspect and marks == {"point"}):
        mark, value = ("point", point) if marks == {"point"} else ("comma", comma)
        note = (
            f"In the column {name!r}, {text!r} is read as {value:.15g}, since other columns have "
            f"a decimal {mark}. If that is wrong, give {argument('decimal')}."
        )
        return mark, [note] if abs(value) == max(abs(point), abs(comma)) else []
    # Commas between the fields go with decimal points.
    has_commas = values.texts.str.contains(",", regex=False).any()
    if cells.delimiter == "," and not (marks or suspect or has_commas):
        return "point", []
    raise ValueError(
        f"The column {name!r} has {text!r} in {cells.unit} {row:,}, which may be {point:.15g} or "
        f"{comma:.15g}. Give {setting('decimal', 'point')} for the first, or "
        f"{setting('decimal', 'comma')} for the second."
    )

"""What each column in use holds: numbers, categories, truth values or dates."""

import re

import numpy as np
import pandas as pd

from jaxqr._cli.reading.dates import MONTH_AND_YEAR, moments
from jaxqr._cli.reading.distinct import Distinct, distinct
from jaxqr._cli.reading.levels import check_level_count, lookalikes
from jaxqr._cli.reading.missing import is_listed
from jaxqr._cli.reading.numbers import Readings, may_group_by_points, readings
from jaxqr._cli.reading.request import Cells, Hints, Use, Uses, trimmed, written


def interpreted(cells: Cells, uses: Uses, hints: Hints) -> tuple[dict[str, pd.Series], list[str]]:
    """The typed columns, and notes on what was assumed."""
    columns: dict[str, pd.Series] = {}
    numeric: dict[str, tuple[Distinct, Readings]] = {}
    for name in cells.frame.columns:
        column, use = cells.frame[name], uses[name]
        if column.dtype.kind != "O" or isinstance(column.dtype, pd.CategoricalDtype):
            columns[name] = _stored(column, hints)
            continue
        values = distinct(column, hints)
        texts, read = values.texts, readings(values.texts)
        if Use.TIME in use and _are_dates(values, read, hints):
            columns[name] = values.spread(moments(texts, hints.date_format))
        elif len(texts) and values.numbers.empty and texts.str.fullmatch("(?i)true|false").all():
            columns[name] = values.spread((texts.str.lower() == "true").astype("boolean"))
        elif use != Use.LABEL and _are_numbers(values, read):
            numeric[name] = values, read
        else:
            columns[name] = _labels(values, read, hints)
    notes = []
    marks = {read.evident_mark() for _, read in numeric.values()} - {None}
    for name, (values, read) in numeric.items():
        mark = hints.decimal or read.evident_mark()
        _check_readable(values, read, mark, cells.unit)
        if mark is None:
            mark, said = _settled_mark(values, read, marks, cells)
            notes += said
        if read.in_percent:
            notes.append(f"The column {name!r} holds percentages, and 1% is read as 0.01.")
        numbers = values.spread(pd.concat([getattr(read, mark), values.numbers]))
        columns[name] = numbers.mask(is_listed(numbers, hints.missing))
    for name, column in columns.items():
        if column.dtype.kind == "O":
            levels = pd.Series(column.dropna().unique()).astype(str)
            if Use.TERM in uses[name]:
                check_level_count(name, levels)
            notes += lookalikes(name, levels)
    return {name: columns[name] for name in cells.frame.columns}, notes


def _stored(column: pd.Series, hints: Hints) -> pd.Series:
    """A column whose type the file gives."""
    if not hints.missing or column.dtype.kind not in "iufO":
        return column
    if column.dtype.kind in "iu":
        column = column.convert_dtypes()
    return column.mask(is_listed(column, hints.missing) | column.isin(hints.missing))


def _are_dates(values: Distinct, read: Readings, hints: Hints) -> bool:
    if values.texts.empty or len(values.numbers):
        return False
    monthly = values.texts.str.fullmatch(MONTH_AND_YEAR).all()
    return bool(hints.date_format or monthly or not read.readable.any())


def _are_numbers(values: Distinct, read: Readings) -> bool:
    """Whether at least half are, counted by row or by distinct value."""
    words = values.texts.index[~read.readable]
    numbers = values.texts.index[read.readable].union(values.numbers.index)
    by_row = values.codes.isin(numbers).sum() >= values.codes.isin(words).sum()
    return bool(by_row or len(numbers) >= len(words))


def _labels(values: Distinct, read: Readings, hints: Hints) -> pd.Series:
    """Numbers, which sort as such, unless that merges labels like 1.1 and 1.10; else text."""
    texts = pd.concat([values.texts.astype(object), values.numbers.map(trimmed).astype(object)])
    numbers = pd.concat(
        [getattr(read, hints.decimal or read.evident_mark() or "point"), values.numbers]
    )
    kept = ~is_listed(numbers, hints.missing)
    texts, numbers = texts[kept], numbers[kept]
    spellings = texts.str.replace(r"[.,]0{1,2}$", "", regex=True)
    if numbers.isna().any() or numbers.nunique() < spellings.nunique():
        return values.spread(texts)
    is_whole = np.all((numbers == numbers.round()) & (numbers.abs() < 2**53))
    return values.spread(numbers.astype("Int64") if is_whole else numbers)


def _check_readable(values: Distinct, read: Readings, mark: str | None, unit: str) -> None:
    name = values.texts.name
    if not read.readable.all():
        row, text = values.first_row(~read.readable)
        advice = (
            "Write a negative number with a minus sign before it."
            if re.fullmatch(r"\(\W?[\d.,]+\)|[\d.,]+-", text)
            else f"Correct it, or if it means missing give --missing={text!r}. For categories, "
            f"write C({written(name)})."
        )
        raise ValueError(
            f"The column {name!r} holds numbers, but {unit} {row:,} has {text!r}. {advice}"
        )
    if mark and (unread := getattr(read, mark).isna()).any():
        row, text = values.first_row(unread)
        raise ValueError(
            f"The column {name!r} has {text!r} in {unit} {row:,}, which does not fit "
            f"--decimal {mark}."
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
            f"a decimal {mark}. If that is wrong, give --decimal."
        )
        return mark, [note] if abs(value) == max(abs(point), abs(comma)) else []
    # Commas between the fields go with decimal points.
    has_commas = values.texts.str.contains(",", regex=False).any()
    if cells.delimiter == "," and not (marks or suspect or has_commas):
        return "point", []
    raise ValueError(
        f"The column {name!r} has {text!r} in {cells.unit} {row:,}, which may be {point:.15g} or "
        f"{comma:.15g}. Give --decimal point for the first, or --decimal comma for the second."
    )

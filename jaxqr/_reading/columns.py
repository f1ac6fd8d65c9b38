"""What each column in use holds: numbers, categories, truth values or dates."""

import datetime

import numpy as np
import pandas as pd

from jaxqr._reading.dates import MONTH_AND_YEAR, evident_dates, moments
from jaxqr._reading.decimals import as_numbers
from jaxqr._reading.distinct import Distinct, distinct
from jaxqr._reading.levels import check_level_count, lookalikes
from jaxqr._reading.missing import is_listed
from jaxqr._reading.numbers import Readings, readings
from jaxqr._reading.request import Cells, Hints, Use, Uses, trimmed

_FEW_LEVELS = 100


def interpreted(cells: Cells, uses: Uses, hints: Hints) -> tuple[dict[str, pd.Series], list[str]]:
    """The typed columns, and notes on what was assumed."""
    columns: dict[str, pd.Series] = {}
    numeric: dict[str, tuple[Distinct, Readings]] = {}
    notes: list[str] = []
    for name in cells.frame.columns:
        column, use = cells.frame[name], uses.get(name, Use.UNKNOWN)
        if hints.date_format and column.dtype.kind in "iuf":
            column = _numbers_as_dates(column, use, hints)
        if column.dtype.kind != "O" or isinstance(column.dtype, pd.CategoricalDtype):
            columns[name] = _stored(column, hints)
            continue
        if use != Use.LABEL and (stored := _stored_objects(column)) is not None:
            columns[name] = stored
            continue
        values, read = _values(column, hints, use, cells)
        notes += values.notes
        if (typed := _other_than_numbers(values, read, hints, use, cells)) is not None:
            columns[name] = typed
        else:
            numeric[name] = values, read
    marks = {read.evident_mark() for _, read in numeric.values()} - {None}
    for name, (values, read) in numeric.items():
        columns[name], said = as_numbers(
            values, read, hints, uses.get(name, Use.UNKNOWN), marks, cells
        )
        notes += said
    for name, column in columns.items():
        if pd.api.types.infer_dtype(column) in ("string", "categorical"):
            levels = pd.Series(column.dropna().unique()).astype(str)
            if Use.TERM in uses.get(name, Use.UNKNOWN):
                check_level_count(name, levels)
            # Free text, which no fit would take, is full of them.
            notes += lookalikes(name, levels) if uses or len(levels) <= _FEW_LEVELS else []
    return {name: columns[name] for name in cells.frame.columns}, notes


def _numbers_as_dates(column: pd.Series, use: Use, hints: Hints) -> pd.Series:
    """Stored numbers such as 31122020, under a format that the user gave."""
    if Use.TIME in use:
        return column.astype(object)
    if use == Use.UNKNOWN and (column.dropna() % 1 == 0).all():
        texts = column.dropna().astype(np.int64).astype("string")
        if (dates := evident_dates(texts, hints.date_format)) is not None:
            return dates.reindex(column.index)
    return column


def _stored_objects(column: pd.Series) -> pd.Series | None:
    """A column of dates, truth values or lists that the file stores as such."""
    filled = column.dropna()
    if (first := next((v for v in filled if not isinstance(v, str) or v), None)) is None:
        return None
    if isinstance(first, list | dict | np.ndarray):
        return column
    if isinstance(first, datetime.date):
        filled = filled[filled != ""]
        if all(isinstance(value, datetime.date) for value in filled):
            return pd.to_datetime(filled).reindex(column.index)
    return None


def _values(column: pd.Series, hints: Hints, use: Use, cells: Cells) -> tuple[Distinct, Readings]:
    """In a typed file text stays text, unless a fit needs numbers and the text spells them."""
    values = distinct(column, hints, use, cells)
    read = readings(values.texts)
    if cells.typed and use not in (Use.LABEL, Use.UNKNOWN) and read.readable.any():
        untyped = distinct(column, hints, use, cells._replace(typed=False))
        if _are_numbers(untyped, again := readings(untyped.texts)):
            return untyped, again
    return values, read


def _other_than_numbers(
    values: Distinct, read: Readings, hints: Hints, use: Use, cells: Cells
) -> pd.Series | None:
    texts, stays_text = values.texts, cells.typed and use == Use.UNKNOWN and values.numbers.empty
    if Use.TIME in use and hints.date_format:
        return values.spread(moments(values.as_texts(), hints.date_format))
    if Use.TIME in use and _are_dates(values, read):
        return values.spread(moments(texts, None))
    may_be_dates = use == Use.UNKNOWN and (
        hints.date_format or not (stays_text or len(values.numbers))
    )
    if may_be_dates and (dates := evident_dates(values.as_texts(), hints.date_format)) is not None:
        return values.spread(dates)
    if stays_text:
        return values.spread(texts.astype(object))
    if len(texts) and values.numbers.empty and texts.str.fullmatch("(?i)true|false").all():
        return values.spread((texts.str.lower() == "true").astype("boolean"))
    if use == Use.LABEL or not _are_numbers(values, read):
        return _labels(values, read, hints)
    # Codes with a leading zero, and those too long for a float.
    if use == Use.UNKNOWN and texts.str.fullmatch(r"[0-9]+").all() and values.numbers.empty:
        if texts.str.match(r"0[0-9]|[0-9]{19}").any():
            return values.spread(texts.astype(object))
        if texts.str.match(r"[0-9]{16}").any():
            return values.spread(texts.map(int).astype("Int64"))
    return None


def _stored(column: pd.Series, hints: Hints) -> pd.Series:
    """A column whose type the file gives."""
    if not hints.missing or column.dtype.kind not in "iufO":
        return column
    if column.dtype.kind in "iu":
        column = column.convert_dtypes()
    return column.mask(is_listed(column, hints.missing) | column.isin(hints.missing))


def _are_dates(values: Distinct, read: Readings) -> bool:
    if values.texts.empty or len(values.numbers):
        return False
    monthly = values.texts.str.fullmatch(MONTH_AND_YEAR).all()
    return bool(monthly or not read.readable.any())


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
    if numbers.isna().any() or read.flagged or numbers.nunique() < spellings.nunique():
        return values.spread(texts)
    is_whole = np.all((numbers == numbers.round()) & (numbers.abs() < 2**53))
    return values.spread(numbers.astype("Int64") if is_whole else numbers)

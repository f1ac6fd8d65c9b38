"""What each column in use holds: numbers, categories, truth values or dates."""

import datetime

import numpy as np
import pandas as pd

from jaxqr._data.frames import Annotated, has_codes, spelling_keys
from jaxqr._reading.dates import MONTH_AND_YEAR, evident_dates, moments
from jaxqr._reading.distinct import Distinct, distinct, is_listed
from jaxqr._reading.numbers import Readings, as_numbers, readings
from jaxqr._reading.request import Cells, Hints, Use, Uses, setting, trimmed

_AS_STORED = Use.LABEL, Use.UNKNOWN


def interpreted(cells: Cells, uses: Uses, hints: Hints) -> tuple[dict[str, pd.Series], list[str]]:
    """The typed columns, and notes on what was assumed."""
    columns: dict[str, pd.Series] = {}
    numeric: dict[str, tuple[Distinct, Readings]] = {}
    notes: list[str] = []
    hints = hints._replace(encoding=cells.encoding)
    for name in cells.frame.columns:
        column, use = cells.frame[name], uses.get(name, Use.UNKNOWN)
        if hints.date_format and column.dtype.kind in "iuf":
            column = _numbers_as_dates(column, use, hints)
        if column.dtype != object and not isinstance(column.dtype, pd.StringDtype):
            columns[name] = _stored(column, hints)
            continue
        if (stored := _stored_objects(column, cells.typed)) is not None:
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


def _stored_objects(column: pd.Series, typed: bool) -> pd.Series | None:
    """A column of dates, lists or labelled codes that the file stores as such."""
    filled = column.dropna()
    if (first := next((v for v in filled if not isinstance(v, str) or v), None)) is None:
        return None
    if isinstance(first, list | dict | np.ndarray) or (typed and Annotated in map(type, filled)):
        return column
    if isinstance(first, datetime.date):
        filled = filled[filled != ""]
        if all(isinstance(value, datetime.date) for value in filled):
            return pd.to_datetime(filled).reindex(column.index)
    return None


def _values(column: pd.Series, hints: Hints, use: Use, cells: Cells) -> tuple[Distinct, Readings]:
    """In a typed file text stays text, unless a fit needs numbers and the text spells them."""
    values = distinct(column, hints, cells)
    read = readings(values.texts)
    if cells.typed and use not in _AS_STORED and read.readable.any():
        untyped = distinct(column, hints, cells._replace(typed=False))
        if _are_numbers(untyped, again := readings(untyped.texts)):
            return untyped, again
    return values, read


def _other_than_numbers(
    values: Distinct, read: Readings, hints: Hints, use: Use, cells: Cells
) -> pd.Series | None:
    texts, stays_text = values.texts, cells.typed and use in _AS_STORED and values.numbers.empty
    if Use.TIME in use and hints.date_format:
        return values.spread(moments(values.as_texts(), hints.date_format))
    if Use.TIME in use and _are_dates(values, read):
        return values.spread(moments(texts, None))
    form = hints.date_format if use == Use.UNKNOWN else None
    may_be_dates = form or not (cells.typed or len(values.numbers))
    if may_be_dates and (dates := evident_dates(values.as_texts(), form)) is not None:
        return values.spread(dates)
    if stays_text:
        return _as_text(values, hints)
    if len(texts) and values.numbers.empty and texts.str.fullmatch("(?i:true|false)").all():
        return values.spread((texts.str.lower() == "true").astype("boolean"))
    if use == Use.LABEL or not _are_numbers(values, read) or _are_codes(values, use):
        return _labels(values, read, hints)
    return None


def _are_codes(values: Distinct, use: Use) -> bool:
    """Whether numbers would merge some values; or lose a leading zero, unless a fit needs them."""
    if (texts := values.texts).str.fullmatch(r"-?[0-9]+").all():
        pattern = r"(?:-?[0-9]{16}|0[0-9])" if use == Use.UNKNOWN else r"-?[0-9]{16}"
        return bool(texts.str.match(pattern).any())
    # As a classification counts: 1.1, ..., 1.9, 1.10.
    tens = texts[texts.str.endswith(".10")].tolist() if use == Use.UNKNOWN else []
    if not tens or texts.str.contains(".0", regex=False).any():
        return False
    known = set(texts)
    return any({text[:-1], f"{text[:-2]}9"} <= known for text in tens)


def _stored(column: pd.Series, hints: Hints) -> pd.Series:
    """A column whose type the file gives."""
    if isinstance(column.dtype, pd.CategoricalDtype) and not has_codes(column):
        absent = [own for own in column.cat.categories if trimmed(own) in ("", *hints.missing)]
        return column.cat.remove_categories(absent)
    if not hints.missing or column.dtype.kind not in "iuf":
        return column
    if column.dtype.kind in "iu":
        column = column.convert_dtypes()
    return column.mask(is_listed(column, hints.missing))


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
    """Numbers, which sort as such, unless that merges labels or loses a leading zero; else text."""
    texts, mark = values.as_texts(), hints.decimal or read.evident_mark() or "point"
    numbers = pd.concat([getattr(read, mark), values.numbers])
    kept = ~is_listed(numbers, hints.missing)
    texts, numbers = texts[kept], numbers[kept]
    if texts.str.fullmatch(r"-?(?:0|[1-9][0-9]*)").all() and all(abs(values.numbers) < 2**53):
        whole = pd.Series(list(map(int, texts)), texts.index, object)
        return values.spread(whole.astype("Int64") if all(abs(whole) < 2**63) else whole)
    spellings = texts.str.replace(r"[.,]0{1,2}$", "", regex=True)
    merges = numbers.nunique() < spellings.nunique()
    if numbers.hasnans or read.flagged or merges or texts.str.match("0[0-9]").any():
        return _as_text(values._replace(texts=texts, numbers=values.numbers[:0]), hints)
    is_whole = all((numbers % 1 == 0) & (abs(numbers) < 2**53))
    return values.spread(numbers.astype("Int64") if is_whole else numbers)


def _as_text(values: Distinct, hints: Hints) -> pd.Series:
    """The column. A rarer spelling of a label is merged, or kept, or else stops any fit."""
    texts, spellings = values.as_texts(), hints.spellings
    keys = spelling_keys(texts, hints.encoding)
    texts = texts.astype(object)
    if spellings != "keep" and keys.nunique() < texts.nunique():
        counts = values.codes.value_counts()[texts.index].groupby(texts).transform("sum")
        usual = texts[counts.sort_values(kind="stable").index].groupby(keys).transform("last")
        for at in texts.index[texts != usual[texts.index]]:
            question = (
                f"In the column {texts.name!r}, {usual[at]!r} and {texts[at]!r} may be one label. "
                f"Give {setting('spellings', 'merge')} if so, or {setting('spellings', 'keep')}."
            )
            texts[at] = usual[at] if spellings else Annotated.of(texts[at], not_a_level=question)
    return values.spread(texts)

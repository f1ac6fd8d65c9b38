"""From whatever holds the data to a pandas frame, and what makes two of its labels the same.

A label is a number, text or a date. A number and the text that spells it are one label, and no
label passes through a float that cannot hold it.
"""

import datetime
import numbers
from collections.abc import Iterable, Mapping
from decimal import Decimal
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from jaxqr._data.messages import by_interface

# What pandas infers of a column of real numbers.
NUMBER_KINDS = "integer", "floating", "mixed-integer-float", "decimal"
_EXACT, _SHORTENED = 2**53, 1e11
_WRITTEN_NUMBER = r"\s*[-+(]?[$€£]?\s*[-+]?[.,]?\d[\d.,' ]*([eE][-+]?\d+)?\s*[%)]?\s*"
_WRITTEN_DATE = (
    r"\s*(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{2,4}"
    r"|\d\d?[- ]?[A-Za-z]{3}[- ]?\d{2,4})([T ]\d\d?:.*)?\s*"
)
_MANY_DATES = 20


class Annotated(str):
    """Text from a file, with what the reader knew of it. A pandas frame carries both along.

    Attributes:
        code: The number that the file stores, if this is a value label.
        not_a_number: The error of a fit that takes the column as numbers, if it must not.
        not_a_level: Likewise of one that takes it as levels.
    """

    code: float | None = None
    not_a_number = not_a_level = ""

    @classmethod
    def of(cls, text: str, **known: Any) -> "Annotated":
        annotated = cls(text)
        vars(annotated).update(known)
        return annotated


def check_settled(values: Iterable[Any], question: str) -> None:
    """Raise any `question`, one of the two of `Annotated`, that the reader left open."""
    for value in values:
        if error := getattr(value, question, ""):
            raise ValueError(error)


def has_codes(column: pd.Series) -> bool:
    """Whether it holds a file's value labels, which stand for numbers."""
    levels = column.dtype.categories if isinstance(column.dtype, pd.CategoricalDtype) else ()
    return len(levels) > 0 and all(getattr(level, "code", None) is not None for level in levels)


def as_codes(column: pd.Series) -> pd.Series:
    """The numbers behind a column that `has_codes`; any other as it is."""
    if not has_codes(column):
        return column
    used = column.cat.remove_unused_categories()
    check_settled(used.cat.categories, "not_a_number")
    codes = np.array([*(level.code for level in used.cat.categories), np.nan])
    return pd.Series(codes[used.cat.codes], column.index, name=column.name)


def as_labels(column: pd.Series) -> pd.Series:
    """A column with no missing values, in which equal labels are equal values."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.cat.remove_unused_categories()
        if column.cat.categories.inferred_type not in ("mixed", "mixed-integer"):
            return column
        return _as_text(column, column.cat.codes.to_numpy(), list(column.cat.categories))
    kind = pd.api.types.infer_dtype(column)
    if kind == "boolean":
        return column.astype(bool)
    if column.dtype.kind == "i" or kind == "floating":
        _check_exact(column.infer_objects())
        return column.astype(np.dtype(float if kind == "floating" else np.int64))
    if kind not in (*NUMBER_KINDS, "string", "mixed", "mixed-integer"):
        return column
    if kind == "string" and column.dtype != object:
        return column.astype(np.dtype(object))
    codes, values = pd.factorize(column.to_numpy(object))
    check_settled(values, "not_a_level")
    if kind == "string":
        return column
    if kind in NUMBER_KINDS and (exact := _as_numbers(values)) is not None:
        return pd.Series(exact[codes], column.index, exact.dtype, column.name)
    order = sorted(range(len(values)), key=lambda at: _sort_key(values[at]))
    return _as_text(column, np.argsort(order)[codes], values[order])


def _check_exact(column: pd.Series) -> None:
    values, largest = column.to_numpy(), float(column.abs().max())
    is_rounded = values.dtype.kind == "f" and 2 ** (np.finfo(values.dtype).nmant + 1) < largest
    if _SHORTENED <= largest < np.inf and not is_rounded:
        # A spreadsheet saves so long a number in a text file as 1.23457E+11.
        is_rounded = not (values % 10 ** (int(np.log10(largest)) - 5)).any()
    if is_rounded and largest < np.inf:
        raise ValueError(
            f"The column {column.name!r} names groups by numbers as large as {largest:.6g}, which "
            "have lost their last digits, so that groups may have merged. Store them as text from "
            "the start. If none has merged, convert the column to text."
        )


def _as_numbers(values: np.ndarray) -> np.ndarray | None:
    """Integers if all are whole, else floats; None if those would merge."""
    if all(map(_is_whole, values)):
        whole = [int(value) for value in values]
        return np.array(whole, np.int64 if max(map(abs, whole)) < 2**63 else object)
    floats = values.astype(float)
    return floats if len(np.unique(floats)) == len(floats) else None


def _as_text(column: pd.Series, codes: np.ndarray, values: Iterable[Any]) -> pd.Series:
    """Categories in the order of `values`, among which the `codes` choose."""
    values = list(values)
    # Beside the number 7, the text '7.0' is that number too.
    spelt = {f"{spelling(v)}.0": spelling(v) for v in values if _is_whole(v)}
    merged, texts = pd.factorize(np.array([spelt.get(t, t) for t in map(spelling, values)], object))
    levels = pd.Categorical.from_codes(merged[codes], pd.Index(texts, dtype=object))
    return pd.Series(levels, column.index, name=column.name)


def _is_whole(value: Any) -> bool:
    is_number = isinstance(value, numbers.Real | Decimal) and not isinstance(value, bool)
    return is_number and abs(value) != np.inf and value == int(value)


def _sort_key(value: Any) -> tuple[bool, Any]:
    is_number = isinstance(value, numbers.Real | Decimal)
    return not is_number, value if is_number else spelling(value)


def spelling(value: Any) -> str:
    """A label as text: the same for 7, 7.0 and '7', and for a day however it is stored."""
    if _is_whole(value):
        return str(int(value))
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return str(value.date())
    return value.decode(errors="backslashreplace") if isinstance(value, bytes) else str(value)


def positions_among(levels: Iterable[Any], values: Iterable[Any]) -> np.ndarray:
    """Where each of the `values` is among the `levels`, or -1."""
    places = {level: at for at, level in enumerate(levels)}
    found = np.array([places.get(value, -1) for value in values], int)
    if (found < 0).any():
        codes = {own.code: at for own, at in places.items() if isinstance(own, Annotated)}
        spelt = {spelling(level): at for level, at in (codes | places).items()}
        others = [spelt.get(spelling(value), -1) for value in values]
        found = np.where(found < 0, others, found)
    return found


def as_numbers(column: pd.Series) -> pd.Series:
    """Floats, since powers of integers overflow in silence; but long identifiers stay exact."""
    # Given a type and no dtype, pandas mutes all threads' warnings while it looks that up.
    floats = column.astype(np.dtype(float))
    is_long = column.dtype.kind != "f" and floats.abs().max() >= _EXACT
    if is_long and floats.nunique() < column.nunique() and all(map(_is_whole, column)):
        return pd.Series([int(value) for value in column], column.index, object, column.name)
    return floats


def spelling_keys(texts: pd.Series, encoding: str | None) -> pd.Series:
    """Alike for labels that may be one. Pasting files together leaves "ZÃ¼rich" beside "Zürich"."""
    accented = texts[~texts.map(str.isascii).astype(bool)].astype(object)
    as_utf8 = accented.str.encode(encoding or "cp1252", "replace").str.decode("utf-8", "replace")
    if (twice := as_utf8.index[~as_utf8.str.contains("[?\ufffd]").astype(bool)]).size:
        texts = texts.mask(texts.index.isin(twice), as_utf8)
        # The encoding of such a file is hard to guess, so its accents may be wrong too.
        unaccented = texts.str.replace("[^ -~]", "?", regex=True)
        texts = texts.mask(texts.str.contains("[A-Za-z]"), unaccented)
    return texts.str.normalize("NFKC").str.casefold().str.replace(r"\s|\.$", "", regex=True)


def as_frame(data: Any, parameter: str = "data") -> pd.DataFrame:
    """`data` as a pandas frame."""
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, Mapping):
        one_row = all(np.ndim(value) == 0 for value in data.values())
        return pd.DataFrame([dict(data)] if one_row else dict(data))
    frame = nw.from_native(data, pass_through=True)
    if isinstance(frame, nw.DataFrame):
        columns = {name: _column(frame[name]) for name in frame.columns}
        return pd.DataFrame(columns, pd.RangeIndex(len(frame)), copy=False)
    if isinstance(frame, nw.LazyFrame):
        raise TypeError(f"{parameter} is a lazy frame. Compute it first, as with .collect().")
    kind = f"{type(data).__module__.partition('.')[0]}.{type(data).__name__}"
    raise TypeError(
        f"{parameter} must be a pandas DataFrame, a polars one or a dict of columns, not a {kind}. "
        "Convert it to one, or for arrays use jaxqr.solve."
    )


def _column(column: nw.Series[Any]) -> Any:
    dtype = column.dtype
    if column.implementation.is_pyarrow() and getattr(column.to_native().type, "ordered", False):
        return column.to_native().to_pandas()
    if dtype == nw.Enum or dtype == nw.Categorical:
        # Only an Enum has an order of its own; the other codes go by which row came first.
        levels = list(dtype.categories) if isinstance(dtype, nw.Enum) else None
        return pd.Categorical(column.cast(nw.String).to_pandas(), levels)
    if dtype == nw.Int128 or dtype == nw.UInt128 or dtype == nw.Object:
        # Arrow has none of these.
        return pd.Series(column.to_list(), dtype=object)
    if dtype.is_integer() and column.null_count():
        # As floats, long identifiers would merge and a level 1 would be named 1.0.
        return pd.arrays.IntegerArray(column.fill_null(0).to_numpy(), column.is_null().to_numpy())
    return column.to_pandas()


def plain(column: pd.Series, is_label: bool = False, is_logical: bool = False) -> pd.Series:
    """A column in a dtype that formulaic reads rightly. Its index must have no repeats."""
    if column.hasnans:
        known = column.dropna()
        typed = plain(known if len(known) else known.astype(float), is_label, is_logical)
        return typed.astype("boolean" if typed.dtype == bool else typed.dtype).reindex(column.index)
    if is_label:
        return as_labels(column)
    kind = pd.api.types.infer_dtype(column)
    if kind == "boolean":
        # Booleans add as "or".
        return column.astype(bool if is_logical else float)
    if kind in NUMBER_KINDS:
        return as_numbers(column)
    if kind in ("string", "mixed", "mixed-integer"):
        _refuse_numbers_as_text(column)
    return as_labels(column)


def _refuse_numbers_as_text(text: pd.Series) -> None:
    """Such a column would turn into one dummy for each value."""
    check_settled(distinct := text.drop_duplicates(), "not_a_number")
    values = distinct.astype(str)
    numeric = values.str.fullmatch(_WRITTEN_NUMBER).astype(bool)
    if 2 * numeric.sum() <= len(values):
        return
    unreadable = values[pd.to_numeric(values, errors="coerce").isna()]
    example = (values if unreadable.empty else unreadable).iloc[0]
    raise ValueError(
        f"The column {text.name!r} holds numbers stored as text, with values such as {example!r}. "
        f"{convert_to_numbers()}, or write C({text.name}) if these are categories."
    )


def dates_as_text(column: pd.Series) -> int:
    """How many values a column of text has, if they are many and look like dates; else zero."""
    is_text = column.dtype == object and pd.api.types.infer_dtype(column) == "string"
    if not is_text or len(values := column.drop_duplicates()) <= _MANY_DATES:
        return 0
    return len(values) * bool(values.astype(str).str.fullmatch(_WRITTEN_DATE).mean() > 0.5)


def convert_to_numbers() -> str:
    """The advice for a column that should hold numbers."""
    return by_interface("Convert it with pd.to_numeric", "Correct it in the file")


def like(column: pd.Series, known: pd.Series, is_label: bool) -> pd.Series:
    """A column of new data, in the dtype that the fit's column had."""
    if column.hasnans:
        given = column.dropna()
        return (like(given, known, is_label) if len(given) else known[:0]).reindex(column.index)
    if not is_label and known.dtype.kind not in "Ob":
        column = plain(as_codes(column))
        column = column.astype(float) if pd.api.types.infer_dtype(column) == "integer" else column
        if column.dtype.kind != known.dtype.kind:
            raise ValueError(
                f"The column {column.name!r} held {known.dtype} in the fit, but now holds values "
                f"such as {column.iloc[0]!r}. Convert it."
            )
        return column
    levels = known.dropna().drop_duplicates()
    codes, values = pd.factorize(column)
    positions = positions_among(levels, values)
    if (positions < 0).any():
        raise ValueError(
            f"The column {column.name!r} has levels that the model does not know: "
            f"{', '.join(map(repr, values[positions < 0][:5].tolist()))}. Give those rows a "
            "known level, or leave them out."
        )
    return levels.iloc[positions[codes]].set_axis(column.index)

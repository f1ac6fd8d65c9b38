"""What makes two values the same level of a factor, a fixed effect or a cluster.

A label is a number, text or a date. A number and the text that spells it are one label, and no
label passes through a float that cannot hold it.
"""

import datetime
import numbers
from collections.abc import Iterable
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

# What pandas infers of a column of real numbers.
NUMBER_KINDS = "integer", "floating", "mixed-integer-float", "decimal"
_EXACT, _SHORTENED = 2**53, 1e11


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
        return column.astype(float if kind == "floating" else np.int64)
    if kind not in (*NUMBER_KINDS, "string", "mixed", "mixed-integer"):
        return column
    if kind == "string" and column.dtype != object:
        return column.astype(object)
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
    floats = column.astype(float)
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

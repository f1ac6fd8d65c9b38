"""From whatever holds the data to a pandas frame, in dtypes that formulaic reads rightly."""

from collections.abc import Mapping
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from jaxqr._data.labels import (
    NUMBER_KINDS,
    as_codes,
    as_labels,
    as_numbers,
    check_settled,
    positions_among,
)
from jaxqr._data.wording import by_interface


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


_WRITTEN_NUMBER = r"\s*[-+(]?[$€£]?\s*[-+]?[.,]?\d[\d.,' ]*([eE][-+]?\d+)?\s*[%)]?\s*"
_WRITTEN_DATE = (
    r"\s*(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{2,4}"
    r"|\d\d?[- ]?[A-Za-z]{3}[- ]?\d{2,4})([T ]\d\d?:.*)?\s*"
)
_MANY_DATES = 20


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

"""R's `.rds` and `.RData` files."""

from collections.abc import Iterator, Mapping
from typing import Any, BinaryIO, NamedTuple

import numpy as np
import pandas as pd

from jaxqr._data.arguments import quoted
from jaxqr._reading.header import one_table
from jaxqr._reading.request import Cells, Hints, Uses, optional_library, trimmed
from jaxqr._reading.typed import Loaded, typed_cells


class _Labelled(NamedTuple):
    """A column that the haven package has read from Stata or SPSS."""

    codes: Any
    labels: dict[Any, str]


class _Frame(NamedTuple):
    columns: Mapping[str, Any]
    attributes: Mapping[str, Any]


def read_r(file: BinaryIO, uses: Uses, hints: Hints) -> Cells:
    """The one data frame that has the columns in use."""
    rdata = optional_library("rdata", "a file of R's")
    frames = dict(_frames(rdata, file.read(), hints.encoding))
    if not frames:
        raise ValueError("It holds no data frame. Save one, as with saveRDS(as.data.frame(x)).")
    if hints.table is not None and hints.table not in frames:
        raise ValueError(f"There is no data frame {hints.table!r}. There are: {quoted(frames)}.")
    matches = {name: len(uses.keys() & map(trimmed, f.columns)) for name, f in frames.items()}
    columns, attributes = frames[hints.table or one_table(matches, "data frames", "table")]
    as_frame = rdata.conversion.DEFAULT_CLASS_MAP["data.frame"]
    vectors = {
        str(name): v for name, column in columns.items() if (v := _vector(column)) is not None
    }
    if others := [name for name in columns if name in uses and name not in vectors]:
        raise ValueError(f"{quoted(others)} is a list or a matrix. Save it as plain columns.")

    def load(names: list[str]) -> Loaded:
        labels = {n: c.labels for n in names if isinstance(c := columns[n], _Labelled)}
        return as_frame({name: vectors[name] for name in names}, attributes), labels

    return typed_cells(list(vectors), load, uses, hints)


def _frames(rdata: Any, content: bytes, encoding: str | None) -> Iterator[tuple[str, _Frame]]:
    """Each data frame by name. Fits and functions, which rdata may refuse, are left alone."""
    parsed = rdata.parser.parse_data(content)
    classes = {
        **rdata.conversion.DEFAULT_CLASS_MAP,
        "data.frame": _Frame,
        "Date": lambda days, _: _moments(days, "D"),
        "POSIXct": lambda seconds, _: _moments(seconds, "s"),
        "integer64": _long_integers,
        "haven_labelled": _labelled,
    }

    def convert(part: Any) -> Any:
        encoded = encoding or parsed.extra.encoding or "utf-8"
        return rdata.conversion.convert(part, classes, default_encoding=encoded)

    def is_frame(part: Any) -> bool:
        pairs = _pairs(part.attributes) if part.info.object else ()
        return any(convert(tag) == "class" and "data.frame" in convert(v) for tag, v in pairs)

    if content.startswith(b"RD"):
        found = {convert(tag): convert(v) for tag, v in _pairs(parsed.object) if is_frame(v)}
    else:
        value = convert(parsed.object)
        found = value if isinstance(value, dict) else {"data": value}
    yield from ((str(name), value) for name, value in found.items() if isinstance(value, _Frame))


def _pairs(link: Any) -> Iterator[tuple[Any, Any]]:
    """The names and values in one of R's linked lists."""
    while link is not None and link.tag is not None:
        yield link.tag, link.value[0]
        link = link.value[1]


def _vector(column: Any) -> Any:
    """A column's values; None if it is a list, or a matrix of several columns."""
    column = column.codes if isinstance(column, _Labelled) else column
    if hasattr(column, "dims"):
        column = column.data
    if getattr(column, "ndim", 0) == 2 and column.shape[1] == 1:
        return column[:, 0]
    return column if getattr(column, "ndim", 0) == 1 else None


def _floats(values: Any) -> np.ndarray:
    return np.ma.filled(np.ma.asarray(_vector(values)).astype(float), np.nan)


def _moments(values: Any, unit: Any) -> Any:
    return pd.to_datetime(_floats(values), unit=unit).array


def _long_integers(values: Any, _: Any) -> Any:
    """The bit64 package keeps them in the bytes of doubles."""
    integers = np.ascontiguousarray(_vector(values), "=f8").view(np.int64)
    return pd.arrays.IntegerArray(integers, integers == np.iinfo(np.int64).min)


def _labelled(values: Any, attributes: Mapping[str, Any]) -> Any:
    if _vector(values).dtype.kind not in "iuf":
        return values
    codes = _floats(values)
    low, high = attributes.get("na_range", (np.inf, np.inf))
    codes[np.isin(codes, attributes.get("na_values", ())) | (low <= codes) & (codes <= high)] = (
        np.nan
    )
    labels: Any = attributes.get("labels")
    named = labels.to_pandas().items() if hasattr(labels, "dims") else ()
    return _Labelled(codes, {code: name for name, code in named})

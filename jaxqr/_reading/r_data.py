"""R's `.rds` and `.RData` files. rdata parses them; a column's attributes say what it holds."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, BinaryIO

import numpy as np
import pandas as pd

from jaxqr._data.messages import quoted
from jaxqr._reading.body import one_table
from jaxqr._reading.request import Cells, Hints, Uses, optional_library, trimmed
from jaxqr._reading.typed import typed_cells

_VECTORS = "LGL", "INT", "REAL", "STR"

# From one of R's objects, without its attributes, to an array or a symbol's name.
Convert = Callable[[Any], Any]


def read_r(file: BinaryIO, uses: Uses, hints: Hints) -> Cells:
    """The one data frame that has the columns in use. Other objects are left alone."""
    rdata, content = optional_library("rdata", "a file of R's"), file.read()
    is_workspace = content.startswith(b"RD")
    parsed = rdata.parser.parse_data(content, extension=".rda" if is_workspace else ".rds")

    def convert(part: Any) -> Any:
        bare = replace(part, attributes=None, info=replace(part.info, object=False))
        encoding = hints.encoding or parsed.extra.encoding or "utf-8"
        return rdata.conversion.convert(bare, {}, default_encoding=encoding)

    def is_frame(part: Any) -> bool:
        return "data.frame" in _attribute(convert, part, "class")

    def members(part: Any) -> list[tuple[str, Any]]:
        return list(zip(map(trimmed, _attribute(convert, part, "names")), part.value, strict=False))

    found = list(_pairs(convert, parsed.object)) if is_workspace else [("data", parsed.object)]
    if not is_workspace and not is_frame(parsed.object) and parsed.object.info.type.name == "VEC":
        found = members(parsed.object)
    if not (frames := {name: members(part) for name, part in found if is_frame(part)}):
        raise ValueError("It holds no data frame. Save one, as with saveRDS(as.data.frame(x)).")
    if hints.table is not None and hints.table not in frames:
        raise ValueError(f"There is no data frame {hints.table!r}. There are: {quoted(frames)}.")
    matches = {name: len(uses.keys() & dict(columns)) for name, columns in frames.items()}
    columns = frames[hints.table or one_table(matches, "data frames", "table")]
    vectors = [(name, part) for name, part in columns if _is_vector(convert, part)]
    if others := (uses.keys() & dict(columns)) - dict(vectors).keys():
        raise ValueError(f"{quoted(others)} is a list or a matrix. Save it as plain columns.")
    names, parts = zip(*vectors, strict=True)
    return typed_cells(names, lambda at: [_column(convert, parts[i]) for i in at], uses, hints)


def _pairs(convert: Convert, link: Any) -> Iterator[tuple[str, Any]]:
    """The names and values in one of R's linked lists."""
    while link is not None and link.tag is not None:
        yield str(convert(link.tag)), link.value[0]
        link = link.value[1]


def _attribute(convert: Convert, part: Any, name: str) -> Any:
    found = dict(_pairs(convert, part.attributes)).get(name)
    return () if found is None else convert(found)


def _is_vector(convert: Convert, part: Any) -> bool:
    return part.info.type.name in _VECTORS and np.prod(_attribute(convert, part, "dim")[1:]) == 1


def _column(convert: Convert, part: Any) -> tuple[Any, dict[Any, str]]:
    """Its values, and the labels that the haven package has put on them."""
    attribute, stored = partial(_attribute, convert, part), convert(part)
    classes = set(attribute("class"))
    if "integer64" in classes:  # The bit64 package keeps them in the bytes of doubles.
        integers = np.ascontiguousarray(stored, "=f8").view(np.int64)
        return pd.arrays.IntegerArray(integers, integers == np.iinfo(np.int64).min), {}
    if "factor" in classes:  # A level may itself be NA.
        places, levels = pd.factorize(np.asarray(attribute("levels"), object))
        codes = np.append(-1, places)[np.ma.filled(stored, 0)]
        return pd.Categorical.from_codes(codes, pd.Index(list(levels)), "ordered" in classes), {}
    values = pd.Series(np.asarray(stored))
    if values.dtype.kind in "ib":
        values = values.astype("Int64" if values.dtype.kind == "i" else "boolean")
    values = values.mask(np.ma.getmaskarray(stored) | values.isin(list(attribute("na_values"))))
    if len(limits := attribute("na_range")):
        values = values.mask(values.between(*limits).fillna(False))
    if classes & {"Date", "POSIXct"}:
        seconds = values.astype(float) * (86_400 if "Date" in classes else 1)
        zone = str(next(iter(attribute("tzone")), "")) or "UTC"
        return pd.to_datetime(seconds, unit="s", utc=True).dt.tz_convert(zone).dt.tz_localize(
            None
        ), {}
    if (labels := dict(_pairs(convert, part.attributes)).get("labels")) is None:
        return values, {}
    named = dict(zip(convert(labels), _attribute(convert, labels, "names"), strict=False))
    return values if values.dtype.kind == "O" else values.astype(float), named

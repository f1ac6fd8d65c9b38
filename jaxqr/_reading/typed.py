"""Files that give each column's type: Parquet, Feather, Stata, SPSS and SAS."""

import datetime
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any, BinaryIO

import numpy as np
import pandas as pd
import pyarrow
from pyarrow.parquet import ParquetFile

from jaxqr._data.frames import Annotated
from jaxqr._reading.body import positions
from jaxqr._reading.distinct import is_listed
from jaxqr._reading.request import Cells, Hints, Uses, optional_library, setting, trimmed

_NO_ANSWER = r"(?i)refus|n.?t know|no answer|missing|inapp|not appl|unknown|^(dk|n/?a|iap|niu)$"
_LIKE_A_CODE = r"9+[789]|-9*[789]"


# The columns at some places, and for each the labels of its values.
Loaded = Sequence[tuple[Any, Mapping[Any, str]]]


def typed_cells(
    stored: Sequence[str], load: Callable[[list[int]], Loaded], uses: Uses, hints: Hints
) -> Cells:
    """The columns in use among those `stored`, which `load` reads by their places."""
    names = list(map(trimmed, stored))
    wanted, columns, notes = positions(names, uses) or {names[0]: 0}, {}, []
    for name, (values, labels) in zip(wanted, load(list(wanted.values())), strict=True):
        column = pd.Series(values).rename(name).set_axis(pd.RangeIndex(1, len(values) + 1))
        if labels and column.dtype.kind in "iuf":
            column, said = _with_labels(column, {k: trimmed(v) for k, v in labels.items()}, hints)
            notes += said
        columns[name] = column
    return Cells(pd.DataFrame(columns), names, notes, typed=True)


def _with_labels(
    codes: pd.Series, labels: dict[Any, str], hints: Hints
) -> tuple[pd.Series, list[str]]:
    """Categories if every value has a label. Else numbers, and the labels that may be none."""
    absent = [code for code, label in labels.items() if label in hints.missing]
    codes = codes.mask(codes.isin(absent) | is_listed(codes, hints.missing))
    values = np.sort(codes.dropna().unique())
    labels = {value: labels[value] for value in values if value in labels}
    if set(values) <= {0, 1}:
        return codes, []
    is_shared = len(set(labels.values())) < len(labels)
    texts = {code: f"{text} ({code:g})" if is_shared else text for code, text in labels.items()}
    levels = {code: Annotated.of(text, code=float(code)) for code, text in texts.items()}
    doubtful = [] if "" in hints.missing else _doubtful(labels, values)
    shown = ", ".join(f"{trimmed(float(code))} = {labels[code]!r}" for code in doubtful[:5])
    for code in doubtful:
        levels[code].not_a_number = question = (
            f"In the column {codes.name!r}, {shown} may stand for no answer. Give "
            f"{setting('missing', labels[code])} if so, or {setting('missing', '')} for numbers."
        )
    if len(levels) == len(values) and not is_shared:
        kind = pd.CategoricalDtype(pd.Index(list(levels.values()), dtype=object))
        at = pd.Index(values).get_indexer(codes)
        return pd.Series(
            pd.Categorical.from_codes(at, dtype=kind), codes.index, name=codes.name
        ), []
    if not doubtful:
        return codes, []
    mixed = codes.to_numpy(object)
    for code in doubtful:
        mixed[codes == code] = np.array(levels[code], object)
    return pd.Series(mixed, codes.index, object, codes.name), [f"{question} It is left as text."]


def _doubtful(labels: dict[Any, str], values: np.ndarray) -> list[Any]:
    """The labelled codes that lie apart from the other values, or that look or read like gaps."""
    plain, run = (
        np.setdiff1d(values, list(labels)),
        values[values - values[0] == range(len(values))],
    )
    if not len(plain) and 2 * len(run) > len(values):  # A scale that counts up, and then others.
        plain = run
    low, high = (plain[0], plain[-1]) if len(plain) else (-np.inf, np.inf)
    reach = 1.5 * (np.median(np.diff(plain)) if len(plain) > 1 else 1)
    return [
        code
        for code, label in labels.items()
        if (code != 0 and not low - reach < code < high + reach)
        or code < 0 <= low
        or re.search(_NO_ANSWER, label)
        or (
            re.fullmatch(_LIKE_A_CODE, trimmed(float(code)))
            and not (len(plain) and low < code < high)
        )
    ]


# With a missing value, long identifiers would become floats and merge.
_EXACT = {pyarrow.int64(): pd.Int64Dtype(), pyarrow.uint64(): pd.UInt64Dtype()}


def read_parquet(file: BinaryIO, uses: Uses, hints: Hints) -> Cells:
    """The columns in use."""
    parquet = ParquetFile(file)
    return _cells(parquet.schema_arrow, parquet.metadata.num_rows, parquet.read, uses, hints)


def read_feather(file: BinaryIO, uses: Uses, hints: Hints) -> Cells:
    """The columns in use, from either version of Feather or from Arrow's stream."""
    content = pyarrow.py_buffer(file.read())
    if content[:4] == b"FEA1":
        from pyarrow import feather

        table = feather.read_table(pyarrow.BufferReader(content))
    else:
        is_file = content[:6] == b"ARROW1"
        table = (pyarrow.ipc.open_file if is_file else pyarrow.ipc.open_stream)(content).read_all()
    return _cells(table.schema, len(table), table.select, uses, hints)


def _cells(schema: Any, rows: int, read: Callable[..., Any], uses: Uses, hints: Hints) -> Cells:
    # pandas keeps an index of consecutive numbers in the metadata alone.
    ranges = {
        index["name"]: values
        for index in (schema.pandas_metadata or {}).get("index_columns", ())
        if isinstance(index, dict) and index["name"] not in (None, *schema.names)
        if len(values := range(index["start"], index["stop"], index["step"])) == rows
    }
    names = [n for n in (*schema.names, *ranges) if n in uses or "__index_level_" not in str(n)]

    def load(places: list[int]) -> Loaded:
        wanted = [names[at] for at in places]
        table = read([name for name in wanted if name not in ranges])
        frame = table.to_pandas(ignore_metadata=True, types_mapper=_EXACT.get)
        return [(ranges[name] if name in ranges else frame[name], {}) for name in wanted]

    return typed_cells(names, load, uses, hints)


def read_stata(file: BinaryIO, uses: Uses, hints: Hints) -> Cells:
    """The columns in use. Dates stay the numbers that they are in Stata."""
    reader: Any = pd.read_stata(
        file, iterator=True, convert_dates=False, convert_categoricals=False
    )

    def load(places: list[int]) -> Loaded:
        frame = reader.read(columns=[stored[at] for at in places])
        # pandas' own way to a column's labels refuses two values that share one.
        labels = [reader.value_labels().get(name, {}) for name in reader._lbllist]
        return [(column, own) for (_, column), own in zip(frame.items(), labels, strict=True)]

    with reader:
        try:
            stored = list(reader.variable_labels())
        except ValueError as error:
            raise ValueError(f"The Stata file is damaged, or too new: {error}") from error
        return typed_cells(stored, load, uses, hints)


def read_by_readstat(function: str, file: BinaryIO, uses: Uses, hints: Hints) -> Cells:
    """The columns in use, by this function of pyreadstat. Durations stay their seconds.

    A value that SPSS declares to be missing is read as missing.
    """
    reader = getattr(optional_library("pyreadstat", "an SPSS or SAS file"), function)
    encoding = {"encoding": hints.encoding} if hints.encoding and function != "read_por" else {}
    if function == "read_xport" and file.read().count(b"HEADER RECORD*******MEMB") > 1:
        raise ValueError("It holds several data sets. Export the one that you need by itself.")

    def read(**settings: Any) -> Any:
        file.seek(0)
        return reader(file, **settings, **encoding)

    def load(places: list[int]) -> Loaded:
        frame, metadata = read(usecols=(names := [stored[at] for at in places]))
        # As times of day, they would wrap round at 24 hours.
        if times := [name for name in names if _holds_times(frame[name])]:
            frame[times] = read(usecols=times, disable_datetime_conversion=True)[0][times]
        return [(frame[name], metadata.variable_value_labels.get(name, {})) for name in names]

    stored = read(metadataonly=True)[1].column_names
    return typed_cells(stored, load, uses, hints)


def _holds_times(column: pd.Series) -> bool:
    return column.dtype == object and isinstance(next(iter(column.dropna()), 0), datetime.time)

"""Parquet and Feather files. A stored index that has a name counts as a column."""

from collections.abc import Callable
from typing import Any, BinaryIO

import pandas as pd
import pyarrow
from pyarrow.parquet import ParquetFile

from jaxqr._reading.request import Cells, Hints, Uses
from jaxqr._reading.typed import Loaded, typed_cells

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

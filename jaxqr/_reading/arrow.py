"""Parquet and Feather files. A stored index that has a name counts as a column."""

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
    names = _named(parquet.schema_arrow.names, uses)
    return typed_cells(names, lambda columns: _loaded(parquet.read(columns)), uses, hints)


def read_feather(file: BinaryIO, uses: Uses, hints: Hints) -> Cells:
    """The columns in use, from either version of Feather or from Arrow's stream."""
    content = pyarrow.py_buffer(file.read())
    if content[:4] == b"FEA1":
        from pyarrow import feather

        table = feather.read_table(pyarrow.BufferReader(content))
    else:
        is_file = content[:6] == b"ARROW1"
        table = (pyarrow.ipc.open_file if is_file else pyarrow.ipc.open_stream)(content).read_all()
    names = _named(table.column_names, uses)
    return typed_cells(names, lambda columns: _loaded(table.select(columns)), uses, hints)


def _named(names: list[str], uses: Uses) -> list[str]:
    return [name for name in names if name in uses or not name.startswith("__index_level_")]


def _loaded(table: Any) -> Loaded:
    return table.to_pandas(ignore_metadata=True, types_mapper=_EXACT.get), {}

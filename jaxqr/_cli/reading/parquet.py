"""Parquet files."""

from typing import BinaryIO

import pandas as pd
import pyarrow
from pyarrow.parquet import ParquetFile

from jaxqr._cli.reading.header import positions
from jaxqr._cli.reading.request import Cells, Hints, Uses, trimmed

# With a missing value, long identifiers would become floats and merge.
_EXACT = {pyarrow.int64(): pd.Int64Dtype(), pyarrow.uint64(): pd.UInt64Dtype()}


def read_parquet(file: BinaryIO, uses: Uses, hints: Hints) -> Cells:
    """The columns in use. A stored index counts as columns."""
    parquet = ParquetFile(file)
    stored = parquet.schema_arrow.names
    names = list(map(trimmed, stored))
    places = positions(names, uses)
    table = parquet.read([stored[place] for place in places.values()])
    frame = table.to_pandas(ignore_metadata=True, types_mapper=_EXACT.get)
    frame = frame.set_axis(list(places), axis=1).reindex(range(parquet.metadata.num_rows))
    return Cells(frame.set_axis(frame.index + 1), names, [])

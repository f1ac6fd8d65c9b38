"""From whatever holds the user's data to a pandas frame."""

from collections.abc import Mapping
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd


def as_frame(data: Any, argument: str = "data") -> pd.DataFrame:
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
        raise TypeError(f"{argument} is a lazy frame. Compute it first, as with .collect().")
    kind = f"{type(data).__module__.partition('.')[0]}.{type(data).__name__}"
    raise TypeError(
        f"{argument} must be a pandas DataFrame, a polars one or a dict of columns, not a {kind}. "
        "Convert it to one, or for arrays use jaxqr.solve."
    )


def _column(column: nw.Series[Any]) -> Any:
    dtype = column.dtype
    if dtype == nw.Enum or dtype == nw.Categorical:
        # Only an Enum has an order of its own; the others' codes depend on which row came first.
        levels = list(dtype.categories) if isinstance(dtype, nw.Enum) else None
        return pd.Categorical(column.cast(nw.String).to_pandas(), levels)
    if dtype == nw.Int128 or dtype == nw.UInt128 or dtype == nw.Object:
        # Arrow has none of these.
        return pd.Series(column.to_list(), dtype=object)
    if dtype.is_integer() and column.null_count():
        # As floats, long identifiers would merge and a level 1 would be named 1.0.
        return pd.arrays.IntegerArray(column.fill_null(0).to_numpy(), column.is_null().to_numpy())
    return column.to_pandas()

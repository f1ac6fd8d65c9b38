"""Stata, SPSS and SAS files, whose numbers may carry labels."""

import datetime
from typing import Any, BinaryIO

import pandas as pd

from jaxqr._reading.request import Cells, Hints, Uses, optional_library
from jaxqr._reading.typed import Loaded, typed_cells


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

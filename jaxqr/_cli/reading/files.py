"""The reader's front door: tell the format by the first bytes, since extensions often lie."""

import gzip
import io
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import BinaryIO

import numpy as np
import pandas as pd

from jaxqr._cli.reading.columns import interpreted
from jaxqr._cli.reading.delimited import read_delimited
from jaxqr._cli.reading.parquet import read_parquet
from jaxqr._cli.reading.request import Cells, Hints, Uses
from jaxqr._cli.reading.stata import read_stata
from jaxqr._cli.reading.workbook import read_workbook

Reader = Callable[[BinaryIO, Uses, Hints], Cells]

_OLD_STATA = tuple(bytes([release, order, 1]) for release in range(102, 116) for order in (1, 2))
_FORMATS: dict[str, tuple[tuple[bytes, ...], Reader]] = {
    "a Parquet file": ((b"PAR1",), read_parquet),
    "a Stata file": ((b"<stata_dta>", *_OLD_STATA), read_stata),
    "a workbook": ((b"PK\x03\x04", b"\xd0\xcf\x11\xe0"), read_workbook),
    "delimited text": ((b"",), read_delimited),
}
_FLAG_FORMATS = {"sheet": "a workbook", "delimiter": "delimited text", "encoding": "delimited text"}


def read(path: Path, uses: Uses, hints: Hints) -> tuple[pd.DataFrame, list[str]]:
    """The columns in use, and notes on what was assumed."""
    with path.open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            cells = _cells(file if file.seekable() else io.BytesIO(file.read()), uses, hints)
            if len(cells.frame.index) == 0:
                raise ValueError("There are names of columns, but no rows below them.")
            columns, notes = interpreted(cells, uses, hints)
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from error
    if uses.keys() - columns.keys():
        # So that the estimator can offer the nearest name for a misspelt one.
        nothing = pd.Series(np.nan, cells.frame.index)
        columns = {name: columns.get(name, nothing) for name in cells.names if name}
    return pd.DataFrame(columns, copy=False).reset_index(drop=True), [*cells.notes, *notes]


def _cells(file: BinaryIO, uses: Uses, hints: Hints) -> Cells:
    start = file.read(16)
    file.seek(0)
    if not start:
        raise ValueError("The file is empty.")
    kind = next(kind for kind, (marks, _) in _FORMATS.items() if start.startswith(marks))
    try:
        if start.startswith(b"\x1f\x8b"):
            kind = "gzip"
            return _cells(io.BytesIO(gzip.decompress(file.read())), uses, hints)
        for name, owner in _FLAG_FORMATS.items():
            if getattr(hints, name) is not None and kind != owner:
                raise ValueError(f"--{name} is for {owner}, and this is {kind}. Leave it out.")
        return _FORMATS[kind][1](file, uses, hints)
    except MemoryError:
        raise
    # Each library has its own errors for a damaged file.
    except Exception as error:
        if type(error) is ValueError:
            raise
        raise ValueError(f"It starts like {kind}, but cannot be read as such: {error}") from error

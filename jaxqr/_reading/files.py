"""The reader's front door: tell the format by the first bytes, since extensions often lie."""

import contextlib
import io
import re
import sys
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import IO, Any, BinaryIO

import numpy as np
import pandas as pd

from jaxqr._data.wording import argument
from jaxqr._reading import archives
from jaxqr._reading.arrow import read_feather, read_parquet
from jaxqr._reading.columns import interpreted
from jaxqr._reading.delimited import read_delimited
from jaxqr._reading.packages import read_by_readstat, read_stata
from jaxqr._reading.r_data import read_r
from jaxqr._reading.request import Cells, Hints, Uses
from jaxqr._reading.workbook import read_workbook

Reader = Callable[[BinaryIO, Uses, Hints], Cells]

_TEXT, _WORKBOOK, _R, _ZIP = "delimited text", "a workbook", "a file of R's", "a zip archive"
_SPSS, _SAS, _TRANSPORT = "an SPSS file", "a SAS file", "a SAS transport file"
# How each kind starts, and its reader; None if it must be unpacked.
_FORMATS: dict[str, tuple[bytes, Reader | None]] = {
    "gzip": (rb"\x1f\x8b", None),
    "bzip2": (rb"BZh[1-9]1AY", None),
    "xz": (rb"\xfd7zXZ", None),
    "Zstandard": (rb"\x28\xb5\x2f\xfd", None),
    "a tar archive": (rb".{257}ustar[\0 ]", None),
    _ZIP: (rb"PK(\x03\x04|\x05\x06)", None),
    "a Parquet file": (rb"PAR1(?![\w,;\t|])", read_parquet),
    "a Feather file": (rb"ARROW1\0|FEA1(?![,;\t|]\w)|\xff{4}", read_feather),
    "a Stata file": (rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01", read_stata),
    _SPSS: (rb"\$FL[23]", partial(read_by_readstat, "read_sav")),
    "a portable SPSS file": (rb".{200,500}SPSSPORT", partial(read_by_readstat, "read_por")),
    _SAS: (rb"\0{12}\xc2\xea\x81\x60", partial(read_by_readstat, "read_sas7bdat")),
    _TRANSPORT: (rb"HEADER RECORD\*{7}LIB", partial(read_by_readstat, "read_xport")),
    _R: (rb"RD[XAB][23]\r?\n|X\n\0{3}|B\n[\2\3]\0|A\n[23]\n\d{6}\n\d{6}\n", read_r),
    _WORKBOOK: (rb"\xd0\xcf\x11\xe0", read_workbook),
    _TEXT: (rb"", read_delimited),
}
_NOT_READ = {
    "JSON": rb'''\s*(\[\s*)?\{\s*"''',
    "a web page or XML": rb"(?i)\s*<(!doctype|html|\?xml|table)",
    "a PDF": rb"%PDF-",
    "HDF5": rb"\x89HDF",
    "an SQLite database": rb"SQLite format 3",
    "a pickle": rb"\x80[\x02-\x05]",
    "a 7z or RAR archive": rb"7z\xbc\xaf|Rar!\x1a",
}
_HINT_FORMATS = {
    "sheet": (_WORKBOOK,),
    "delimiter": (_TEXT,),
    "row_names": (_TEXT,),
    "skip": (_TEXT, _WORKBOOK),
    "encoding": (_TEXT, _SPSS, _SAS, _TRANSPORT, _R),
    "table": ("an archive", _R),
}
_DEEPEST_PACKING = 4


def read(source: Path | IO[Any], uses: Uses, hints: Hints) -> tuple[pd.DataFrame, list[str]]:
    """The columns in use, and notes on what was assumed. The path `-` is standard input."""
    with _opened(source) as (file, name):
        try:
            cells = _cells(file, uses, hints)
            if len(cells.frame.index) == 0:
                raise ValueError("There are names of columns, but no rows below them.")
            columns, notes = interpreted(cells, uses, hints)
        except ValueError as error:
            raise ValueError(f"{name}: {error}") from error
    if uses.keys() - columns.keys():
        # So that the estimator can offer the nearest name for a misspelt one.
        nothing = pd.Series(np.nan, cells.frame.index)
        columns = {name: columns.get(name, nothing) for name in cells.names if name}
    return pd.DataFrame(columns, copy=False).reset_index(drop=True), [*cells.notes, *notes]


@contextlib.contextmanager
def _opened(source: Path | IO[Any]) -> Iterator[tuple[BinaryIO, str]]:
    """A file in which one can seek, and its name for messages."""
    if source == Path("-"):
        if sys.stdin is None or sys.stdin.isatty():
            raise ValueError("'-' reads standard input, and nothing is piped in. Name a file.")
        yield _in_memory(getattr(sys.stdin, "buffer", sys.stdin)), "standard input"
    elif isinstance(source, Path):
        with source.open("rb") as file:
            yield file if file.seekable() else _in_memory(file), str(source)
    else:
        yield _in_memory(source), str(getattr(source, "name", "The file"))


def _in_memory(stream: IO[Any]) -> io.BytesIO:
    content = stream.read()
    return io.BytesIO(content.encode() if isinstance(content, str) else content)


def _kind(file: BinaryIO) -> str:
    start = file.read(512)
    file.seek(0)
    if not start:
        raise ValueError("The file is empty.")
    for kind, mark in _NOT_READ.items():
        if re.match(mark, start):
            raise ValueError(
                f"This is {kind}, which jaxqr does not read. Save it as CSV or Parquet."
            )
    kind = next(kind for kind, (mark, _) in _FORMATS.items() if re.match(mark, start, re.DOTALL))
    return _WORKBOOK if kind == _ZIP and archives.is_workbook(file) else kind


def _cells(file: BinaryIO, uses: Uses, hints: Hints, depth: int = 0) -> Cells:
    kind = _kind(file)
    try:
        if (reader := _FORMATS[kind][1]) is None:
            if depth == _DEEPEST_PACKING:
                raise ValueError("It holds archives within archives. Unpack it first.")
            inner, hints = archives.unpacked(kind, file, hints)
            return _cells(inner, uses, hints, depth + 1)
        for name, owners in _HINT_FORMATS.items():
            if getattr(hints, name) is not None and kind not in owners:
                raise ValueError(
                    f"{argument(name)} is for {owners[0]}, and this is {kind}. Leave it out."
                )
        return reader(file, uses, hints)
    except (MemoryError, ImportError):
        raise
    # Each library has its own errors for a damaged file.
    except Exception as error:
        if type(error) is ValueError:
            raise
        raise ValueError(f"It starts like {kind}, but cannot be read as such: {error}") from error

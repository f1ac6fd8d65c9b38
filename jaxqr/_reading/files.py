"""The reader's front door: unpack a file, and tell its format by the first bytes, not its name."""

import bz2
import contextlib
import gzip
import io
import lzma
import re
import sys
import tarfile
import zipfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path, PurePosixPath
from typing import IO, Any, BinaryIO

import numpy as np
import pandas as pd
import pyarrow

from jaxqr._data.messages import argument, quoted
from jaxqr._reading.columns import interpreted
from jaxqr._reading.delimited import read_delimited
from jaxqr._reading.r_data import read_r
from jaxqr._reading.request import Cells, Hints, Uses
from jaxqr._reading.typed import read_by_readstat, read_feather, read_parquet, read_stata
from jaxqr._reading.workbook import read_workbook
from jaxqr._runtime.resources import check_room

_CHUNK = 2**26
_COPIES = 4  # as bytes, as text, as lines and as cells
_DOCUMENTS = ".pdf", ".md", ".doc", ".docx", ".htm", ".html", ".do", ".r", ".py", ".json", ".xml"
_TEXT, _WORKBOOK, _R, _ZIP = "delimited text", "a workbook", "a file of R's", "a zip archive"
_SPSS, _SAS, _TRANSPORT = "an SPSS file", "a SAS file", "a SAS transport file"
_NOT_READ = {
    "JSON": rb'''\s*(\[\s*)?\{\s*"''',
    "a web page or XML": rb"(?i)\s*<(!doctype|html|\?xml|table)",
    "a PDF": rb"%PDF-",
    "HDF5": rb"\x89HDF",
    "an SQLite database": rb"SQLite format 3",
    "a pickle": rb"\x80[\x02-\x05]",
    "a 7z or RAR archive": rb"7z\xbc\xaf|Rar!\x1a",
}
_DEEPEST_PACKING = 4


STREAMS: dict[str, Callable[[Any], Any]] = {
    "gzip": gzip.open,
    "bzip2": bz2.open,
    "xz": lzma.open,
    "Zstandard": lambda file: pyarrow.CompressedInputStream(file, "zstd"),
}


def is_workbook(file: IO[bytes]) -> bool:
    """Whether a zip file is one. A damaged one is taken to be."""
    try:
        with zipfile.ZipFile(file) as archive:
            return bool({"[Content_Types].xml", "mimetype"} & set(archive.namelist()))
    except zipfile.BadZipFile:
        return True
    finally:
        file.seek(0)


def unpacked(kind: str, file: IO[bytes], hints: Hints) -> tuple[io.BytesIO, Hints]:
    """The file within, and the hints that are left for it."""
    if kind in STREAMS:
        return _whole(STREAMS[kind](file)), hints
    if kind == "a zip archive":
        with zipfile.ZipFile(file) as zipped:
            name, hints = _member([n for n in zipped.namelist() if not n.endswith("/")], hints)
            return _whole(zipped.open(name)), hints
    with tarfile.open(fileobj=file) as tar:
        name, hints = _member([each.name for each in tar if each.isfile()], hints)
        return _whole(tar.extractfile(name)), hints


def _member(names: list[str], hints: Hints) -> tuple[str, Hints]:
    paths = {name: PurePosixPath(name) for name in names}
    paths = {name: path for name, path in paths.items() if not path.name.startswith(".")}
    if not paths:
        raise ValueError("The archive is empty.")
    if hints.table is not None:
        named = [name for name, path in paths.items() if hints.table in (name, path.name)]
        if len(named) == 1:
            return named[0], hints._replace(table=None)
        if len(paths) > 1:
            raise ValueError(f"No one file is named {hints.table!r}. There are: {quoted(paths)}.")
    tables = [
        name
        for name, path in paths.items()
        if path.suffix.lower() not in _DOCUMENTS and path.stem.lower() not in ("readme", "license")
    ] or list(paths)
    if len(tables) > 1:
        raise ValueError(f"The archive holds {quoted(tables)}. Choose with {argument('table')}.")
    return tables[0], hints


def _whole(stream: Any) -> io.BytesIO:
    """A small file can unpack to more than the memory, so the size is checked as it grows."""
    content = io.BytesIO()
    while chunk := stream.read(_CHUNK):
        content.write(chunk)
        check_room(_COPIES * content.tell(), "Unpacked, the file", "save fewer columns or rows")
    content.seek(0)
    return content


Reader = Callable[[BinaryIO, Uses, Hints], Cells]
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
_HINT_FORMATS = {
    "sheet": (_WORKBOOK,),
    "delimiter": (_TEXT,),
    "row_names": (_TEXT,),
    "skip": (_TEXT, _WORKBOOK),
    "encoding": (_TEXT, _SPSS, _SAS, _TRANSPORT, _R),
    "table": ("an archive", _R),
}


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
    return _WORKBOOK if kind == _ZIP and is_workbook(file) else kind


def _cells(file: BinaryIO, uses: Uses, hints: Hints, depth: int = 0) -> Cells:
    kind = _kind(file)
    try:
        if (reader := _FORMATS[kind][1]) is None:
            if depth == _DEEPEST_PACKING:
                raise ValueError("It holds archives within archives. Unpack it first.")
            inner, hints = unpacked(kind, file, hints)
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

"""Compressed files, and archives of several."""

import bz2
import gzip
import io
import lzma
import tarfile
import zipfile
from collections.abc import Callable
from pathlib import PurePosixPath
from typing import IO, Any

import pyarrow

from jaxqr._data.arguments import quoted
from jaxqr._data.wording import argument
from jaxqr._reading.request import Hints
from jaxqr._runtime.resources import check_room

_CHUNK = 2**26
_COPIES = 4  # as bytes, as text, as lines and as cells
_DOCUMENTS = ".pdf", ".md", ".doc", ".docx", ".htm", ".html", ".do", ".r", ".py", ".json", ".xml"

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

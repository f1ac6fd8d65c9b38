"""What the readers of all formats take and give."""

import enum
import importlib
import re
import shlex
import unicodedata
from collections.abc import Sequence
from typing import Any, NamedTuple

import pandas as pd

from jaxqr._data.messages import by_interface, flag


class Use(enum.Flag):
    """How a fit uses a column, which settles whether digits are numbers or codes."""

    TERM = enum.auto()  # bare in the formula: numbers, or else dummies
    COMPUTED = enum.auto()  # inside a Python expression, or as weights
    LABEL = enum.auto()  # in C(), as a fixed effect, or as clusters
    TIME = enum.auto()
    UNKNOWN = enum.auto()  # read for a fit that is yet to be written


# With no names at all, every column is read, for an unknown use.
Uses = dict[str, Use]


class Hints(NamedTuple):
    """The flags that settle what a file leaves open."""

    decimal: str | None = None
    missing: Sequence[str] = ()
    delimiter: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    date_format: str | None = None
    table: str | None = None
    row_names: bool | None = None
    skip: Sequence[int] | None = None
    spellings: str | None = None


class Cells(NamedTuple):
    """A file's table, before its text is interpreted.

    Attributes:
        frame: The columns in use, indexed by their place in the file.
        names: The names of all columns.
        notes: What the reader assumed or left out.
        unit: What the index counts.
        delimiter: That of a text file.
        text: All of a text file, which shows what was in quotes.
        first_rows: The first cells of all columns, if they are text.
        encoding: That of a text file, if it is not Unicode.
        typed: Whether the file tells text from numbers and from missing values.
    """

    frame: pd.DataFrame
    names: list[str]
    notes: list[str]
    unit: str = "row"
    delimiter: str | None = None
    text: str = ""
    first_rows: Sequence[Any] = ()
    encoding: str | None = None
    typed: bool = False


def setting(name: str, value: Any) -> str:
    """`missing='NA'`; on the command line, `--missing NA`."""
    if isinstance(value, bool):
        return by_interface(f"{name}={value}", flag(name if value else f"no_{name}"))
    text = ",".join(map(str, value)) if isinstance(value, list) else value
    sign = "=" if text.startswith("-") else " "
    return by_interface(f"{name}={value!r}", f"{flag(name)}{sign}{shlex.quote(text)}")


def optional_library(name: str, kind: str) -> Any:
    """The module, or an error that says how to install it."""
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise ImportError(f"Reading {kind} needs {name}. Run: pip install {name}") from error


def composed(text: str) -> str:
    """One spelling for each accented letter; macOS stores the accent apart."""
    return unicodedata.normalize("NFC", text)


def trimmed(cell: Any) -> str:
    """A name or a value, without the spaces and control characters that its author cannot see."""
    if isinstance(cell, float) and cell.is_integer():
        cell = int(cell)
    text = str(cell)
    if text.isascii() and text.isprintable():
        return text.strip()
    return composed(re.sub(r"[\x00-\x1f\x7f\xa0\u200b\ufeff]+", " ", text).strip())


def written(name: object) -> str:
    """A column's name as a formula must have it."""
    return str(name) if str(name).isidentifier() else f"`{name}`"

"""The reader as a function of Python."""

import os
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import IO, Any, Literal

import pandas as pd

from jaxqr._data.arguments import check_choice
from jaxqr._data.messages import nearest_name
from jaxqr._reading import files
from jaxqr._reading.request import Hints, Use, trimmed
from jaxqr._reading.settings import delimiter_character, known_encoding


def read(
    path: str | os.PathLike[str] | IO[Any],
    *,
    columns: Iterable[str] | None = None,
    decimal: Literal["point", "comma"] | None = None,
    missing: str | float | Iterable[str | float] | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    table: str | None = None,
    row_names: bool | None = None,
    date_format: str | None = None,
    skip: int | Iterable[int] | None = None,
    spellings: Literal["merge", "keep"] | None = None,
) -> pd.DataFrame:
    """A data file as a pandas frame. It warns of what it assumes, and asks where it cannot tell.

    It reads delimited text, Stata, SPSS, SAS, R, Excel, OpenDocument, Parquet and Feather files,
    compressed or not. The format is known from the content.

    Args:
        path: The file, or one that is open; "-" is standard input.
        columns: Those to read; by default all. The others are not looked at.
        decimal: The decimal mark of numbers that are written as text.
        missing: Further values that mean missing, as `-99`. With `""`, a word like NA among other
            words is kept, and so is a labelled code that might mean missing.
        delimiter: One character, "tab" or "space".
        encoding: As "cp1252" or "shift-jis".
        sheet: Which sheet of a workbook.
        table: Which file of an archive, or which data frame of an `.RData` file.
        row_names: Whether each row starts with a name, as R's `write.table` writes it.
        date_format: As "%d/%m/%Y". Every column that fits it is read as dates.
        skip: The numbers of the lines below the header that are no observations; 0 for none.
        spellings: What to do with labels that differ only in case, spacing or encoding.

    Raises:
        ValueError: If the file is damaged or ambiguous. The message names the argument to give.
        ImportError: If the format needs a library that is not installed.

    Examples:
        >>> import io
        >>> import jaxqr
        >>> file = io.StringIO("wage;educ\\n12,5;16\\n-99;12\\n")
        >>> jaxqr.read(file, missing=-99).to_dict("list")
        {'wage': [12.5, nan], 'educ': [16, 12]}
    """
    if not (isinstance(path, str | os.PathLike) or hasattr(path, "read")):
        raise TypeError(f"path must be a file or its name, not a {type(path).__name__}.")
    if decimal is not None:
        decimal = {".": "point", ",": "comma"}.get(decimal, decimal)  # type: ignore[assignment]
        check_choice("decimal", decimal, ("point", "comma"))
    if row_names not in (None, True, False):
        raise ValueError(f"row_names must be True or False; got {row_names!r}.")
    check_choice("spellings", spellings or "keep", ("merge", "keep"))
    if not all(text.isdecimal() for text in _texts(skip or 0)):
        raise ValueError(f"skip must be the numbers of lines, as [2, 3]; got {skip!r}.")
    hints = Hints(
        decimal=decimal,
        missing=() if missing is None else _texts(missing) or [""],
        delimiter=None if delimiter is None else delimiter_character(delimiter),
        encoding=None if encoding is None else known_encoding(encoding),
        sheet=sheet,
        date_format=date_format,
        table=table,
        row_names=row_names,
        skip=None if skip is None else list(map(int, _texts(skip))),
        spellings=spellings,
    )
    wanted = [] if columns is None else _texts(columns)
    source = Path(path).expanduser() if isinstance(path, str | os.PathLike) else path
    data, notes = files.read(source, dict.fromkeys(wanted, Use.UNKNOWN), hints)
    for name in wanted:
        if name not in data:
            raise ValueError(f"The file has no column {name!r}. {nearest_name(name, data)}")
    if date_format and not any(dtype.kind == "M" for dtype in data.dtypes):
        raise ValueError(
            f"No column fits date_format={date_format!r}. Correct it, or leave it out."
        )
    for note in notes:
        warnings.warn(note, stacklevel=2)
    return pd.DataFrame({name: _usual_type(data[name]) for name in wanted or data}, data.index)


def _texts(values: Any) -> list[str]:
    several = isinstance(values, Iterable) and not isinstance(values, str)
    return [trimmed(value) for value in (values if several else [values])]


def _usual_type(column: pd.Series) -> pd.Series:
    """pandas' own types for text, and NumPy's where no value is missing."""
    if column.dtype in ("Int32", "Int64", "UInt64", "boolean") and not column.hasnans:
        return pd.Series(column.to_numpy(bool if column.dtype == "boolean" else None), column.index)
    is_text = column.dtype == object and set(map(type, column.dropna())) == {str}
    return column.infer_objects() if is_text else column

"""CSV and its kin. The csv module splits the rows, since pandas pads or cuts ragged ones."""

import importlib.util
import io
import re
from collections.abc import Iterator, Sequence
from itertools import islice, product
from typing import Any, BinaryIO, NamedTuple

import chardet
import pandas as pd

from jaxqr._data.messages import argument
from jaxqr._reading.body import (
    SEARCHED_ROWS,
    Header,
    Row,
    body,
    find_header,
    is_remark,
    no_header,
    observations,
)
from jaxqr._reading.request import Cells, Hints, Uses, composed, setting

_NO_DELIMITER = "\x1f"
_DELIMITERS = ",;\t| " + _NO_DELIMITER
_NO_ROW_NAME = re.compile(r"|-\d.*|\d*[.,]\d{3,}")
_DESKTOPS = chardet.EncodingEra.MODERN_WEB | chardet.EncodingEra.LEGACY_MAC

# The limit on a field's length belongs to the module, so this is a copy of our own.
_CSV_SPEC: Any = importlib.util.find_spec("_csv")
_csv: Any = importlib.util.module_from_spec(_CSV_SPEC)
_CSV_SPEC.loader.exec_module(_csv)
_csv.field_size_limit(2**31 - 1)


class _QuotationError(ValueError):
    """It may come from the wrong dialect, and so says less than any other error."""


class _Dialect(NamedTuple):
    """A delimiter; and if it is a space, whether each one counts or a run of them is one."""

    delimiter: str
    each_space: bool = False


def read_delimited(file: BinaryIO, uses: Uses, hints: Hints) -> Cells:
    """The columns in use, as text."""
    # DOS ends a file with Ctrl-Z.
    text, encoding = _decoded(file.read().removesuffix(b"\x1a"), hints.encoding)
    lines = io.StringIO(text, newline=None).readlines()
    delimiter, header = _layout(lines[:SEARCHED_ROWS], uses, hints.delimiter)
    frame, notes = _in_some_dialect(lines, delimiter, header, uses, hints)
    legacy = None if encoding.lower().startswith("utf") or text.isascii() else encoding
    if legacy and not hints.encoding:
        example = composed(next(line for line in lines if not line.isascii()).strip()[:60])
        notes.append(
            f"The file is not UTF-8, and was read as {encoding}. If {example!r} is misspelt, give "
            f"{argument('encoding')}."
        )
    first = _rows(lines[:SEARCHED_ROWS], _Dialect(delimiter), header.number)
    cells = [cell for _, own in first for cell in own]
    return Cells(frame, list(header.names), notes, "line", delimiter, text, cells, legacy)


def _decoded(content: bytes, given: str | None) -> tuple[str, str]:
    settings: Any = {
        "encoding_era": _DESKTOPS,
        "prefer_superset": True,
        "max_bytes": len(content) + 1,
    }
    if (encoding := given or chardet.detect(content, **settings)["encoding"]) is None:
        raise ValueError(
            "This is not delimited text, nor of any other format that jaxqr reads. If it is text "
            f"with control characters, give {argument('encoding', 'utf-8')}."
        )
    try:
        return content.decode(encoding).removeprefix("\ufeff"), encoding
    except UnicodeError as error:
        raise ValueError(
            f"The text is not valid {encoding.lower()}. It is cut short, or needs another "
            f"{argument('encoding')}."
        ) from error


def _in_some_dialect(
    lines: list[str], delimiter: str, header: Header, uses: Uses, hints: Hints
) -> tuple[pd.DataFrame, list[str]]:
    """The table under the first dialect that fits every line."""
    dialects = [_Dialect(delimiter), *[_Dialect(delimiter, True)] * (delimiter == " ")]
    if _is_quoted_as_by_r(lines[header.number - 1], "".join(lines[header.number :][:1])):
        dialects.reverse()
    errors = []
    for escaped, dialect in product((False, True), dialects):
        # R's `write.table` puts a backslash before a quotation mark.
        own = [line.replace('\\"', '""') for line in lines] if escaped else lines
        try:
            return _table(own, dialect, header, uses, hints)
        except ValueError as error:
            errors.append(error)
    raise ValueError(next((e for e in errors if not isinstance(e, _QuotationError)), errors[0]))


def _table(
    lines: list[str], dialect: _Dialect, header: Header, uses: Uses, hints: Hints
) -> tuple[pd.DataFrame, list[str]]:
    def rows() -> Iterator[Row]:
        return observations(_rows(lines, dialect, header.number, strict=True), header, hints)

    longer, row_names, named = len(header.names) + 1, hints.row_names, header
    first = next((row for row in rows() if not is_remark(row[1], header)), (0, ()))
    if row_names is None and len(first[1]) == longer:
        ends = [(number, (c[0], c[-1])) for number, c in rows() if len(c) == longer]
        row_names = _have_row_names(ends, lines[header.number - 1], lines[first[0] - 1])
    if row_names:
        named = header._replace(names=["", *header.names[len(first[1]) < longer :]])
    return body(_checked(rows(), named), named, uses, hints, "line")


def _layout(lines: list[str], uses: Uses, given: str | None) -> tuple[str, Header]:
    """The delimiter that gives the most names in use, and of those the most even table."""
    if declared := re.match(r'"?sep=(.)', "".join(lines[:1])):
        lines = ["\n", *lines[1:]]
    if not (first := next((line.strip() for line in lines if line.strip()), "")):
        raise ValueError("The file is empty.")

    def merit(delimiter: str) -> tuple[int, float, bool]:
        # A comma loses a tie, as fields often hold one.
        return (
            found[delimiter].matches(uses),
            _fit(lines, delimiter, found[delimiter]),
            delimiter != ",",
        )

    candidates = given or (declared and declared[1]) or _DELIMITERS
    found = {each: find_header(_rows(lines, _Dialect(each)), uses) for each in candidates}
    header = found[delimiter := max(found, key=merit)]
    if not (header.matches(uses) if uses else header.names):
        advice = f"Check the names, or give {argument('delimiter')}."
        no_header(uses, f"The file starts {first[:80]!r}. {advice}")
    # With one column, a comma is part of a number.
    return _NO_DELIMITER if len(header.names) == 1 else delimiter, header


def _fit(lines: list[str], delimiter: str, header: Header) -> float:
    """How well the rows below a header agree with its width; zero if it is no table."""
    if (width := len(header.names)) < 2:
        return 1e-9 * (delimiter == _NO_DELIMITER)
    rows = _rows(lines, _Dialect(delimiter), header.number)
    counts = [len(cells) for _, cells in rows if cells] or [width]
    # With R's row names, the rows are one longer.
    agreeing = counts.count(width) + 0.9 * counts.count(width + 1)
    agreeing *= 0.6 if delimiter == " " else 1
    # A title may hold a comma, so a header that comes late counts for less.
    return agreeing / (len(counts) + header.number) * (max(counts) > 1)


def _rows(
    lines: list[str], dialect: _Dialect, skip: int = 0, strict: bool = False
) -> Iterator[Row]:
    """The rows after `skip` lines, each with the number of its last line."""
    rest: Iterator[str] = islice(lines, skip, None)
    delimiter, each_space = dialect
    if delimiter == " " and not each_space:
        rest = (line.replace("\t", " ").strip() + "\n" for line in rest)
    reader = _csv.reader(rest, delimiter=delimiter, skipinitialspace=not each_space, strict=strict)
    number = skip
    try:
        for cells in reader:
            number = skip + reader.line_num
            yield number, cells
    except _csv.Error as error:
        if strict:
            raise _QuotationError(
                f"A quotation mark in line {number + 1:,} does not close at the end of its field. "
                'Correct it; within quotes, the mark is written "".'
            ) from error


def _checked(rows: Iterator[Row], header: Header) -> Iterator[Row]:
    """Refuse a row whose values may have slipped into other columns."""
    width = len(header.names)
    named = max(place for place, name in enumerate(header.names) if name) + 1
    usual = None
    for number, cells in rows:
        count = len(cells)
        if count != usual or count > width:
            if is_remark(cells, header):
                yield number, cells
                continue
            # Some programs end every row, but not the header, with a delimiter.
            uneven = usual is not None and count != usual and max(count, usual) > width
            if count < named or uneven or "".join(cells[width:]).strip():
                other = f"earlier ones have {usual}" if uneven else f"the header has {width}"
                advice = (
                    "Is the file cut short?"
                    if count < named
                    else "Every column needs a name, and a value that holds the delimiter, quotes."
                )
                if count == width + 1 and usual is None:
                    advice += f" For R's row names, give {setting('row_names', True)}."
                raise ValueError(f"Line {number:,} has {count} fields, but {other}. {advice}")
            usual = count
        yield number, cells


def _is_quoted_as_by_r(header: str, line: str) -> bool:
    """Whether the header and a line's first field are in quotes."""
    return header.startswith('"') and header.rstrip().endswith('"') and line.startswith('"')


def _have_row_names(rows: Sequence[Row], header: str, line: str) -> bool:
    """Whether each of the longer `rows` starts with a name, as R's `write.table` has it.

    Other programs end each row, but not the header, with a delimiter. `line` is the first.
    """
    names = [cells[0].strip() for _, cells in rows]
    if len(set(names)) < len(names) or any(map(_NO_ROW_NAME.fullmatch, names)):
        return False
    quoted = _is_quoted_as_by_r(header, line)
    if any(cells[-1].strip() for _, cells in rows):
        return quoted or (len(rows) > 2 and names == [str(at + 1) for at in range(len(names))])
    # R quotes a row's number, and no other number.
    if quoted and re.search(r"\d", re.sub(r'"[^"]*"', "", line)) and all(map(str.isdecimal, names)):
        return True
    raise ValueError(
        "Each row has one field more than the header, and its last is empty. Give "
        f"{setting('row_names', True)} if the first is a row name, as R writes it, or "
        f"{setting('row_names', False)} if it is the first column."
    )

"""CSV and its kin. The csv module splits the rows, since pandas pads or cuts ragged ones."""

import csv
import io
import re
from collections.abc import Iterator
from itertools import islice, product
from typing import BinaryIO, NamedTuple

import pandas as pd

from jaxqr._data.wording import argument
from jaxqr._reading.encodings import decoded
from jaxqr._reading.header import (
    SEARCHED_ROWS,
    Header,
    Row,
    body,
    find_header,
    is_remark,
    no_header,
)
from jaxqr._reading.request import Cells, Hints, Uses, composed, setting
from jaxqr._reading.row_names import have_row_names, is_quoted_as_by_r

_DELIMITERS = ",;\t|"
_LONGEST_FIELD = 2**31 - 1
_BINARY = r"[\x00-\x08]"
_NO_DELIMITER = "\x1f"


class _QuotationError(ValueError):
    """It may come from the wrong dialect, and so says less than any other error."""


class _Dialect(NamedTuple):
    """A delimiter; and if it is a space, whether each one counts or a run of them is one."""

    delimiter: str
    each_space: bool = False


def read_delimited(file: BinaryIO, uses: Uses, hints: Hints) -> Cells:
    """The columns in use, as text."""
    text, guess = decoded(file.read(), hints.encoding, uses)
    # DOS ends a file with Ctrl-Z.
    lines = io.StringIO(text.rstrip("\x1a"), newline=None).readlines()
    limit = csv.field_size_limit(_LONGEST_FIELD)
    try:
        delimiter, header = _layout(lines[:SEARCHED_ROWS], uses, hints.delimiter)
        frame, notes = _in_some_dialect(lines, delimiter, header, uses, hints)
    finally:
        csv.field_size_limit(limit)
    if guess:
        values = (value for name in frame for value in frame[name].unique())
        if example := next((v for v in values if re.search(r"[^\x00-\x7f\xa0]", v)), None):
            notes.append(
                f"The file is not UTF-8, and was read as {guess}. If {composed(example)!r} is "
                f"misspelt, give {argument('encoding')}."
            )
    return Cells(frame, header.names, notes, "line", delimiter, text)


def _in_some_dialect(
    lines: list[str], delimiter: str, header: Header, uses: Uses, hints: Hints
) -> tuple[pd.DataFrame, list[str]]:
    """The table under the first dialect that fits every line."""
    dialects = [_Dialect(delimiter), *[_Dialect(delimiter, True)] * (delimiter == " ")]
    if is_quoted_as_by_r(lines[header.number - 1], "".join(lines[header.number :][:1])):
        dialects.reverse()
    errors = []
    for escaped, dialect in product((False, True), dialects):
        # R's `write.table` puts a backslash before a quotation mark.
        own = [line.replace('\\"', '""') for line in lines] if escaped else lines
        try:
            return _table(own, dialect, header, uses, hints.row_names)
        except ValueError as error:
            errors.append(error)
    raise ValueError(next((e for e in errors if not isinstance(e, _QuotationError)), errors[0]))


def _table(
    lines: list[str], dialect: _Dialect, header: Header, uses: Uses, row_names: bool | None
) -> tuple[pd.DataFrame, list[str]]:
    def rows() -> Iterator[Row]:
        return _rows(lines, dialect, header.number, strict=True)

    def data() -> Iterator[Row]:
        return (row for row in rows() if "".join(row[1]).strip() and not is_remark(row[1], header))

    notes: list[str] = []
    longer = len(header.names) + 1
    first = next(data(), (0, ()))
    if row_names is None and len(first[1]) == longer:
        ends = [(number, (c[0], c[-1])) for number, c in data() if len(c) == longer]
        row_names, notes = have_row_names(ends, lines[header.number - 1], lines[first[0] - 1])
    if row_names and len(first[1]) >= longer:
        header = header._replace(names=["", *header.names])
    elif row_names:
        header = header._replace(names=["", *header.names[1:]])
    frame, more = body(_checked(rows(), header), header, uses, "line")
    return frame, notes + more


def _layout(lines: list[str], uses: Uses, given: str | None) -> tuple[str, Header]:
    """The delimiter under which some row has the most names in use, and that row."""
    declared = re.match(r'"?sep=(.)', lines[0]) if lines else None
    known = given or (declared and declared[1])
    if declared and not uses:
        lines = ["\n", *lines[1:]]
    # Spaces come last, since they also split titles and names.
    rounds = [_DELIMITERS, " "] if uses else [_DELIMITERS + " ", _NO_DELIMITER]
    for candidates in [known] if known else rounds:
        found = [(each, find_header(_rows(lines, _Dialect(each)), uses)) for each in candidates]
        if not (uses or known):
            found = _best_fitting(lines, found)
        delimiter, header = max(found, key=lambda p: p[1].matches, default=("", Header(0, 0, [])))
        if header.matches and (uses or not re.search(_BINARY, "".join(header.names + lines[:9]))):
            # With one column, a comma is part of a number.
            return _NO_DELIMITER if len(header.names) == 1 else delimiter, header
    first = next((line.strip() for line in lines if line.strip()), "")
    if not first:
        raise ValueError("The file is empty.")
    if re.search(_BINARY, "".join(lines)):
        raise ValueError("This is not delimited text, nor of any other format that jaxqr reads.")
    advice = f"Check the names, or give {argument('delimiter')}."
    no_header(uses, f"The file starts {first[:80]!r}. {advice}")


def _best_fitting(lines: list[str], found: list[tuple[str, Header]]) -> list[tuple[str, Header]]:
    """The best delimiter, if any gives a table. A comma loses a tie, as fields often hold one."""
    best = max(found, key=lambda pair: (_fit(lines, *pair), pair[0] != ","))
    return [best] if _fit(lines, *best) else []


def _fit(lines: list[str], delimiter: str, header: Header) -> float:
    """How well the rows below a header agree with its width; zero if it is no table."""
    width = len(header.names)
    if delimiter == _NO_DELIMITER or width < 2:
        return delimiter == _NO_DELIMITER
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
    reader = csv.reader(rest, delimiter=delimiter, skipinitialspace=not each_space, strict=strict)
    number = skip
    try:
        for cells in reader:
            number = skip + reader.line_num
            yield number, cells
    except csv.Error as error:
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
            if not "".join(cells).strip():
                continue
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

"""CSV and its kin. The csv module splits the rows, since pandas pads or cuts ragged ones."""

import csv
import io
import re
from collections.abc import Iterator
from itertools import islice
from typing import BinaryIO

from jaxqr._cli.reading.encodings import decoded
from jaxqr._cli.reading.header import (
    SEARCHED_ROWS,
    Header,
    Row,
    body,
    find_header,
    is_remark,
    no_header,
)
from jaxqr._cli.reading.request import Cells, Hints, Uses, composed

_DELIMITERS = ",;\t|"
_NO_DELIMITER = "\x1f"


def read_delimited(file: BinaryIO, uses: Uses, hints: Hints) -> Cells:
    text, guess = decoded(file.read(), hints.encoding, uses)
    # DOS ends a file with Ctrl-Z.
    lines = io.StringIO(text.rstrip("\x1a"), newline=None).readlines()
    delimiter, header = _layout(lines[:SEARCHED_ROWS], uses, hints.delimiter)
    rows = _rows(lines, delimiter, header.number, strict=True)
    frame, notes = body(_checked(rows, header), header, uses, "line")
    if guess:
        values = (value for name in frame for value in frame[name].unique())
        if example := next((v for v in values if re.search(r"[^\x00-\x7f\xa0]", v)), None):
            notes.append(
                f"The file is not UTF-8, and was read as {guess}. If {composed(example)!r} is "
                "misspelt, give --encoding."
            )
    return Cells(frame, header.names, notes, "line", delimiter)


def _layout(lines: list[str], uses: Uses, given: str | None) -> tuple[str, Header]:
    """The delimiter under which some row has the most names in use, and that row."""
    declared = re.match(r'"?sep=(.)', lines[0]) if lines else None
    known = given or (declared and declared[1])
    # Spaces come last, since they also split titles and names.
    for candidates in [known] if known else [_DELIMITERS, " "]:
        found = [(each, find_header(_rows(lines, each), uses)) for each in candidates]
        delimiter, header = max(found, key=lambda pair: pair[1].matches)
        if header.matches:
            # With one column, a comma is part of a number.
            return _NO_DELIMITER if len(header.names) == 1 else delimiter, header
    first = next((line.strip() for line in lines if line.strip()), "")
    if not first:
        raise ValueError("The file is empty.")
    if re.search(r"[\x00-\x08]", "".join(lines)):
        raise ValueError("This is not delimited text, nor a Stata, Excel or Parquet file.")
    no_header(uses, f"The file starts {first[:80]!r}. Check the names, or give --delimiter.")


def _rows(lines: list[str], delimiter: str, skip: int = 0, strict: bool = False) -> Iterator[Row]:
    """The rows after `skip` lines, each with the number of its last line."""
    rest: Iterator[str] = islice(lines, skip, None)
    if delimiter == " ":
        rest = (line.replace("\t", " ").strip() + "\n" for line in rest)
    reader = csv.reader(rest, delimiter=delimiter, skipinitialspace=True, strict=strict)
    number = skip
    try:
        for cells in reader:
            number = skip + reader.line_num
            yield number, cells
    except csv.Error as error:
        if strict:
            raise ValueError(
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
                raise ValueError(f"Line {number:,} has {count} fields, but {other}. {advice}")
            usual = count
        yield number, cells

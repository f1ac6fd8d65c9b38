"""Excel and OpenDocument workbooks."""

import io
import re
import zipfile
from typing import Any, BinaryIO

from python_calamine import CalamineWorkbook, SheetTypeEnum

from jaxqr._data.messages import quoted
from jaxqr._reading.body import SEARCHED_ROWS, body, find_header, no_header, observations, one_table
from jaxqr._reading.request import Cells, Hints, Uses, trimmed

_ERROR = re.compile(
    rb'office:value-type="\w+"([^<>]*?) office:value="0"([^<>]*)>'
    rb"(\s*<text:p>)(?:#[A-Z/0!?]+|Err:\d+)"
)


def read_workbook(file: BinaryIO, uses: Uses, hints: Hints) -> Cells:
    """The one sheet that has the columns in use."""
    book = CalamineWorkbook.from_filelike(_with_errors_as_text(file))
    sheets = [each.name for each in book.sheets_metadata if each.typ == SheetTypeEnum.WorkSheet]
    if hints.sheet is not None:
        chosen = [sheet for sheet in sheets if trimmed(sheet) == trimmed(hints.sheet)]
        if not chosen:
            raise ValueError(f"There is no sheet {hints.sheet!r}. There are: {quoted(sheets)}.")
        sheets = chosen

    def rows(sheet: str, count: int | None = None) -> list[tuple[int, Any]]:
        cells = book.get_sheet_by_name(sheet, load_merged_cells=False).to_python(
            skip_empty_area=False, nrows=count
        )
        return list(enumerate(cells, 1))

    headers = {sheet: find_header(rows(sheet, SEARCHED_ROWS), uses) for sheet in sheets}
    matches = {name: h.matches(uses) if uses else min(h.filled, 2) for name, h in headers.items()}
    if not any(matches.values()):
        no_header(uses, f"The sheets searched: {quoted(sheets)}.")
    header = headers[sheet := one_table(matches, "sheets", "sheet")]
    below = observations(rows(sheet)[header.number :], header, hints)
    frame, notes = body(below, header, uses, hints, "row")
    return Cells(frame, list(header.names), notes)


def _with_errors_as_text(file: BinaryIO) -> Any:
    """OpenDocument may store a cell that shows an error as the number zero."""
    if zipfile.is_zipfile(file) and "content.xml" in (book := zipfile.ZipFile(file)).namelist():
        content = _ERROR.sub(rb'office:value-type="string"\1\2>\3#N/A', book.read("content.xml"))
        with zipfile.ZipFile(file := io.BytesIO(), "w") as copy:
            for name in book.namelist():
                copy.writestr(name, content if name == "content.xml" else book.read(name))
    file.seek(0)
    return file

"""Excel and OpenDocument workbooks."""

from typing import Any, BinaryIO

from python_calamine import CalamineWorkbook, SheetTypeEnum

from jaxqr._data.arguments import quoted
from jaxqr._reading.header import SEARCHED_ROWS, body, find_header, no_header, one_table
from jaxqr._reading.request import Cells, Hints, Uses, trimmed


def read_workbook(file: BinaryIO, uses: Uses, hints: Hints) -> Cells:
    """The one sheet that has the columns in use."""
    book = CalamineWorkbook.from_filelike(file)
    sheets = [each.name for each in book.sheets_metadata if each.typ == SheetTypeEnum.WorkSheet]
    if hints.sheet is not None:
        chosen = [sheet for sheet in sheets if trimmed(sheet) == trimmed(hints.sheet)]
        if not chosen:
            raise ValueError(f"There is no sheet {hints.sheet!r}. There are: {quoted(sheets)}.")
        sheets = chosen

    def rows(sheet: str, count: int | None = None) -> list[tuple[int, Any]]:
        cells = book.get_sheet_by_name(sheet).to_python(skip_empty_area=False, nrows=count)
        return list(enumerate(cells, 1))

    headers = {sheet: find_header(rows(sheet, SEARCHED_ROWS), uses) for sheet in sheets}
    most = max((header.matches for header in headers.values()), default=0)
    if most == 0:
        no_header(uses, f"The sheets searched: {quoted(sheets)}.")
    matches = {sheet: h.matches if uses else min(h.matches, 2) for sheet, h in headers.items()}
    sheet = one_table(matches, "sheets", "sheet")
    header = headers[sheet]
    frame, notes = body(rows(sheet)[header.number :], header, uses, "row")
    return Cells(frame, header.names, notes)

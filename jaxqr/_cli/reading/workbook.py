"""Excel and OpenDocument workbooks."""

from typing import Any, BinaryIO

from python_calamine import CalamineWorkbook, SheetTypeEnum

from jaxqr._cli.reading.header import SEARCHED_ROWS, body, find_header, no_header
from jaxqr._cli.reading.request import Cells, Hints, Uses, trimmed


def read_workbook(file: BinaryIO, uses: Uses, hints: Hints) -> Cells:
    """The one sheet that has the columns in use."""
    book = CalamineWorkbook.from_filelike(file)
    sheets = [each.name for each in book.sheets_metadata if each.typ == SheetTypeEnum.WorkSheet]
    if hints.sheet is not None:
        chosen = [sheet for sheet in sheets if trimmed(sheet) == trimmed(hints.sheet)]
        if not chosen:
            raise ValueError(f"There is no sheet {hints.sheet!r}. There are: {_listed(sheets)}.")
        sheets = chosen

    def rows(sheet: str, count: int | None = None) -> list[tuple[int, Any]]:
        cells = book.get_sheet_by_name(sheet).to_python(skip_empty_area=False, nrows=count)
        return list(enumerate(cells, 1))

    headers = {sheet: find_header(rows(sheet, SEARCHED_ROWS), uses) for sheet in sheets}
    most = max((header.matches for header in headers.values()), default=0)
    if most == 0:
        no_header(uses, f"The sheets searched: {_listed(sheets)}.")
    best = [sheet for sheet, header in headers.items() if header.matches == most]
    if len(best) > 1:
        raise ValueError(f"The sheets {_listed(best)} all fit the formula. Choose with --sheet.")
    header = headers[best[0]]
    frame, notes = body(rows(best[0])[header.number :], header, uses, "row")
    return Cells(frame, header.names, notes)


def _listed(sheets: list[str]) -> str:
    return ", ".join(map(repr, sheets))

"""Where the table lies among titles and footnotes: its header is the row with the names in use."""

import re
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, NoReturn

import pandas as pd

from jaxqr._cli.reading.request import Uses, trimmed

SEARCHED_ROWS = 200
_WORD = re.compile(r"[^\W\d_]{2}|```")
_TOTAL = re.compile(r"((grand )?totals?|sum|summe|gesamt|totale?|mean|average):?", re.IGNORECASE)

# A row's number in the file, and its cells.
Row = tuple[int, Sequence[Any]]


class Header(NamedTuple):
    """The likeliest header.

    Attributes:
        matches: How many of the names in use it has, in any case of letters.
        number: Its row's.
    """

    matches: int
    number: int
    names: list[str]


def find_header(rows: Iterable[Row], uses: Uses) -> Header:
    """The first of the rows with the most names in use; of those, the widest."""
    wanted, found = {name.casefold() for name in uses}, []
    for number, cells in rows:
        names = list(map(trimmed, cells))
        found.append(Header(len(wanted & {name.casefold() for name in names}), number, names))
    return max(
        found,
        key=lambda header: (header.matches, header.matches and sum(map(bool, header.names))),
        default=Header(0, 0, []),
    )


def no_header(uses: Uses, detail: str) -> NoReturn:
    raise ValueError(f"No row names any of the columns {', '.join(map(repr, uses))}. {detail}")


def positions(names: Sequence[str], uses: Uses) -> dict[str, int]:
    """Where each column in use is."""
    for name in uses:
        if names.count(name) > 1:
            raise ValueError(f"Several columns are named {name!r}. Rename or delete the others.")
    return {name: place for place, name in enumerate(names) if name in uses}


def is_remark(cells: Sequence[Any], header: Header) -> bool:
    """Whether a row is a lone piece of text, such as a source or a footnote."""
    first = _first_filled(header.names)
    if _any_filled(cells[first + 1 :]) or not any(header.names[first + 1 :]):
        return False
    return any(isinstance(cell, str) and _WORD.search(cell) for cell in cells)


def _any_filled(cells: Sequence[Any]) -> bool:
    return any(cells) or 0 in cells


def _first_filled(cells: Sequence[Any]) -> int:
    return 0 if cells[0] != "" else next(place for place, cell in enumerate(cells) if cell != "")


def body(
    rows: Iterable[Row], header: Header, uses: Uses, unit: str
) -> tuple[pd.DataFrame, list[str]]:
    """The cells in use below the header, without blank rows, footnotes or a last row of totals."""
    places = positions(header.names, uses)
    numbers: list[int] = []
    columns: dict[str, list[Any]] = {name: [] for name in places}
    fill = [(columns[name].append, place) for name, place in places.items()]
    end, last, totals = 0, "", 0
    for number, cells in rows:
        if not _any_filled(cells):
            continue
        numbers.append(number)
        for append, place in fill:
            append(cells[place] if place < len(cells) else "")
        if not is_remark(cells, header):
            end, last = len(numbers), str(cells[_first_filled(cells)]).strip()
            totals += _TOTAL.fullmatch(last) is not None
    notes = []
    # Where the word comes more than once, it is a category like any other.
    if totals == 1 and _TOTAL.fullmatch(last):
        end -= 1
        notes.append(f"The last {unit}, {numbers[end]:,}, starts with {last!r} and is left out.")
    return pd.DataFrame(columns, numbers, dtype=object).iloc[:end], notes

"""Where the table lies among titles and footnotes: its header is the row with the names in use."""

import itertools
import re
import statistics
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, NoReturn

import pandas as pd

from jaxqr._data.arguments import quoted
from jaxqr._data.wording import argument
from jaxqr._reading.request import Uses, trimmed

SEARCHED_ROWS = 200
_WORD = re.compile(r"[^\W\d_]{2}|```")
_TOTAL = re.compile(r"((grand )?totals?|sum|summe|gesamt|totale?|mean|average):?", re.IGNORECASE)
_DATUM = re.compile(r"[-+\u2212$€£ ]*[.,]?\d[\d.,:/ '%eE+-]*|NA|NaN|\.|:|TRUE|FALSE|True|False")

# A row's number in the file, and its cells.
Row = tuple[int, Sequence[Any]]


class Header(NamedTuple):
    """The likeliest header.

    Attributes:
        matches: How many of the names in use it has, in any case of letters. With none in use,
            how many names it has.
        number: Its row's.
    """

    matches: int
    number: int
    names: list[str]


def find_header(rows: Iterable[Row], uses: Uses) -> Header:
    """The first of the rows with the most names in use; of those, the widest."""
    if not uses:
        return _header_by_shape([(n, list(map(trimmed, cells))) for n, cells in rows])
    wanted, found = {name.casefold() for name in uses}, []
    for number, cells in rows:
        names = list(map(trimmed, cells))
        found.append(Header(len(wanted & {name.casefold() for name in names}), number, names))
    return max(
        found,
        key=lambda header: (header.matches, header.matches and sum(map(bool, header.names))),
        default=Header(0, 0, []),
    )


def _header_by_shape(rows: list[tuple[int, list[str]]]) -> Header:
    """The fullest row above the first row of data; or that row, if its names are years."""
    found = [Header(sum(map(bool, names)), number, names) for number, names in rows if any(names)]
    if not found:
        return Header(0, 0, [])
    width = statistics.mode(len(row.names) for row in reversed(found))
    data = (
        row for row in found if len(row.names) == width and any(map(_DATUM.fullmatch, row.names))
    )
    first = next((row for row in data if row.matches > 1 or width == 1), None)
    above = found[: found.index(first)] if first else found
    best = max(above, key=lambda row: row.matches, default=Header(0, 0, []))
    if first is None or best.matches >= max(first.matches - 1, min(first.matches, 2)):
        return best
    is_named = not all(_DATUM.fullmatch(name) for name in first.names if name)
    if is_named and all(_is_name(name) for name in first.names):
        return first
    return best


def _is_name(cell: str) -> bool:
    return not _DATUM.fullmatch(cell) or bool(re.match(r"(1[89]|20)\d\d($|[-/]\d)", cell))


def no_header(uses: Uses, detail: str) -> NoReturn:
    wanted = f"any of the columns {quoted(uses)}" if uses else "the columns"
    raise ValueError(f"No row names {wanted}. {detail}")


def positions(names: Sequence[str], uses: Uses) -> dict[str, int]:
    """Where each column in use is. If all are, repeated names become `a.1` and `a.2`."""
    counts = Counter(names)
    for name in uses:
        if counts[name] > 1:
            raise ValueError(f"Several columns are named {name!r}. Rename or delete the others.")
    found: dict[str, int] = {}
    for place, name in enumerate(names):
        if name and counts[name] > 1 and not uses:
            numbered = (f"{name}.{number}" for number in itertools.count(1))
            name = next(each for each in numbered if each not in found and each not in counts)
        if name in uses or (name and not uses):
            found[name] = place
    return found


def one_table(matches: dict[str, int], kind: str, parameter: str) -> str:
    """Of several sheets or data frames, the only one that has the most names in use."""
    best = [name for name, count in matches.items() if count == max(matches.values())]
    if len(best) > 1:
        raise ValueError(
            f"The {kind} {quoted(best)} could all be meant. Choose with {argument(parameter)}."
        )
    return best[0]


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
    if not uses and header.number > 1:
        notes.append(f"The names of the columns are taken from {unit} {header.number:,}.")
    # Where the word comes more than once, it is a category like any other.
    if totals == 1 and _TOTAL.fullmatch(last):
        end -= 1
        notes.append(f"The last {unit}, {numbers[end]:,}, starts with {last!r} and is left out.")
    return pd.DataFrame(columns, numbers, dtype=object).iloc[:end], notes

"""Where a table's header lies among the titles above it, and which columns it names."""

import itertools
import re
import statistics
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, NoReturn

from jaxqr._data.arguments import quoted
from jaxqr._data.wording import argument
from jaxqr._reading.request import Uses, trimmed

SEARCHED_ROWS = 200
DATUM = re.compile(
    r"[-+\u2212$€£ ]*[.,]?\d[\d.,:/ '%eE+-]*|NA|NaN|[Nn][/.][Aa]\.?|\.+|:|TRUE|FALSE|True|False"
)
_PERIOD = re.compile(r"(1[89]|20)\d\d($|[-/]\d)")

# A row's number in the file, and its cells.
Row = tuple[int, Sequence[Any]]


class Header(NamedTuple):
    """A row's number, and its cells as names."""

    number: int = 0
    names: Sequence[str] = ()

    @property
    def filled(self) -> int:
        return sum(map(bool, self.names))

    def matches(self, uses: Uses) -> int:
        """How many of the names in use it has, in any case of letters."""
        return len({name.casefold() for name in uses} & {name.casefold() for name in self.names})


def find_header(rows: Iterable[Row], uses: Uses) -> Header:
    """The one that the table's shape shows, unless another row has more of the names in use."""
    found = [Header(number, list(map(trimmed, cells))) for number, cells in rows]
    found = [row for row in found if row.filled]
    by_names = max(found, key=lambda row: (row.matches(uses), row.filled), default=Header())
    by_shape = _by_shape(found) if found else Header()
    return by_names if by_names.matches(uses) > by_shape.matches(uses) else by_shape


def _by_shape(rows: list[Header]) -> Header:
    """The fullest row above the data; or the first row of those, if its names are years."""
    width = statistics.mode(len(row.names) for row in reversed(rows))
    data = [row for row in rows if len(row.names) == width and any(map(DATUM.fullmatch, row.names))]
    # A title may hold a date too, but it is sparser than the header or the data, or stands alone.
    if (fullest := max(rows, key=lambda row: row.filled)) not in data:
        data = [row for row in data if row.number > fullest.number] or data
    usual = max(statistics.median([row.filled for row in data] or [0]) * 0.6, min(width, 2))
    runs = (
        row for row, after in zip(rows, [*rows[1:], None], strict=True) if after in (None, *data)
    )
    first = next((row for row in runs if row in data and row.filled >= usual), None)
    above = [row for row in rows[: first and rows.index(first)] if _has_names(row)]
    # Of equal ones, that after the last gap: a row of units may follow it, and a title precede.
    places = {row.number: row.number - at for at, row in enumerate(above)}
    best = max(above, key=lambda row: (row.filled, first and places[row.number]), default=Header())
    if first is None or best.filled >= max(first.filled - 1, min(first.filled, 2)):
        return best
    return first if _has_names(first) else best


def _has_names(row: Header) -> bool:
    data = [name for name in row.names if DATUM.fullmatch(name)]
    return len(data) < row.filled and (2 * len(data) < row.filled or all(map(_PERIOD.match, data)))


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
        if name and counts[name] > 1:
            numbered = (f"{name}.{number}" for number in itertools.count(1))
            name = next(each for each in numbered if each not in found and each not in counts)
        found[name] = place
    return {name: place for name, place in found.items() if name in uses or (name and not uses)}


def one_table(matches: dict[str, int], kind: str, parameter: str) -> str:
    """Of several sheets or data frames, the only one that has the most names in use."""
    best = [name for name, count in matches.items() if count == max(matches.values())]
    if len(best) > 1:
        raise ValueError(
            f"The {kind} {quoted(best)} could all be meant. Choose with {argument(parameter)}."
        )
    return best[0]

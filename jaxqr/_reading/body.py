"""A table's header among the titles above it, and its observations among footnotes and totals."""

import itertools
import re
import statistics
from collections import Counter, deque
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple, NoReturn

import pandas as pd

from jaxqr._data.messages import argument, quoted
from jaxqr._reading.request import Hints, Uses, setting, trimmed

SEARCHED_ROWS = 200
DATUM = re.compile(
    r"[-+\u2212$€£ ]*[.,]?\d[\d.,:/ '%eE+-]*|NA|NaN|[Nn][/.][Aa]\.?|\.+|:|TRUE|FALSE|True|False"
)
_PERIOD = re.compile(r"(1[89]|20)\d\d($|[-/]\d)")
_WORD = re.compile(r"[^\W\d_]{2}|```")
_NUMBER = re.compile(r"\W*\d\S*( \S+)?|\W*\d[^A-Za-z]*")
_TOTAL = r"(?i)((grand |sub-?)?totals?|sum|summe|gesamt|totale?|mean|average):?"
_DATE = r"\d+([-/.]\d+){2}.*|\d{4}([-/]|[ :-]?[QqMm])\d\d?|\d*[- ]?[A-Z][a-z]{2,8}[- ]\d{2,4}"
_MOST_ODD = 6  # rows at the ends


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


def observations(rows: Iterable[Row], header: Header, hints: Hints) -> Iterator[Row]:
    """The rows, less blank ones, those to skip, and the footnotes."""
    last, gaps, skip = deque[Row](), set(), hints.skip or ()
    for row in rows:
        if not (cells := row[1]) or not (str(cells[0]).strip() or "".join(map(str, cells)).strip()):
            gaps.add(last[-1][0] if last else 0)
        elif row[0] not in skip:
            last.append(row)
            if len(last) > SEARCHED_ROWS:
                yield last.popleft()
    yield from list(last)[: _footnotes_start(list(last), gaps, header)]


def is_remark(cells: Sequence[Any], header: Header) -> bool:
    """Whether a row is a lone piece of text, such as a source or a heading."""
    first = next(place for place, name in enumerate(header.names) if name)
    if any(cells[first + 1 :]) or 0 in cells or not any(header.names[first + 1 :]):
        return False
    return any(isinstance(cell, str) and _WORD.search(cell) for cell in cells)


def _footnotes_start(rows: list[Row], before_gaps: set[int], header: Header) -> int:
    """A footnote is lone text, or has words in place of numbers: a phrase, or any after a gap."""
    numeric = {at for _, cells in rows[:20] for at, c in enumerate(cells) if _is_number(c)}
    start, has_words = len(rows), False
    for at in reversed(range(1, len(rows))):
        texts = list(map(trimmed, rows[at][1]))
        words = [
            text for place, text in enumerate(texts) if place in numeric and _WORD.search(text)
        ]
        words = [text for text in words if not (DATUM.fullmatch(text) or _is_number(text))]
        # A footnote's own mark may be a number.
        if any(map(_is_number, texts[bool(words) :])):
            break
        is_phrase = any(text.count(" ") > 1 for text in words) and not _is_number(texts[0])
        is_next = start == at + 1 and (is_phrase or is_remark(rows[at][1], header))
        has_words |= bool(words)
        start = at if is_next or (has_words and rows[at - 1][0] in before_gaps) else start
    return start


def _is_number(cell: Any) -> bool:
    return _NUMBER.fullmatch(str(cell).strip()) is not None


def body(
    rows: Iterable[Row], header: Header, uses: Uses, hints: Hints, unit: str
) -> tuple[pd.DataFrame, list[str]]:
    """The cells in use of the `observations`, without last rows of totals; and notes."""
    places = positions(header.names, uses)
    numbers, keys, others, columns = [], [], {}, {name: list[Any]() for name in places}
    fill = [(columns[name].append, place) for name, place in places.items()]
    first = next(place for place, name in enumerate(header.names) if name)
    for number, cells in rows:
        numbers.append(number)
        keys.append(cells[first] if first < len(cells) else "")
        if keys[-1] == "":
            others[number] = next(cell for cell in cells if cell != "")
        for append, place in fill:
            append(cells[place] if place < len(cells) else "")
    frame = pd.DataFrame(columns, numbers, dtype=object)
    notes = [f"The names of the columns are taken from {unit} {header.number:,}."]
    notes *= not uses and header.number > 1
    if 0 in (hints.skip or ()) or len(frame) < 2:
        return frame, notes
    firsts = pd.Series(keys, numbers, "string[pyarrow]").str.strip()
    labels = pd.Series(others, dtype=firsts.dtype).reindex(firsts.index).fillna(firsts)
    totals = labels.str.fullmatch(_TOTAL).astype(bool)
    # Where the word comes more than once, it is a category like any other.
    recurs = labels.where(totals).duplicated(keep=False)
    totals &= ~recurs | labels.str.match("(?i)sub").astype(bool)
    at_end = totals[::-1].cummin()[::-1]
    for line, label in labels[at_end].items():
        notes.append(f"The last {unit}, {line:,}, starts with {label!r} and is left out.")
    odd = totals[~at_end] | _odd_ends(firsts[~at_end], hints)
    if lines := odd.index[odd].tolist():
        out, kept = ([*(hints.skip or ()), *own] for own in (lines, [0]))
        raise ValueError(
            f"The {unit} {lines[0]:,} starts with {labels[lines[0]]!r}, and may be no observation. "
            f"Give {setting('skip', out)} to leave it out, or {setting('skip', kept)} to keep it."
        )
    return frame[~at_end], notes


def _odd_ends(firsts: pd.Series, hints: Hints) -> pd.Series:
    """The few outermost rows with a word, where all others have dates or numbers in order."""
    dates, blank = firsts.str.fullmatch(f"(?:{_DATE})").astype(bool), (firsts == "").astype(bool)
    absent = firsts.str.fullmatch("(?i:nan|nat|null|none)") | firsts.isin(hints.missing)
    words = (firsts.str.match("[A-Za-z]{3}") & ~absent & ~dates).astype(bool)
    is_dated = bool((dates | words | blank).all())
    words |= blank.cummin() & is_dated
    ends = words.cummin() | words[::-1].cummin()[::-1]
    if not words.equals(ends) or not 0 < ends.sum() <= min(_MOST_ODD, len(firsts) / 5):
        return words & False
    numbers = pd.to_numeric(firsts[~words & ~blank], errors="coerce")
    return ends & bool(
        is_dated or numbers.is_monotonic_increasing or numbers.is_monotonic_decreasing
    )

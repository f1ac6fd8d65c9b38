"""Which rows below a header are observations, and not footnotes, totals or codes."""

import re
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from typing import Any

import pandas as pd

from jaxqr._data.wording import by_interface
from jaxqr._reading.header import DATUM, SEARCHED_ROWS, Header, Row, positions
from jaxqr._reading.request import Hints, Uses, trimmed

_WORD = re.compile(r"[^\W\d_]{2}|```")
_NUMBER = re.compile(r"\W*\d[^A-Za-z]*([eEQqMmWwT]\d[^A-Za-z]*| [a-z]{1,3})?")
_TOTAL = r"(?i)((grand |sub-?)?totals?|sum|summe|gesamt|totale?|mean|average):?"
_MOST_ODD = 3  # rows at either end


def observations(rows: Iterable[Row], header: Header, hints: Hints) -> Iterator[Row]:
    """The rows, less blank ones, those to skip, and the footnotes."""
    last: deque[Row] = deque()
    for number, cells in rows:
        is_filled = 0 in cells or (any(cells) and any(str(cell).strip() for cell in cells if cell))
        if is_filled and number not in (hints.skip or ()):
            last.append((number, cells))
            if len(last) > SEARCHED_ROWS:
                yield last.popleft()
    yield from list(last)[: _footnotes_start(list(last), header)]


def is_remark(cells: Sequence[Any], header: Header) -> bool:
    """Whether a row is a lone piece of text, such as a source or a heading."""
    first = next(place for place, name in enumerate(header.names) if name)
    if any(cells[first + 1 :]) or 0 in cells or not any(header.names[first + 1 :]):
        return False
    return any(isinstance(cell, str) and _WORD.search(cell) for cell in cells)


def _footnotes_start(rows: list[Row], header: Header) -> int:
    """A footnote has no number. It is lone text, a phrase under numbers, or it follows a gap."""
    texts = [list(map(trimmed, cells)) for _, cells in rows]
    numbers = [{at for at, text in enumerate(own) if _NUMBER.fullmatch(text)} for own in texts]
    start = len(rows)
    for at in reversed(range(1, len(rows))):
        numeric = set().union(*numbers[:at])
        # A footnote's own mark may be a number.
        if numbers[at] - ({0} if numeric - {0} else set()):
            break
        words = [text for place, text in enumerate(texts[at]) if place in numeric]
        words = [text for text in words if _WORD.search(text) and not DATUM.fullmatch(text)]
        is_phrase = any(text.count(" ") > 1 for text in words) and not numbers[at]
        is_next = start == at + 1 and (is_phrase or is_remark(rows[at][1], header))
        steps = [rows[own][0] - rows[own - 1][0] for own in (at, max(at - 1, 1))]
        is_apart = steps[0] > steps[1] and numeric and _WORD.search(" ".join(chain(*texts[at:])))
        start = at if is_next or is_apart else start
    return start


def body(
    rows: Iterable[Row], header: Header, uses: Uses, hints: Hints, unit: str
) -> tuple[pd.DataFrame, list[str]]:
    """The cells in use of the `observations`, without last rows of totals; and notes."""
    places = positions(header.names, uses)
    numbers, keys, columns = [], [], {name: list[Any]() for name in places}
    fill = [(columns[name].append, place) for name, place in places.items()]
    first = next(place for place, name in enumerate(header.names) if name)
    for number, cells in rows:
        numbers.append(number)
        keys.append(cells[first] or cells[0] if first < len(cells) else cells[0])
        for append, place in fill:
            append(cells[place] if place < len(cells) else "")
    frame = pd.DataFrame(columns, numbers, dtype=object)
    notes = [f"The names of the columns are taken from {unit} {header.number:,}."]
    notes *= not uses and header.number > 1
    if hints.skip is not None or len(frame) < 2:
        return frame, notes
    labels = pd.Series(keys, numbers, "string[pyarrow]").str.strip()
    totals = labels.str.fullmatch(_TOTAL)
    # Where the word comes more than once, it is a category like any other.
    totals &= ~labels[totals].duplicated(keep=False) | labels[totals].str.match("(?i)sub")
    totals = totals.fillna(False).astype(bool)
    at_end = totals[::-1].cummin()[::-1]
    for line, label in labels[at_end].items():
        notes.append(f"The last {unit}, {line:,}, starts with {label!r} and is left out.")
    odd = totals[~at_end] | _words_at_the_ends(labels[~at_end], hints)
    if lines := odd.index[odd].tolist():
        listed = by_interface(f"skip={lines}", f"--skip {','.join(map(str, lines))}")
        raise ValueError(
            f"The {unit} {lines[0]:,} starts with {labels[lines[0]]!r}, and may be no observation. "
            f"Give {listed} to leave it out, or {by_interface('skip=0', '--skip 0')} to keep it."
        )
    return frame[~at_end], notes


def _words_at_the_ends(labels: pd.Series, hints: Hints) -> pd.Series:
    """The few outermost rows with a word, where all others have dates or numbers in order."""
    words = labels.str.contains(r"[A-Za-z]{3}") & ~labels.isin(["NaN", "NULL", *hints.missing])
    others, words = labels[~words & (labels != "")], words.astype(bool)
    ends = words.cummin() | words[::-1].cummin()[::-1]
    if not words.equals(ends) or not 0 < ends.sum() <= min(2 * _MOST_ODD, len(others) / 4):
        return words & False
    is_dated = others.str.fullmatch(r"\d+([-/.]\d+){2}.*|\d{4}[-/:]?[QqMm]?\d\d?").all()
    numbers = pd.to_numeric(others, errors="coerce")
    return ends & bool(
        is_dated or numbers.is_monotonic_increasing or numbers.is_monotonic_decreasing
    )

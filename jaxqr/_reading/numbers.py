"""Numbers written as text: which decimal mark they have, and what does not fit."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxqr._data.frames import Annotated
from jaxqr._data.messages import argument
from jaxqr._reading.distinct import Distinct, is_listed
from jaxqr._reading.request import Cells, Hints, Use, setting, trimmed, written

# Typographic minus signs, thin spaces, apostrophes, and full-width digits. Unicode's own
# normalisation would also turn 10 squared into 102.
_PLAIN = str.maketrans(
    {0x2212: "-", 0x2013: "-", 0x202F: " ", 0x2009: " ", 0x2019: "'"}
    | {code: chr(code - 0xFEE0) for code in range(0xFF0B, 0xFF1A)}
)
_UNITS = ("$", "€", "£", "¥", "₹", "%")
# Eurostat's marks for a value that is provisional, estimated, after a break, and so on.
_FLAG = " [bcdefinprsuz]{1,3}$"


class Readings(NamedTuple):
    """Texts as numbers with a decimal point and with a decimal comma; NaN where they are none.

    Attributes:
        flagged: One of the texts, if some had a flag after the number.
    """

    point: pd.Series
    comma: pd.Series
    in_percent: bool
    flagged: str | None

    @property
    def readable(self) -> pd.Series:
        return self.point.notna() | self.comma.notna()

    def evident_mark(self) -> str | None:
        """The only mark under which all the numbers can be read, if there is one."""
        point, comma = (each[self.readable].notna().all() for each in (self.point, self.comma))
        return None if point == comma else "point" if point else "comma"


def readings(texts: pd.Series) -> Readings:
    unit = flagged = None
    if texts.str.contains(r"[^0-9.,eE+-]").any():
        texts = texts.str.translate(_PLAIN)
        flags = texts.str.extract(rf"\d({_FLAG})", expand=False)
        # What follows every number is a unit.
        if flags.hasnans and flags.notna().any():
            flagged, texts = texts[flags.notna()].iloc[0], texts.str.replace(_FLAG, "", regex=True)
        unit = _unit(texts)
    if unit:
        texts = texts.str.replace(rf"^([+-]?)[{unit}] ?| ?[{unit}]$", r"\1", n=1, regex=True)
    scale = 100 if unit == "%" else 1
    point, comma = _read(texts, ".", ",") / scale, _read(texts, ",", ".") / scale
    return Readings(point, comma, unit == "%", flagged)


def _unit(texts: pd.Series) -> str | None:
    """The sign that every number has. Where only some have it, they may differ in scale."""
    numbers = texts[texts.str.contains("[0-9]")]
    shared = (unit for unit in _UNITS if numbers.str.contains(unit, regex=False).all())
    return next(shared, None) if len(numbers) else None


def _read(texts: pd.Series, mark: str, group: str) -> pd.Series:
    # Threes; or the lakhs and crores of India.
    grouped = "|".join(f"[1-9][0-9]{{0,2}}(?:[{sign}][0-9]{{3}})+" for sign in (group, " ", "'"))
    if group == ",":
        grouped += "|[1-9][0-9]?(?:,[0-9]{2})+,[0-9]{3}"
    plain = f"(?:[0-9]+(?:[{mark}][0-9]*)?|[{mark}][0-9]+)(?:[eE][+-]?[0-9]+)?"
    pattern = f"[+-]?(?:{plain}|(?:{grouped})(?:[{mark}][0-9]*)?|(?i:inf|infinity))"
    valid = texts[texts.str.fullmatch(pattern)]
    for old, new in ((group, ""), (" ", ""), ("'", ""), (mark, ".")):
        valid = valid.str.replace(old, new, regex=False)
    # Python rounds correctly, which pandas' own parser does not.
    values = np.array(valid.to_numpy(dtype=object), dtype=float)
    return pd.Series(values, valid.index).reindex(texts.index)


def may_group_by_points(texts: pd.Series) -> bool:
    """Whether 1.200 stands beside 800. With decimals, a program writes 1.2 or 800.000."""
    return bool(
        texts.str.fullmatch(r".*\.[0-9]{2}0").any() and texts.str.fullmatch("-?[1-9][0-9]*").any()
    )


def as_numbers(
    values: Distinct, read: Readings, hints: Hints, use: Use, marks: set[str | None], cells: Cells
) -> tuple[pd.Series, list[str]]:
    """The column's numbers, and notes. `marks` are the decimal marks that the columns show."""
    name, mark = values.texts.name, hints.decimal or read.evident_mark()
    notes: list[str] = []
    try:
        _check_readable(values, read, mark, cells.unit)
    except ValueError as error:
        if use != Use.UNKNOWN:
            raise
        texts, odd = values.as_texts().astype(object), read.point.index[read.point.isna()]
        for at in odd:
            texts[at] = Annotated.of(texts[at], not_a_number=str(error))
        return values.spread(texts), [f"{error} It is left as text."]
    if mark is None:
        mark, notes = _settled_mark(values, read, marks, cells)
    if read.in_percent:
        notes.append(f"The column {name!r} holds percentages, and 1% is read as 0.01.")
    if read.flagged:
        notes.append(f"In the column {name!r}, a flag as in {read.flagged!r} is left out.")
    numbers = values.spread(pd.concat([getattr(read, mark), values.numbers]))
    numbers = numbers.mask(is_listed(numbers, hints.missing))
    is_whole = (numbers == numbers.round()).all() and numbers.abs().max() < 2**53
    if use == Use.UNKNOWN and is_whole and not values.texts.str.contains(r"[.,]0{1,2}$").any():
        numbers = numbers.astype(np.int64)
    return numbers, notes


def _check_readable(values: Distinct, read: Readings, mark: str | None, unit: str) -> None:
    name = values.texts.name
    if not read.readable.all():
        row, text = values.first_row(~read.readable)
        advice = (
            "Write a negative number with a minus sign before it."
            if re.fullmatch(r"\(\W?[\d.,]+\)|[\d.,]+-", text)
            else f"Correct it, or if it means missing give {setting('missing', text)}. For "
            f"categories, write C({written(name)})."
        )
        raise ValueError(
            f"The column {name!r} holds numbers, but {unit} {row:,} has {text!r}. {advice}"
        )
    if mark and (unread := getattr(read, mark).isna()).any():
        row, text = values.first_row(unread)
        raise ValueError(
            f"The column {name!r} has {text!r} in {unit} {row:,}, which does not fit "
            f"{setting('decimal', mark)}."
        )
    if not mark and read.point.isna().any():
        (row, text), (other_row, other) = (values.first_row(each.isna()) for each in read[:2])
        raise ValueError(
            f"The column {name!r} mixes decimal marks: {text!r} in {unit} {row:,}, and {other!r} "
            f"in {unit} {other_row:,}. Correct one kind."
        )


def _settled_mark(
    values: Distinct, read: Readings, marks: set[str | None], cells: Cells
) -> tuple[str, list[str]]:
    """The mark of a column that reads under both, from the `marks` that the others show."""
    differs = read.point != read.comma
    if not differs.any():
        return "point", []
    name, (row, text) = values.texts.name, values.first_row(differs)
    point, comma = read.point[differs].iloc[0], read.comma[differs].iloc[0]
    if not marks:  # The columns that are not in use can tell too.
        others = readings(pd.Series(list(map(trimmed, cells.first_rows)), dtype="string[pyarrow]"))
        marks = {others.evident_mark()} - {None}
    suspect = may_group_by_points(values.texts)
    if len(marks) == 1 and not (suspect and marks == {"point"}):
        mark, value = ("point", point) if marks == {"point"} else ("comma", comma)
        note = (
            f"In the column {name!r}, {text!r} is read as {value:.15g}, since other columns have "
            f"a decimal {mark}. If that is wrong, give {argument('decimal')}."
        )
        return mark, [note] if abs(value) == max(abs(point), abs(comma)) else []
    # Commas between the fields go with decimal points.
    has_commas = values.texts.str.contains(",", regex=False).any()
    if cells.delimiter == "," and not (marks or suspect or has_commas):
        return "point", []
    raise ValueError(
        f"The column {name!r} has {text!r} in {cells.unit} {row:,}, which may be {point:.15g} or "
        f"{comma:.15g}. Give {setting('decimal', 'point')} for the first, or "
        f"{setting('decimal', 'comma')} for the second."
    )

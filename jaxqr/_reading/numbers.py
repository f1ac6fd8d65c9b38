"""Numbers written as text, under either decimal mark."""

from typing import NamedTuple

import numpy as np
import pandas as pd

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

"""A column as its distinct values, less the missing ones, so that each is interpreted once."""

from collections.abc import Sequence
from decimal import Decimal
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxqr._reading.request import Cells, Hints, setting, trimmed

# pandas 2.2 anchors alternatives only if they are in a group.
# In turn: Stata, SAS, the World Bank and Eurostat; R and databases; spreadsheets' errors.
_ANYWHERE = (
    r"|\.[a-z]?|\.\.\.?|:(?: [a-z]{1,3})?"
    r"|<NA>|\\N"
    r"|#(?:N/A|NV|DIV/0!|VALUE!|NUM!|REF!|NULL!|NAME\?)"
)
_USUAL_WORDS = r"(?:NA|[Nn]/[Aa]|NaN|nan|NULL)"
# Among words, these could be categories.
_AMONG_NUMBERS = r"(?i:n\.?a\.?|-?nan|null)"


class Distinct(NamedTuple):
    """The values that are not missing.

    Attributes:
        codes: For each row, its value's index in the other two, if it has a value.
        texts: The values that are text, or dates.
        numbers: Those that the file stores as numbers; a spreadsheet may mix both.
        notes: What was assumed.
    """

    codes: pd.Series
    texts: pd.Series
    numbers: pd.Series
    notes: list[str]

    def spread(self, values: pd.Series) -> pd.Series:
        """One value for each row, from one for each distinct value."""
        return values.reindex(self.codes.to_numpy()).set_axis(self.codes.index)

    def as_texts(self) -> pd.Series:
        """All the values, the numbers as they would be written."""
        numbers = self.numbers.map(trimmed).astype(self.texts.dtype)
        return pd.concat([self.texts, numbers]) if len(numbers) else self.texts

    def first_row(self, among: pd.Series) -> tuple[int, str]:
        """Where in the file the first of some texts is, and that text."""
        code = among.index[int(among.argmax())]
        return self.codes.index[int((self.codes == code).argmax())], self.texts[code]


def distinct(column: pd.Series, hints: Hints, cells: Cells) -> Distinct:
    codes, found = pd.factorize(column.to_numpy(dtype=object))
    values = pd.Series(found, dtype=object, name=column.name)
    # A number that is too long for a float is a code.
    stored = np.array(
        [type(v) is float or (type(v) in (int, Decimal) and abs(v) < 2**53) for v in found], bool
    )
    texts = values[~stored].map(trimmed).astype("string[pyarrow]")
    numbers = values[stored].astype(float)
    # A stored number shows that the texts beside it are among numbers.
    beside = pd.concat([texts, numbers[:1].map(trimmed).astype(texts.dtype)])
    absent, notes = _is_missing(beside, hints.missing, cells)
    return Distinct(pd.Series(codes, column.index), texts[~absent[texts.index]], numbers, notes)


def is_listed(numbers: pd.Series, listed: Sequence[str]) -> pd.Series:
    """Which numbers the user calls missing, so that -99 also covers -99.0."""
    codes = pd.to_numeric(pd.Series(listed, dtype=object), errors="coerce").dropna()
    if numbers.dtype == "float32":
        codes = codes.astype("float32")
    return numbers.isin(codes)


def _is_missing(
    texts: pd.Series, listed: Sequence[str], cells: Cells
) -> tuple[pd.Series, list[str]]:
    """Which of a column's distinct texts mean that there is no value, and notes on any doubt."""
    named = texts.isin(["", *map(trimmed, listed)])
    if cells.typed:
        return named, []
    absent = named | texts.str.fullmatch(f"(?:{_ANYWHERE})")
    usual, doubtful = (texts.str.fullmatch(words) for words in (_USUAL_WORDS, _AMONG_NUMBERS))
    others = texts[~(absent | usual | doubtful | (texts.str.lower() == "none"))]
    keeps_words = "" in listed
    if others.empty:
        return absent | (usual & (not keeps_words)), []
    if others.str.match(r"[^A-Za-z]*\d").all():
        return absent | usual | doubtful, []
    if others.str.fullmatch("(?i:true|false)").all():
        return absent | usual, []
    if keeps_words:
        return absent, []
    # R puts text in quotes, and not its NA.
    unquoted = f'"{others.iloc[0]}"' in cells.text and '"NA"' not in cells.text
    if not (is_na := (texts == "NA") & ~named).any() or unquoted:
        return absent | usual, []
    drop, keep = setting("missing", "NA"), setting("missing", "")
    codes = others.str.fullmatch(r"[A-Z][A-Z&/_-]{1,7}")
    if 2 * codes.sum() < len(codes):
        note = f"In the column {texts.name!r}, 'NA' is read as missing. To keep it, give {keep}."
        return absent | usual, [note]
    if not listed:
        raise ValueError(
            f"In the column {texts.name!r}, 'NA' may be missing or a code like "
            f"{others[codes].iloc[0]!r}. Give {drop}, or {keep} to keep it."
        )
    return absent | (usual & ~is_na), []

"""A column as its distinct values, so that each is interpreted once."""

from decimal import Decimal
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxqr._reading.missing import is_missing
from jaxqr._reading.request import Cells, Hints, trimmed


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
    absent, notes = is_missing(beside, hints.missing, cells)
    return Distinct(pd.Series(codes, column.index), texts[~absent[texts.index]], numbers, notes)

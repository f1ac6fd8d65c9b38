"""Stata files, whose numbers may carry labels."""

from typing import BinaryIO

import pandas as pd

from jaxqr._reading.request import Cells, Hints, Uses
from jaxqr._reading.typed import Loaded, typed_cells


def read_stata(file: BinaryIO, uses: Uses, hints: Hints) -> Cells:
    """The columns in use. Dates stay the numbers that they are in Stata."""
    try:
        with pd.read_stata(file, iterator=True) as reader:
            stored = list(reader.variable_labels())
    except ValueError as error:
        raise ValueError(f"The Stata file is damaged, or too new: {error}") from error

    def load(columns: list[str]) -> Loaded:
        frame, labels = _read(file, columns, labelled=False), {}
        for name, column in _labelled(file, columns).items():
            if isinstance(column.dtype, pd.CategoricalDtype):
                pairs = pd.DataFrame({"code": frame[name], "label": column}).drop_duplicates()
                labels[name] = {c: text for c, text in pairs.to_numpy() if isinstance(text, str)}
        return frame, labels

    return typed_cells(stored, load, uses, hints)


def _read(file: BinaryIO, columns: list[str], labelled: bool) -> pd.DataFrame:
    file.seek(0)
    return pd.read_stata(file, columns=columns, convert_dates=False, convert_categoricals=labelled)


def _labelled(file: BinaryIO, columns: list[str]) -> dict[str, pd.Series]:
    """pandas refuses a column in which two values share a label; that one keeps its numbers."""
    try:
        return {str(name): column for name, column in _read(file, columns, True).items()}
    except ValueError:
        singly = [_labelled(file, [name]) for name in columns] if len(columns) > 1 else []
        return {name: column for each in singly for name, column in each.items()}

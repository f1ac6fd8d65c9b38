"""A result's fixed effects, by the labels of their levels."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd


class SetEffects(NamedTuple):
    """One set's `values`, (cells, levels). A label is a number, text, or a date."""

    name: str
    labels: list[Any]
    values: np.ndarray


def effects_frame(sets: list[SetEffects], cells: pd.Index) -> pd.DataFrame:
    """A row for each set and level, and a column for each cell."""
    names = [own.name for own in sets for _ in own.labels]
    labels = pd.Index([label for own in sets for label in own.labels], dtype=object)
    index = pd.MultiIndex.from_arrays([names, labels], names=["set", "level"])
    return pd.DataFrame(np.hstack([own.values for own in sets]).T, index, cells)

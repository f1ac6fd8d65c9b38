"""A result's fixed effects by the labels of their levels, and in a file."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxqr._results.storage.archive import Reader, Writer, checked
from jaxqr._results.storage.results import Field
from jaxqr._results.table import Table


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


def _write(sets: list[SetEffects], file: Writer, _: bool) -> list[dict[str, Any]]:
    return [
        {"name": name, "levels": list(map(_written, labels)), "values": file.array(values)}
        for name, labels, values in sets
    ]


def _written(label: Any) -> Any:
    return {"date": label.isoformat()} if isinstance(label, pd.Timestamp) else label


def _read(entries: Any, file: Reader, main: Table) -> list[SetEffects]:
    def one(entry: dict[str, Any]) -> SetEffects:
        labels = list(map(_label, checked(entry["levels"], list)))
        values = file.array(entry["values"], (main.estimate[..., 0].size, len(labels)))
        return SetEffects(checked(entry["name"], str), labels, values)

    return [one(entry) for entry in checked(entries, list)]


def _label(entry: Any) -> Any:
    if isinstance(entry, dict):
        return pd.Timestamp(checked(entry["date"], str))
    return entry if isinstance(entry, int | float) else checked(entry, str)


FIXED_EFFECTS = Field(_write, _read, if_absent=lambda *_: [])

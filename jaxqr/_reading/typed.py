"""The cells of a file that gives each column's type, and may put labels on its numbers."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import pandas as pd

from jaxqr._data.wording import by_interface
from jaxqr._reading.header import positions
from jaxqr._reading.missing import is_listed
from jaxqr._reading.request import Cells, Hints, Use, Uses, trimmed, written

# Some columns, and for those that have them, the label of each value.
Loaded = tuple[pd.DataFrame, Mapping[str, Mapping[Any, str]]]


def typed_cells(
    stored: Sequence[str], load: Callable[[list[str]], Loaded], uses: Uses, hints: Hints
) -> Cells:
    """The columns in use among those `stored`, which `load` reads by name."""
    names = list(map(trimmed, stored))
    wanted = {name: stored[place] for name, place in positions(names, uses).items()}
    frame, labels = load(list(wanted.values()) or list(stored[:1]))
    frame = frame.set_axis(pd.RangeIndex(1, len(frame) + 1))
    columns, notes = {}, []
    for name, own in wanted.items():
        columns[name] = column = frame[own].rename(name)
        if labels.get(own) and column.dtype.kind in "iuf":
            texts = {code: trimmed(text) for code, text in labels[own].items()}
            columns[name], said = _with_labels(column, texts, uses.get(name, Use.UNKNOWN), hints)
            notes += said
    return Cells(pd.DataFrame(columns, frame.index), names, notes, typed=True)


def _with_labels(
    codes: pd.Series, labels: dict[Any, str], use: Use, hints: Hints
) -> tuple[pd.Series, list[str]]:
    absent = [code for code, label in labels.items() if label in hints.missing]
    codes = codes.mask(codes.isin(absent) | is_listed(codes, hints.missing))
    values = sorted(codes.dropna().unique())
    shown = [f"{value:g} = {labels[value]!r}" for value in values if value in labels]
    examples = ", ".join(shown[:3]) + ", ..." * (len(shown) > 3)
    are_categories = len(shown) == len(values) and not set(values) <= {0, 1}
    if use == Use.LABEL or (use == Use.UNKNOWN and are_categories):
        levels = [labels.get(value, trimmed(float(value))) for value in values]
        if len(set(levels)) < len(levels):
            return codes, []
        return codes.astype(pd.CategoricalDtype(values)).cat.rename_categories(levels), []
    if not shown or set(values) <= {0, 1}:
        return codes, []
    if len(shown) < len(values):
        return codes, [
            f"{codes.name!r} enters as numbers, its labelled values too ({examples}). If one "
            f"means missing, give it to {by_interface('missing=', '--missing')}."
        ]
    if Use.TERM in use:
        raise ValueError(
            f"The column {codes.name!r} has value labels ({examples}). Write "
            f"C({written(codes.name)}) for dummies, or I({written(codes.name)}) for the numbers."
        )
    return codes, []

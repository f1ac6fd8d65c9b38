"""Stata files, whose numbers may carry labels."""

from typing import Any, BinaryIO

import pandas as pd

from jaxqr._cli.reading.header import positions
from jaxqr._cli.reading.missing import is_listed
from jaxqr._cli.reading.request import Cells, Hints, Use, Uses, trimmed


def read_stata(file: BinaryIO, uses: Uses, hints: Hints) -> Cells:
    """The columns in use. Dates stay the numbers that they are in Stata."""
    try:
        with pd.read_stata(file, iterator=True) as reader:
            stored = list(reader.variable_labels())
    except ValueError as error:
        raise ValueError(f"The Stata file is damaged, or too new: {error}") from error
    names = list(map(trimmed, stored))
    wanted = {name: stored[place] for name, place in positions(names, uses).items()}
    frame = _read(file, list(wanted.values()) or stored[:1], labelled=False)
    labelled = _labelled(file, list(wanted.values()))
    columns, notes = {}, []
    for name, own in wanted.items():
        columns[name] = codes = frame[own]
        if own in labelled and isinstance(labelled[own].dtype, pd.CategoricalDtype):
            pairs = pd.DataFrame({"code": codes, "label": labelled[own]}).dropna().drop_duplicates()
            labels = {c: trimmed(text) for c, text in pairs.to_numpy() if isinstance(text, str)}
            columns[name], said = _with_labels(codes.rename(name), labels, uses[name], hints)
            notes += said
    return Cells(pd.DataFrame(columns, frame.index).set_axis(frame.index + 1), names, notes)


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


def _with_labels(
    codes: pd.Series, labels: dict[Any, str], use: Use, hints: Hints
) -> tuple[pd.Series, list[str]]:
    absent = [code for code, label in labels.items() if label in hints.missing]
    codes = codes.mask(codes.isin(absent) | is_listed(codes, hints.missing))
    values = sorted(codes.dropna().unique())
    shown = [f"{value:g} = {labels[value]!r}" for value in values if value in labels]
    examples = ", ".join(shown[:3]) + ", ..." * (len(shown) > 3)
    if use == Use.LABEL:
        levels = [labels.get(value, trimmed(float(value))) for value in values]
        if len(set(levels)) < len(levels):
            return codes, []
        return codes.astype(pd.CategoricalDtype(values)).cat.rename_categories(levels), []
    if not shown or set(values) <= {0, 1}:
        return codes, []
    if len(shown) < len(values):
        return codes, [
            f"{codes.name!r} enters as numbers, its labelled values too ({examples}). If one "
            "means missing, give it to --missing."
        ]
    if Use.TERM in use:
        raise ValueError(
            f"The column {codes.name!r} has value labels ({examples}). Write C({codes.name}) for "
            f"dummies, or I({codes.name}) for the numbers."
        )
    return codes, []

"""The cells of a file that gives each column's type, and may put labels on its numbers."""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxqr._data.labels import Annotated
from jaxqr._reading.distinct import is_listed
from jaxqr._reading.header import positions
from jaxqr._reading.request import Cells, Hints, Uses, setting, trimmed

# The columns at some places, and for each the labels of its values.
Loaded = Sequence[tuple[Any, Mapping[Any, str]]]

_NO_ANSWER = r"(?i)refus|n.?t know|no answer|missing|inapp|not appl|unknown|^(dk|n/?a|iap|niu)$"
_LIKE_A_CODE = r"9+[789]|-9*[789]"


def typed_cells(
    stored: Sequence[str], load: Callable[[list[int]], Loaded], uses: Uses, hints: Hints
) -> Cells:
    """The columns in use among those `stored`, which `load` reads by their places."""
    names = list(map(trimmed, stored))
    wanted, columns, notes = positions(names, uses) or {names[0]: 0}, {}, []
    for name, (values, labels) in zip(wanted, load(list(wanted.values())), strict=True):
        column = pd.Series(values).rename(name).set_axis(pd.RangeIndex(1, len(values) + 1))
        if labels and column.dtype.kind in "iuf":
            column, said = _with_labels(column, {k: trimmed(v) for k, v in labels.items()}, hints)
            notes += said
        columns[name] = column
    return Cells(pd.DataFrame(columns), names, notes, typed=True)


def _with_labels(
    codes: pd.Series, labels: dict[Any, str], hints: Hints
) -> tuple[pd.Series, list[str]]:
    """Categories if every value has a label. Else numbers, and the labels that may be none."""
    absent = [code for code, label in labels.items() if label in hints.missing]
    codes = codes.mask(codes.isin(absent) | is_listed(codes, hints.missing))
    values = np.sort(codes.dropna().unique())
    labels = {value: labels[value] for value in values if value in labels}
    if set(values) <= {0, 1}:
        return codes, []
    is_shared = len(set(labels.values())) < len(labels)
    texts = {code: f"{text} ({code:g})" if is_shared else text for code, text in labels.items()}
    levels = {code: Annotated.of(text, code=float(code)) for code, text in texts.items()}
    doubtful = [] if "" in hints.missing else _doubtful(labels, values)
    shown = ", ".join(f"{trimmed(float(code))} = {labels[code]!r}" for code in doubtful[:5])
    for code in doubtful:
        levels[code].not_a_number = question = (
            f"In the column {codes.name!r}, {shown} may stand for no answer. Give "
            f"{setting('missing', labels[code])} if so, or {setting('missing', '')} for numbers."
        )
    if len(levels) == len(values) and not is_shared:
        kind = pd.CategoricalDtype(pd.Index(list(levels.values()), dtype=object))
        at = pd.Index(values).get_indexer(codes)
        return pd.Series(
            pd.Categorical.from_codes(at, dtype=kind), codes.index, name=codes.name
        ), []
    if not doubtful:
        return codes, []
    mixed = codes.to_numpy(object)
    for code in doubtful:
        mixed[codes == code] = np.array(levels[code], object)
    return pd.Series(mixed, codes.index, object, codes.name), [f"{question} It is left as text."]


def _doubtful(labels: dict[Any, str], values: np.ndarray) -> list[Any]:
    """The labelled codes that lie apart from the other values, or that look or read like gaps."""
    plain, run = (
        np.setdiff1d(values, list(labels)),
        values[values - values[0] == range(len(values))],
    )
    if not len(plain) and 2 * len(run) > len(values):  # A scale that counts up, and then others.
        plain = run
    low, high = (plain[0], plain[-1]) if len(plain) else (-np.inf, np.inf)
    reach = 1.5 * (np.median(np.diff(plain)) if len(plain) > 1 else 1)
    return [
        code
        for code, label in labels.items()
        if (code != 0 and not low - reach < code < high + reach)
        or code < 0 <= low
        or re.search(_NO_ANSWER, label)
        or (
            re.fullmatch(_LIKE_A_CODE, trimmed(float(code)))
            and not (len(plain) and low < code < high)
        )
    ]

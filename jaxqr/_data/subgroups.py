"""The subgroups that some columns make, and the names of terms within them."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from jaxqr._data.arguments import SUBGROUPS, check_limit
from jaxqr._data.frames import as_labels, spelling
from jaxqr._data.messages import argument
from jaxqr._data.sample import named_column


def subgroups(data: pd.DataFrame, by: Any, used: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    """Each one's label, as in "female=1", and its places among the rows `used`.

    A row that misses a value is in none.
    """
    if by is None:
        yield "", np.arange(len(used))
        return
    names = list(by) if isinstance(by, list | tuple) else [by]
    frame = pd.DataFrame({name: named_column(data, name, "by") for name in names})
    frame = frame.iloc[used].reset_index(drop=True).dropna()
    if frame.empty:
        raise ValueError(f"{argument('by')} has no value in any row. Name another column.")
    groups = pd.DataFrame({name: as_labels(frame[name]) for name in names}).groupby(
        names, observed=True
    )
    cure = "Name a column with a few values, or bin it"
    check_limit(groups.ngroups, SUBGROUPS, f"{argument('by')} makes", "groups", cure)
    for values, members in groups:
        yield setting(dict(zip(names, values, strict=True))), members.index.to_numpy()


def setting(values: dict[str, Any]) -> str:
    """Some columns' values, in words."""
    return ", ".join(
        f"{name}={spelling(float(f'{value:.12g}') if isinstance(value, float) else value)}"
        for name, value in values.items()
    )


def within(term: str, *labels: str) -> str:
    """A term's name in a subgroup or a setting, as in "educ | female=1"."""
    return " | ".join(filter(None, [term, ", ".join(filter(None, labels))]))

"""A fit's vector of fixed effects, as a result shows it."""

import math
from typing import Any

import numpy as np
import pandas as pd

from jaxqr._data.fixed_effects import FixedEffects, Levels
from jaxqr._results.fixed_effects import SetEffects
from jaxqr._solver.core.groups import Groups


def unpadded(effects: Any, padded: Groups, groups: Groups) -> np.ndarray:
    """Effects on the `padded` groups, (..., L), without the levels that only pad them."""
    pairs = zip(padded.split(effects), groups.counts, strict=True)
    return np.concatenate([part[..., :count] for part, count in pairs], axis=-1)


def by_label(absorbed: FixedEffects, effects: Any) -> list[SetEffects]:
    """`effects` is (cells, L). As with dummies, a later set's first level gets zero.

    Where the sets are not connected, the first level of each connected group does.
    """
    by_size = absorbed.groups.split(effects)
    values = [np.array(by_size[at]) for at in np.argsort(absorbed.by_size)]
    for at, (other, theirs, ours) in reversed(list(enumerate(absorbed.components, start=1))):
        order = absorbed.sets[at].sorted_codes
        bases = values[at][:, order[np.unique(ours[order], return_index=True)[1]]]
        values[at] -= bases[:, ours]
        values[other] += bases[:, theirs]
    pairs = zip(absorbed.sets, values, strict=True)
    return [SetEffects(own.name, _labels(own), part[:, own.sorted_codes]) for own, part in pairs]


def _labels(levels: Levels) -> list[Any]:
    labels = levels.labels.iloc[levels.sorted_codes]
    columns = [list(map(_plain, labels[name].tolist())) for name in levels.columns]
    if len(columns) == 1:
        return columns[0]
    return [":".join(map(str, parts)) for parts in zip(*columns, strict=True)]


def _plain(label: Any) -> Any:
    """What a saved file can hold."""
    label = label.item() if isinstance(label, np.number | np.bool_) else label
    finite = isinstance(label, float) and math.isfinite(label)
    return label if finite or isinstance(label, int | pd.Timestamp) else str(label)

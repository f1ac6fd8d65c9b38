"""Which of a sample's fixed effects new rows have."""

from typing import Any

import numpy as np
import pandas as pd

from jaxqr._data.frames import as_frame, positions_among
from jaxqr._data.messages import quoted, warn
from jaxqr._data.sample import Sample, formula_columns
from jaxqr._solver.core.groups import Groups

_MISSING, _UNSEEN = -1, -2
_ROUNDING = 1e-5


def groups_in(sample: Sample, new_data: Any) -> tuple[Groups, np.ndarray]:
    """The new rows' levels, and which rows have an effect in every set."""
    codes = _all_codes(sample, new_data)
    return sample.fixed_effects.grouping(codes.clip(0)), codes.min(axis=0) >= 0


def estimable_groups_in(
    sample: Sample, new_data: Any, excused: Any = False
) -> tuple[Groups, np.ndarray]:
    """`groups_in`, less the rows whose effects' sum is not known. It warns, unless `excused`."""
    effects, codes = sample.fixed_effects, _all_codes(sample, new_data)
    groups, known = effects.grouping(codes.clip(0)), codes.min(axis=0) >= 0
    if (unseen := (codes == _UNSEEN) & np.logical_not(excused)).any():
        names = quoted(np.array(effects.names)[unseen.any(axis=1)].tolist())
        text = (
            f"The predictions are NaN in {unseen.any(axis=0).sum():,} of {len(known):,} rows, "
            f"which have a level of {names} that the fit has not seen. Drop those rows, or give "
            "them a level from the sample."
        )
        warn([text])
    if len(effects.sets) > 1 and new_data is not sample.frame:
        # A random change of the effects, less all of it that the sample can tell.
        change: Any = np.random.default_rng(0).normal(size=(1, groups.size))
        change -= effects.absorbed(effects.groups.at_rows(change)).effects
        if (
            (apart := known & (abs(groups.at_rows(change)[0]) > _ROUNDING))
            & np.logical_not(excused)
        ).any():
            text = (
                f"The predictions are NaN in {apart.sum():,} of {len(known):,} rows, which pair "
                f"levels of {quoted(effects.names)} that no rows of the sample connect. To predict "
                "there, absorb fewer sets."
            )
            warn([text])
        known &= ~apart
    return groups, known


def singletons_in(sample: Sample, new_data: Any) -> tuple[np.ndarray, pd.DataFrame]:
    """Which new rows have all the levels of a row that was dropped as a singleton, and those."""
    data, names = as_frame(new_data, "new_data"), sample.fixed_effects.columns
    scope, alone = sample.scope._replace(columns=names), sample.source[0].iloc[sample.singletons]
    at = _codes(formula_columns(alone, scope), formula_columns(data, scope))
    return at >= 0, alone.iloc[at[at >= 0]]


def _all_codes(sample: Sample, new_data: Any) -> np.ndarray:
    sets, data = sample.fixed_effects.sets, as_frame(new_data, "new_data")
    if new_data is sample.frame:
        return np.array([own.codes for own in sets])
    frames = (formula_columns(data, sample.scope._replace(columns=own.columns)) for own in sets)
    return np.array(list(map(_codes, (own.labels for own in sets), frames)))


def _codes(labels: pd.DataFrame, frame: pd.DataFrame) -> np.ndarray:
    ours, theirs = [], []
    for name in frame:
        codes, known = pd.factorize(labels[name])
        new_codes, values = pd.factorize(frame[name])
        found = positions_among(known, values)
        ours.append(codes)
        theirs.append(np.array([*found, -1])[new_codes])
    at = pd.MultiIndex.from_arrays(ours).get_indexer(pd.MultiIndex.from_arrays(theirs))
    return np.where(frame.isna().any(axis=1), _MISSING, np.where(at < 0, _UNSEEN, at))

"""The columns and the fixed effects of a formula such as `y ~ x | firm + year`."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from jaxqr._data.arguments import quoted
from jaxqr._data.design import LinearDesign, dropped_columns, padded_rows
from jaxqr._data.formulas.factors import label_factor
from jaxqr._data.formulas.parts import INSTRUMENT_ADVICE, check_formula, parse, split_fixed_effects
from jaxqr._data.frames import as_frame, like
from jaxqr._data.matrices import CONSTANT, outcome_vector
from jaxqr._data.regressors import Regressors, independent, regressors
from jaxqr._data.sample import Sample, formula_columns, select_sample
from jaxqr._estimators.absorb import Absorbed, Groups, absorb_each
from jaxqr._runtime.staging import float64

# What conjugate gradients can leave of a column that the fixed effects explain.
_ABSORBED = 1e-7


class FixedEffects(NamedTuple):
    """One set: the columns whose values make its levels, those levels, and each row's."""

    columns: tuple[str, ...]
    levels: pd.MultiIndex
    codes: np.ndarray

    @property
    def name(self) -> str:
        return ":".join(self.columns)


@dataclass(frozen=True, kw_only=True)
class PanelDesign(LinearDesign):
    """A linear model with sets of fixed effects. If it has any, `columns` has no constant."""

    fixed_effects: list[FixedEffects]

    def predict(self, coef: np.ndarray, new_data: Any) -> tuple[np.ndarray, pd.Index]:
        """The fitted values without the fixed effects, and the rows' index."""
        if not (self.fixed_effects and self.columns.dropped):
            return super().predict(coef, new_data)
        columns = self.columns
        matrix, index = columns.matrix.encoder.encode(new_data)
        known, effects = _absorbed(columns.matrix.values, self.sample, self.rows.groups)
        new = matrix.copy()
        for by_level, at in zip(effects, self.codes_in(new_data), strict=True):
            new -= np.where(at < 0, np.nan, by_level[:, at]).T
        matrix[columns.inestimable(new, np.asarray(known))] = np.nan
        return matrix[:, columns.kept] @ coef.T, index

    def codes_in(self, new_data: Any) -> list[np.ndarray]:
        """Each new row's level in each set; -1 where a value is missing."""
        return [self._codes(each, as_frame(new_data, "new_data")) for each in self.fixed_effects]

    def _codes(self, effects: FixedEffects, data: pd.DataFrame) -> np.ndarray:
        frame = formula_columns(data, self.sample.scope._replace(columns=effects.columns))
        complete, codes = frame.notna().all(axis=1).to_numpy(), np.full(len(frame), -1)
        if complete.any():
            labels = [like(frame[name][complete], self.sample.frame[name], True) for name in frame]
            codes[complete] = effects.levels.get_indexer(pd.MultiIndex.from_arrays(labels))
        if (unknown := complete & (codes < 0)).any():
            raise ValueError(
                f"{unknown.sum():,} rows have a level of {effects.name!r} that the model does not "
                f"know, such as {frame[unknown].iloc[0].tolist()}. Drop those rows."
            )
        return codes


@float64
def panel_design(formula: Any, data: Any, named: Mapping[str, Any]) -> PanelDesign:
    """Build the columns, less those that the fixed effects explain."""
    check_formula(formula)
    data = as_frame(data)
    model, sets = split_fixed_effects(formula, data.columns)
    parsed = parse(model, False, data.columns)
    labels = [label_factor(name) for names in sets for name in names]
    sample = select_sample([*parsed.factors(), *labels], data, named)
    y = outcome_vector(parsed.outcome, sample)
    terms = [CONSTANT, *(t for t in parsed.terms if t != CONSTANT)] if sets else parsed.terms
    effects = [_fixed_effects(sample, names) for names in sets]
    codes: Any = tuple(each.codes for each in effects)
    groups = Groups(codes, tuple(len(each.levels) for each in effects))
    columns = regressors(terms, sample)
    if sets:
        columns = _unabsorbed(columns, sample, effects, groups)
    return PanelDesign(
        description=formula,
        sample=sample,
        rows=sample.rows(y, columns.values)._replace(groups=groups),
        outcome=str(parsed.outcome),
        controls=columns.names,
        warnings=dropped_columns(columns.dropped),
        columns=columns,
        order=list(range(len(columns.kept))),
        fixed_effects=effects,
    )


def _fixed_effects(sample: Sample, names: tuple[str, ...]) -> FixedEffects:
    if absent := [name for name in names if name not in sample.frame]:
        raise ValueError(f"The fixed effects {quoted(absent)} must be columns of the data.")
    labels = sample.frame[list(names)].reset_index(drop=True)
    codes = labels.groupby(list(names), sort=False, observed=True).ngroup().to_numpy()
    first_rows = np.unique(codes, return_index=True)[1]
    levels = pd.MultiIndex.from_frame(labels.iloc[first_rows])
    return FixedEffects(names, levels, codes.astype(np.int32))


def _absorbed(values: np.ndarray, sample: Sample, groups: Groups) -> Absorbed:
    """The residuals of the columns, (n, p), and each set's effects on them, (p, levels)."""
    rows = sample.rows(sample.weights, values)._replace(groups=groups)
    rows = padded_rows(rows, sample.placement)
    rest, effects = jax.device_get(
        absorb_each(*sample.placement.put((rows.x.T, rows.groups, rows.weight)))
    )
    if np.isnan(rest).any():
        raise ValueError(
            "The fixed effects could not be absorbed: too few rows link their levels. Use "
            "fewer sets, or keep to a well-connected part of the data."
        )
    return Absorbed(rest[:, : len(values)].T, effects)


def _unabsorbed(
    columns: Regressors, sample: Sample, effects: list[FixedEffects], groups: Groups
) -> Regressors:
    """The columns after the constant that vary within the fixed effects."""
    columns = columns._replace(kept=columns.kept[1:])
    values, kept = columns.values, []
    if columns.kept:
        within = np.asarray(_absorbed(values, sample, groups).rest)
        varies = within.std(axis=0) > _ABSORBED * values.std(axis=0)
        kept = independent(columns.matrix, columns.kept, within * varies, tolerance=_ABSORBED)
    if not kept:
        raise ValueError(
            f"No regressor varies within the fixed effects "
            f"{quoted(each.name for each in effects)}, on these {len(values):,} rows. "
            f"Add one that does, or absorb less. {INSTRUMENT_ADVICE}"
        )
    dropped = [columns.matrix.names[index] for index in columns.kept if index not in kept]
    return Regressors(columns.matrix, kept, columns.dropped + dropped)

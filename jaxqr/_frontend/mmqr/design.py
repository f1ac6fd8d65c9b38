"""The columns and the fixed effects of a formula such as `y ~ x | firm + year`."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic.parser.types import Factor

from jaxqr._estimators.absorb import Groups, absorb_each
from jaxqr._frontend.arguments import quoted
from jaxqr._frontend.dtypes import like
from jaxqr._frontend.formula import parse, split_fixed_effects
from jaxqr._frontend.matrices import (
    CONSTANT,
    Regressors,
    independent_columns,
    outcome_vector,
    regressors,
)
from jaxqr._frontend.options import Options
from jaxqr._frontend.sample import Sample, as_frame, formula_columns, select_sample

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


class PanelDesign(NamedTuple):
    """The model on a sample. With fixed effects, `columns` has no constant."""

    formula: str
    sample: Sample
    outcome: str
    y: np.ndarray
    columns: Regressors
    fixed_effects: list[FixedEffects]

    @property
    def groups(self) -> Groups:
        placement = self.sample.placement
        codes: Any = tuple(placement.padded(each.codes) for each in self.fixed_effects)
        return Groups(
            codes, tuple(placement.length(len(each.levels)) for each in self.fixed_effects)
        )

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


def panel_design(
    formula: Any, data: Any, options: Options, caller: Mapping[str, Any]
) -> PanelDesign:
    """Build the columns, less those that the fixed effects explain."""
    model, sets = split_fixed_effects(formula)
    parsed = parse(model, with_bracket=False)
    labels = [Factor(f"C(Q({name!r}))", eval_method="python") for names in sets for name in names]
    sample = select_sample([*parsed.factors(), *labels], data, options.columns, caller)
    y = outcome_vector(parsed.outcome, sample)
    terms = [CONSTANT, *(t for t in parsed.terms if t != CONSTANT)] if sets else parsed.terms
    effects = [_fixed_effects(sample, names) for names in sets]
    design = PanelDesign(
        formula, sample, str(parsed.outcome), y, regressors(terms, sample), effects
    )
    return design._replace(columns=_unabsorbed(design)) if sets else design


def _fixed_effects(sample: Sample, names: tuple[str, ...]) -> FixedEffects:
    if absent := [name for name in names if name not in sample.frame]:
        raise ValueError(f"The fixed effects {quoted(absent)} must be columns of the data.")
    codes = sample.frame.groupby(list(names), sort=False, observed=True).ngroup().to_numpy()
    first_rows = np.unique(codes, return_index=True)[1]
    levels = pd.MultiIndex.from_frame(sample.frame[list(names)].iloc[first_rows])
    return FixedEffects(names, levels, codes.astype(np.int32))


def _unabsorbed(design: PanelDesign) -> Regressors:
    columns = design.columns._replace(kept=design.columns.kept[1:])
    padded = design.sample.placement.padded
    values, weights, kept = columns.values, padded(design.sample.weights, 0), []
    if columns.kept:
        arrays = design.sample.placement.put((padded(values).T, design.groups, weights))
        within = np.asarray(absorb_each(*arrays).rest)
        within = within[:, : len(values)].T
        if np.isnan(within).any():
            raise ValueError(
                "The fixed effects could not be absorbed: too few rows link their levels. Use "
                "fewer sets, or keep to a well-connected part of the data."
            )
        varies = within.std(axis=0) > _ABSORBED * values.std(axis=0)
        kept = independent_columns(within * varies, _ABSORBED)
    if not kept:
        raise ValueError(
            f"No regressor varies within the fixed effects "
            f"{quoted(each.name for each in design.fixed_effects)}, on these {len(values):,} rows. "
            "Add one that does, or absorb less."
        )
    dropped = [name for index, name in enumerate(columns.names) if index not in kept]
    return Regressors(columns.matrix, [columns.kept[i] for i in kept], columns.dropped + dropped)

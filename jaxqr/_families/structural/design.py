"""A triangular system on a sample, and the way to it from a formula."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxqr._data.design import Design, dropped_columns, parse_for
from jaxqr._data.matrices import Regressors, check_enough_rows, distinct_columns
from jaxqr._data.messages import argument
from jaxqr._data.sample import Sample
from jaxqr._families.structural import polynomials
from jaxqr._families.structural.design_columns import (
    Reader,
    StructuralColumns,
    kept,
    structural_columns,
)
from jaxqr._families.structural.equations import AVERAGE_DERIVATIVE
from jaxqr._families.structural.linear_system import Columns, LinearSystem
from jaxqr._families.structural.polynomials import (
    Control,
    Model,
    control_variate_columns,
    hybrid_columns,
    scaled_hybrid_columns,
)
from jaxqr._families.structural.rank_fit import hybrid_instruments
from jaxqr._families.structural.ranks import Anchors, RankModel, spline_sizes
from jaxqr._families.structural.system import EffectRule, System
from jaxqr._inference.rows import Rows
from jaxqr._runtime.resources import float64
from jaxqr._solver.core.groups import Groups


class EquationNames(NamedTuple):
    """An equation's left-hand side and coefficients by name, and the latter's starting values."""

    outcome: str
    terms: list[str]
    start: np.ndarray


class Structure(NamedTuple):
    """What a system has beyond its equations.

    Attributes:
        effects: The name of each effect to report, with its position among all.
        shocks: The same for the outcome's slope in the shock of each endogenous variable.
        read: From new data to the rows at which to predict, and their index.
        as_hybrid: The same model for the average derivative, if it can be derived.
        treatment_in: For a formula, from a frame to the endogenous variable's values.
    """

    effects: dict[str, int]
    shocks: dict[str, int]
    read: Callable[[Any], tuple[Rows, pd.Index]]
    as_hybrid: Callable[[], "SystemDesign"] | None
    treatment_in: Callable[[pd.DataFrame], np.ndarray] | None = None


@dataclass(frozen=True, kw_only=True)
class SystemDesign(Design):
    """Several equations. `rows.d` holds the left-hand sides of all after the first.

    Attributes:
        system: The equations, the outcome's first.
        equations: Their names.
        predict_last: The last equation's quantiles, from its coefficients and new data.
        rank: Under the rank control, its model and `RankOptions.further`. The outcome's equation
            in `system` then lacks the control's columns.
    """

    system: System
    equations: tuple[EquationNames, ...]
    predict_last: Callable[[np.ndarray, Any], tuple[np.ndarray, pd.Index]]
    structure: Structure
    rank: tuple[RankModel, Any] | None = None


def new_rows(d: np.ndarray, x: np.ndarray, z: np.ndarray) -> Rows:
    """Rows at which to predict, which have no outcome and equal weights."""
    ones = np.ones(len(x))
    return Rows._make([0 * ones, d, x, z, ones, ones, Groups(), None])


@float64
def structural_design(
    formula: Any,
    data: Any,
    named: Mapping[str, Any],
    model: Model,
    control: Control,
    effect_rule: EffectRule,
) -> SystemDesign:
    """The two equations of "y ~ x + [d ~ z]". `named` holds the arguments that name a column."""
    parsed, sample = parse_for(formula, data, named, with_bracket=True)
    columns = structural_columns(parsed, sample)
    outcome, first = columns.outcome.for_new_rows(), columns.first.for_new_rows()
    columns = columns._replace(outcome=outcome, first=first)
    description = f"{formula} ({model} model, {control} control)"
    return _with_shocks(description, columns, sample, model, control, effect_rule)


def _with_shocks(
    description: str,
    design: StructuralColumns,
    sample: Sample,
    model: Model,
    control: Control,
    effect_rule: EffectRule,
) -> SystemDesign:
    """Add the columns through which the first stage's shock moves the outcome."""
    variables, d, count = design.variables, design.treatment, len(design.y)
    first = design.controls + polynomials.each_of("z", range(design.z.shape[1]))
    named = list(zip(design.first.names, first, strict=True))
    rows, scaled = (
        sample.rows(design.y, variables.x, variables.d[:, None], design.z),
        control == "scaled",
    )
    x, further = variables.x.T, None
    if control == "rank":
        shock = []
        if not effect_rule.uses_control_variate:
            given = polynomials.Values(rows.d[:, 0], None, rows.x.T, rows.z.T)
            further = hybrid_instruments(polynomials.evaluate(first, given), rows)
            others = polynomials.each_of("x", range(len(x), len(x) + design.z.shape[1] - 1))
            named = named[: len(design.controls)]
            named += [(f"instruments[{at + 2}]", column) for at, column in enumerate(others)]
            shock, x = (
                hybrid_columns(model, d, named),
                np.vstack([x, ((design.z - further[0]) @ further[1]).T]),
            )
    elif effect_rule.uses_control_variate:
        shock = control_variate_columns(model, d)
    elif sample.fixed_effects and (scaled or model != "location"):
        form = "over the spread" if scaled else f"times {d!r}"
        raise ValueError(
            "The hybrid equation of the average derivative, which the test of overidentification "
            f"also uses, would need each fixed effect {form}, so it is not additive in them. "
            f"Use {argument('control', 'rank')}, or {argument('model', 'location')} with "
            f"{argument('control', 'residual')}."
        )
    elif scaled:
        shock = [column for part in scaled_hybrid_columns(model, d, named) for column in part]
    else:
        shock = hybrid_columns(model, d, named)
    names = design.outcome.names + [name for name, _ in shock]
    columns = design.regressors + tuple(column for _, column in shock)

    if not effect_rule.uses_control_variate:
        arrays: Any = variables.d, None, x, design.z.T
        at = polynomials.Values(*arrays)
        at = _with_any_spread(at, first) if scaled else at
        distinct = distinct_columns(np.asarray(polynomials.evaluate(columns, at)).T, sample)
        # With no more rows than columns, which of them are redundant cannot be told.
        check_enough_rows(count, len(distinct) if len(distinct) < count else len(set(names)))
        columns, names = kept(columns, distinct), [names[index] for index in distinct]
    rank = None
    if control == "rank":
        masses = np.unique(variables.d, return_counts=True)[1] / count
        sizes = spline_sizes(model, count, 1 / float(masses @ masses))
        counts = variables.x.shape[1], len(x) - variables.x.shape[1], *sizes
        rank = RankModel(columns, first, *counts, Anchors.for_rows(count, len(first))), further
        names += rank[0].control_names(d)
    check_enough_rows(count, len(names))

    structure = Structure(
        {variables.names[index]: index for index in design.reported},
        {d: len(variables.names)},
        partial(
            _read_formula, variables.reader, design.outcome, np.average(design.z, 0, sample.weights)
        ),
        partial(_with_shocks, description, design, sample, model, control, AVERAGE_DERIVATIVE),
        variables.reader.treatment_in,
    )
    dropped = dropped_columns(design.outcome.dropped + design.first.dropped, sample)
    return SystemDesign(
        description=description,
        sample=sample,
        rows=rows,
        outcome=design.outcome_name,
        controls=variables.names[1:],
        endogenous=[d],
        instruments=design.first.names[-design.z.shape[1] :],
        warnings=dropped + variables.notes,
        roles=design.roles,
        system=LinearSystem(
            (columns, first), variables.x.shape[1], design.z.shape[1], effect_rule, scaled
        ),
        equations=(_names(design.outcome_name, names), _names(d, design.first.names)),
        predict_last=design.first.predict,
        structure=structure,
        rank=rank,
    )


def _with_any_spread(at: polynomials.Values, first: Columns) -> polynomials.Values:
    """A spread of no special form, at which columns are collinear only if they are at every one."""
    columns = np.vstack([at.d, np.asarray(polynomials.evaluate(first, at))])
    centres, varying = columns.mean(axis=1), columns[2:]
    standard = (varying - centres[2:, None]) / varying.std(axis=1, keepdims=True)
    moves = np.random.default_rng(0).normal(size=len(standard)) @ standard
    return at._replace(s=2 + moves / np.abs(moves).max(), least=0.0, centres=centres)


def _names(outcome: str, terms: list[str]) -> EquationNames:
    return EquationNames(outcome, terms, np.zeros(len(terms)))


def _read_formula(
    reader: Reader, outcome: Regressors, mean_z: np.ndarray, new_data: Any
) -> tuple[Rows, pd.Index]:
    d, x, index = reader.read(new_data)
    if outcome.dropped:
        matrix = outcome.matrix.encoder.encode(new_data)[0]
        d = np.where(outcome.inestimable(matrix, new_data), np.nan, d)
    return new_rows(d[:, None], x, np.tile(mean_z, (len(d), 1))), index

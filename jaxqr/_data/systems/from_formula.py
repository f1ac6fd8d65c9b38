"""A system's design from a formula."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jaxqr._data.design import LinearDesign, dropped_columns, parse_for
from jaxqr._data.matrices import Regressors, check_enough_rows, distinct_columns
from jaxqr._data.messages import argument
from jaxqr._data.sample import Sample
from jaxqr._data.systems.columns import StructuralColumns, structural_columns
from jaxqr._data.systems.design import EquationNames, Structure, SystemDesign, new_rows
from jaxqr._data.systems.variables import Reader, kept
from jaxqr._estimators.triangular import polynomials
from jaxqr._estimators.triangular.average_derivative import AVERAGE_DERIVATIVE
from jaxqr._estimators.triangular.estimator import by_equation
from jaxqr._estimators.triangular.linear_system import Columns, LinearSystem, plain_regression
from jaxqr._estimators.triangular.shock_columns import (
    Control,
    Model,
    control_variate_columns,
    hybrid_columns,
    scaled_hybrid_columns,
)
from jaxqr._estimators.triangular.system import EffectRule
from jaxqr._families.structural.rank_fit import hybrid_instruments
from jaxqr._families.structural.rank_model import RankModel, spline_sizes
from jaxqr._families.structural.ranks import Anchors
from jaxqr._inference.rows import Rows
from jaxqr._runtime.modes import float64


def as_system(design: LinearDesign) -> SystemDesign:
    """The plain regression on a linear design's columns, any endogenous ones among them."""
    columns = design.columns
    x = columns.values if design.endogenous else design.rows.x
    return SystemDesign(
        description=design.description,
        sample=design.sample,
        rows=design.sample.rows(design.rows.y, x),
        outcome=design.outcome,
        controls=columns.names,
        warnings=design.warnings,
        roles=design.roles,
        system=plain_regression(len(columns.kept)),
        equations=(_names(design.outcome, columns.names),),
        predict_last=columns.predict,
    )


def reduced_form(design: LinearDesign) -> SystemDesign:
    """The plain regression of the outcome on the controls and the instruments."""
    names, rows = [*design.controls, *design.instruments], design.rows
    return replace(
        as_system(design),
        rows=design.sample.rows(rows.y, rows.exogenous.T),
        controls=names,
        system=plain_regression(len(names)),
        equations=(_names(design.outcome, names),),
    )


def first_stage_alone(design: SystemDesign) -> SystemDesign:
    """The plain regression of a formula's endogenous variable on the first stage's columns."""
    rows, names = design.rows, design.equations[1]
    assert isinstance(design.system, LinearSystem)
    x = design.system.first_columns(by_equation(rows)).T
    return replace(
        design,
        rows=design.sample.rows(rows.d[:, 0], x),
        outcome=names.outcome,
        controls=names.terms,
        endogenous=[],
        instruments=[],
        system=plain_regression(len(names.terms)),
        equations=(names,),
        rank=None,
    )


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
            further = hybrid_instruments(np.ascontiguousarray(design.first.values.T), rows)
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
        partial(_read, variables.reader, design.outcome, np.average(design.z, 0, sample.weights)),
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


def _read(
    reader: Reader, outcome: Regressors, mean_z: np.ndarray, new_data: Any
) -> tuple[Rows, pd.Index]:
    d, x, index = reader.read(new_data)
    if outcome.dropped:
        matrix = outcome.matrix.encoder.encode(new_data)[0]
        d = np.where(outcome.inestimable(matrix, new_data), np.nan, d)
    return new_rows(d[:, None], x, np.tile(mean_z, (len(d), 1))), index

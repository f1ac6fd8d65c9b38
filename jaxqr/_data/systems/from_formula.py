"""A system's design from a formula."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jaxqr._data.design import LinearDesign, dropped_columns, parse_for
from jaxqr._data.matrices import check_enough_rows
from jaxqr._data.regressors import Regressors, distinct_columns
from jaxqr._data.sample import Sample
from jaxqr._data.systems.columns import StructuralColumns, structural_columns
from jaxqr._data.systems.design import EquationNames, Structure, SystemDesign, new_rows
from jaxqr._data.systems.variables import Reader, kept
from jaxqr._data.wording import argument, command
from jaxqr._estimators.estimator import Rows
from jaxqr._estimators.triangular import polynomials
from jaxqr._estimators.triangular.average_derivative import AVERAGE_DERIVATIVE
from jaxqr._estimators.triangular.linear_system import Columns, LinearSystem, plain_regression
from jaxqr._estimators.triangular.shock_columns import (
    Model,
    control_variate_columns,
    hybrid_columns,
    scaled_hybrid_columns,
)
from jaxqr._estimators.triangular.system import EffectRule
from jaxqr._runtime.staging import float64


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


@float64
def structural_design(
    formula: Any,
    data: Any,
    named: Mapping[str, Any],
    model: Model,
    scaled: bool,
    effect_rule: EffectRule,
) -> SystemDesign:
    """The two equations of "y ~ x + [d ~ z]". `named` holds the arguments that name a column."""
    parsed, sample = parse_for(formula, data, named, with_bracket=True)
    columns = structural_columns(parsed, sample)
    description = f"{formula} ({model} model{', scaled control' * scaled})"
    return _with_shocks(description, columns, sample, model, scaled, effect_rule)


def _with_shocks(
    description: str,
    design: StructuralColumns,
    sample: Sample,
    model: Model,
    scaled: bool,
    effect_rule: EffectRule,
) -> SystemDesign:
    """Add the columns through which the first stage's shock moves the outcome."""
    variables, d, count = design.variables, design.treatment, len(design.y)
    first = design.controls + polynomials.each_of("z", range(design.z.shape[1]))
    named = list(zip(design.first.names, first, strict=True))
    if effect_rule.uses_control_variate:
        shock = control_variate_columns(model, d)
    elif sample.fixed_effects and (scaled or model != "location"):
        form = "over the spread" if scaled else f"times {d!r}"
        raise ValueError(
            "The hybrid equation of the average derivative, which the test of overidentification "
            f"also uses, would need each fixed effect {form}, so it is not additive in them. "
            f"Use {argument('model', 'location')} with {argument('control', 'residual')}; or for "
            f"the effects in this model, {command('control_variate')}."
        )
    elif scaled:
        shock = [column for part in scaled_hybrid_columns(model, d, named) for column in part]
    else:
        shock = hybrid_columns(model, d, named)
    names = design.outcome.names + [name for name, _ in shock]
    columns = design.regressors + tuple(column for _, column in shock)

    if not effect_rule.uses_control_variate:
        arrays: Any = variables.d, None, variables.x.T, design.z.T
        at = polynomials.Values(*arrays)
        at = _with_any_spread(at, first) if scaled else at
        distinct = distinct_columns(np.asarray(polynomials.evaluate(columns, at)).T, sample)
        # With no more rows than columns, which of them are redundant cannot be told.
        check_enough_rows(count, len(distinct) if len(distinct) < count else len(set(names)))
        columns, names = kept(columns, distinct), [names[index] for index in distinct]
    check_enough_rows(count, len(names))

    structure = Structure(
        {variables.names[index]: index for index in design.reported},
        {d: len(variables.names)},
        partial(_read, variables.reader, design.outcome, np.average(design.z, 0, sample.weights)),
        partial(_with_shocks, description, design, sample, model, scaled, AVERAGE_DERIVATIVE),
        variables.reader.treatment_in,
    )
    dropped = dropped_columns(design.outcome.dropped + design.first.dropped, sample)
    return SystemDesign(
        description=description,
        sample=sample,
        rows=sample.rows(design.y, variables.x, variables.d[:, None], design.z),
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

"""The formula route: a `Specification` from a formula."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import jax
import numpy as np
import pandas as pd
from jax import Array

from jaxqr._estimators.average_derivative import AVERAGE_DERIVATIVE
from jaxqr._estimators.shocks import (
    FirstColumns,
    Linear,
    Model,
    OutcomeColumns,
    by_model,
    plain_columns,
)
from jaxqr._estimators.system import Equation, Estimator, Row, System
from jaxqr._frontend import diagnostics
from jaxqr._frontend.design import Design, structural_design
from jaxqr._frontend.formula import parse
from jaxqr._frontend.matrices import (
    Regressors,
    check_enough_rows,
    independent_columns,
    outcome_vector,
    regressors,
)
from jaxqr._frontend.options import Options
from jaxqr._frontend.sample import Sample, select_sample
from jaxqr._frontend.specification import Side, Specification, Structure, Values
from jaxqr._frontend.variables import Reader
from jaxqr._solver.staging import staged


def regression(
    formula: Any, data: Any, options: Options, caller: Mapping[str, Any]
) -> Specification:
    """A plain regression."""
    parsed = parse(formula, with_bracket=False)
    sample = select_sample(parsed.factors(), data, options.columns, caller)
    y = outcome_vector(parsed.outcome, sample)
    return linear_regression(
        formula, sample, str(parsed.outcome), y, regressors(parsed.terms, sample)
    )


def linear_regression(
    description: str, sample: Sample, outcome: str, y: np.ndarray, columns: Regressors
) -> Specification:
    """A plain regression on columns that are built."""
    return Specification(
        description,
        System((Equation(Linear(plain_columns), len(columns.kept)),)),
        sample,
        Values((y,), columns.values, np.zeros((len(y), 0))),
        (_side(outcome, columns.names),),
        columns.predict,
        list(diagnostics.dropped_columns(columns.dropped)),
    )


def structural(
    formula: Any,
    data: Any,
    options: Options,
    caller: Mapping[str, Any],
    model: Model,
    estimator: Estimator,
) -> Specification:
    """The two equations of a formula with a bracket."""
    parsed = parse(formula, with_bracket=True)
    sample = select_sample(parsed.factors(), data, options.columns, caller)
    description = f"{formula} ({model} model)"
    return _specify(description, structural_design(parsed, sample), sample, model, estimator)


def _specify(
    description: str, design: Design, sample: Sample, model: Model, estimator: Estimator
) -> Specification:
    variables, d, count = design.variables, design.treatment, len(design.y)
    values = Values((design.y, variables.d), variables.x, design.z)
    first = FirstColumns(design.controls)
    shock = ["control_variate"] if estimator.coupled else [d, *design.first.names]
    special = {d: f"I({d} ** 2)", "Intercept": d}
    scaled = [special.get(name, f"{d}:{name}") for name in shock]
    names = design.outcome.names + [
        name for part in by_model(model, shock, scaled) for name in part
    ]

    columns = OutcomeColumns(design.regressors, model)
    if not estimator.coupled:
        every = OutcomeColumns(design.regressors, model, first)
        rows = values.padded_rows(sample.weights, sample.weights)
        kept = independent_columns(np.asarray(_matrix(every, rows))[:count])
        # With no more rows than columns, which of them are redundant cannot be told.
        check_enough_rows(count, len(kept) if len(kept) < count else len(set(names)))
        columns = OutcomeColumns(design.regressors, model, first, tuple(kept))
        names = [names[index] for index in kept]
    check_enough_rows(count, len(names))

    equations = (
        Equation(Linear(columns), len(names)),
        Equation(Linear(first), len(design.first.kept)),
    )
    structure = Structure(
        {variables.names[index]: index for index in design.reported},
        {d: len(variables.names)},
        design.first.names[-design.z.shape[1] :],
        partial(_read, variables.reader, np.average(design.z, 0, sample.weights)),
        partial(_specify, description, design, sample, model, AVERAGE_DERIVATIVE),
    )
    return Specification(
        description,
        System(equations, estimator, design.controls),
        sample,
        values,
        (_side(design.outcome_name, names), _side(d, design.first.names)),
        design.first.predict,
        [
            *diagnostics.dropped_columns(design.outcome.dropped + design.first.dropped),
            *variables.notes,
        ],
        structure,
    )


@staged
def _matrix(columns: OutcomeColumns, rows: Row) -> Array:
    return jax.vmap(lambda row: columns(row, ()))(rows)


def _side(outcome: str, terms: list[str]) -> Side:
    return Side(outcome, terms, np.zeros(len(terms)))


def _read(reader: Reader, mean_z: np.ndarray, new_data: Any) -> tuple[Values, pd.Index]:
    d, x, index = reader.read(new_data)
    return Values((0 * d, d), x, np.tile(mean_z, (len(d), 1))), index

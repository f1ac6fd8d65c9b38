"""The formula route: a `Specification` from a formula."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jaxqr._estimators.triangular import polynomials
from jaxqr._estimators.triangular.average_derivative import AVERAGE_DERIVATIVE
from jaxqr._estimators.triangular.linear_system import (
    LinearSystem,
    Model,
    by_model,
    plain_regression,
    with_shock,
)
from jaxqr._estimators.triangular.system import Estimator
from jaxqr._frontend import diagnostics
from jaxqr._frontend.columns import kept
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
        plain_regression(len(columns.kept)),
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
    first = design.controls + polynomials.each_of("z", range(design.z.shape[1]))
    shock = ["control_variate"] if estimator.coupled else [d, *design.first.names]
    special = {d: f"I({d} ** 2)", "Intercept": d}
    scaled = [special.get(name, f"{d}:{name}") for name in shock]
    names = design.outcome.names + [
        name for part in by_model(model, shock, scaled) for name in part
    ]

    columns = with_shock(design.regressors, model, None if estimator.coupled else first)
    if not estimator.coupled:
        at = polynomials.Values._make([variables.d, None, variables.x.T, design.z.T])
        distinct = independent_columns(np.asarray(polynomials.evaluate(columns, at)).T)
        # With no more rows than columns, which of them are redundant cannot be told.
        check_enough_rows(count, len(distinct) if len(distinct) < count else len(set(names)))
        columns, names = kept(columns, distinct), [names[index] for index in distinct]
    check_enough_rows(count, len(names))

    structure = Structure(
        {variables.names[index]: index for index in design.reported},
        {d: len(variables.names)},
        design.first.names[-design.z.shape[1] :],
        partial(_read, variables.reader, np.average(design.z, 0, sample.weights)),
        partial(_specify, description, design, sample, model, AVERAGE_DERIVATIVE),
    )
    return Specification(
        description,
        LinearSystem((columns, first), variables.x.shape[1], design.z.shape[1], estimator),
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


def _side(outcome: str, terms: list[str]) -> Side:
    return Side(outcome, terms, np.zeros(len(terms)))


def _read(reader: Reader, mean_z: np.ndarray, new_data: Any) -> tuple[Values, pd.Index]:
    d, x, index = reader.read(new_data)
    return Values((0 * d, d), x, np.tile(mean_z, (len(d), 1))), index

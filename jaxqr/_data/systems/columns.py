"""The two equations of a structural model, from a formula with a bracket."""

from typing import NamedTuple

import numpy as np
from formulaic.parser.types import Term

from jaxqr._data.design import Roles, roles_in
from jaxqr._data.instruments import (
    check_continuous,
    check_enough_instruments,
    check_excluded,
    others,
)
from jaxqr._data.matrices import CONSTANT, Regressors, distinct_columns, outcome_vector, regressors
from jaxqr._data.parsing import Parsed, factors_of
from jaxqr._data.sample import Sample
from jaxqr._data.systems.variables import Treatment, Variables, find_treatment, kept, members_read
from jaxqr._estimators.triangular.linear_system import Columns


class StructuralColumns(NamedTuple):
    """A triangular model on a sample.

    Attributes:
        regressors: The outcome's columns, in `d` and `x`.
        controls: The first stage's columns other than the instruments, in `x`.
        outcome_name: The left-hand side.
        y: The outcome.
        z: The instruments' columns, which are the last of the first stage.
        variables: `d` and `x`.
        reported: The variables, `d` being the first, that have an effect to report.
        outcome: The outcome's regressors.
        first: The first stage's regressors.
        roles: Those of the data's columns.
    """

    regressors: Columns
    controls: Columns
    outcome_name: str
    y: np.ndarray
    z: np.ndarray
    variables: Variables
    reported: list[int]
    outcome: Regressors
    first: Regressors
    roles: Roles

    @property
    def treatment(self) -> str:
        """The name of `d`."""
        return self.variables.names[0]


def structural_columns(parsed: Parsed, sample: Sample) -> StructuralColumns:
    """Build both equations, and check that the instruments can identify the model."""
    treatment = find_treatment(parsed, sample.scope)
    y = outcome_vector(parsed.outcome, sample)
    variables = Variables(parsed.terms, treatment, sample)
    controls = [term for term in parsed.terms if term != CONSTANT and not treatment.enters(term)]
    # A variable that meets y only through d, as in d:w, may still move d.
    controls += [Term([f]) for f in variables.factors if f not in factors_of(controls)]
    check_excluded(parsed, controls, treatment.columns, sample.scope)

    first = regressors([CONSTANT, *controls, *parsed.instruments], sample)
    excluded = {index for term in parsed.instruments for index in first.matrix.columns_of(term)}
    instruments = [index for index in first.kept if index in excluded]
    advice = "A further function of the one endogenous variable needs none outside the bracket."
    check_enough_instruments(parsed, first, parsed.endogenous, advice)
    _check_treatment(variables, first)
    outcome = regressors(parsed.terms, sample)
    _check_treatment_kept(outcome, treatment)

    outcome_columns = kept(variables.columns(outcome.matrix), outcome.kept)
    control_columns = kept(
        variables.columns(first.matrix, 1 + len(controls)),
        [index for index in first.kept if index not in excluded],
    )
    return StructuralColumns(
        outcome_columns,
        control_columns,
        str(parsed.outcome),
        y,
        first.matrix.values[:, instruments],
        variables,
        [0, *(1 + index for index in sorted(members_read(outcome_columns)))],
        outcome,
        first,
        roles_in(parsed, sample, treatment.columns),
    )


def _check_treatment(variables: Variables, first: Regressors) -> None:
    name = variables.names[0]
    check_continuous(name, variables.d)
    if len(first.kept) not in distinct_columns(
        np.column_stack([first.values, variables.d]), first.sample
    ):
        raise ValueError(
            f"The endogenous variable {name!r} is an exact linear function of the "
            f"{others(first.sample)} and instruments on these {len(variables.d):,} rows, so it "
            "has no shock of its own. Drop the term that repeats it, or if it is exogenous use "
            "quantreg."
        )


def _check_treatment_kept(outcome: Regressors, treatment: Treatment) -> None:
    terms = filter(treatment.enters, outcome.matrix.encoder.spec.term_indices)
    if not any(index in outcome.kept for t in terms for index in outcome.matrix.columns_of(t)):
        raise ValueError(
            f"No term of the outcome's equation depends on {treatment.factor.expr!r}, so it has no "
            "effect to estimate. Keep it among the terms."
        )

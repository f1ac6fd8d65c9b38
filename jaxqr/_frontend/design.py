"""The two equations of a structural model, from a formula with a bracket."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from formulaic.parser.types import Term

from jaxqr._estimators.triangular.linear_system import Columns
from jaxqr._frontend.arguments import quoted
from jaxqr._frontend.columns import kept, members_read
from jaxqr._frontend.formula import Parsed, factors_of
from jaxqr._frontend.matrices import (
    CONSTANT,
    Regressors,
    independent_columns,
    outcome_vector,
    regressors,
)
from jaxqr._frontend.sample import Sample, Scope
from jaxqr._frontend.variables import Treatment, Variables, columns_of, find_treatment


class Design(NamedTuple):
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

    @property
    def treatment(self) -> str:
        """The name of `d`."""
        return self.variables.names[0]


def structural_design(parsed: Parsed, sample: Sample) -> Design:
    """Build both equations, and check that the instruments can identify the model."""
    treatment = find_treatment(parsed, sample.scope)
    y = outcome_vector(parsed.outcome, sample)
    variables = Variables(parsed.terms, treatment, sample)
    controls = [term for term in parsed.terms if term != CONSTANT and not treatment.enters(term)]
    # A variable that meets y only through d, as in d:w, may still move d.
    controls += [Term([f]) for f in variables.factors if f not in factors_of(controls)]
    check_excluded(
        parsed, controls, columns_of(Term([treatment.factor]), sample.scope), sample.scope
    )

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
    return Design(
        outcome_columns,
        control_columns,
        str(parsed.outcome),
        y,
        first.matrix.values[:, instruments],
        variables,
        [0, *(1 + index for index in sorted(members_read(outcome_columns)))],
        outcome,
        first,
    )


def check_excluded(
    parsed: Parsed, controls: list[Term], endogenous: set[str], scope: Scope
) -> None:
    """Raise if a variable has two roles. `endogenous` names columns of the data."""
    if both := [term for term in parsed.instruments if term in controls]:
        raise ValueError(
            f"{quoted(both)} is both an instrument and a control. An instrument must stay out of "
            "the outcome's equation, and the controls join the first stage by themselves: keep it "
            "in one place."
        )
    own = columns_of(parsed.outcome, scope)
    if own <= endogenous:
        raise ValueError(
            f"The outcome {str(parsed.outcome)!r} is also the endogenous variable. Change one."
        )
    read = {term: columns_of(term, scope) for term in parsed.instruments}
    if invalid := [
        term for term, columns in read.items() if own <= columns or endogenous & columns
    ]:
        raise ValueError(
            f"The instrument {quoted(invalid)} is the outcome, or depends on the endogenous "
            f"{quoted(sorted(endogenous))}. Use an exogenous variable."
        )


def check_enough_instruments(
    parsed: Parsed, first: Regressors, endogenous: Sequence[Any], advice: str
) -> None:
    """Raise unless the first stage has kept an instrument for each of `endogenous`."""
    usable = len(first.positions_of(parsed.instruments))
    if usable >= len(endogenous):
        return
    written = {
        first.matrix.names[i] for t in parsed.instruments for i in first.matrix.columns_of(t)
    }
    redundant = [name for name in first.dropped if name in written]
    reason = (
        f" ({quoted(redundant)} is constant or collinear with the controls)" if redundant else ""
    )
    raise ValueError(
        f"There are fewer instruments than endogenous terms: {usable} usable in "
        f"[{quoted(parsed.instruments)}]{reason}, for {len(endogenous)} in "
        f"[{quoted(endogenous)}]. Add instruments. {advice}"
    )


def check_continuous(name: str, d: np.ndarray) -> None:
    """Raise if an endogenous variable is binary or constant."""
    values = len(np.unique(d))
    if values <= 2:
        raise ValueError(
            f"The endogenous variable {name!r} is {'binary' if values == 2 else 'constant'}, and "
            "this estimator needs a continuous one. For a binary one, use jaxqr.ivqr."
        )


def _check_treatment(variables: Variables, first: Regressors) -> None:
    name = variables.names[0]
    check_continuous(name, variables.d)
    if len(first.kept) not in independent_columns(np.column_stack([first.values, variables.d])):
        raise ValueError(
            f"The endogenous variable {name!r} is an exact linear function of the controls and "
            f"instruments on these {len(variables.d):,} rows, so it has no shock of its own. Drop "
            "the term that repeats it, or if it is exogenous use quantreg."
        )


def _check_treatment_kept(outcome: Regressors, treatment: Treatment) -> None:
    terms = filter(treatment.enters, outcome.matrix.encoder.spec.term_indices)
    if not any(index in outcome.kept for t in terms for index in outcome.matrix.columns_of(t)):
        raise ValueError(
            f"No term of the outcome's equation depends on {treatment.factor.expr!r}, so it has no "
            "effect to estimate. Keep it among the terms."
        )

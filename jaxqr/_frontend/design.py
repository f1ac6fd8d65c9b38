"""The two equations of a structural model, from a formula with a bracket."""

from typing import NamedTuple

import numpy as np
from formulaic.parser.types import Term

from jaxqr._frontend.arguments import quoted
from jaxqr._frontend.columns import Columns, Controls
from jaxqr._frontend.formula import Parsed, factors_of
from jaxqr._frontend.matrices import (
    CONSTANT,
    Regressors,
    independent_columns,
    outcome_vector,
    regressors,
)
from jaxqr._frontend.sample import Sample
from jaxqr._frontend.variables import Treatment, Variables, columns_of, find_treatment


class Design(NamedTuple):
    """A triangular model on a sample.

    Attributes:
        regressors: The outcome's columns, as a function of `d` and `x`.
        controls: The first stage's columns other than the instruments, as a function of `x`.
        outcome_name: The left-hand side.
        y: The outcome.
        z: The instruments' columns, which are the last of the first stage.
        variables: `d` and `x`.
        reported: The variables, `d` being the first, that have an effect to report.
        outcome: The outcome's regressors.
        first: The first stage's regressors.
    """

    regressors: Columns
    controls: Controls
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
    _check_excluded(parsed, controls, treatment)

    first = regressors([CONSTANT, *controls, *parsed.instruments], sample)
    excluded = {index for term in parsed.instruments for index in first.matrix.columns_of(term)}
    instruments = [index for index in first.kept if index in excluded]
    _check_enough_instruments(parsed, first, instruments)
    _check_treatment(variables, first)
    outcome = regressors(parsed.terms, sample)
    _check_treatment_kept(outcome, treatment)

    outcome_columns = Columns(variables.products(outcome.matrix), tuple(outcome.kept))
    control_columns = Columns(
        variables.products(first.matrix, 1 + len(controls)),
        tuple(index for index in first.kept if index not in excluded),
    )
    return Design(
        outcome_columns,
        Controls(control_columns),
        str(parsed.outcome),
        y,
        first.matrix.values[:, instruments],
        variables,
        [0, *(1 + index for index in sorted(outcome_columns.reads()))],
        outcome,
        first,
    )


def _check_excluded(parsed: Parsed, controls: list[Term], treatment: Treatment) -> None:
    if both := [term for term in parsed.instruments if term in controls]:
        raise ValueError(
            f"{quoted(both)} is both an instrument and a control. An instrument must stay out of "
            "the outcome's equation, and the controls join the first stage by themselves: keep it "
            "in one place."
        )
    scope = treatment.scope
    own = columns_of(parsed.outcome, scope)
    if own <= columns_of(Term([treatment.factor]), scope):
        raise ValueError(
            f"The outcome {str(parsed.outcome)!r} is also the endogenous variable. Change one."
        )
    outcome = [term for term in parsed.instruments if own <= columns_of(term, scope)]
    if invalid := outcome + [term for term in parsed.instruments if treatment.enters(term)]:
        raise ValueError(
            f"The instrument {quoted(invalid)} is the outcome, or depends on the endogenous "
            f"{treatment.factor.expr!r}. Use an exogenous variable."
        )


def _check_enough_instruments(parsed: Parsed, first: Regressors, instruments: list[int]) -> None:
    if len(instruments) >= len(parsed.endogenous):
        return
    written = {
        first.matrix.names[i] for t in parsed.instruments for i in first.matrix.columns_of(t)
    }
    redundant = [name for name in first.dropped if name in written]
    reason = (
        f" ({quoted(redundant)} is constant or collinear with the controls)" if redundant else ""
    )
    raise ValueError(
        f"There are fewer instruments than endogenous terms: {len(instruments)} usable in "
        f"[{quoted(parsed.instruments)}]{reason}, for {len(parsed.endogenous)} in "
        f"[{quoted(parsed.endogenous)}]. Add instruments. A further function of the one endogenous "
        "variable needs none if it stands outside the bracket."
    )


def check_continuous(name: str, d: np.ndarray) -> None:
    """Raise if an endogenous variable is binary or constant."""
    values = len(np.unique(d))
    if values <= 2:
        raise ValueError(
            f"The endogenous variable {name!r} is {'binary' if values == 2 else 'constant'}, and "
            "this estimator needs a continuous one. For a binary one, the method to use is ivqr "
            "(Chernozhukov and Hansen)."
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

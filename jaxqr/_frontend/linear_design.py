"""A linear model with any number of endogenous columns, from a formula with a bracket."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic.parser.types import Term

from jaxqr._estimators.instrumented import Rows
from jaxqr._frontend.arguments import quoted
from jaxqr._frontend.design import check_enough_instruments, check_excluded
from jaxqr._frontend.formula import Parsed, parse
from jaxqr._frontend.matrices import CONSTANT, Regressors, outcome_vector, regressors
from jaxqr._frontend.options import Options
from jaxqr._frontend.sample import Sample, Scope, select_sample
from jaxqr._frontend.variables import columns_of


class LinearDesign(NamedTuple):
    """The model on a sample.

    Attributes:
        outcome: The left-hand side.
        columns: The exogenous regressors, and then the endogenous ones.
        endogenous: The names of the latter.
        order: The columns in the order of the formula.
        instruments: The names of `z`.
        dropped: The redundant columns and instruments.
    """

    formula: str
    sample: Sample
    outcome: str
    y: np.ndarray
    columns: Regressors
    endogenous: list[str]
    order: list[int]
    z: np.ndarray
    instruments: list[str]
    dropped: list[str]

    def rows(self) -> Rows:
        """The rows as the estimators take them."""
        padded = self.sample.placement.padded
        x, d = np.split(padded(self.columns.values), [-len(self.endogenous)], axis=1)
        return Rows._make([padded(self.y), d, x, padded(self.z), padded(self.sample.weights, 0)])

    @property
    def terms(self) -> list[str]:
        return [self.columns.names[index] for index in self.order]

    def predict(self, coef: np.ndarray, new_data: Any) -> tuple[np.ndarray, pd.Index]:
        """The structural quantiles, from coefficients in the order of `terms`."""
        return self.columns.predict(coef[:, np.argsort(self.order)], new_data)


def linear_design(
    formula: Any, data: Any, options: Options, caller: Mapping[str, Any]
) -> LinearDesign:
    """Build the columns, and check that the instruments can identify the model."""
    parsed = parse(formula, with_bracket=True)
    sample = select_sample(parsed.factors(), data, options.columns, caller)
    tainted = _endogenous_variables(parsed, sample.scope)
    endogenous = [
        term
        for term in parsed.terms
        if term in parsed.endogenous or columns_of(term, sample.scope) & tainted
    ]
    controls = [term for term in parsed.terms if term not in endogenous]
    check_excluded(parsed, controls, tainted, sample.scope)

    y = outcome_vector(parsed.outcome, sample)
    columns = regressors([*controls, *endogenous], sample)
    at = {term: columns.positions_of([term]) for term in parsed.terms}
    names = [columns.names[index] for term in endogenous for index in at[term]]
    if not names:
        raise ValueError(
            f"The endogenous {quoted(parsed.endogenous)} is constant, or collinear with the "
            "controls, so it has no effect to estimate. Drop the term that repeats it."
        )
    constant = [CONSTANT] * (CONSTANT not in controls)
    first = regressors([*controls, *constant, *parsed.instruments], sample)
    advice = "Every term that reads an endogenous variable needs one."
    check_enough_instruments(parsed, first, names, advice)
    excluded = first.positions_of([*constant, *parsed.instruments])
    return LinearDesign(
        formula,
        sample,
        str(parsed.outcome),
        y,
        columns,
        names,
        [index for term in parsed.terms for index in at[term]],
        first.values[:, excluded],
        [first.names[index] for index in excluded],
        columns.dropped + [name for name in first.dropped if name != "Intercept"],
    )


def _endogenous_variables(parsed: Parsed, scope: Scope) -> set[str]:
    """The columns of the data that make the bracket's terms endogenous: in `d:x`, only `d`."""

    def read_by(terms: Any) -> set[str]:
        return set().union(*(columns_of(term, scope) for term in terms))

    outside: list[Term] = [term for term in parsed.terms if term not in parsed.endogenous]
    tainted: set[str] = set()
    for own in sorted((columns_of(term, scope) for term in parsed.endogenous), key=len):
        if not own & tainted:
            suspects = own - read_by(parsed.instruments) or own
            tainted |= suspects - read_by(outside) or suspects
    return tainted

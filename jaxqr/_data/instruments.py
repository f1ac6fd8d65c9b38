"""The bracket of "y ~ x + [d ~ z]": whether it identifies a model, and its linear design."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from formulaic.parser.types import Term

from jaxqr._data.design import RegressionDesign, dropped_columns, parse_for, roles_in
from jaxqr._data.evaluation import Scope, columns_of
from jaxqr._data.matrices import CONSTANT, Regressors, outcome_vector, regressors
from jaxqr._data.messages import quoted
from jaxqr._data.parsing import Parsed
from jaxqr._data.sample import Sample
from jaxqr._runtime.resources import float64


def instrumented_design(formula: Any, data: Any, named: Mapping[str, Any]) -> RegressionDesign:
    """The design of "y ~ x + [d ~ z]". `named` holds the arguments that name a column."""
    return bracket_design(formula, *parse_for(formula, data, named, with_bracket=True))


@float64
def bracket_design(formula: str, parsed: Parsed, sample: Sample) -> RegressionDesign:
    """Build the columns, and check that the instruments can identify the model."""
    tainted = endogenous_variables(parsed, sample.scope)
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
            f"{others(sample)}, so it has no effect to estimate. Drop the term that repeats it."
        )
    constant = [CONSTANT] * (CONSTANT not in controls)
    first = regressors([*controls, *constant, *parsed.instruments], sample)
    advice = "Every term that reads an endogenous variable needs one."
    check_enough_instruments(parsed, first, names, advice)
    excluded = first.positions_of([*constant, *parsed.instruments])
    x, d = np.split(columns.values, [-len(names)], axis=1)
    dropped = columns.dropped + [name for name in first.dropped if name != "Intercept"]
    return RegressionDesign(
        description=formula,
        sample=sample,
        rows=sample.rows(y, x, d, first.values[:, excluded]),
        outcome=str(parsed.outcome),
        controls=columns.names[: -len(names)],
        endogenous=names,
        instruments=[first.names[index] for index in excluded],
        warnings=dropped_columns(dropped, sample),
        roles=roles_in(parsed, sample, tainted),
        names=columns.names,
        fitted=columns.for_new_rows().predict,
        order=[index for term in parsed.terms for index in at[term]],
    )


def others(sample: Sample) -> str:
    """What a variable of the bracket must differ from, in words."""
    return "controls and the fixed effects" if sample.fixed_effects else "controls"


def endogenous_variables(parsed: Parsed, scope: Scope) -> set[str]:
    """The columns of the data that make the bracket's terms endogenous: in `d:x`, only `d`."""

    def read_by(terms: Any) -> set[str]:
        return set().union(*(columns_of(term, scope) for term in terms))

    outside: list[Term] = [term for term in parsed.terms if term not in parsed.endogenous]
    tainted: set[str] = set()
    for own in sorted((columns_of(term, scope) for term in parsed.endogenous), key=len):
        if not own & tainted:
            suspects = own - read_by(parsed.instruments) or own
            # A term that reads them all is a function of the endogenous one, and clears none.
            controls = [term for term in outside if not own <= columns_of(term, scope)]
            tainted |= suspects - read_by(controls) or suspects
    return tainted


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
    reason = f" ({quoted(redundant)} is constant or collinear with the {others(first.sample)})"
    reason *= bool(redundant)
    raise ValueError(
        f"There are fewer instruments than endogenous terms: {usable} usable in "
        f"[{quoted(parsed.instruments)}]{reason}, for {len(endogenous)} in "
        f"[{quoted(endogenous)}]. Add instruments. {advice}"
    )


def check_continuous(name: str, d: np.ndarray) -> None:
    """Raise if an endogenous variable is binary or constant."""
    low, high = d.min(), d.max()
    if not ((low < d) & (d < high)).any():
        raise ValueError(
            f"The endogenous variable {name!r} is {'binary' if low < high else 'constant'}, and "
            "this estimator needs a continuous one. For a binary one, use jaxqr.ivqr."
        )

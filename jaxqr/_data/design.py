"""A model on a sample: the arrays that an estimator takes, and the names that its result shows."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxqr._data.evaluation import columns_of
from jaxqr._data.fixed_effects import content_key
from jaxqr._data.frames import as_frame
from jaxqr._data.matrices import outcome_vector, regressors
from jaxqr._data.messages import quoted
from jaxqr._data.parsing import Parsed, check_formula, parse
from jaxqr._data.sample import Sample, select_sample
from jaxqr._inference.rows import Rows
from jaxqr._runtime.batching import Placement
from jaxqr._runtime.resources import float64
from jaxqr._solver.core.groups import Groups


class RowOrder(NamedTuple):
    """The sample's rows as a fit takes them: in this `order`, or with None as they are; padded."""

    placement: Placement
    order: np.ndarray | None = None

    def length(self, count: int) -> int:
        return self.placement.length(count)

    def padded(self, values: np.ndarray, fill: float | None = None) -> np.ndarray:
        """From values for each row of the sample, along a first axis."""
        ordered = values if self.order is None else values.T.take(self.order, -1, mode="clip").T
        return self.placement.padded(ordered, fill)

    def places(self, count: int) -> np.ndarray:
        """Where the fit has each of the sample's `count` rows."""
        places = np.arange(count)
        if self.order is not None:
            places[self.order] = np.arange(count)
        return places


def by_content(rows: Rows) -> np.ndarray:
    """By the first set of fixed effects, and then by the `content_key` of all variables.

    Where the minimiser is not unique, the solver's answer depends on the order in which it meets
    the rows. In this order it is the same however the data were sorted.
    """
    given: Any = rows
    variables = [*given.y[None], *given.d.T, *given.x.T, *given.z.T, given.weight, given.share]
    for _, bound in rows.censoring.sides if rows.censoring else ():
        variables.append(np.where(np.isinf(bound), given.y, bound))
    key = content_key([*variables, *given.groups.codes[1:]], len(given.y))
    order = np.argsort(key)
    if not rows.groups:
        return order
    # A stable sort by level. NumPy sorts such keys far sooner than it does a stable `argsort`.
    places = np.sort(given.groups.codes[0][order] * np.int64(len(key)) + np.arange(len(key)))
    return order[places % len(key)]


class Roles(NamedTuple):
    """The columns of the data that only the outcome reads, the endogenous, and all regressors."""

    outcome: set[str]
    endogenous: set[str]
    regressors: list[str]


def roles_in(parsed: Parsed, sample: Sample, endogenous: set[str]) -> Roles:
    """Those of a formula's columns."""
    right = [*parsed.terms, *parsed.instruments]
    others = (columns_of(term, sample.scope) for term in right)
    read = (name for term in parsed.terms for name in sorted(columns_of(term, sample.scope)))
    outcome = columns_of(parsed.outcome, sample.scope).difference(*others)
    return Roles(outcome, endogenous, list(dict.fromkeys(read)))


@dataclass(frozen=True, kw_only=True)
class Design:
    """What the driver needs of any model.

    Attributes:
        description: The model in a few words, such as its formula.
        sample: The rows that enter the fit.
        rows: Their variables, not yet padded.
        outcome: The name of `rows.y`.
        controls: The names of `rows.x`.
        endogenous: The names of `rows.d`.
        instruments: The names of `rows.z`.
        warnings: Those about the model itself, such as its dropped columns.
        roles: For a formula, what its columns of the data are to the model.
        restrictions: Any `Restrictions` on the outcome's coefficients.
    """

    description: str
    sample: Sample
    rows: Rows
    outcome: str
    controls: list[str]
    endogenous: list[str] = field(default_factory=list)
    instruments: list[str] = field(default_factory=list)
    warnings: list[str]
    roles: Roles | None = None
    restrictions: Any = None


@dataclass(frozen=True, kw_only=True)
class RegressionDesign(Design):
    """A model with a coefficient for each term.

    Attributes:
        names: Those of the coefficients: if it is linear, of `rows.x` and then of `rows.d`.
        order: Their positions, in the order of the formula.
        fitted: From coefficients (fits, names) and new data to the fitted values (rows, fits), and
            the rows' index.
    """

    names: list[str]
    order: list[int]
    fitted: Callable[[np.ndarray, Any], tuple[np.ndarray, pd.Index]]

    @property
    def terms(self) -> list[str]:
        """The names, in the order of the formula."""
        return [self.names[index] for index in self.order]

    def predict(self, coef: np.ndarray, new_data: Any) -> tuple[np.ndarray, pd.Index]:
        """`fitted`, from coefficients in the order of the `terms`."""
        return self.fitted(coef[:, np.argsort(self.order)], new_data)


def regression_on(
    design: Design, outcome: str, y: Any, names: list[str], x: Any, fitted: Any = None
) -> RegressionDesign:
    """Another regression on a design's sample, with no instruments. With `fitted` it predicts."""
    return RegressionDesign(
        description=design.description,
        sample=design.sample,
        rows=design.sample.rows(y, x),
        outcome=outcome,
        controls=names,
        warnings=design.warnings,
        roles=design.roles,
        names=names,
        order=list(range(len(names))),
        fitted=fitted,
    )


@float64
def parse_for(
    formula: Any, data: Any, named: Mapping[str, Any], with_bracket: bool | None
) -> tuple[Parsed, Sample]:
    """The formula's parts, and its rows. `named` holds the arguments that name a column."""
    check_formula(formula)
    data = as_frame(data)
    parsed = parse(formula, with_bracket, data.columns)
    sample = select_sample(parsed.factors(), data, named, parsed.absorbed)
    return parsed, sample._replace(outcome=parsed.outcome)


@float64
def plain_design(
    formula: str, parsed: Parsed, sample: Sample, penalised: bool = False
) -> RegressionDesign:
    """The design of a formula with no bracket."""
    y, columns = outcome_vector(parsed.outcome, sample), regressors(parsed.terms, sample, penalised)
    return RegressionDesign(
        description=formula,
        sample=sample,
        rows=sample.rows(y, columns.values),
        outcome=str(parsed.outcome),
        controls=columns.names,
        warnings=dropped_columns(columns.dropped, sample),
        roles=roles_in(parsed, sample, set()),
        names=columns.names,
        fitted=columns.for_new_rows().predict,
        order=list(range(len(columns.kept))),
    )


def linear_design(formula: Any, data: Any, named: Mapping[str, Any]) -> RegressionDesign:
    """The design of "y ~ x". `named` holds the arguments that name a column, such as `weights`."""
    return plain_design(formula, *parse_for(formula, data, named, with_bracket=False))


def padded_rows(rows: Rows, placement: Placement | RowOrder) -> Rows:
    """The rows at the length of their programs. Those added have no weight."""
    padded: Any = placement.padded
    codes, counts = map(padded, rows.groups.codes), map(placement.length, rows.groups.counts)
    variables = map(padded, (rows.y, rows.d, rows.x, rows.z))
    weights = padded(rows.weight, 0), padded(rows.share, 0)
    censoring = rows.censoring and rows.censoring.changed(padded)
    return Rows._make([*variables, *weights, Groups(tuple(codes), tuple(counts)), censoring])


def dropped_columns(names: list[str], sample: Sample) -> list[str]:
    """The warning of these redundant columns, if there are any."""
    absorbed = sample.fixed_effects.names
    within = f" within the fixed effects {quoted(absorbed)}" if absorbed else ""
    text = (
        f"Dropped {quoted(dict.fromkeys(names))}: constant{within}, or collinear with earlier ones."
    )
    return [text] * bool(names)

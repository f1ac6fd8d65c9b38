"""The variables of a structural model: the treatment `d`, and the vector `x` of exogenous ones.

Effects are derivatives in these. A factor that is a function of others, as `I(age**2)` is of
`age`, is no variable of its own: its slope goes into theirs.
"""

import copy
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic.parser.types import Factor, Term

from jaxqr._data.evaluation import Evaluation, Scope, columns_of, columns_read, factor_values
from jaxqr._data.instruments import endogenous_variables
from jaxqr._data.matrices import CONSTANT, Encoder, Matrix, model_matrix
from jaxqr._data.messages import quoted
from jaxqr._data.parsing import Parsed, column_factor, factors_of, syntax_tree
from jaxqr._data.sample import Sample
from jaxqr._data.systems.expressions import has_slope, reproduces, rewrite, substitute
from jaxqr._estimators.triangular.linear_system import Columns
from jaxqr._estimators.triangular.polynomials import (
    ONE,
    D,
    Monomial,
    Transform,
    Variable,
    alone,
    each_of,
    product,
    slopes,
)


class Treatment(NamedTuple):
    """The endogenous variable, which may be a transformation such as `np.log(d)`.

    Attributes:
        columns: Those of the data that make it endogenous. In `I(spend / pop)`, `pop` is not one
            if an instrument or a control reads it too.
    """

    factor: Factor
    columns: set[str]
    scope: Scope

    def enters(self, term: Term) -> bool:
        """Whether the term reads any of those columns."""
        return bool(self.columns & columns_of(term, self.scope))


def find_treatment(parsed: Parsed, scope: Scope) -> Treatment:
    """The factor in the bracket that all its terms are functions of."""
    simplest = min(parsed.endogenous, key=lambda term: (term.degree, len(str(term))))
    factors = factors_of([simplest])
    if len(factors) > 1:
        raise ValueError(
            f"The bracket must name the endogenous variable by itself, not only in {simplest}. "
            "Write it as in [d + d:x ~ z + z:x]."
        )
    columns = columns_of(simplest, scope) & endogenous_variables(parsed, scope)
    treatment = Treatment(factors[0], columns, scope)
    if others := [term for term in parsed.endogenous if not treatment.enters(term)]:
        raise ValueError(
            f"The bracket holds several endogenous variables: {quoted([simplest, *others])}, with "
            f"the instruments {quoted(parsed.instruments)}. This estimator takes one, with any "
            "terms that are functions of it: move the others out of the bracket if they are "
            "exogenous, or use jaxqr.ivqr."
        )
    return treatment


class Reader(NamedTuple):
    """The way from a data frame to `d` and `x`."""

    encoder: Encoder
    d_column: int
    x_columns: list[int]
    treatment: Factor

    def treatment_in(self, frame: pd.DataFrame) -> np.ndarray:
        """`d` alone, which is NaN where it has no value."""
        scope, state = self.encoder.scope, copy.deepcopy(self.encoder.state)
        (values,) = factor_values([self.treatment], Evaluation(frame, scope, state)).values()
        return np.asarray(values, float).ravel()

    def split(self, matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return matrix[:, self.d_column], matrix[:, self.x_columns]

    def read(self, new_data: Any) -> tuple[np.ndarray, np.ndarray, pd.Index]:
        """`d` and `x` at new rows, and their index."""
        matrix, index = self.encoder.encode(new_data)
        return (*self.split(matrix), index)


class Variables:
    """`d` and `x` on the sample, and every factor of the outcome's terms as a function of them.

    Attributes:
        d: The treatment's values.
        x: The exogenous variables' values; a categorical one is there as its contrasts.
        names: The name of `d`, and then of each member of `x`.
        factors: The factors that make up `x`.
        reader: The way to `d` and `x` in new data.
        notes: Warnings about effects that leave something out.
    """

    def __init__(self, terms: Sequence[Term], treatment: Treatment, sample: Sample) -> None:
        self._sample = sample
        self.notes: list[str] = []
        others = [factor for factor in factors_of(terms) if factor != treatment.factor]
        of_d = [factor for factor in others if treatment.enters(Term([factor]))]
        candidates = [factor for factor in others if factor not in of_d]
        candidates += _only_inside(of_d, candidates, treatment)
        main_effects = [Term([factor]) for factor in (treatment.factor, *candidates, *of_d)]
        self._matrix = matrix = model_matrix([CONSTANT, *main_effects], sample)
        if not self._is_number(treatment.factor):
            raise ValueError(
                f"The endogenous variable {treatment.factor.expr!r} must be one column of numbers, "
                "and continuous. If it is numbers stored as categories, use astype(float). For a "
                "discrete one, the method to use is ivqr (Chernozhukov and Hansen)."
            )

        self.factors = self._not_functions_of_others(candidates)
        x_columns: list[int] = []
        self._parts: dict[Factor, Columns] = {treatment.factor: (alone(D),)}
        known = {treatment.factor: D}
        for factor in self.factors:
            if self._is_number(factor):
                known[factor] = Variable("x", len(x_columns))
            start = len(x_columns)
            x_columns += self._columns(factor)
            self._parts[factor] = each_of("x", range(start, len(x_columns)))
        (d_column,) = self._columns(treatment.factor)
        self.reader = Reader(matrix.encoder, d_column, x_columns, treatment.factor)
        self.d, self.x = self.reader.split(matrix.values)
        self.names = [matrix.names[index] for index in (self.reader.d_column, *x_columns)]

        for factor in (f for f in (*candidates, *of_d) if f not in self._parts):
            expression = self._as_function(factor, known, self.d, self.x)
            if expression is None:
                raise ValueError(
                    f"The term {factor.expr!r} depends on the endogenous {self.names[0]!r}, but "
                    "cannot be differentiated in it. Write it a row at a time, with arithmetic and "
                    f"NumPy's functions of {self.names[0]}, as in I(d**2) or np.log(d); for "
                    "interactions use ':'. If the term is exogenous, compute the endogenous "
                    "variable as a column first."
                )
            self._parts[factor] = (alone(expression),)
            values = matrix.values[:, self._columns(factor)]
            if factor in of_d and not has_slope(expression, self.d, self.x, values):
                self.notes.append(
                    f"The effect of {self.names[0]!r} is a slope, and so leaves out the jump in "
                    f"{factor.expr!r}. Its coefficient is in second_stage."
                )

    def _columns(self, factor: Factor) -> list[int]:
        return self._matrix.columns_of(Term([factor]))

    def _is_number(self, factor: Factor) -> bool:
        return len(self._columns(factor)) == 1 and not self._matrix.is_categorical(factor)

    def _as_function(
        self, factor: Factor, known: dict[Factor, Variable], d: np.ndarray, x: np.ndarray
    ) -> Transform | None:
        expression = rewrite(factor, known, self._sample.scope) if self._is_number(factor) else None
        values = self._matrix.values[:, self._columns(factor)]
        return expression if expression and reproduces(expression, d, x, values) else None

    def _not_functions_of_others(self, candidates: list[Factor]) -> list[Factor]:
        known: dict[Factor, Variable] = {}
        values, derived = self._matrix.values, set()
        steps: set[Factor] = set()
        for factor in sorted(filter(self._is_number, candidates), key=lambda f: len(f.expr)):
            (column,) = self._columns(factor)
            expression = self._as_function(factor, known, values[:, 0], values)
            if expression and has_slope(expression, values[:, 0], values, values[:, column]):
                derived.add(factor)
                continue
            known[factor] = Variable("x", column)
            # A step such as I(age > 65) has no slope, so its jump is reported by itself.
            if expression or np.isin(values[:, column], (0, 1)).all():
                steps.add(factor)
        own = [factor for factor in candidates if factor not in derived]
        self.notes += _split_effects([f for f in own if f not in steps], self._sample.scope)
        return own

    def columns(self, matrix: Matrix, count: int | None = None) -> Columns:
        """The columns of a matrix's terms, or of its first `count` terms, as polynomials."""
        return tuple(
            column
            for term in (matrix.encoder.spec.structure or [])[:count]
            for scoped in term.scoped_terms
            for column in interaction(
                (self._part(f.factor, f.reduced) for f in scoped.factors), scoped.scale
            )
        )

    def _part(self, factor: Factor, reduced: bool) -> Columns:
        factor = next(known for known in self._parts if known.expr == factor.expr)
        if reduced or factor not in self.factors or not self._matrix.is_categorical(factor):
            return self._parts[factor]
        dummies = model_matrix([Term([factor])], self._sample).values
        rows = np.unique(dummies.argmax(axis=1), return_index=True)[1]
        contrasts = self._matrix.values[rows][:, self._columns(factor)]
        coded = np.column_stack([np.ones(len(rows)), contrasts])
        return all_levels(self._parts[factor], np.linalg.lstsq(coded, dummies[rows])[0].round(14))


def _split_effects(factors: list[Factor], scope: Scope) -> Iterator[str]:
    for column in scope.columns:
        readers = [f.expr for f in factors if column in columns_read(syntax_tree(f), scope)]
        if len(readers) > 1:
            yield (
                f"{quoted(readers)} all read {column!r}, but each one's effect holds the others "
                f"fixed. For the whole effect of {column!r}, write it in one way throughout."
            )


def _only_inside(of_d: list[Factor], factors: list[Factor], treatment: Treatment) -> list[Factor]:
    """Exogenous columns that no factor stands for, as `w` in `I(d * w)`."""
    known = dict.fromkeys([treatment.factor, *factors], D)
    names = (name for f in of_d for name in columns_read(substitute(f, known)[0], treatment.scope))
    found = [column_factor(name) for name in dict.fromkeys(names)]
    return [factor for factor in found if not treatment.enters(Term([factor]))]


def all_levels(contrasts: Columns, matrix: np.ndarray) -> Columns:
    """One dummy for each level of a factor: `[1, contrasts] @ matrix`."""
    terms = [term for (term,) in (ONE, *contrasts)]
    return tuple(
        tuple(
            Monomial(scale).times(term) for scale, term in zip(column, terms, strict=True) if scale
        )
        for column in matrix.T.tolist()
    )


def interaction(parts: Iterable[Columns], scale: float) -> Columns:
    """Every product of one column from each part; the first part's column varies fastest."""
    columns: Columns = ((Monomial(float(scale)),),)
    for part in parts:
        columns = tuple(product(fast, slow) for slow in part for fast in columns)
    return columns


def kept(columns: Columns, positions: Sequence[int]) -> Columns:
    """The columns at these positions."""
    return tuple(columns[position] for position in positions)


def members_read(columns: Columns) -> set[int]:
    """The members of `x` that any column depends on."""
    variables = (variable for column in columns for variable, _ in slopes(column))
    return {variable.member for variable in variables if variable.kind == "x"}

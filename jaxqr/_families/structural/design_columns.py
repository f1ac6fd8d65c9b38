"""The variables and the columns of a formula with a bracket, in a form that has derivatives.

Effects are derivatives in the variables: the treatment `d`, and the vector `x` of exogenous ones. A
factor that is a function of others, as `I(age**2)` is of `age`, is no variable of its own: its
slope goes into theirs.
"""

import ast
import builtins
import copy
import numbers
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from formulaic.parser.types import Factor, Term
from jax import Array

from jaxqr._data.design import Roles, roles_in
from jaxqr._data.evaluation import (
    BUILT_IN,
    Evaluation,
    Scope,
    columns_of,
    columns_read,
    factor_values,
)
from jaxqr._data.instruments import (
    check_continuous,
    check_enough_instruments,
    check_excluded,
    endogenous_variables,
    others,
)
from jaxqr._data.matrices import (
    CONSTANT,
    Encoder,
    Matrix,
    Regressors,
    distinct_columns,
    model_matrix,
    outcome_vector,
    regressors,
)
from jaxqr._data.messages import quoted
from jaxqr._data.parsing import (
    Parsed,
    column_factor,
    editable_tree,
    factors_of,
    free_names,
    syntax_tree,
)
from jaxqr._data.sample import Sample
from jaxqr._families.structural.linear_system import Columns
from jaxqr._families.structural.polynomials import (
    ONE,
    D,
    Monomial,
    Transform,
    Values,
    Variable,
    alone,
    each_of,
    product,
    slopes,
)
from jaxqr._runtime.modules import Module

_CHECKED_ROWS = 64


@dataclass(frozen=True)
class Expression:
    """Python source in the vector `_x`, with the values of its other names."""

    source: str
    bindings: tuple[tuple[str, Any], ...] = ()

    def __call__(self, x: Array) -> Array:
        return jnp.asarray(eval(self.source, dict(self.bindings, _x=x)), x.dtype).reshape(())


def substitute(
    factor: Factor, known: Mapping[Factor, Variable]
) -> tuple[ast.expr, tuple[Variable, ...]]:
    """The factor with each known one inside it replaced by a member of `_x`, and those members."""
    by_tree = {ast.dump(_without_i(syntax_tree(f))): variable for f, variable in known.items()}
    by_tree |= {ast.dump(syntax_tree(inner)): variable for inner, variable in known.items()}
    inputs: dict[Variable, int] = {}

    class Substitute(ast.NodeTransformer):
        def visit(self, node: ast.AST) -> ast.AST:
            if (variable := by_tree.get(ast.dump(node))) is None:
                return self.generic_visit(node)
            return ast.parse(f"_x[{inputs.setdefault(variable, len(inputs))}]", mode="eval").body

    tree = Substitute().visit(editable_tree(factor))
    assert isinstance(tree, ast.expr)
    return tree, tuple(inputs)


def _without_i(tree: ast.expr) -> ast.expr:
    match tree:
        case ast.Call(ast.Name("I"), [inner], []):
            return inner
    return tree


def rewrite(factor: Factor, known: Mapping[Factor, Variable], scope: Scope) -> Transform | None:
    """The factor as a function of the known ones, if it reads the data through them alone."""
    tree, inputs = substitute(factor, known)
    if columns_read(tree, scope):
        return None
    names = {**vars(builtins), **BUILT_IN, **scope.context}
    used = [name for name in free_names(tree, called=True) if name != "_x"]
    bindings = tuple((name, _for_jax(names[name], name in scope.context)) for name in used)
    return Transform(Expression(ast.unparse(tree), bindings), inputs)


@dataclass(frozen=True, eq=False)
class _CallersFunction:
    """Equal to no other, since what it computes may change between two fits."""

    function: Callable[..., Any]

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.function(*args, **kwargs)


def _for_jax(value: Any, is_callers: bool) -> Any:
    if value is np or (isinstance(value, Module) and value in (Module("numpy"), Module.of(jnp))):
        return Module.of(jnp)
    if isinstance(value, np.ufunc):
        return getattr(jnp, value.__name__, value)
    if not is_callers or isinstance(value, numbers.Number):
        return value
    return _CallersFunction(value) if callable(value) else None


def has_slope(function: Transform, d: np.ndarray, x: np.ndarray, values: np.ndarray) -> bool:
    """Whether it is more than a step function."""
    at = _checked_rows(d, x, values)[1]
    return any(replace(function, by=(by,)).values(at).any() for by in range(len(function.inputs)))


def _checked_rows(d: Any, x: Any, values: np.ndarray) -> tuple[np.ndarray, Values]:
    """Rows that span a column's values, so that a hinge far in the tail is seen."""
    rows = np.argsort(values.ravel())[np.linspace(0, len(values) - 1, _CHECKED_ROWS).astype(int)]
    return values[rows].ravel(), Values(d[rows], None, x[rows].T, x[:0])


def reproduces(function: Transform, d: np.ndarray, x: np.ndarray, values: np.ndarray) -> bool:
    """Whether JAX, a row at a time, gets the values that formulaic got from whole columns."""
    expected, at = _checked_rows(d, x, values)
    try:
        traced = function.values(at)
    except Exception:  # The expression is the user's, and may fail on a tracer in any way.
        return False
    return np.allclose(traced, expected, 1e-10, 1e-10 * np.max(np.abs(expected), initial=0))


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
        return matrix[:, self.d_column].copy(), matrix[:, self.x_columns]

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
        matrix: That of each factor by itself, until it is released.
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
        # In the formula's order, so that the matrix of a plain sum is the outcome's too.
        factors = dict.fromkeys([*factors_of(terms), treatment.factor, *candidates])
        main_effects = [Term([factor]) for factor in factors]
        self.matrix = matrix = model_matrix([CONSTANT, *main_effects], sample)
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

    def release_matrix(self) -> None:
        """Once all `columns` are made. A result keeps the variables, and `x` is a copy."""
        del self.matrix

    def _columns(self, factor: Factor) -> list[int]:
        return self.matrix.columns_of(Term([factor]))

    def _is_number(self, factor: Factor) -> bool:
        return len(self._columns(factor)) == 1 and not self.matrix.is_categorical(factor)

    def _as_function(
        self, factor: Factor, known: dict[Factor, Variable], d: np.ndarray, x: np.ndarray
    ) -> Transform | None:
        expression = rewrite(factor, known, self._sample.scope) if self._is_number(factor) else None
        if expression is None:
            return None
        values = self.matrix.values[:, self._columns(factor)]
        return expression if reproduces(expression, d, x, values) else None

    def _not_functions_of_others(self, candidates: list[Factor]) -> list[Factor]:
        known: dict[Factor, Variable] = {}
        values, derived = self.matrix.values, set()
        steps: set[Factor] = set()
        for factor in sorted(filter(self._is_number, candidates), key=lambda f: len(f.expr)):
            (column,) = self._columns(factor)
            numbers, expression = values[:, column], None
            if not isinstance(syntax_tree(factor), ast.Name):
                expression = self._as_function(factor, known, values[:, 0], values)
            if expression and has_slope(expression, values[:, 0], values, numbers):
                derived.add(factor)
                continue
            known[factor] = Variable("x", column)
            # A step such as I(age > 65) has no slope, so its jump is reported by itself.
            if expression or ((numbers == 0) | (numbers == 1)).all():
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
        if reduced or factor not in self.factors or not self.matrix.is_categorical(factor):
            return self._parts[factor]
        dummies = model_matrix([Term([factor])], self._sample).values
        rows = np.unique(dummies.argmax(axis=1), return_index=True)[1]
        contrasts = self.matrix.values[rows][:, self._columns(factor)]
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
    outcome = regressors(parsed.terms, sample, made=variables.matrix)
    _check_treatment_kept(outcome, treatment)

    outcome_columns = kept(variables.columns(outcome.matrix), outcome.kept)
    control_columns = kept(
        variables.columns(first.matrix, 1 + len(controls)),
        [index for index in first.kept if index not in excluded],
    )
    variables.release_matrix()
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
    columns = np.vstack([first.values.T, variables.d]).T
    if len(first.kept) not in distinct_columns(columns, first.sample):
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

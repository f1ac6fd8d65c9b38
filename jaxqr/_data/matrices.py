"""Model matrices, built by formulaic and then checked."""

import copy
import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic import ModelSpec, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.parser.types import Factor, Term

from jaxqr._data import limits
from jaxqr._data.formulas.evaluation import AllRows, Evaluation
from jaxqr._data.formulas.factors import factors_of, free_names, syntax_tree
from jaxqr._data.formulas.scope import Scope
from jaxqr._data.formulas.values import (
    factor_values,
    level_count,
    unfilled,
    with_any_level,
    without_level,
)
from jaxqr._data.frames import as_frame, convert_to_numbers, like
from jaxqr._data.memory import check_design
from jaxqr._data.sample import Sample, formula_columns

CONSTANT = Term([Factor("1", eval_method="literal")])

_PROBED_ROWS = 256  # so that a step at a percentile of the rows moves some


class Encoder(NamedTuple):
    """The recipe of a model matrix, with the levels and knots that the sample gave it.

    Attributes:
        state: The knots and means that its transforms remember.
        known: The sample's columns.
        all_rows: Those among which it lies, if any were dropped.
        probe: The matrix at the sample's first few rows.
    """

    spec: ModelSpec
    scope: Scope
    state: dict[str, Any]
    known: pd.DataFrame
    all_rows: AllRows | None
    probe: np.ndarray

    def encode(self, new_data: Any) -> tuple[np.ndarray, pd.Index]:
        """The matrix at new rows, and their index. A row with a missing value is all NaN."""
        data = as_frame(new_data, "new_data")
        frame = formula_columns(data, self.scope)
        known = self.known[list(frame)].reset_index(drop=True)
        rows = frame.dropna(subset=[name for name in frame if name not in self.scope.optional])
        matrix = np.full((len(frame), len(self.spec.column_names)), np.nan)
        places = rows.index.to_numpy()
        if len(places):
            typed = {n: self._typed(rows[n], known[n]) for n in known}
            rows = pd.DataFrame(typed, index=rows.index).reset_index(drop=True)
            kept = ~unfilled(factors_of(self.spec.terms), Evaluation(rows, self.scope, {}))
            rows, places = rows[kept].reset_index(drop=True), places[kept]
        if len(places) == 0:
            return matrix, data.index
        if rows.equals(known):
            matrix[places] = self._evaluate(rows, self.all_rows)
        elif self.all_rows is not None and frame.equals(self.all_rows.frame[list(frame)]):
            matrix[places] = self._evaluate(rows, AllRows(frame, places))
        else:
            matrix[places] = self._encode_new(rows, known)
        return matrix, data.index

    def _typed(self, column: pd.Series, known: pd.Series) -> pd.Series:
        """Text within an expression may also have a value that only dropped rows had."""
        name = str(column.name)
        if self.all_rows is not None and name in self.scope.coded and known.dtype.kind == "O":
            known = self.scope.typed(self.all_rows.frame[name])
        return like(column, known, name in self.scope.labels)

    def _evaluate(
        self, rows: pd.DataFrame, all_rows: AllRows | None = None, probes: int = 0
    ) -> np.ndarray:
        frame, state = rows.reset_index(drop=True), copy.deepcopy(self.state)
        own = Evaluation(frame, self.scope, state, all_rows)
        by_factor = factor_values(factors_of(self.spec.terms), own)
        values = _assemble(self.spec, by_factor, len(rows), probes)[0]
        undefined = without_level(by_factor, len(rows))
        return np.where(undefined[:, None], np.nan, values) if undefined.any() else values

    def _encode_new(self, rows: pd.DataFrame, known: pd.DataFrame) -> np.ndarray:
        try:
            return self._between_probes(rows, known)
        except ValueError:
            if (values := self._in_place_of_sample(rows, known)) is None:
                raise
            return values

    def _in_place_of_sample(self, rows: pd.DataFrame, known: pd.DataFrame) -> np.ndarray | None:
        """For the sample with some columns changed, if no term reads those in other rows."""
        if len(rows) != len(known) or not any(rows[n].equals(known[n]) for n in known):
            return None
        old, new = (self._evaluate(own, self.all_rows) for own in (known, rows))
        changes = np.random.default_rng(0).random(len(rows)) < 0.5
        mixed = self._evaluate(
            pd.concat([known[~changes], rows[changes]]).sort_index(), self.all_rows
        )
        wanted = np.where(changes[:, None], new, old)
        return new if np.allclose(mixed, wanted, 1e-9, 1e-12, equal_nan=True) else None

    def _between_probes(self, rows: pd.DataFrame, known: pd.DataFrame) -> np.ndarray:
        """The probes come before and after, so that a lag moves some as a lead does."""
        count = len(self.probe)
        values = self._evaluate(pd.concat([known[:count], rows, known[:count]]), probes=count)
        same = np.isclose([values[:count], values[-count:]], self.probe, 1e-9, 1e-12)
        if (moved := ~same.all(axis=(0, 1))).any():
            raise ValueError(
                f"The term {self.spec.column_names[moved.argmax()]!r} depends on the other rows, "
                "so it means something else in new data. Refit with center(x) or scale(x), which "
                "remember the sample, or with the term computed as a column."
            )
        return values[count:-count]


class Matrix(NamedTuple):
    """A model matrix on the sample."""

    values: np.ndarray
    encoder: Encoder

    @property
    def names(self) -> list[str]:
        return list(self.encoder.spec.column_names)

    def columns_of(self, term: Term) -> list[int]:
        """Where a term's columns are."""
        return list(self.encoder.spec.term_indices[term])

    def is_categorical(self, factor: Factor) -> bool:
        """Whether the factor was coded as dummies."""
        return self.encoder.spec.encoder_state[factor.expr][0] == Factor.Kind.CATEGORICAL


def model_matrix(terms: Iterable[Term], sample: Sample) -> Matrix:
    """The columns of `terms`, in their order."""
    terms = list(terms)
    factors = factors_of(terms)
    read = {name for factor in factors for name in free_names(syntax_tree(factor))}
    scope = sample.scope._replace(columns=tuple(c for c in sample.scope.columns if c in read))
    state: dict[str, Any] = {}
    rows = len(sample.frame)
    frame = sample.frame.reset_index(drop=True)
    by_factor = factor_values(factors, Evaluation(frame, scope, state, sample.all_rows))
    for name, own in by_factor.items():
        _check_defined(name, without_level({name: own}, rows))
    _check_size(terms, by_factor, rows)
    spec = ModelSpec(SimpleFormula(terms, _ordering="none"), na_action="ignore", output="numpy")
    values, spec = _assemble(spec, by_factor, rows)
    probe = values[:_PROBED_ROWS].copy()
    return Matrix(values, Encoder(spec, scope, state, sample.frame, sample.all_rows, probe))


def _check_size(terms: list[Term], by_factor: dict[str, Any], rows: int) -> None:
    """Count the columns before they are made."""
    levels = {name: n for name, v in by_factor.items() if (n := level_count(v)) is not None}
    widths = {name: _width(values) for name, values in by_factor.items()}
    widths |= {name: max(count - 1, 1) for name, count in levels.items()}
    by_term = {str(t): math.prod(widths[f.expr] for f in factors_of([t])) for t in terms}
    widest, total = max(by_term, key=by_term.__getitem__, default=""), sum(by_term.values())
    cure = f"drop {widest!r}, which has {by_term.get(widest, 0):,} of them"
    cure = cure if by_term.get(widest, 0) > 1 else "use fewer terms"
    for name, count in levels.items():
        advice = "Merge some, use the column as a number, or absorb it, as in 'y ~ x | firm'"
        limits.check_limit(count, limits.LEVELS, f"The factor {name!r} has", "levels", advice)
    check_design(rows, total, cure)
    limits.check_limit(total, limits.COLUMNS, "The model has", "columns", f"You could {cure}")
    for term in terms:
        crossed, subject = sum(f.expr in levels for f in term.factors), f"The term '{term}' crosses"
        advice = "Combine some of them into one column"
        limits.check_limit(crossed, limits.CROSSED_CATEGORIES, subject, "categories", advice)


def _width(values: Any) -> int:
    return len(values) if isinstance(values, dict) else math.prod(getattr(values, "shape", ())[1:])


def _assemble(
    spec: ModelSpec, by_factor: dict[str, Any], rows: int, probes: int = 0
) -> tuple[np.ndarray, ModelSpec]:
    """The matrix from its factors' values, and its recipe. So many `probes` lie at each end."""
    try:
        with np.errstate(all="ignore"):
            frame, context = pd.DataFrame(index=range(rows)), with_any_level(by_factor)
            matrix = spec.get_model_matrix(frame, context=context)
        values = np.asarray(matrix, dtype=float)
    except (FormulaicError, TypeError, ValueError) as error:
        raise ValueError(
            "The formula cannot be evaluated. A term that gives text goes in C(). "
            f"The cause: {error}"
        ) from error
    fitted = matrix.model_spec
    assert fitted is not None
    for term, columns in fitted.term_indices.items():
        _check_defined(str(term), ~np.isfinite(values[probes : rows - probes, columns]).all(axis=1))
    return values, fitted


def _check_defined(term: str, undefined: np.ndarray) -> None:
    if undefined.any():
        raise ValueError(
            f"The term {term!r} is infinite or undefined in {undefined.sum():,} of "
            f"{len(undefined):,} rows. Drop them, or change the term: np.log needs positive "
            "values, and a lag or a difference must be filled in, or computed as a column first."
        )


def number_matrix(terms: Iterable[Term], sample: Sample) -> Matrix:
    """The columns of terms that must each be one column of numbers."""
    terms = list(terms)
    matrix = model_matrix(terms, sample)
    for term in terms:
        if len(matrix.columns_of(term)) != 1 or any(map(matrix.is_categorical, factors_of([term]))):
            raise ValueError(
                f"{str(term)!r} must be one column of numbers here, not categories or several "
                f"columns. {convert_to_numbers()}, or make a dummy column for each category. For "
                f"the codes behind value labels, write I({term})."
            )
    return matrix


def outcome_vector(outcome: Term, sample: Sample) -> np.ndarray:
    """The values of the left-hand side."""
    return number_matrix([outcome], sample).values[:, 0]


def check_enough_rows(rows: int, columns: int) -> None:
    """Raise if a regression would have more coefficients than rows."""
    if columns == 0:
        raise ValueError("The model has no columns. For a constant alone, write 'y ~ 1'.")
    if rows < columns:
        raise ValueError(
            f"There are {rows:,} usable rows for {columns:,} columns. A fit needs at least as many "
            "rows as columns: use fewer terms or more data."
        )

"""Model matrices, built by formulaic and then checked."""

import warnings
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic import ModelSpec, SimpleFormula
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.parser.types import Factor, Term

from jaxqr._data.arguments import quoted
from jaxqr._data.formula import factors_of, free_names, is_lookup, syntax_tree
from jaxqr._data.frames import as_frame, convert_to_numbers, like
from jaxqr._data.memory import check_terms
from jaxqr._data.sample import Sample, Scope, formula_columns
from jaxqr._solver.linalg import triangular_factor

CONSTANT = Term([Factor("1", eval_method="literal")])

# A column is redundant if the earlier ones leave less than this share of its length. A cubic in
# calendar years leaves about 1e-7.
_COLLINEAR = 1e-10
_PROBED_ROWS = 16


class Encoder(NamedTuple):
    """The recipe of a model matrix, with the levels and knots that the sample gave it.

    Attributes:
        known: The sample's columns.
        probe: The matrix at the sample's first few rows.
    """

    spec: ModelSpec
    scope: Scope
    known: pd.DataFrame
    probe: np.ndarray

    def encode(self, new_data: Any) -> tuple[np.ndarray, pd.Index]:
        """The matrix at new rows, and their index. A row with a missing value is all NaN."""
        data = as_frame(new_data, "new_data")
        frame = formula_columns(data, self.scope)
        complete = frame.notna().all(axis=1).to_numpy()
        matrix = np.full((len(frame), len(self.spec.column_names)), np.nan)
        if complete.any():
            matrix[complete] = self._encode_complete(frame[complete].reset_index(drop=True))
        return matrix, data.index

    def _encode_complete(self, frame: pd.DataFrame) -> np.ndarray:
        known, count = self.known[list(frame)].reset_index(drop=True), len(self.probe)
        columns = {
            name: like(frame[name], known[name], name in self.scope.labels) for name in known
        }
        rows = pd.DataFrame(columns, index=frame.index)
        if rows.equals(known):
            return _evaluate(self.spec, rows, self.scope)[0]
        values = _evaluate(self.spec, pd.concat([known[:count], rows]), self.scope)[0]
        if (moved := ~np.isclose(values[:count], self.probe, 1e-9, 1e-12).all(axis=0)).any():
            raise ValueError(
                f"The term {self.spec.column_names[moved.argmax()]!r} depends on the other rows, "
                "so it means something else in new data. Refit with center(x) or scale(x), which "
                "remember the sample, or with the term computed as a column."
            )
        return values[count:]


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
    for factor in filter(is_lookup, factors):
        dtype = sample.frame[factor.expr].dtype
        if not (isinstance(dtype, pd.CategoricalDtype) or dtype in (float, bool, object)):
            raise ValueError(
                f"The column {factor.expr!r} has the type {dtype}. Convert it to real numbers, or "
                f"write C({factor.expr}) for one dummy for each value."
            )
    check_terms(terms, sample.frame)
    read = {name for factor in factors for name in free_names(syntax_tree(factor))}
    scope = sample.scope._replace(columns=tuple(c for c in sample.scope.columns if c in read))
    spec = ModelSpec(SimpleFormula(terms, _ordering="none"), na_action="ignore", output="numpy")
    values, spec = _evaluate(spec, sample.frame, scope)
    return Matrix(values, Encoder(spec, scope, sample.frame, values[:_PROBED_ROWS].copy()))


def _evaluate(spec: ModelSpec, frame: pd.DataFrame, scope: Scope) -> tuple[np.ndarray, ModelSpec]:
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            # formulaic would treat an unknown level as the reference level.
            warnings.simplefilter("error", DataMismatchWarning)
            matrix = spec.get_model_matrix(frame.reset_index(drop=True), context=scope.context)
        values = np.asarray(matrix, dtype=float)
    except (FormulaicError, DataMismatchWarning, TypeError, ValueError) as error:
        raise ValueError(_explain(error)) from error
    fitted = matrix.model_spec
    assert fitted is not None
    for term, columns in fitted.term_indices.items():
        bad = np.sum(~np.isfinite(values[:, columns]).all(axis=1))
        if bad:
            raise ValueError(
                f"The term {str(term)!r} is infinite or undefined in {bad:,} of {len(values):,} "
                "rows. Drop them, or change the term: np.log needs positive values, and a lag or "
                "a difference must be computed as a column first."
            )
    return values, fitted


def _explain(error: Exception) -> str:
    if isinstance(error, DataMismatchWarning):
        levels = str(error).partition("{")[2].rpartition("}")[0]
        return f"The data has levels that the model does not know: {levels}. Drop those rows."
    return (
        f"The formula cannot be evaluated. A term that gives text goes in C(). The cause: {error}"
    )


def number_matrix(terms: Iterable[Term], sample: Sample) -> Matrix:
    """The columns of terms that must each be one column of numbers."""
    terms = list(terms)
    matrix = model_matrix(terms, sample)
    for term in terms:
        if len(matrix.columns_of(term)) != 1 or any(map(matrix.is_categorical, factors_of([term]))):
            raise ValueError(
                f"{str(term)!r} must be one column of numbers here, not categories or several "
                f"columns. {convert_to_numbers()}, or make a dummy column for each category."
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


def independent_columns(values: np.ndarray, tolerance: float = _COLLINEAR) -> list[int]:
    """The columns that are not combinations of those before them."""
    size = np.max(np.abs(values), axis=0)
    design: Any = (values / np.where(size > 0, size, 1)).T, np.ones(len(values))
    triangle = np.asarray(triangular_factor(*design))
    basis = np.zeros((len(triangle), 0))
    kept = []
    for index, column in enumerate(triangle.T):
        rest = column - basis @ (column @ basis)
        rest -= basis @ (rest @ basis)
        if np.linalg.norm(rest) > tolerance * np.linalg.norm(column):
            basis = np.column_stack([basis, rest / np.linalg.norm(rest)])
            kept.append(index)
    return kept


class Regressors(NamedTuple):
    """A model matrix, less its redundant columns."""

    matrix: Matrix
    kept: list[int]
    dropped: list[str]

    @property
    def names(self) -> list[str]:
        names = self.matrix.names
        return [names[index] for index in self.kept]

    @property
    def values(self) -> np.ndarray:
        return self.matrix.values[:, self.kept]

    def positions_of(self, terms: Iterable[Term]) -> list[int]:
        """Where these terms' columns are among the kept."""
        columns = {index for term in terms for index in self.matrix.columns_of(term)}
        return [position for position, index in enumerate(self.kept) if index in columns]

    def predict(self, coef: np.ndarray, new_data: Any) -> tuple[np.ndarray, pd.Index]:
        """The fitted values of new rows, for each row of `coef`; and their index."""
        matrix, index = self.matrix.encoder.encode(new_data)
        return matrix[:, self.kept] @ coef.T, index


def regressors(terms: Iterable[Term], sample: Sample) -> Regressors:
    """The independent columns of `terms`."""
    matrix = model_matrix(terms, sample)
    check_enough_rows(*matrix.values.shape)
    names, kept = matrix.names, independent_columns(matrix.values)
    if not kept:
        raise ValueError(
            f"The columns {quoted(names)} are all zero. Add a constant or other terms."
        )
    dropped = [name for index, name in enumerate(names) if index not in kept]
    # A factor with one level has no contrasts.
    dropped += [str(term) for term, at in matrix.encoder.spec.term_indices.items() if not at]
    return Regressors(matrix, kept, dropped)

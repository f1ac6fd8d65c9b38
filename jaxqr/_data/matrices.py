"""Model matrices: built by formulaic, checked, and rid of their redundant columns."""

import copy
import functools
import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic import ModelSpec, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.materializers.base import EncodedTermStructure
from formulaic.materializers.types import EvaluatedFactor, ScopedFactor, ScopedTerm
from formulaic.parser.types import Factor, Term
from formulaic.transforms.contrasts import UNSET

from jaxqr._data.arguments import COLUMNS, CROSSED_CATEGORIES, LEVELS, check_limit
from jaxqr._data.evaluation import (
    AllRows,
    Evaluation,
    Scope,
    columns_of,
    factor_values,
    is_numbers,
    level_count,
    unfilled,
    with_any_level,
    without_level,
)
from jaxqr._data.frames import as_frame, convert_to_numbers, like
from jaxqr._data.messages import quoted, warn
from jaxqr._data.new_levels import groups_in
from jaxqr._data.parsing import factors_of, free_names, syntax_tree
from jaxqr._data.sample import Sample, formula_columns
from jaxqr._runtime.resources import check_design
from jaxqr._solver.core.linalg import triangular_factor

_PROBED_ROWS = 256  # so that a step at a percentile of the rows moves some
# A column is redundant if the earlier ones leave less than this share of its length. A cubic in
# calendar years leaves about 1e-7.
_COLLINEAR = 1e-10
# Where they leave less than this, the rest may be rounding, and is if it is under so many times
# what rounding would leave.
_SUSPECT, _MARGIN = 1e-3, 16
_SINGLE_DIGITS = 9  # the most that it takes to print a single-precision number
_INSPECTED_ROWS, _TRANSPOSED_ROWS = 10_000, 2048
_SMOOTH, _FEWEST_STEPS = 0.25, 10
_NEW_ROUNDING = 1e-6  # New rows may be in single precision.
# What conjugate gradients can leave of a column that the fixed effects explain.
_ABSORBED = 1e-7


CONSTANT = Term([Factor("1", eval_method="literal")])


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
        required = frame[[name for name in frame if name not in self.scope.optional]]
        rows = frame.take(np.flatnonzero(~required.isna().to_numpy().any(axis=1)))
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
        kind, _ = self.encoder.spec.encoder_state.get(factor.expr, (None, {}))
        return kind == Factor.Kind.CATEGORICAL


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
        check_limit(count, LEVELS, f"The factor {name!r} has", "levels", advice)
    check_design(rows, total, cure)
    check_limit(total, COLUMNS, "The model has", "columns", f"You could {cure}")
    for term in terms:
        crossed, subject = sum(f.expr in levels for f in term.factors), f"The term '{term}' crosses"
        advice = "Combine some of them into one column"
        check_limit(crossed, CROSSED_CATEGORIES, subject, "categories", advice)


def _width(values: Any) -> int:
    return len(values) if isinstance(values, dict) else math.prod(getattr(values, "shape", ())[1:])


def _assemble(
    spec: ModelSpec, by_factor: dict[str, Any], rows: int, probes: int = 0
) -> tuple[np.ndarray, ModelSpec]:
    """The matrix from its factors' values, and its recipe. So many `probes` lie at each end."""
    build = _multiplied if _needs_no_coding(spec, by_factor, rows) else _coded
    with np.errstate(all="ignore"):
        values, fitted = build(spec, by_factor, rows)
    finite = np.isfinite(values[probes : rows - probes])
    for term, columns in () if finite.all() else fitted.term_indices.items():
        _check_defined(str(term), ~finite[:, columns].all(axis=1))
    return values, fitted


def _coded(spec: ModelSpec, by_factor: dict[str, Any], rows: int) -> tuple[np.ndarray, ModelSpec]:
    """By formulaic. Each column lies in one piece of memory."""
    try:
        frame, context = pd.DataFrame(index=range(rows)), with_any_level(by_factor)
        matrix: Any = spec.get_model_matrix(frame, context=context)
        by_row, values = np.asarray(matrix), np.empty(matrix.shape, order="F")
        # A block's transpose stays in the cache.
        for first in range(0, len(values), _TRANSPOSED_ROWS):
            values[first : first + _TRANSPOSED_ROWS] = by_row[first : first + _TRANSPOSED_ROWS]
    except (FormulaicError, TypeError, ValueError) as error:
        raise ValueError(
            "The formula cannot be evaluated. A term that gives text goes in C(). "
            f"The cause: {error}"
        ) from error
    return values, matrix.model_spec


def _needs_no_coding(spec: ModelSpec, by_factor: dict[str, Any], rows: int) -> bool:
    """Whether each term is a distinct product of columns of numbers, or the constant."""
    factors = {factor.expr for term in spec.terms if term != CONSTANT for factor in term.factors}
    return (
        not spec.encoder_state
        and len(set(spec.terms)) == len(spec.terms)
        and all(is_numbers(by_factor.get(name), rows) for name in factors)
    )


def _multiplied(
    spec: ModelSpec, by_factor: dict[str, Any], rows: int
) -> tuple[np.ndarray, ModelSpec]:
    """As `_coded`, but much sooner, for terms that need no coding."""
    values, structure = np.ones((rows, len(spec.terms)), order="F"), []
    for column, term in zip(values.T, spec.terms, strict=True):
        factors = factors_of([term])
        for factor in factors:
            column *= np.asarray(by_factor[factor.expr])
        scoped = ScopedTerm(ScopedFactor(EvaluatedFactor(factor, None)) for factor in factors)
        name = ":".join(factor.expr for factor in factors) if factors else "Intercept"
        structure.append(EncodedTermStructure(term, [scoped], [name]))
    return values, spec.update(structure=structure)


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


_PRINTED_DIGITS = range(5, 13)


def independent_columns(
    values: np.ndarray,
    tolerance: float = _COLLINEAR,
    *,
    raw: np.ndarray | None = None,
    inherited: Callable[[int], float] = lambda index: 0.0,
) -> list[int]:
    """The columns of `values`, (n, p), that are not combinations of those before them.

    Args:
        raw: The columns as they were stored, if something has been partialled out of them.
        inherited: From a column's position to the `rounding` of the data that it was made from.
    """
    stored = values if raw is None else raw
    design: Any = values.T, np.ones(len(values))
    triangle = np.asarray(triangular_factor(*design))
    size = np.max(np.abs(triangle), axis=0)
    triangle = triangle / (size := np.where(size > 0, size, 1))
    lengths = np.linalg.norm(triangle if raw is None else raw / size, axis=0)

    @functools.cache
    def noise(index: int) -> float:
        return max(rounding(stored[:, index]), inherited(index)) * lengths[index]

    def is_rounding(index: int, rest: float) -> bool:
        slopes = np.linalg.lstsq(triangle[:, kept], triangle[:, index])[0]
        involved = np.flatnonzero(np.abs(slopes) * lengths[kept] > _SUSPECT * lengths[index])
        parts = [noise(index), *(slopes[at] * noise(kept[at]) for at in involved)]
        if rest > _MARGIN * np.linalg.norm(parts):
            return False
        residual = values[:, index] / size[index] - (values[:, kept] / size[kept]) @ slopes
        return not any(_is_smooth(residual, stored[:, kept[at]]) for at in involved)

    basis = np.zeros((len(triangle), 0))
    kept: list[int] = []
    for index, column in enumerate(triangle.T):
        rest = column - basis @ (column @ basis)
        rest -= basis @ (rest @ basis)
        length = float(np.linalg.norm(rest))
        if length <= tolerance * np.linalg.norm(column):
            continue
        if length > _SUSPECT * lengths[index] or not is_rounding(index, length):
            basis = np.column_stack([basis, rest / length])
            kept.append(index)
    return kept


def rounding(column: np.ndarray) -> float:
    """The root mean square of what storing a column has cut off, as a share of the column's own.

    It is zero unless the values all fit in single precision, or in 6 to 12 printed digits.
    """
    values = np.abs(column[np.isfinite(column) & (column != 0)])
    values = values[:: len(values) // _INSPECTED_ROWS + 1]
    if not len(values) or not 1e-30 < values.max() < 1e30:
        return 0.0
    single, whole = values.astype(np.float32), (values == np.round(values)).all()
    units = np.spacing(single).astype(float)
    if (single == values).all():
        units *= units > 1 if whole else 1
    elif whole:
        return 0.0
    else:
        decades = 10 ** np.floor(np.log10(values))
        digits = _printed_digits(values / decades)
        printed = decades * 10.0 ** (1 - digits) if digits else 0 * units
        units = np.maximum(printed, units) if 0 < digits <= _SINGLE_DIGITS else printed
    return float(np.linalg.norm(units) / np.linalg.norm(values) / 12**0.5)


def _printed_digits(mantissas: np.ndarray) -> int:
    """The digits to which these were rounded; zero if so many or so few as to count as exact."""
    for digits in _PRINTED_DIGITS:
        if (np.abs(np.round(mantissas, digits - 1) - mantissas) < 1e-14).all():
            return 0 if digits == _PRINTED_DIGITS[0] else digits
    return 0


def _is_smooth(residual: np.ndarray, column: np.ndarray) -> bool:
    """Whether the residual is a curve in the column, as a power's is. Von Neumann's ratio tells."""
    order = np.argsort(column)
    steps = np.diff(residual[order])[np.diff(column[order]) > 0]
    return len(steps) >= _FEWEST_STEPS and np.mean(steps**2) < 2 * _SMOOTH * residual.var()


class Regressors(NamedTuple):
    """A model matrix, less its redundant columns. With fixed effects, the constant is one."""

    matrix: Matrix
    kept: list[int]
    dropped: list[str]
    sample: Sample

    @property
    def names(self) -> list[str]:
        names = self.matrix.names
        return [names[index] for index in self.kept]

    @property
    def values(self) -> np.ndarray:
        values = self.matrix.values
        return values if len(self.kept) == values.shape[1] else values[:, self.kept]

    def positions_of(self, terms: Iterable[Term]) -> list[int]:
        """Where these terms' columns are among the kept."""
        columns = {index for term in terms for index in self.matrix.columns_of(term)}
        return [position for position, index in enumerate(self.kept) if index in columns]

    def for_new_rows(self) -> "Regressors":
        """A copy for a result to keep. Only `inestimable` needs the sample's own matrix again."""
        if self.dropped:
            return self
        return self._replace(matrix=self.matrix._replace(values=self.matrix.values[:0].copy()))

    def predict(self, coef: np.ndarray, new_data: Any) -> tuple[np.ndarray, pd.Index]:
        """The fitted values of new rows, without fixed effects, for each of `coef`; the index."""
        matrix, index = self.matrix.encoder.encode(new_data)
        matrix[self.inestimable(matrix, new_data)] = np.nan
        return matrix[:, self.kept] @ coef.T, index

    def inestimable(self, new: np.ndarray, new_data: Any) -> np.ndarray:
        """The new rows whose dropped columns do not follow from the kept as in the sample.

        Their predictions would depend on which columns were dropped, and so this warns of them.
        `new` is the matrix of `new_data`.
        """
        raw, names = self.matrix.values, self.matrix.names
        if not self.dropped or not len(others := np.setdiff1d(range(len(names)), self.kept)):
            return np.zeros(len(new), bool)
        known = raw
        if absorbed := self.sample.fixed_effects:
            rest, effects = absorbed.absorbed(raw.T)
            groups, seen = groups_in(self.sample, new_data)
            known = np.asarray(rest).T
            new = np.where(seen[:, None], new - groups.at_rows(effects).T, np.nan)
        size = np.abs(known[:, self.kept]).max(axis=0)
        slopes = np.linalg.lstsq(known[:, self.kept] / size, known[:, others], 1e-14)[0]
        slopes /= size[:, None]
        usual, gaps = (np.abs(m[:, others] - m[:, self.kept] @ slopes) for m in (known, new))
        scale = np.abs(new[:, self.kept]) @ np.abs(slopes) + np.abs(raw[:, others]).mean(axis=0)
        off = gaps > 4 * usual.max(axis=0) + _NEW_ROUNDING * scale
        if off.any():
            text = (
                f"The predictions are NaN in {off.any(axis=1).sum():,} of {len(new):,} rows, since "
                "the sample has nothing like them. They need the coefficient of "
                f"{quoted(names[at] for at in others[off.any(axis=0)][:5])}, which was dropped as "
                "constant or collinear. To predict there, fit a model without it."
            )
            warn([text])
        return off.any(axis=1)


def regressors(
    terms: Iterable[Term], sample: Sample, penalised: bool = False, made: Matrix | None = None
) -> Regressors:
    """The independent columns of `terms`, given the sample's fixed effects.

    A `penalised` fit chooses among collinear columns itself, and so keeps all that vary. A matrix
    that is already `made` serves if it has these terms.
    """
    terms = list(terms)
    if sample.fixed_effects:
        # With a constant, a factor has contrasts, and not a dummy for every level.
        terms = [CONSTANT, *(term for term in terms if term != CONSTANT)]
    matrix = made if made and made.encoder.spec.terms == terms else model_matrix(terms, sample)
    check_enough_rows(len(matrix.values), len(matrix.names[: 1 if penalised else None]))
    names = matrix.names
    kept = _varying(matrix, sample) if penalised else _independent(matrix, list(range(len(names))))
    if not kept:
        raise ValueError(
            f"The columns {quoted(names)} are all zero. Add a constant or other terms."
        )
    first = bool(sample.fixed_effects)
    if sample.fixed_effects:
        kept = kept[1:] if penalised else _unabsorbed(matrix, kept[1:], sample)
        sample.fixed_effects.check_varying(len(kept))
    dropped = [name for index, name in enumerate(names) if index not in kept and index >= first]
    # A factor with one level has no contrasts.
    dropped += [str(term) for term, at in matrix.encoder.spec.term_indices.items() if not at]
    return Regressors(matrix, kept, dropped, sample)


def _unabsorbed(matrix: Matrix, columns: list[int], sample: Sample) -> list[int]:
    if columns:
        within = _within(matrix.values[:, columns], sample)
        columns = _independent(matrix, columns, within, tolerance=_ABSORBED)
    return columns


def _varying(matrix: Matrix, sample: Sample) -> list[int]:
    """The constant, and the columns that neither it nor the fixed effects explain."""
    values = _within(matrix.values, sample) if sample.fixed_effects else matrix.values
    varies = np.ptp(values, axis=0) > 0
    return [at for at, name in enumerate(matrix.names) if varies[at] or name == "Intercept"]


def distinct_columns(values: np.ndarray, sample: Sample) -> list[int]:
    """Those of `values`, (n, p), that the earlier ones and the fixed effects do not explain."""
    if not sample.fixed_effects:
        return independent_columns(values)
    return independent_columns(_within(values, sample), _ABSORBED, raw=values)


def _within(values: np.ndarray, sample: Sample) -> np.ndarray:
    within, spread = sample.within(values), values.std(axis=0)
    return within * ((within.std(axis=0) > _ABSORBED * spread) & (np.ptp(values, axis=0) > 0))


def _independent(
    matrix: Matrix, columns: list[int], within: np.ndarray | None = None, **tolerance: float
) -> list[int]:
    """Those of the matrix's `columns` to keep; `within` has them less their fixed effects."""
    encoder = matrix.encoder
    terms = [term for term, at in encoder.spec.term_indices.items() for _ in at]
    ranks = _ranks(matrix)
    order = sorted(range(len(columns)), key=lambda at: ranks[columns[at]])
    ordered = [columns[at] for at in order]

    @functools.cache
    def of_data(name: str) -> float:
        column = encoder.known[name]
        return rounding(column.to_numpy()) if column.dtype == float else 0.0

    def inherited(at: int) -> float:
        numbers = [f for f in factors_of([terms[ordered[at]]]) if not matrix.is_categorical(f)]
        return max(map(of_data, columns_of(Term(numbers), encoder.scope)), default=0.0)

    whole = ordered == list(range(len(terms)))
    raw = matrix.values if whole else matrix.values[:, ordered]
    if within is None:
        kept = independent_columns(raw, inherited=inherited)
    else:
        kept = independent_columns(within[:, order], **tolerance, raw=raw, inherited=inherited)
    return sorted(ordered[at] for at in kept)


def _ranks(matrix: Matrix) -> list[tuple[int, bool]]:
    """Each column's term, and whether it is of a chosen base level, and so is dropped first."""
    spec, names, ranks = matrix.encoder.spec, matrix.names, []
    for place, (term, columns) in enumerate(spec.term_indices.items()):
        bases = []
        for factor in factors_of([term]):
            coding = spec.encoder_state.get(factor.expr, (None, {}))[1].get("contrasts")
            if (base := getattr(getattr(coding, "contrasts", None), "base", UNSET)) is not UNSET:
                bases += [f"{factor.expr}[{level}]" for level in coding.levels if level == base]
        ranks += [(place, any(base in names[at] for base in bases)) for at in columns]
    return ranks

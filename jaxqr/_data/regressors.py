"""A model matrix without its redundant columns, and what can then be predicted."""

import functools
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic.parser.types import Term
from formulaic.transforms.contrasts import UNSET

from jaxqr._data.arguments import quoted
from jaxqr._data.collinearity import independent_columns, rounding
from jaxqr._data.formulas.factors import factors_of
from jaxqr._data.formulas.scope import columns_of
from jaxqr._data.matrices import CONSTANT, Matrix, check_enough_rows, model_matrix
from jaxqr._data.new_levels import groups_in
from jaxqr._data.sample import Sample
from jaxqr._data.warnings import warn

_NEW_ROUNDING = 1e-6  # New rows may be in single precision.
# What conjugate gradients can leave of a column that the fixed effects explain.
_ABSORBED = 1e-7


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
        return self.matrix.values[:, self.kept]

    def positions_of(self, terms: Iterable[Term]) -> list[int]:
        """Where these terms' columns are among the kept."""
        columns = {index for term in terms for index in self.matrix.columns_of(term)}
        return [position for position, index in enumerate(self.kept) if index in columns]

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


def regressors(terms: Iterable[Term], sample: Sample) -> Regressors:
    """The independent columns of `terms`, given the sample's fixed effects."""
    if sample.fixed_effects:
        # With a constant, a factor has contrasts, and not a dummy for every level.
        terms = [CONSTANT, *(term for term in terms if term != CONSTANT)]
    matrix = model_matrix(terms, sample)
    check_enough_rows(*matrix.values.shape)
    names = matrix.names
    if not (kept := _independent(matrix, list(range(len(names))))):
        raise ValueError(
            f"The columns {quoted(names)} are all zero. Add a constant or other terms."
        )
    first = bool(sample.fixed_effects)
    if sample.fixed_effects:
        kept = _unabsorbed(matrix, kept[1:], sample)
    dropped = [name for index, name in enumerate(names) if index not in kept and index >= first]
    # A factor with one level has no contrasts.
    dropped += [str(term) for term, at in matrix.encoder.spec.term_indices.items() if not at]
    return Regressors(matrix, kept, dropped, sample)


def _unabsorbed(matrix: Matrix, columns: list[int], sample: Sample) -> list[int]:
    if columns:
        within = _within(matrix.values[:, columns], sample)
        columns = _independent(matrix, columns, within, tolerance=_ABSORBED)
    sample.fixed_effects.check_varying(len(columns))
    return columns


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

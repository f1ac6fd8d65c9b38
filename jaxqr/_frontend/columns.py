"""A model matrix's columns as polynomials in `d` and `x`, which can be differentiated."""

from collections.abc import Iterable, Sequence

import numpy as np

from jaxqr._estimators.triangular.linear_system import Columns
from jaxqr._estimators.triangular.polynomials import ONE, Monomial, product, slopes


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

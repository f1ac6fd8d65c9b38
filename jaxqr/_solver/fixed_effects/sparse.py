"""The Schur complement of `elimination` on the host, where few pairs of levels share a row.

A large one is solved by conjugate gradients. Near the optimum the basic observations have nearly
all the weight. They link the second set's levels almost as a tree (Resende and Veiga, 1993), with a
further row for each later level. The preconditioner is the complement of the heaviest such rows
alone, whose factor stays sparse.
"""

from collections.abc import Callable
from itertools import accumulate
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.sparse.linalg import LinearOperator, cg, splu

from jaxqr._runtime import on_numpy
from jaxqr._solver.core.groups import Groups, rounding_of_complement

DENSE_WORK = 1e5  # The cube of a complement's width may be so many times its entries.
_TOLERANCE, _MAX_STEPS = 1e-11, 5000
_FURTHER_ROWS = 400  # beyond the basis, which add little to the factor
_LEFT_OUT = 0.1  # the share of the other rows' diagonal that the preconditioner keeps


def sparse_complement(
    groups: Groups, weights: Any, totals: Any, ridge: Any
) -> tuple[Any, Callable[[Any], Any]]:
    """C, and the complement's solver for a vector or for the columns of a matrix."""
    cross, complement = _eliminated(groups, weights, totals[: groups.counts[0]])
    ridge = ridge + rounding_of_complement(complement, groups)
    complement = (complement + sparse.diags_array(ridge)).tocsr()
    if len(ridge) ** 3 <= DENSE_WORK * complement.nnz:
        return cross, on_numpy.cholesky_solver(complement.toarray())
    if not np.isfinite(complement.data).all():
        return cross, lambda rhs: rhs * np.nan
    rows = _heaviest_rows(groups, weights)
    kept = groups.of_rows(rows)
    sums = np.bincount(kept.codes[0], weights[rows], groups.counts[0])
    heaviest = _eliminated(kept, weights[rows], np.where(sums > 0, sums, 1))[1]
    return cross, _preconditioned_solver(complement, heaviest, ridge)


def _eliminated(groups: Groups, weights: Any, totals: Any) -> tuple[Any, Any]:
    """C, and A - C'F^-1 C, where F holds the first set's `totals`."""
    count, n = groups.counts[0], len(weights)
    *starts, width = accumulate(groups.counts[1:], initial=0)
    places = np.column_stack(groups.codes[1:]) + starts
    others = sparse.csr_array(
        (np.ones(places.size), places.ravel(), np.arange(n + 1) * len(starts)), (n, width)
    )
    first = sparse.csc_array((weights, groups.codes[0], np.arange(n + 1)), (count, n))
    cross = first.tocsr() @ others
    complement = others.T @ (sparse.diags_array(weights) @ others)
    return cross, complement - cross.T @ (sparse.diags_array(1 / totals) @ cross)


def _heaviest_rows(groups: Groups, weights: Any) -> np.ndarray:
    """Each first level's heaviest row, a spanning forest of the links to it, and a few more."""
    order, count = np.argsort(-weights), groups.counts[1]
    first, second = (codes[order] for codes in groups.codes[:2])
    heaviest = np.empty(groups.counts[0], int)
    heaviest[first[::-1]] = second[::-1]
    low, high = np.minimum(second, heaviest[first]), np.maximum(second, heaviest[first])
    kept, links = low == high, np.flatnonzero(low != high)
    links = links[np.unique(low[links] * count + high[links], return_index=True)[1]]
    # Before 1.17, SciPy's graphs take only 32-bit indices.
    ends = low[links].astype(np.int32), high[links].astype(np.int32)
    forest = minimum_spanning_tree(sparse.coo_array((links + 1.0, ends), (count, count)))
    kept[forest.data.astype(int) - 1] = True
    kept[np.flatnonzero(~kept)[: _FURTHER_ROWS + sum(groups.counts[2:])]] = True
    return order[kept]


def _preconditioned_solver(matrix: Any, heaviest: Any, ridge: Any) -> Callable[[Any], Any]:
    left_out = np.maximum(_LEFT_OUT * (matrix.diagonal() - heaviest.diagonal()), ridge)
    kept = sparse.csc_array(heaviest + sparse.diags_array(left_out))
    factor = splu(kept, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
    inverse = LinearOperator(matrix.shape, factor.solve, dtype=float)

    def solve(rhs: Any) -> Any:
        if rhs.ndim > 1:
            return np.column_stack([solve(column) for column in rhs.T])
        return cg(matrix, rhs, rtol=_TOLERANCE, maxiter=_MAX_STEPS, M=inverse)[0]

    return solve

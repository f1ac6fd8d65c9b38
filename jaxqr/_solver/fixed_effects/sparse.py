"""The Schur complement of `elimination` on the host, where few pairs of levels share a row.

A large one is solved by conjugate gradients. Each set's own block is the Laplacian of a graph. Far
from the optimum its diagonal is a good preconditioner. Near it the basic observations, which link
the levels almost as a tree, have nearly all the weight. The preconditioner is then the heaviest
spanning tree, whose factor is as sparse as itself (Resende and Veiga, 1993).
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

MOST_FACTORED = 2000  # levels
_TOLERANCE, _EARLY_STEPS, _MAX_STEPS = 1e-11, 100, 5000


def sparse_complement(
    groups: Groups, weights: Any, totals: Any, ridge: Any
) -> tuple[Any, Callable[[Any], Any]]:
    """C, and the complement's solver for a vector or for the columns of a matrix."""
    count, n = groups.counts[0], len(weights)
    *starts, width = accumulate(groups.counts[1:], initial=0)
    places = np.column_stack(groups.codes[1:]) + starts
    others = sparse.csr_array(
        (np.ones(places.size), places.ravel(), np.arange(n + 1) * len(starts)), (n, width)
    )
    first = sparse.csc_array((weights, groups.codes[0], np.arange(n + 1)), (count, n))
    cross = first.tocsr() @ others
    complement = others.T @ (sparse.diags_array(weights) @ others)
    complement -= cross.T @ (sparse.diags_array(1 / totals[:count]) @ cross)
    ridge = ridge + rounding_of_complement(complement, groups)
    complement += sparse.diags_array(ridge)
    if width <= MOST_FACTORED:
        return cross, on_numpy.cholesky_solver(complement.toarray())
    sets = np.repeat(range(len(starts)), groups.counts[1:])
    return cross, _tree_solver(complement.tocsr(), sets, ridge)


def _tree_solver(matrix: Any, sets: Any, ridge: Any) -> Callable[[Any], Any]:
    if not np.isfinite(matrix.data).all():
        return lambda rhs: rhs * np.nan
    upper = sparse.triu(matrix, 1, "coo")
    upper.data *= (sets[upper.row] == sets[upper.col]) & (upper.data < 0)
    upper.eliminate_zeros()
    # Before 1.17, SciPy's graphs take only 32-bit indices.
    upper.coords = tuple(own.astype(np.int32) for own in upper.coords)
    tree = minimum_spanning_tree(upper)
    tree += tree.T

    def preconditioner(edges: Any) -> LinearOperator:
        kept = sparse.csc_array(tree + sparse.diags_array(ridge - np.ravel(edges.sum(axis=1))))
        factor = splu(kept, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
        return LinearOperator(matrix.shape, factor.solve, dtype=float)

    early, late = preconditioner(upper + upper.T), None

    def solve(rhs: Any) -> Any:
        nonlocal late
        if rhs.ndim > 1:
            return np.column_stack([solve(column) for column in rhs.T])
        found = None
        if late is None:
            found, unfinished = cg(matrix, rhs, rtol=_TOLERANCE, maxiter=_EARLY_STEPS, M=early)
            if not unfinished:
                return found
            late = preconditioner(tree)
        return cg(matrix, rhs, found, rtol=_TOLERANCE, maxiter=_MAX_STEPS, M=late)[0]

    return solve

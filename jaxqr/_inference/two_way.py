"""Two-way clusters (Cameron, Gelbach and Miller, 2011).

The covariance is V1 + V2 - V12: that by each way, less that by their intersection. It need not be
positive semi-definite.
"""

import numpy as np
from jax import Array

from jaxqr._runtime.arrays import namespace
from jaxqr._solver.linalg import epsilon

# Unless rows that share a cluster are negatively correlated, the truth is at least V1 and V2.
CAUTIOUS_FLOOR = 0.5


def shortfall(each_way: Array, intersection: Array, floor: float) -> Array:
    """What V1 + V2 - V12 lacks to be at least `floor` times V1 + V2, (..., p, p).

    `each_way` is V1 + V2, and `intersection` is V12. A floor of zero sets the negative eigenvalues
    to zero. They are taken relative to V1 + V2, so that the units of a term do not matter.
    """
    xp = namespace(each_way)
    total, intersection = xp.nan_to_num(each_way + intersection), xp.nan_to_num(intersection)
    size = xp.sqrt(xp.diagonal(total, 0, -2, -1))
    size = xp.where(size > 0, size, 1)[..., None]
    values, vectors = xp.eigh(total / size / size.mT)
    kept = values > epsilon(values) ** 0.75
    lengths, vectors = (
        xp.sqrt(xp.where(kept, values, 1))[..., None, :],
        vectors * kept[..., None, :],
    )
    whiten, root = vectors / lengths / size, vectors * lengths * size
    shares, directions = xp.eigh(whiten.mT @ intersection @ whiten)
    lacking = xp.maximum(floor * (1 - shares) - (1 - 2 * shares), 0)
    root = root @ directions
    return (root * lacking[..., None, :]) @ root.mT


def semidefinite(matrix: np.ndarray) -> np.ndarray:
    """A covariance matrix with the same variances, and no negative eigenvalue beyond rounding."""
    known = np.diagonal(matrix) > 0
    at, size = np.ix_(known, known), np.sqrt(np.diagonal(matrix)[known])
    correlation = matrix[at] / np.outer(size, size)
    try:
        np.linalg.cholesky(correlation + 1e-8 * np.eye(len(size)))
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(correlation)
        root = vectors * np.sqrt(np.maximum(values, 0))
        root *= (size / np.linalg.norm(root, axis=1))[:, None]
        matrix = matrix.copy()
        matrix[at] = root @ root.T
    return matrix

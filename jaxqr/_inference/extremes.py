"""The distribution of the largest of many statistics, by the multiplier bootstrap.

With Gaussian multipliers, the sum of multiplier times influence over the units is exactly normal
with the estimated covariance. The draws are made from that, which saves a pass over the data for
each.
"""

from functools import reduce

import numpy as np
from scipy.linalg.lapack import dpstrf

from jaxqr._runtime import random_numbers

_DRAWS, _DRAW_BLOCKS = 10_000, 20
_ROUNDING = 1e-14


def normal_draws(size: int, seed: int) -> np.ndarray:
    """Independent standard normal numbers, (draws, size)."""
    return random_numbers.normal(random_numbers.key_of(seed), _DRAWS * size).reshape(_DRAWS, size)


def extremes(correlation: np.ndarray, normals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Draws of max u[c, j] and of max_c sum_j u[c, j]^2, each (draws,), for a normal array u.

    u has mean zero and the given `correlation`, (cell, component, cell, component), which may be
    singular. It is made from the `normal_draws` of its size.
    """
    cells, width = correlation.shape[:2]
    factors = _symmetric_root(correlation.reshape(cells * width, -1))

    def of_block(normals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        draws = reduce(np.dot, factors, normals).reshape(-1, cells, width)
        return draws.max(axis=(1, 2)), reduce(np.add, np.square(draws, out=draws).T).max(axis=0)

    largest, longest = np.hstack([of_block(own) for own in np.split(normals, _DRAW_BLOCKS)])
    return largest, longest


def _symmetric_root(matrix: np.ndarray) -> list[np.ndarray]:
    """As one or two factors. Unlike other roots, it depends on no choice of signs or pivots."""
    # A surface has far fewer sources of error than cells, and a pivoted Cholesky factor finds them.
    upper, pivots, rank, _ = dpstrf(matrix)
    short = np.triu(upper[:rank])[:, pivots.argsort()]
    values, vectors = np.linalg.eigh(short @ short.T)
    kept = values > _ROUNDING * values.max(initial=0)
    half = (vectors[:, kept] * values[kept] ** -0.25).T @ short
    return [half.T, half] if 2 * len(half) < len(matrix) else [half.T @ half]

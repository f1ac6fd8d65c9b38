"""The distribution of the largest of many statistics, by the multiplier bootstrap.

With Gaussian multipliers, the sum of multiplier times influence over the units is exactly normal
with the estimated covariance. The draws are made from that, which saves a pass over the data
for each.
"""

import numpy as np

from jaxqr._inference import random_numbers

_DRAWS = 10_000


def extremes(correlation: np.ndarray, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Draws of max u[c, j] and of max_c sum_j u[c, j]^2, each (draws,), for a normal array u.

    u has mean zero and the given `correlation`, (cell, component, cell, component), which may be
    singular.
    """
    cells, width = correlation.shape[:2]
    values, vectors = np.linalg.eigh(correlation.reshape(cells * width, -1))
    # The symmetric root does not depend on the signs that eigh gives its vectors.
    root = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
    normals = random_numbers.normal(random_numbers.key_of(seed), _DRAWS * len(root))
    draws = normals.reshape(_DRAWS, -1) @ root
    lengths = np.sum(draws.reshape(_DRAWS, cells, width) ** 2, axis=-1)
    return np.max(draws, axis=1), np.max(lengths, axis=1)

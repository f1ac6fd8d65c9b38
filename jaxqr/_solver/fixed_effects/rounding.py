"""How much rounding the ridge on the effects' singular normal equations must cover."""

from typing import Any

import numpy as np
from jax import Array

from jaxqr._solver.groups import Groups
from jaxqr._solver.linalg import epsilon


def rounding_of_sums(weights: Array) -> float:
    """The relative rounding of a sum over the rows, if its terms round in either direction."""
    return (16 + 2 * len(weights) ** 0.5) * epsilon(weights)


def rounding_of_complement(complement: Any, groups: Groups) -> Array:
    """Twice the rounding in each row of the Schur complement, which may be a sparse matrix.

    Tied weights all round one way, by more than `rounding_of_sums`. The error can be measured,
    since each row of the exact complement sums to zero within every set.
    """
    counts = groups.counts[1:]
    in_set = np.eye(len(counts), dtype=complement.dtype).repeat(counts, axis=0)
    return 2 * abs(complement @ in_set).sum(axis=1)

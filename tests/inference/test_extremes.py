import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxqr._inference.extremes import extremes, normal_draws


@pytest.mark.parametrize(
    ("cells", "width", "rank"), [(1, 1, 1), (4, 1, 0), (30, 1, 4), (30, 1, 30), (9, 3, 20)]
)
def test_the_draws_are_those_of_the_symmetric_root(cells, width, rank):
    factor = np.random.default_rng(rank).normal(size=(cells * width, rank))
    factor /= np.linalg.norm(factor, axis=1, keepdims=True)
    normals, (vectors, values, _) = normal_draws(len(factor), 0), np.linalg.svd(factor, False)
    draws = (normals @ (vectors * values) @ vectors.T).reshape(-1, cells, width)
    found = extremes((factor @ factor.T).reshape(cells, width, cells, width), normals)
    assert_allclose(found, [draws.max(axis=(1, 2)), (draws**2).sum(axis=2).max(axis=1)], atol=1e-9)

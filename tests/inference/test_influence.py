import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxqr._inference.influence import Influence, covariance, variance
from jaxqr._solver import batching

ROWS = np.random.default_rng(0).normal(size=(203, 2, 3))
CLUSTERS = {
    "none": None,
    "scattered": np.random.default_rng(1).integers(0, 17, 203),
    "longer than a block": np.repeat([1, 0, 2], [150, 3, 50]),
    "singletons": np.arange(203)[::-1],
}


@pytest.mark.parametrize("budget", [2**30, 2**15], ids=["one block", "many blocks"])
@pytest.mark.parametrize("clusters", CLUSTERS.values(), ids=CLUSTERS)
def test_sums_in_blocks_are_the_plain_sums(x64, monkeypatch, clusters, budget):
    monkeypatch.setattr(batching, "_CPU_BUDGET", budget)

    @jax.jit
    def both(rows, clusters):
        influence = Influence(rows, lambda row: 2 * row)
        return variance(influence, clusters), covariance(influence, clusters)

    ids = np.arange(203) if clusters is None else clusters
    units = np.array([2 * ROWS[ids == id_].sum(axis=0) for id_ in np.unique(ids)])
    variances, covariances = both(ROWS, clusters)
    assert_allclose(variances, np.sum(units**2, axis=0))
    assert_allclose(covariances, np.einsum("uap,uaq->apq", units, units))

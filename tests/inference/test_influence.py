import jax
import numpy as np
import pytest
from jax.tree_util import Partial
from numpy.testing import assert_allclose

from jaxqr._inference.influence import Influence, covariance
from jaxqr._inference.rows import Sampling
from jaxqr._runtime import batching

ROWS = np.random.default_rng(0).normal(size=(203, 6))
INFLUENCE = (Influence(ROWS, Partial(lambda rows: 2 * rows.T)),)
GROUPS = np.array([[0, 1, 2], [5, 0, 3]])
CLUSTERS = {
    "scattered": np.random.default_rng(1).integers(0, 17, 203),
    "longer than a block": np.repeat([1, 0, 2], [150, 3, 50]),
    "singletons": np.arange(203)[::-1],
}


@pytest.fixture(params=[2**30, 2**14], ids=["one block", "many blocks"], autouse=True)
def _budget(request, monkeypatch, x64):
    monkeypatch.setattr(batching, "_CPU_BUDGET", request.param)


def assert_sums(sampling, kernel):
    """`kernel` weights each pair of rows."""
    full = 4 * ROWS.T @ kernel @ ROWS
    for influence in (INFLUENCE, jax.device_put(INFLUENCE)):
        found = covariance(influence, 6, sampling, GROUPS)
        assert_allclose(found, [full[np.ix_(g, g)] for g in GROUPS])


@pytest.mark.parametrize("clusters", CLUSTERS.values(), ids=CLUSTERS)
def test_clustered(clusters):
    order = np.argsort(clusters)
    assert_sums(Sampling(order, clusters[order]), clusters[:, None] == clusters)


@pytest.mark.parametrize("lags", [0, 1, 25])
def test_newey_and_wests_kernel(lags):
    time = np.random.default_rng(2).permutation(203)
    kernel = np.maximum(1 - np.abs(time[:, None] - time) / (lags + 1), 0)
    assert_sums(Sampling(np.argsort(time), lags=lags), kernel)

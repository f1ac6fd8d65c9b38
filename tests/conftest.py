import jax
import matplotlib
import numpy as np
import pytest

matplotlib.use("agg")


@pytest.fixture(params=[np.float64, np.float32], ids=["float64", "float32"])
def dtype(request):
    """Run a test in each precision, with JAX set as a user of that precision would have it."""
    with jax.enable_x64(request.param is np.float64):
        yield request.param


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield

import os

import jax
import matplotlib
import numpy as np
import pytest

matplotlib.use("agg")
# Compiling is most of the time, and this cuts it to a third. Set XLA_FLAGS="" for the real code.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0")


@pytest.fixture(params=[np.float64, np.float32], ids=["float64", "float32"])
def dtype(request):
    """Run a test in each precision, with JAX set as a user of that precision would have it."""
    with jax.enable_x64(request.param is np.float64):
        yield request.param


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxqr._runtime import random_numbers

seeds = pytest.mark.parametrize("seed", [0, 7, 2**40 + 3])


@seeds
@pytest.mark.parametrize("put", [np.asarray, jax.device_put], ids=["host", "JAX"])
def test_exponentials_are_those_of_jax(x64, seed, put):
    picked = np.r_[np.arange(30_001)[::-1], 7, 7]
    found = random_numbers.exponential(put(random_numbers.key_of(seed)), 5, 3, 30_001, picked)
    keys = (jax.random.fold_in(jax.random.key(seed), draw) for draw in (5, 6, 7))
    expected = [jax.random.exponential(key, (30_001,))[picked] for key in keys]
    assert_allclose(found, expected, rtol=1e-12)


@seeds
def test_normals_are_those_of_jax(x64, seed):
    found = random_numbers.normal(random_numbers.key_of(seed), 140_000)
    assert_allclose(found, jax.random.normal(jax.random.key(seed), (140_000,)), rtol=1e-9)

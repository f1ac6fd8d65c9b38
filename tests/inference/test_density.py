import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxqr._inference.densities import hall_sheather, silverman_density
from jaxqr._solver.core.order_statistics import weighted_quantiles

rng = np.random.default_rng(0)
SAMPLES = {
    "normal": rng.normal(size=501),
    "cauchy": rng.standard_cauchy(501),
    "tied": rng.integers(0, 4, 501).astype(float),
    "constant": np.ones(501),
    "spanning 200 powers of ten": 10.0 ** rng.uniform(-100, 100, 501),
}


LEVELS = np.array([0.01, 0.25, 0.5, 0.75, 0.99])


@pytest.mark.parametrize("values", SAMPLES.values(), ids=SAMPLES)
@pytest.mark.parametrize(
    "find", [weighted_quantiles, jax.jit(weighted_quantiles)], ids=["host", "JAX"]
)
def test_quantiles_are_numpys(x64, values, find):
    weights = np.resize([3.0, 0.0, 3.0], 501)
    found = find(values, weights, LEVELS, 0 * LEVELS)
    assert_allclose(found, np.quantile(values[weights > 0], LEVELS), rtol=1e-10)


@pytest.mark.parametrize("values", SAMPLES.values(), ids=SAMPLES)
def test_sorting_and_counting_agree_under_unequal_weights(x64, values):
    arguments = values, np.resize([3.0, 0.0, 0.2, 1.0], 501), LEVELS, 0 * LEVELS
    assert_allclose(
        weighted_quantiles(*arguments), jax.jit(weighted_quantiles)(*arguments), rtol=1e-10
    )


def test_silvermans_density_follows_its_formula(x64):
    r = SAMPLES["cauchy"]
    spread = min(r.std(ddof=1), np.subtract(*np.quantile(r, [0.75, 0.25])) / 1.349)
    width = 0.9 * spread * 501**-0.2
    expected = 3 / (4 * 5**0.5) * np.maximum(1 - (r / width) ** 2 / 5, 0) / width
    assert_allclose(jax.jit(silverman_density)(r, np.ones(501)), expected, atol=1e-12)


def test_hall_and_sheathers_step_stays_inside_the_unit_interval(x64):
    taus = np.array([1e-4, 0.02, 0.5, 0.95])
    step = jax.jit(hall_sheather)(taus, np.ones(20))
    assert np.all((step > 0) & (taus - step > 0) & (taus + step < 1))

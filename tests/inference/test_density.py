import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxqr
from jaxqr._inference.adaptive_density import adaptive_density, design_reach
from jaxqr._inference.densities import hall_sheather, silverman_density
from jaxqr._solver.core.order_statistics import at_ranks, weighted_quantiles
from jaxqr._solver.core.solution import clean_residuals
from jaxqr._solver.fits import Regression, fit_linear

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


@pytest.mark.parametrize("values", SAMPLES.values(), ids=SAMPLES)
def test_each_fits_ranks_are_those_of_a_sort(values):
    used, fits = np.arange(501) % 3 > 0, np.array([values, -values] * 10)
    ranks = np.random.default_rng(1).integers(-20, 360, (20, 4))
    expected = np.take_along_axis(np.sort(fits[:, used]), ranks.clip(0, used.sum() - 1), 1)
    assert (at_ranks(fits, used, ranks) == expected).all()


@pytest.mark.parametrize("outcome", ["unequal spread", "tied", "with a gap", "one fit failed"])
def test_a_batch_of_adaptive_densities_is_each_fits_own_in_jax(x64, outcome):
    """The fits take different rows and different numbers of rounds."""
    rng, taus = np.random.default_rng(0), np.array([0.02, 0.3, 0.5, 0.6, 0.9])
    Xt = np.array([np.ones(1500), rng.lognormal(size=1500), rng.random(1500) < 0.02])
    y = (0.1 + Xt[1]) * rng.normal(size=1500)
    y = {"tied": y.round(), "with a gap": y + 9 * (rng.random(1500) < 0.5)}.get(outcome, y)
    weights = rng.choice([0, 0.5, 1], 1500)
    regression = Regression(Xt, y, weights).standardised()
    coefs, within = fit_linear(regression, taus, None).coef, regression.within
    coefs[1] *= np.nan if outcome == "one fit failed" else 1
    residuals, reach = clean_residuals(Xt, y, coefs, 1e-11), design_reach(within, weights)
    with np.errstate(all="ignore"):
        found = adaptive_density(residuals, within, weights, reach, taus, 3)
    alone = jax.jit(adaptive_density)
    for density, residual, tau in zip(found, residuals, taus, strict=True):
        assert_allclose(density, alone(residual, within, weights, reach, tau, 3), 1e-8, 1e-12)
    assert found[[0, 2, 3, 4]].any(axis=1).all()


@pytest.mark.filterwarnings("ignore::jaxqr.FitWarning")
def test_with_a_dummy_for_one_row_rounding_does_not_decide_the_standard_errors():
    """No window then spans all columns. A gap in the outcome must be evened out all the same."""
    rng = np.random.default_rng(0)
    x, group = rng.normal(size=3000), rng.random(3000) < 0.3
    y = x + rng.normal(size=3000) + 12 * group * (rng.random(3000) < 0.5)
    data = pd.DataFrame({"y": y, "group": group, "alone": np.arange(3000) == 0})
    errors = [
        jaxqr.quantreg("y ~ group + x + alone", data.assign(x=x * unit)).se().iloc[1]
        for unit in range(1, 13)
    ]
    assert_allclose(errors, errors[0], rtol=1e-5, equal_nan=False)


@pytest.mark.filterwarnings("ignore::jaxqr.FitWarning")
def test_for_a_small_group_with_one_outcome_rounding_does_not_decide_them_either():
    rng, group = np.random.default_rng(0), np.arange(301) < 5
    data = pd.DataFrame({"y": np.where(group, 2, rng.normal(size=301)), "group": group})
    weights = rng.uniform(0.5, 1.5, 301)
    errors = [
        jaxqr.quantreg("y ~ group", data.assign(w=weights * unit), weights="w").se().iloc[-1]
        for unit in range(1, 13)
    ]
    assert_allclose(errors, errors[0], rtol=1e-5, equal_nan=False)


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

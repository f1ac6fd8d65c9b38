"""Counts and rounded outcomes."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import poisson

import jaxqr
from jaxqr._cli.main import main
from tests.families.every_estimator import numbers

TAUS = [0.25, 0.5, 0.75]
RNG = np.random.default_rng(0)
GROUP = RNG.integers(0, 2, 3000)
DATA = pd.DataFrame({"y": RNG.poisson(1.5 + GROUP), "g": GROUP, "firm": RNG.integers(0, 20, 3000)})


def gap(cdfs, values):
    """The jittered quantiles interpolate each group's distribution."""
    low, high = (np.interp(TAUS, cdf, values + 1) for cdf in cdfs)
    return high - low


def test_the_fit_interpolates_each_groups_distribution():
    fit, values = jaxqr.quantreg("y ~ g", DATA, TAUS, jitter=True), np.arange(-1, 9)
    own = [(DATA.y[DATA.g == g].to_numpy()[:, None] <= values).mean(axis=0) for g in (0, 1)]
    table = fit.tidy().query("term == 'g'")
    assert (abs(table.estimate - gap(own, values)) < 0.25 * table.std_error).all()
    truth = gap([poisson.cdf(values, mean) for mean in (1.5, 2.5)], values)
    assert (abs(table.estimate - truth) < 3.5 * table.std_error).all()
    assert "quantiles of y plus a uniform draw from 0 to 1" in fit.summary()


@pytest.mark.parametrize("step", [0.1, 5, 250])
def test_the_step_is_found_from_the_values(step):
    plain = jaxqr.quantreg("y ~ g", DATA, TAUS, jitter=True)
    scaled = jaxqr.quantreg("y ~ g", DATA.assign(y=DATA.y * step)[::-1], TAUS, jitter=True)
    assert_allclose(numbers(scaled), step * numbers(plain), rtol=1e-6)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ g | firm", {"vcov": "robust"}),
        pytest.param("y ~ g", {"vcov": "bootstrap"}, marks=pytest.mark.slow),
    ],
)
def test_fixed_effects_and_the_bootstrap_agree_with_the_plain_fit(formula, options):
    plain = jaxqr.quantreg("y ~ g", DATA, TAUS, jitter=True).tidy().query("term == 'g'")
    found = jaxqr.quantreg(formula, DATA, TAUS, jitter=True, **options).tidy().query("term == 'g'")
    assert_allclose(found.estimate, plain.estimate, atol=plain.std_error.min())
    assert_allclose(found.std_error, plain.std_error, rtol=0.25)


def test_the_command_line_jitters(tmp_path):
    DATA.to_csv(source := tmp_path / "in.csv", index=False)
    main(["quantreg", str(source), "y ~ g", "--jitter", "--output", str(tmp_path / "out.csv")])
    wanted = jaxqr.quantreg("y ~ g", DATA, jitter=True).coef()
    assert_allclose(pd.read_csv(tmp_path / "out.csv").estimate, wanted)


def test_what_cannot_be_jittered_is_named():
    with pytest.raises(ValueError, match="not whole steps apart"):
        jaxqr.quantreg("np.log1p(y) ~ g", DATA, jitter=True)
    with pytest.raises(ValueError, match="positive step"):
        jaxqr.quantreg("y ~ g", DATA, jitter=-1)
    with pytest.raises(ValueError, match="Fit without jitter"):
        jaxqr.quantreg("y ~ g", DATA, jitter=True).counterfactual({"g": 1})

"""Nonlinear fits whose minimum is no vertex, is one of several, or lies beside a pole."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from benchmarks.nonlinear_fits import CURVES, growth
from jaxqr import Equation, Status, quantreg
from jaxqr._solver.nonlinear.fit import fit_nonlinear

pytestmark = pytest.mark.filterwarnings("ignore:.*cross at")
GROWTH = Equation("y", CURVES["exponential"].quantile, CURVES["exponential"].start)


# The losses and coefficients of nlrq are those of R's quantreg 5.94, from the same start.
def test_a_minimum_between_vertices_is_where_nlrq_finds_it():
    data = growth(1017)
    fit = quantreg(GROWTH, data, [0.1])
    assert fit.loss.iloc[0] <= 156.1001397685
    assert_allclose(fit.loss, 156.1001397685, rtol=1e-4)
    # nlrq stops short of the minimum, in a flat valley.
    assert_allclose(fit.tidy().estimate, [2.49, 0.51, -0.30], atol=0.1)
    residual = data.y - fit.predict(data[["x"]]).iloc[:, 0]
    assert np.sum(np.abs(residual) < 1e-7) == 2


@pytest.mark.parametrize(
    ("seed", "tau", "nlrq"),
    [(1033, 0.1, 141.2375154838), (1215, 0.1, 150.5916989578), (1087, 0.9, 165.9164512011)],
    ids=["zigzag", "long zigzag", "two minima"],
)
def test_the_loss_is_no_worse_than_nlrqs(seed, tau, nlrq):
    assert quantreg(GROWTH, growth(seed), [tau]).loss.iloc[0] <= nlrq * (1 + 1e-9)


@jax.jit
def saturation(x, y, start):
    def residuals(coef):
        return y - coef[0] * x / (coef[1] + x)

    return fit_nonlinear(residuals, jnp.ones_like(y), jnp.array([0.1, 0.5, 0.9]), start)


@pytest.mark.usefixtures("x64")
@pytest.mark.slow
def test_poor_starts_stay_clear_of_a_pole_and_one_value_of_x_identifies_nothing():
    x = np.arange(1, 301) / 60
    y = 200 * x / (0.4 + x) + 5 * np.random.default_rng(0).normal(size=300)
    best = saturation(x, y, np.array([200, 0.4]))
    for start in [(1.0, 1.0), (1.0, 3.0), (10.0, 0.01), (10.0, 1.0)]:
        assert_allclose(saturation(x, y, np.array(start)).coef, best.coef, 1e-6, equal_nan=False)
    failed = saturation(np.ones(300), y, np.array([200, 0.4]))
    assert np.all(failed.status == Status.RANK_DEFICIENT)
    assert np.isnan(failed.coef).all()

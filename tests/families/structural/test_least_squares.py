"""Fed least-squares coefficients, both estimators are two-stage least squares."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxqr._families.structural.equations import AVERAGE_DERIVATIVE, CONTROL_VARIATE
from jaxqr._families.structural.system import CellCoefs, Observations, instrument_covariance
from tests.datasets import triangular
from tests.families.structural.systems import SYSTEMS


@pytest.mark.parametrize("instruments", [["z"], ["z", "z2"]])
@pytest.mark.parametrize("estimator", [CONTROL_VARIATE, AVERAGE_DERIVATIVE], ids=["CV", "WAD"])
@pytest.mark.parametrize("kind", SYSTEMS)
def test_the_identity(x64, estimator, instruments, kind):
    data = triangular(300).assign(z2=lambda t: t.z2 + t.z + t.x)
    y, d, x, z = (data[names].to_numpy() for names in ("y", "d", ["x"], instruments))
    ones = np.ones(300)

    def least_squares(outcome, *columns):
        X = np.column_stack([ones, x, *columns])
        coef = np.linalg.lstsq(X, outcome)[0]
        return coef, X @ coef

    beta, fitted = least_squares(d, z)
    theta, _ = least_squares(y, d, d - fitted if estimator.uses_control_variate else z)
    system, rows = (
        SYSTEMS[kind](estimator, len(instruments)),
        Observations((y, d), x, z, ones, ones),
    )
    grid = CellCoefs(system, instrument_covariance(system, rows), theta[None, None], beta[None])
    _, of_x, of_d = least_squares(y, fitted)[0]
    effects = system.average(grid, rows, False).effects[0, 0]
    assert_allclose(effects[0], of_d, rtol=1e-11)
    # Chesher's effect of x holds spare instruments fixed; two-stage least squares lets them follow.
    if estimator.uses_control_variate or len(instruments) == 1:
        assert_allclose(effects[1], of_x, rtol=1e-11)

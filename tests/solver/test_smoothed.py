import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxqr
from tests.oracles import highs, smoothed
from tests.solver.problems import KINDS, SCREENED, TAUS, by_precision, problem

pytestmark = pytest.mark.usefixtures("engine")


@pytest.mark.parametrize("kind", KINDS)
def test_the_fit_is_that_of_scipy(dtype, kind):
    X, y, weights = problem(kind, SCREENED, 0, dtype)
    residual = y - X @ highs(X, y, 0.5, weights)
    bandwidth = float(np.quantile(np.abs(residual), 0.75))
    solution = jaxqr.solve(X, y, TAUS, weights, bandwidth)
    assert solution.converged.all()
    assert solution.coef.dtype == dtype
    coefs, losses = zip(*(smoothed(X, y, tau, bandwidth, weights) for tau in TAUS), strict=True)
    assert_allclose(solution.loss, losses, rtol=by_precision(dtype, 1e-9, 1e-4))
    # Between two far-apart rows of a rare dummy the loss is flat to rounding.
    if kind != "rare dummies":
        miss = (np.asarray(solution.coef, float) - coefs) @ X.T
        assert np.sqrt(np.mean(miss**2)) < by_precision(dtype, 1e-7, 2e-3) * bandwidth


def test_a_narrow_bandwidth_approaches_the_exact_fit(dtype):
    X, y, weights = problem("normal", SCREENED, 0, dtype)
    exact = np.array([highs(X, y, tau) for tau in TAUS])
    for bandwidth in (1e-2, 1e-3, 1e-4):
        solution = jaxqr.solve(X, y, TAUS, weights, bandwidth)
        assert np.max(np.abs(solution.coef - exact)) < 20 * bandwidth


def test_a_far_tail_with_rare_dummies_converges(x64):
    """Past a dummy's last row the loss rises too gently for its slope to show an overshoot."""
    taus = np.array([0.001, 0.002, 0.005, 0.995, 0.998, 0.999])
    for seed in range(6):
        X, y, weights = problem("rare dummies", 9000, seed)
        assert jaxqr.solve(X, y, taus, weights, 0.01).converged.all()

"""The formulas of the two structural estimators on R's quantreg, on real data."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests import published
from tests.datasets import expected, real
from tests.families.quantreg.test_reference import beside, where_unique


@pytest.mark.filterwarnings("ignore:.*'classize' has ties")
@pytest.mark.parametrize("estimator", ["control_variate", "average_derivative"])
@pytest.mark.parametrize("name", ["expendshares", "engel95", "angrist_lavy_grade5"])
@pytest.mark.filterwarnings("ignore:The (spread|fitted quantiles) of 'classize'")
def test_surfaces(name, estimator):
    chosen = "data == @name and estimator == @estimator"
    reference, errors = expected("surfaces").query(chosen), expected("surface_errors").query(chosen)
    formula, cluster = reference.iloc[0][["formula", "cluster"]]
    grid = reference.tau1.unique(), reference.tau2.unique()
    fit = getattr(published, estimator)(formula, real(name), *grid, cluster=cluster or None)
    both = beside(reference, fit, ["tau1", "tau2"])
    unique = where_unique(both)
    assert_allclose(unique.estimate, unique.estimate_r, rtol=1e-6)
    assert np.median(np.abs(both.std_error / both.std_error_r - 1)) < 0.1
    unique = beside(errors, fit, ["tau1", "tau2"])
    assert_allclose(unique.std_error, unique.std_error_r, rtol=1e-5)

"""Fixed effects under very unequal weights, with two rows to a level, and in large sparse sets."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxqr
from tests import published
from tests.families.every_estimator import NAMES, fit


def workers(seed, worker, reach):
    rng, n = np.random.default_rng(seed), len(worker)
    data = pd.DataFrame(rng.normal(size=(n, 4)), columns=["y", "x", "d", "z"])
    data = data.assign(y=data.y + data.x, d=data.d + 3 * data.z, worker=worker)
    return data.assign(firm=worker + rng.integers(2, size=n), w=10 ** rng.uniform(-reach, reach, n))


@pytest.mark.filterwarnings("ignore::jaxqr.FitWarning")
@pytest.mark.parametrize("seed", range(4))
def test_weights_over_twelve_powers_of_ten_reach_the_loss_of_dummies(seed):
    data = workers(seed, np.random.default_rng(seed).integers(120, size=360), 6)
    absorbed = jaxqr.quantreg("y ~ x | worker + firm", data, 0.25, weights="w")
    dummies = published.quantreg("y ~ x + C(worker) + C(firm)", data, 0.25, weights="w")
    assert_allclose(absorbed.loss, dummies.loss, 1e-9)
    assert_allclose(absorbed.coef(), dummies.coef()[0.25, "x"], 1e-6)
    # The rows that are alone in a level are predicted too.
    residual = data.y - absorbed.predict(data)[0.25].to_numpy()
    assert_allclose(data.w.to_numpy() @ (residual * (0.25 - (residual < 0))), dummies.loss, 1e-6)


@pytest.mark.filterwarnings("ignore::jaxqr.FitWarning")
def test_a_long_chain_of_levels_is_connected_under_any_weights():
    data = workers(0, np.arange(2400) // 8, 4).assign(firm=lambda t: t.worker + t.index % 2)
    found = published.mmqr("y ~ x | worker + firm", data, weights="w")
    dummies = pd.get_dummies(data[["worker", "firm"]].astype(str)).to_numpy(float)[:, :-1]
    root = np.sqrt(data.w.to_numpy())
    X = np.column_stack([data.x, dummies]) * root[:, None]
    assert_allclose(found.location.coef(), np.linalg.lstsq(X, data.y * root)[0][0], 1e-7)
    assert abs(jaxqr.quantreg("y ~ x | worker + firm", data, weights="w").coef().item() - 1) < 0.3


@pytest.mark.parametrize("name", NAMES)
def test_two_rows_to_a_level_leave_the_estimates_uncorrected(name):
    data, formula = workers(0, np.arange(800) // 2, 0), "y ~ x + [d ~ z] | worker"
    with pytest.warns(jaxqr.FitWarning, match="too little of the outcome's spread"):
        table = fit(name, formula, data, (0.25, 0.5)).tidy()
    with warnings.catch_warnings(action="ignore", category=jaxqr.FitWarning):
        plain = fit(name, formula, data, (0.25, 0.5), bias_correction=None)
    assert_allclose(table.estimate, plain.coef())
    assert list(table.std_error.isna()) == list(table.filter(like="tau").iloc[:, 0] == 0.25)


def test_two_rows_to_a_level_answer_no_policy():
    with pytest.raises(ValueError, match="two rows each"):
        jaxqr.mmqr("y ~ x | worker", workers(0, np.arange(800) // 2, 0)).counterfactual({"x": 0})


def test_two_sets_of_thousands_of_levels():
    """SciPy's spanning tree takes only 32-bit indices before 1.17."""
    data = workers(0, np.arange(12_000) // 4, 0)
    data["firm"] = np.random.default_rng(1).integers(2200, size=len(data))
    assert abs(jaxqr.quantreg("y ~ x | worker + firm", data).coef().item() - 1) < 0.06

"""The chain rule behind a policy's standard errors, against `jax.jacobian` of a smooth pool."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxqr
from benchmarks import policies
from jaxqr._families.structural import pool as triangular
from jaxqr._policies.estimator import LinearPooled, Pooled
from tests import published

pytestmark = pytest.mark.filterwarnings("ignore::jaxqr.FitWarning")
DATA = policies.triangular(0, 300).assign(w=lambda t: 1 + (t.z > 1))
X, D, Z, W = (DATA[name].to_numpy(float) for name in "xdzw")


def halfway(d):
    return (d + 9) / 2


@pytest.fixture
def seen(monkeypatch):
    """The pools' fit, and the gradients that go to the stages' influence functions."""
    found, linearised, combine = {}, Pooled.linearised, triangular.on_combinations
    in_slopes = LinearPooled._gradient

    def noting_fit(self, rows, fit):
        found["fit"] = fit
        return linearised(self, rows, fit)

    def noting_gradients(rows, fit, taus, gradients):
        found["gradients"], found["coefs"] = gradients, [stage.coef for stage in fit.stages]
        return combine(rows, fit, taus, gradients)

    def noting_gradient(self, rows, fit, slopes):
        gradient = in_slopes(self, rows, fit, slopes)
        found["gradients"], found["coefs"] = [gradient.slopes[None]], [fit.coefs[None]]
        return gradient

    monkeypatch.setattr(Pooled, "linearised", noting_fit)
    monkeypatch.setattr(triangular, "on_combinations", noting_gradients)
    monkeypatch.setattr(LinearPooled, "_gradient", noting_gradient)
    return found


def assert_is_the_jacobian(seen, values):
    """`values` takes a change of d and each stage's coefficients to (..., rows) pooled values."""
    fit = seen["fit"]
    coefs = list(map(jnp.asarray, seen["coefs"]))

    def shares_below(quantiles, coefs):
        pools = jnp.stack([values(change, *coefs).ravel() for change in (lambda d: d, halfway)])
        u = ((quantiles[..., None] - pools[:, None]) / fit.widths[..., None]).clip(-1, 1)
        return ((u - u * abs(u) / 2) @ np.resize(W, pools.shape[1])).ravel()

    by_quantile, by_coefs = jax.jacobian(shares_below, (0, 1))(fit.quantiles, coefs)
    densities = by_quantile.reshape(len(by_quantile), -1).diagonal()
    for ours, theirs in zip(seen["gradients"], by_coefs, strict=False):
        wanted = -jnp.moveaxis(theirs, 0, 2) / densities[:, None]
        assert_allclose(ours, wanted, atol=0.01 * abs(wanted).max())


def test_after_quantreg(seen):
    fit = jaxqr.quantreg("y ~ x + np.log(d)", DATA, weights="w")
    fit.counterfactual({"d": lambda t: halfway(t.d)}, [0.2, 0.7])
    assert_is_the_jacobian(seen, lambda change, b: b @ np.array([X**0, X, np.log(change(D))]))


def test_through_both_stages_of_the_control_variate(seen):
    fit = published.control_variate("y ~ x + d:x + [d ~ z]", DATA, 0.5, 0.5, weights="w")
    fit.counterfactual({"d": lambda t: halfway(t.d)}, [0.2, 0.7])
    terms = fit.stages["y"].tidy().term

    def values(change, outcome, first):
        d = change(first[0] @ np.array([X**0, X, Z]))
        columns = {"Intercept": 1, "x": X, "d": d, "d:x": d * X}
        return outcome @ jnp.stack([columns.get(term, 0) + 0 * d for term in terms], axis=1)

    assert_is_the_jacobian(seen, values)

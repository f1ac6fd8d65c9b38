"""What can be known of a GPU without one, and of millions of rows without the time."""

import re

import jax
import numpy as np
import pytest

from jaxqr._estimators import recursive
from jaxqr._estimators.average_derivative import AVERAGE_DERIVATIVE
from jaxqr._estimators.control_variate import CONTROL_VARIATE
from jaxqr._estimators.regression import DensityRule
from jaxqr._estimators.stage import Method
from jaxqr._estimators.system import Row
from jaxqr._inference.influence import Sampling, covariance
from jaxqr._solver import batching
from tests.estimators.systems import location_system


def surface_with_errors(problem, sampling):
    fit = recursive.fit_system(problem, Method(density=DensityRule()))
    estimates = recursive.estimates(fit)
    each = np.arange(sum(part.size for part in estimates))[:, None]
    influence = recursive.influence(problem, fit, False)
    return estimates, covariance((influence,), len(each), sampling, each), recursive.resolved(fit)


@pytest.mark.parametrize("estimator", [CONTROL_VARIATE, AVERAGE_DERIVATIVE], ids=["CV", "WAD"])
def test_the_surface_lowers_for_cuda(x64, monkeypatch, estimator):
    monkeypatch.setattr(batching, "on_cpu", lambda: False)
    n, system = 2_900_000, location_system(estimator, instruments=2)
    vector, taus = (jax.ShapeDtypeStruct((size,), float) for size in (n, 19))
    x, z = (jax.ShapeDtypeStruct((n, k), float) for k in (1, 2))
    starts = tuple(np.zeros(equation.size) for equation in system.equations)
    problem = recursive.Problem(
        system, Row((vector, vector), x, z, vector, vector), (taus, taus), starts
    )
    clusters = Sampling(*[jax.ShapeDtypeStruct((n,), np.int32)] * 2)
    export = jax.export.export(jax.jit(surface_with_errors), platforms=["cuda"])
    text = export(problem, clusters).mlir_module()

    calls = set(re.findall(r"custom_call @(\w+)", text))
    assert any(call.startswith("cu") for call in calls)
    assert not re.search("callback|lapack", " ".join(calls))
    assert not re.search(r"stablehlo\.(send|recv|infeed|outfeed)", text)
    shapes = set(re.findall(r"tensor<((?:\d+x)+)", text))
    largest = max(np.prod([float(size) for size in shape.split("x")[:-1]]) for shape in shapes)
    assert largest < 100 * n

"""What can be known of a GPU without one, and of millions of rows without the time."""

import re
from functools import partial

import jax
import numpy as np
import pytest

from jaxqr._families.structural import fit as recursive
from jaxqr._families.structural.equations import AVERAGE_DERIVATIVE, CONTROL_VARIATE
from jaxqr._families.structural.linear_system import LinearSystem
from jaxqr._families.structural.standard_errors import effect_variances, influence
from jaxqr._families.structural.system import Observations
from jaxqr._inference.influence import covariance
from jaxqr._inference.regression import DensityRule, FitMethod
from jaxqr._inference.rows import Sampling
from jaxqr._runtime import batching
from tests.families.structural.systems import SYSTEMS
from tests.functional.models import MODELS

ROWS = 2_900_000


@pytest.fixture(autouse=True)
def as_on_a_gpu(x64, monkeypatch):
    monkeypatch.setattr(batching, "on_cpu", lambda: False)
    monkeypatch.setattr(batching.resources, "device_memory", lambda: 16 * 2**30)


def assert_lowers(function, *arguments):
    """With no call to the host, and no array of many times the rows."""
    text = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()
    calls = set(re.findall(r"custom_call @(\w+)", text))
    assert any(call.startswith("cu") for call in calls)
    assert not re.search("callback|lapack", " ".join(calls))
    assert not re.search(r"stablehlo\.(send|recv|infeed|outfeed)", text)
    shapes = set(re.findall(r"tensor<((?:\d+x)+)", text))
    largest = max(np.prod([float(size) for size in shape.split("x")[:-1]]) for shape in shapes)
    assert largest < 100 * ROWS


def surface_with_errors(problem, sampling):
    fit = recursive.fit_system(problem, FitMethod(density=DensityRule()))
    estimates = recursive.estimates(fit)
    each = np.arange(sum(part.size for part in estimates))[:, None]
    clustered = covariance((influence(problem, fit, False),), len(each), sampling, each)
    linear = isinstance(problem.system, LinearSystem)
    independent = effect_variances(problem, fit) if linear else None
    return estimates, clustered, independent, recursive.estimable(fit)


@pytest.mark.parametrize("estimator", [CONTROL_VARIATE, AVERAGE_DERIVATIVE], ids=["CV", "WAD"])
@pytest.mark.parametrize("kind", SYSTEMS)
@pytest.mark.slow
def test_the_surface_lowers_for_cuda(estimator, kind):
    n, system = ROWS, SYSTEMS[kind](estimator, instruments=2)
    vector, taus = (jax.ShapeDtypeStruct((size,), float) for size in (n, 19))
    x, z = (jax.ShapeDtypeStruct((n, k), float) for k in (1, 2))
    starts = tuple(np.zeros(size) for size in system.sizes)
    problem = recursive.SystemProblem(
        system, Observations((vector, vector), x, z, vector, vector), (taus, taus), starts
    )
    clusters = Sampling(*[jax.ShapeDtypeStruct((n,), np.int32)] * 2)
    assert_lowers(surface_with_errors, problem, clusters)


@pytest.mark.parametrize(
    ("name", "bandwidth"),
    [("ivqr", 0), ("ivqr", 0.3), ("two_stage, ols", 0), ("two_stage, trimmed", 0), ("mmqr", 0)],
)
@pytest.mark.slow
def test_the_other_estimators_lower_for_cuda(name, bandwidth):
    vector, taus = (jax.ShapeDtypeStruct((size,), float) for size in (ROWS, 3))
    assert_lowers(partial(MODELS[name].arrays, bandwidth=bandwidth), *[vector] * 4, taus, vector)

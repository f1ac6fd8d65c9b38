"""What can be known of a GPU without one, and of millions of rows without the time."""

import re

import jax
import numpy as np
import pytest

from jaxqr._estimators.average_derivative import Hybrid
from jaxqr._estimators.triangular import Row, System
from jaxqr._frontend.programs import surface_program
from jaxqr._solver import batching

SYSTEM = System(
    regressors=lambda d, x: jax.numpy.hstack([1.0, x, d]),
    controls=lambda x: jax.numpy.hstack([1.0, x]),
    model="scale",
)


@pytest.mark.parametrize("model", [SYSTEM, Hybrid(SYSTEM, (0, 1, 2, 3, 4, 6, 7, 8))])
def test_the_surface_lowers_for_cuda(x64, monkeypatch, model):
    monkeypatch.setattr(batching, "_on_cpu", lambda: False)
    n = 2_900_000
    vector, taus = (jax.ShapeDtypeStruct((size,), float) for size in (n, 19))
    x, z = (jax.ShapeDtypeStruct((n, k), float) for k in (2, 1))
    arguments = Row(vector, vector, x, z, vector), jax.ShapeDtypeStruct((n,), np.int32), taus, taus
    program = jax.jit(lambda *arrays: surface_program((model, "silverman"), *arrays))
    text = jax.export.export(program, platforms=["cuda"])(*arguments).mlir_module()

    calls = set(re.findall(r"custom_call @(\w+)", text))
    assert any(call.startswith("cu") for call in calls)
    assert not re.search("callback|lapack", " ".join(calls))
    assert not re.search(r"stablehlo\.(send|recv|infeed|outfeed)", text)
    shapes = set(re.findall(r"tensor<((?:\d+x)+)", text))
    largest = max(np.prod([float(size) for size in shape.split("x")[:-1]]) for shape in shapes)
    assert largest < 100 * n

"""How each job's time and memory grow when one of its dimensions grows tenfold."""

import tempfile
import time
import tracemalloc
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import jaxqr

# The last three are in a fit only when they are the one that grows.
DIMENSIONS = {"rows": 3000, "columns": 4, "cells": 9, "levels": 30, "clusters": 40, "draws": 20}
_ALWAYS = {name: DIMENSIONS[name] for name in ("rows", "columns", "cells")}


class Cost(NamedTuple):
    """The time, and the peak of the memory that Python and NumPy allocate."""

    seconds: float
    memory: float


def _fit(estimator: str, size: dict[str, int]) -> Callable[[], Any]:
    """On data in which the effect of `d` is one at every quantile."""
    rng, (rows, cells) = np.random.default_rng(0), (size["rows"], size["cells"])
    data = pd.DataFrame(rng.normal(size=(rows, size["columns"]))).add_prefix("x")
    controls, exogenous = " + ".join(data), estimator in ("quantreg", "mmqr")
    z, own, shock = rng.normal(size=(3, rows))
    d = data.x0 + z + shock
    data = data.assign(z=z, d=d, y=d + data.sum(axis=1) + own + 0.5 * shock * (not exogenous))
    for name in ("levels", "clusters"):
        data[name] = np.arange(rows) % size.get(name, 1)
    formula = f"y ~ {controls} + {'d' if exogenous else '[d ~ z]'}" + " | levels" * (
        "levels" in size
    )
    options: dict[str, Any] = {"cluster": "clusters"} if "clusters" in size else {}
    if "draws" in size:
        options |= {"vcov": "bootstrap", "draws": size["draws"]}
    counts = [cells]
    if estimator in ("control_variate", "average_derivative"):
        counts = [side := int(cells**0.5), cells // side]
    grid = [np.linspace(0.2, 0.8, count) for count in counts]
    return partial(getattr(jaxqr, estimator), formula, data, *grid, **options)


def _estimator(name: str, size: dict[str, int]) -> Callable[[], pd.DataFrame]:
    fit = _fit(name, size)
    return lambda: fit().tidy().query("term == 'd'")


def _policy(size: dict[str, int]) -> Callable[[], pd.DataFrame]:
    fit = _fit("control_variate", size | {"cells": 1})()
    taus, change = np.linspace(0.2, 0.8, size["cells"]), lambda data: data.assign(d=data.d + 1)
    return lambda: fit.counterfactual(change, taus).tidy().query("term == 'effect'")


def _bands(size: dict[str, int]) -> Callable[[], pd.DataFrame]:
    fit = _fit("control_variate", size | {"cells": 9 * size["cells"]})
    return lambda: fit().tidy(uniform=True).query("term == 'd'")


def _saved(size: dict[str, int]) -> Callable[[], pd.DataFrame]:
    fit = _fit("control_variate", size | {"cells": 9 * size["cells"]})

    def call() -> pd.DataFrame:
        with tempfile.TemporaryDirectory() as folder:
            fit().save(path := Path(folder) / "fit.jaxqr")
            return jaxqr.load(path).tidy().query("term == 'd'")

    return call


_ESTIMATORS = "quantreg", "control_variate", "average_derivative", "ivqr", "two_stage", "mmqr"
JOBS: dict[str, Callable[[dict[str, int]], Callable[[], pd.DataFrame]]] = {
    **{f"`{name}`": partial(_estimator, name) for name in _ESTIMATORS},
    "a policy": _policy,
    "a surface with uniform bands": _bands,
    "a surface, saved and loaded": _saved,
}


def _cost(name: str, size: dict[str, int]) -> Cost:
    call = JOBS[name](size)
    # Tracing slows a call, so that one only warms the caches for the timed ones.
    tracemalloc.start()
    call()
    memory = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    times: list[float] = []
    while len(times) < 3 and sum(times) < 0.5:
        start = time.perf_counter()
        table = call()
        times.append(time.perf_counter() - start)
    if not (abs(table.estimate - 1) < 5 * table.std_error).all():
        raise ArithmeticError(f"jaxqr's answer is wrong: {name} at {size}.")
    return Cost(min(times), memory)


def measure_job(name: str) -> tuple[Cost, list[Cost]]:
    """Its usual cost, and the factors by which that grows in each of the `DIMENSIONS`."""
    with warnings.catch_warnings(action="ignore", category=jaxqr.FitWarning):
        JOBS[name](_ALWAYS)()
        usual, factors = _cost(name, _ALWAYS), []
        for dimension, count in DIMENSIONS.items():
            small = usual if dimension in _ALWAYS else _cost(name, _ALWAYS | {dimension: count})
            large = _cost(name, _ALWAYS | {dimension: 10 * count})
            factors.append(Cost(large.seconds / small.seconds, large.memory / small.memory))
    return usual, factors

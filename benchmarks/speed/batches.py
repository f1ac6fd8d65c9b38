"""Batches under `jit(vmap(...))`: a power study beside the formula's loop, and a sharded batch.

Each runs in a process of its own, since JAX fixes its devices when it starts.
"""

import json
import os
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import pandas as pd

import jaxqr
from jaxqr import functional

SAMPLES, ROWS, TAUS, DEVICES = 1000, 1000, np.array([0.25, 0.5, 0.75]), 4
_SHARDED_SAMPLES, _ROUNDS = 200, 3


def measure(job: str) -> dict[str, float]:
    """The figures of `power_study` or `sharded`."""
    command = [sys.executable, "-m", __name__, job]
    environment = os.environ | {"JAXQR_NO_CACHE": "1"}
    return json.loads(subprocess.check_output(command, env=environment))


def _samples(count: int) -> tuple[np.ndarray, ...]:
    """The effect is one in every cell."""
    x, z, own, shock = np.random.default_rng(0).normal(size=(4, count, ROWS))
    d = 0.5 * x + z + shock
    return x + d + 0.8 * own + 0.6 * shock, d, z, x


@jax.jit
@jax.vmap
def _batch(*sample: jax.Array) -> tuple[jax.Array, jax.Array]:
    fit: Any = functional.control_variate(*sample, TAUS, TAUS, std_errors=True)
    return fit.d, fit.std_error.d


def _timed(job: Callable[[], Any], clock: Callable[[], float] = time.perf_counter) -> Any:
    start = clock()
    return jax.block_until_ready(job()), clock() - start


def power_study() -> dict[str, float]:
    def loop() -> np.ndarray:
        fits = (jaxqr.control_variate("y ~ x + [d ~ z]", data, TAUS, TAUS) for data in frames)
        tables = (fit.tidy().query("term == 'd'") for fit in fits)
        return np.array([table[["estimate", "std_error"]].to_numpy().T for table in tables])

    samples = _samples(SAMPLES)
    frames = [
        pd.DataFrame(dict(zip("ydzx", own, strict=True))) for own in zip(*samples, strict=True)
    ]
    (effects, errors), first = _timed(lambda: _batch(*samples))
    before, (expected, looped), after = (
        _timed(job) for job in (lambda: _batch(*samples), loop, lambda: _batch(*samples))
    )
    np.testing.assert_allclose(
        np.stack([effects, errors], 1).reshape(expected.shape), expected, 1e-4
    )
    covered = np.mean(abs(effects - 1) < 1.96 * errors, axis=0)
    times = {"first": first, "warm": (before[1] + after[1]) / 2, "loop": looped}
    return times | {"least": float(covered.min()), "most": float(covered.max())}


def sharded() -> dict[str, float]:
    jax.config.update("jax_num_cpu_devices", DEVICES)
    mesh = jax.sharding.Mesh(np.array(jax.devices()), ("samples",))
    whole = _samples(_SHARDED_SAMPLES)
    parts = jax.device_put(whole, jax.NamedSharding(mesh, jax.P("samples")))
    np.testing.assert_allclose(_batch(*parts), _batch(*whole), 1e-7)
    rounds = [
        [_timed(lambda own=own: _batch(*own), time.process_time)[1] for own in (whole, parts)]
        for _ in range(_ROUNDS)
    ]
    return dict(zip(("one", "all"), np.median(rounds, axis=0).tolist(), strict=True))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", jaxqr.FitWarning)
    print(json.dumps({"power_study": power_study, "sharded": sharded}[sys.argv[1]]()))

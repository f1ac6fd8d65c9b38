"""Each estimator on JAX's default device and on the host: whether they agree, and their times.

Usage: python -m benchmarks.gpu [ROWS [JOB ...]]
It exits with 1 if a job fails, or if the two sides differ by over a fiftieth of a standard error.
"""

import contextlib
import sys
import time
import traceback
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import pandas as pd

import jaxqr

_APART = 0.02  # standard errors
GRID, QUARTILES = np.arange(1, 20) / 20, [0.25, 0.5, 0.75]
CONTROLS = [f"x{number}" for number in range(8)]
EXOGENOUS = f"y ~ {' + '.join(CONTROLS)} + d"
ENDOGENOUS = f"y ~ {' + '.join(CONTROLS)} + [d ~ z]"
PUBLISHED: dict[str, Any] = {"control": "residual", "vcov": "robust"}
JOBS: dict[str, Callable[[pd.DataFrame], Any]] = {
    "papers_surface": lambda data: jaxqr.control_variate(ENDOGENOUS, data, GRID, GRID, **PUBLISHED),
    "surface": lambda data: jaxqr.control_variate(ENDOGENOUS, data, GRID, GRID),
    "average_derivative": lambda data: jaxqr.average_derivative(ENDOGENOUS, data, GRID, GRID),
    "quantreg": lambda data: jaxqr.quantreg(EXOGENOUS, data, GRID),
    "bootstrap": lambda data: jaxqr.quantreg(EXOGENOUS, data, QUARTILES, vcov="bootstrap"),
    "ivqr": lambda data: jaxqr.ivqr(ENDOGENOUS, data, QUARTILES),
    "two_stage": lambda data: jaxqr.two_stage(ENDOGENOUS, data, QUARTILES),
    "fixed_effects": lambda data: jaxqr.quantreg(f"{EXOGENOUS} | unit", data, QUARTILES),
    "mmqr": lambda data: jaxqr.mmqr(f"{EXOGENOUS} | unit", data, QUARTILES),
}


def simulated(rows: int) -> pd.DataFrame:
    """A triangular model in which `d` moves the spread of `y`. No unit's quartile is tied."""
    rng = np.random.default_rng(1)
    data = pd.DataFrame(rng.normal(size=(rows, len(CONTROLS))), columns=CONTROLS)
    index, (shock, own) = data.sum(axis=1), rng.normal(size=(2, rows))
    data["z"], data["unit"] = rng.uniform(0, 4, rows), np.arange(rows) // 37
    data["d"] = 10 + 0.2 * index + 2 * data.z + shock
    return data.assign(y=index + data.d + (1 + 0.1 * data.d) * (own + shock / 2))


def measured(job: Callable[[], Any], place: contextlib.AbstractContextManager[Any]) -> Any:
    """The estimates and standard errors, (2, any); and the seconds of the first and a warm call."""
    seconds = []
    with place:
        for _ in range(2):
            start, table = time.perf_counter(), job().tidy()
            seconds.append(time.perf_counter() - start)
    return table[["estimate", "std_error"]].to_numpy().T, seconds


def agrees(name: str, data: pd.DataFrame) -> bool:
    """Print the job's row of the table."""
    places = jaxqr.resources(devices=jax.devices()[:1]), jax.default_device("cpu")
    try:
        (found, times), (expected, host) = (measured(lambda: JOBS[name](data), at) for at in places)
    except Exception:  # The other jobs are still worth running.
        traceback.print_exc()
        return False
    apart = np.max(abs(found - expected) / expected[1])
    cells = (f"{seconds:.3g}" for seconds in (*times, *host, host[1] / times[1], apart))
    print("|", " | ".join([name, *cells]), "|", flush=True)
    return bool(apart < _APART)


def main(rows: str = "100000", *names: str) -> int:
    warnings.simplefilter("ignore", jaxqr.FitWarning)
    device, data = jax.devices()[0], simulated(int(rows))
    print(f"{len(data):,} rows on {device.device_kind}, with JAX {jax.__version__}")
    if device.platform == "cpu":
        print("JAX has found no GPU, so the CPU runs the device's programs.")
    print("| Job | Device, first s | Warm s | Host, first s | Warm s | Warm ratio | Errors apart |")
    print("|---" * 7 + "|")
    failed = [name for name in names or JOBS if not agrees(name, data)]
    print(f"These failed or differ: {', '.join(failed)}." if failed else "All agree.")
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))

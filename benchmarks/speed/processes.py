"""Each method runs in a process of its own, since some of R's crash or stall on tied data."""

import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks.speed import methods
from benchmarks.speed.data import Data

_OUR_LIMIT = 900


class Run(NamedTuple):
    """The answer; the seconds of the first call, and the median ones of the later; peak memory."""

    answer: np.ndarray
    first: float
    wall: float
    cpu: float
    mebibytes: float


def measure(
    method: str,
    data: Data,
    limit: float,
    repeat: float = 2.0,
    cache: str | None = None,
    source: str | None = None,
) -> Run | str:
    """A method's run, repeated for some seconds; or what went wrong within the time limit.

    The folder `source` may hold another version of jaxqr to run.
    """
    environment = {k: v for k, v in os.environ.items() if "CACHE" not in k}
    environment |= {"JAXQR_CACHE_DIR": cache} if cache else {"JAXQR_NO_CACHE": "1"}
    environment |= {"PYTHONPATH": str(Path(__file__).parents[2])} if source else {}
    program = ["Rscript", str(Path(__file__).with_name("peers.R"))]
    if hasattr(methods, method):
        program = [sys.executable, "-m", methods.__name__]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for file, array in data.items():
            np.asarray(array, float).tofile(folder / file)
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        command = [*program, name, method, str(repeat)]
        try:
            subprocess.run(command, cwd=source, env=environment, timeout=limit, check=True, **quiet)
        except subprocess.TimeoutExpired:
            return f"over {limit:.0f} s"
        except subprocess.CalledProcessError:
            return "fails"
        times = np.fromfile(folder / "times").reshape(-1, 2)
        wall, cpu = np.median(times[1:] if len(times) > 1 else times, axis=0)
        return Run(np.fromfile(folder / "answer"), times[0, 0], wall, cpu, _peak(folder / "status"))


def measure_ours(method: str, data: Data, **options: Any) -> Run:
    """As `measure`, for a method whose failure is an error."""
    if isinstance(run := measure(method, data, _OUR_LIMIT, **options), str):
        raise RuntimeError(f"jaxqr's {method}: {run}.")
    return run


def _peak(status: Path) -> float:
    """From Linux's own record, since getrusage would count the memory of this process too."""
    found = re.search(r"VmHWM:\s*(\d+)", status.read_text()) if status.exists() else None
    return int(found[1]) / 1024 if found else np.nan

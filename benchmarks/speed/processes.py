"""Each method runs in a process of its own, since some of R's crash or stall on tied data."""

import os
import subprocess
import sys
import tempfile
import threading
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.speed import methods
from benchmarks.speed.data import Data


class Run(NamedTuple):
    """The answer; the seconds of the first call, and the median ones of the later; peak memory."""

    answer: np.ndarray
    first: float
    wall: float
    cpu: float
    mebibytes: float


def measure(
    method: str, data: Data, limit: float, repeat: float = 2.0, cache: str | None = None
) -> Run | str:
    """A method's run, repeated for some seconds; or what went wrong within the time limit."""
    environment = {k: v for k, v in os.environ.items() if not k.endswith("_CACHE_DIR")}
    environment |= {"JAXQR_CACHE_DIR": cache} if cache else {}
    program = ["Rscript", str(Path(__file__).with_name("peers.R"))]
    if hasattr(methods, method):
        program = [sys.executable, "-m", methods.__name__]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for file, array in data.items():
            np.asarray(array, float).tofile(folder / file)
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        process = subprocess.Popen([*program, name, method, str(repeat)], env=environment, **quiet)
        timer = threading.Timer(limit, process.kill)
        timer.start()
        _, status, usage = os.wait4(process.pid, 0)
        late = timer.finished.is_set() or os.waitstatus_to_exitcode(status) == -9
        timer.cancel()
        if status:
            return f"over {limit:.0f} s" if late else "fails"
        times = np.fromfile(folder / "times").reshape(-1, 2)
        wall, cpu = np.median(times[1:] if len(times) > 1 else times, axis=0)
        return Run(np.fromfile(folder / "answer"), times[0, 0], wall, cpu, usage.ru_maxrss / 1024)

import gc
import os
from pathlib import Path

import jax
import jaxlib
import matplotlib
import numpy as np
import pytest

from jaxqr._runtime.workarounds import near_mapping_cap

matplotlib.use("agg")
# Not the user's own cache. Entries are named for the source, so an old folder misleads no test.
os.environ["JAXQR_CACHE_DIR"] = str(Path(__file__).parents[1] / "build" / "compiled" / "tests")
# Compiling is most of the time, and these cut it to a fifth. Set XLA_FLAGS="" for the real code.
# A release of XLA that does not know a flag would stop at it.
FLAGS = ["--xla_backend_optimization_level=0"]
if jaxlib.__version__.startswith("0.9."):
    FLAGS += [
        "--xla_cpu_use_fusion_emitters=false",
        "--xla_cpu_parallel_codegen_split_count=1",
        "--xla_llvm_disable_expensive_passes=true",
    ]
os.environ.setdefault("XLA_FLAGS", " ".join(FLAGS))
# Tracing is the rest. It makes many small objects, and notes a traceback for each operation.
gc.set_threshold(200_000, 50, 100)
jax.config.update("jax_traceback_in_locations_limit", 0)

# Workers whose thread pools fight over the same cores take up to twice as long.
if (worker := os.environ.get("PYTEST_XDIST_WORKER")) and hasattr(os, "sched_setaffinity"):
    cores, workers = sorted(os.sched_getaffinity(0)), int(os.environ["PYTEST_XDIST_WORKER_COUNT"])
    os.sched_setaffinity(0, cores[int(worker.removeprefix("gw")) % workers :: workers] or cores)


@pytest.fixture(params=[np.float64, np.float32], ids=["float64", "float32"])
def dtype(request):
    """Run a test in each precision, with JAX set as a user of that precision would have it."""
    with jax.enable_x64(request.param is np.float64):
        yield request.param


@pytest.fixture(autouse=True, scope="module")
def _room_for_programs():
    """The tests' own jitted functions stay compiled, and would reach Linux's cap on mappings."""
    if near_mapping_cap():
        jax.clear_caches()


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield

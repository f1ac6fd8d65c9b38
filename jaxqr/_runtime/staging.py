"""Two decorators for the steps of a computation, which Python joins together.

| a step that is | on NumPy's arrays | on JAX's | under a caller's `jit` |
|---|---|---|---|
| `staged` | runs in NumPy | is a program of its own | is part of the caller's |
| `compiled` | is a program, and gives NumPy's | the same, and gives JAX's | likewise |

Neither may close over anything: a stored program is found by its function's name and arguments.
"""

import contextlib
import functools
import math
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxqr._runtime import batching, programs, resources, workarounds
from jaxqr._runtime.arrays import on_host
from jaxqr._runtime.modes import in_usual_modes, usual_modes

Step = TypeVar("Step", bound=Callable[..., Any])

# This compiles five times as fast, and runs three times as long: milliseconds, on a few rows.
_UNOPTIMISED = {"xla_backend_optimization_level": 0}
_FEW_ROWS, _FEW_NUMBERS = 4096, 2**16
_LIMITING_BLAS = threading.Lock()


@functools.cache
def _keep_freed_memory() -> None:
    """Once it has freed so large a block, glibc keeps the memory of smaller ones.

    It would otherwise hand back each temporary's pages, and take a fifth of a fit's time for more.
    """
    np.empty(30 * 2**20, np.uint8)


@functools.cache
def _blas_libraries() -> Any:
    import scipy.linalg  # noqa: F401  SciPy brings a BLAS of its own.
    from threadpoolctl import ThreadpoolController

    _keep_freed_memory()
    return ThreadpoolController().select(user_api="blas")


@contextlib.contextmanager
def _serial_blas() -> Iterator[None]:
    """BLAS's own threads gain nothing on narrow matrices, and spin on the cores that ours need.

    One caller at a time holds the limit, since only the thread that set it can put it back.
    """
    if not _LIMITING_BLAS.acquire(blocking=False):
        yield
        return
    try:
        with _blas_libraries().limit(limits=1):
            yield
    finally:
        _LIMITING_BLAS.release()


@contextlib.contextmanager
def in_float64() -> Iterator[None]:
    """The settings under which the formula functions compute. All are restored afterwards."""
    with jax.enable_x64(True), usual_modes(), _serial_blas():
        yield


def float64(function: Step) -> Step:
    """`function`, run `in_float64`."""

    @functools.wraps(function)
    def call(*arguments: Any, **named: Any) -> Any:
        with in_float64():
            return function(*arguments, **named)

    return cast(Step, call)


def is_tracing(arguments: Any) -> bool:
    """Whether a step on these arguments is part of a caller's program."""
    if on_host(arguments):
        return False
    # Under jit even a constant is traced.
    leaves = [jnp.logical_not(True), *jax.tree.leaves(arguments)]
    return any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)


def _options(arguments: Any, heavy: bool) -> dict[str, Any]:
    """By the shapes alone, so that a call gives the same numbers whatever the cache holds."""
    if not batching.on_cpu():
        return {}
    shapes = [shape for leaf in jax.tree.leaves(arguments) if (shape := np.shape(leaf))]
    large = any(max(shape) > _FEW_ROWS or math.prod(shape) > _FEW_NUMBERS for shape in shapes)
    return workarounds.quick_compiler_options() | ({} if heavy or large else _UNOPTIMISED)


def compiled(function: Step, heavy: bool = False, quick: bool = True) -> Step:
    """A step that is written in JAX.

    Args:
        heavy: Whether it does far more work than the size of its arguments suggests.
        quick: Whether to give up a little of its speed to compile much sooner.
    """
    nested = jax.jit(function)

    @functools.wraps(function)
    @in_usual_modes
    def call(*arguments: Any) -> Any:
        workarounds.check_not_forked()
        if is_tracing(arguments):
            return nested(*arguments)
        _keep_freed_memory()
        options = _options(arguments, heavy) if quick else {}
        if not on_host(arguments):
            return programs.run(function, options, arguments)
        with jax.enable_x64(True), jax.default_matmul_precision("highest"):
            return jax.tree.map(np.asarray, programs.run(function, options, arguments))

    return cast(Step, call)


def staged(function: Step, heavy: bool = False) -> Step:
    """A step that is written for both kinds of array: see `arrays.namespace`."""
    program = compiled(function, heavy)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        if not on_host(arguments):
            return program(*arguments)
        if (abandoned := resources.current().abandoned) and abandoned.is_set():
            raise CancelledError
        # As in JAX, a failure shows as NaN.
        with np.errstate(all="ignore"), _serial_blas():
            return function(*arguments)

    return cast(Step, call)

"""The modes of JAX and BLAS that jaxqr's own code runs under, whichever the caller has chosen."""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import jax
import numpy as np

Function = TypeVar("Function", bound=Callable[..., Any])


@contextlib.contextmanager
def usual_modes() -> Iterator[None]:
    """JAX's defaults. jaxqr broadcasts, mixes dtypes, marks failures by NaN, and needs `jit`."""
    with (
        jax.disable_jit(False),
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.transfer_guard("allow"),
    ):
        yield


def in_usual_modes(function: Function) -> Function:
    """For an entry point, and for a rule that JAX calls later, when it differentiates or maps."""

    @functools.wraps(function)
    def call(*arguments: Any, **named: Any) -> Any:
        with usual_modes():
            return function(*arguments, **named)

    return cast(Function, call)


_LIMITING_BLAS = threading.Lock()


@functools.cache
def keep_freed_memory() -> None:
    """Once it has freed so large a block, glibc keeps the memory of smaller ones.

    It would otherwise hand back each temporary's pages, and take a fifth of a fit's time for more.
    """
    np.empty(30 * 2**20, np.uint8)


@functools.cache
def _blas_libraries() -> Any:
    import scipy.linalg  # noqa: F401  SciPy brings a BLAS of its own.
    from threadpoolctl import ThreadpoolController

    keep_freed_memory()
    return ThreadpoolController().select(user_api="blas")


@contextlib.contextmanager
def serial_blas() -> Iterator[None]:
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
    with jax.enable_x64(True), usual_modes(), serial_blas():
        yield


def float64(function: Function) -> Function:
    """`function`, run `in_float64`."""

    @functools.wraps(function)
    def call(*arguments: Any, **named: Any) -> Any:
        with in_float64():
            return function(*arguments, **named)

    return cast(Function, call)

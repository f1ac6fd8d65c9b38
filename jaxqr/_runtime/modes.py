"""The modes of JAX that jaxqr's own code runs under, whichever the caller has chosen for theirs."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import jax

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

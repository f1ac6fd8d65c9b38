"""Computations made of several compiled programs.

Called on arrays, each step is a program of its own, joined to the next in Python. The solver then
compiles once for all models of one size, and Ctrl-C stops a long job. Under a caller's `jit` the
same code becomes one program.
"""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


class _Search(Protocol):
    @property
    def finished(self) -> Array: ...


Search = TypeVar("Search", bound=_Search)

# XLA's older CPU code generator compiles these programs much sooner, and runs them a little slower.
_QUICK_COMPILE = {"xla_cpu_use_fusion_emitters": False}


@functools.cache
def _compiler_options() -> dict[str, Any]:
    """The options that this release of XLA still knows."""
    try:
        jax.jit(lambda: 0, compiler_options=_QUICK_COMPILE).lower().compile()
    except jax.errors.JaxRuntimeError:
        return {}
    return _QUICK_COMPILE


def _tracing(arguments: Any) -> bool:
    # Under jit even a constant is traced.
    leaves = [jnp.logical_not(True), *jax.tree.leaves(arguments)]
    return any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)


def staged(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """`jax.jit`, with the quick compiler where JAX allows options: at the top level."""
    nested = jax.jit(function)
    alone = functools.cache(lambda: jax.jit(function, compiler_options=_compiler_options()))

    @functools.wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        return (nested if _tracing((args, kwargs)) else alone())(*args, **kwargs)

    return call


@staged
def _take(items: Any, index: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[index], items)


@staged
def _stack(results: list[Result]) -> Result:
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *results)


def each(function: Callable[..., Result], items: Any, *shared: Any) -> Result:
    """`function(item, *shared)` for each item along the first axis, stacked."""
    if _tracing((items, shared)):
        return lax.map(lambda item: function(item, *shared), items)
    count = len(jax.tree.leaves(items)[0])
    # Waiting for each keeps only one item's temporaries alive.
    return _stack([jax.block_until_ready(function(_take(items, i), *shared)) for i in range(count)])


def in_batches(function: Callable[..., Result], items: Any, size: int, *shared: Any) -> Result:
    """`function(batch, *shared)` on `size` items at a time, so that one program serves any number.

    The results are joined along their first axis.
    """
    count = len(jax.tree.leaves(items)[0])
    numbers = np.arange(-(-count // size) * size).reshape(-1, size)
    results = each(function, _take(items, np.minimum(numbers, count - 1)), *shared)
    return _take(results, divmod(np.arange(count), size))


def until(function: Callable[..., Search], state: Search, *shared: Any) -> Search:
    """Replace `state` by `function(state, *shared)` until its `finished` is true."""
    if _tracing((state, shared)):
        return lax.while_loop(lambda s: ~s.finished, lambda s: function(s, *shared), state)
    while not state.finished:
        state = function(state, *shared)
    return state


def fold(function: Callable[..., Result], state: Result, count: int, *shared: Any) -> Result:
    """Replace `state` by `function(index, state, *shared)` for each index below `count`."""
    if _tracing((state, shared)):

        def step(index: Array, state: Result) -> Result:
            return function(index, state, *shared)

        return lax.fori_loop(0, count, step, state)
    for index in range(count):
        state = jax.block_until_ready(function(index, state, *shared))
    return state

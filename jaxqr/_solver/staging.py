"""Computations made of several compiled programs.

Called on arrays, each step is a program of its own, joined to the next in Python. The solver then
compiles once for all models of one size, and Ctrl-C stops a long job. Under a caller's `jit` the
same code becomes one program.
"""

import contextlib
import functools
import itertools
import math
import threading
from collections.abc import Callable
from typing import Any, ParamSpec, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqr._solver import batching, resources
from jaxqr._solver.compile_cache import heed_cache_variable
from jaxqr._solver.mappings import make_room
from jaxqr._solver.progress import watched
from jaxqr._solver.traces import recall
from jaxqr._solver.workers import in_threads, on_devices

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


class _Search(Protocol):
    @property
    def finished(self) -> Array: ...


Search = TypeVar("Search", bound=_Search)

# XLA's older CPU code generator compiles these programs much sooner, and runs them a little slower.
_QUICK_COMPILE = {"xla_cpu_use_fusion_emitters": False}
# This compiles five times as soon, and runs three times as long: milliseconds, on a few rows.
_UNOPTIMISED = {"xla_backend_optimization_level": 0}
_FEW_ROWS, _FEW_NUMBERS = 4096, 2**16
# Two threads that each made their own `jit` of a function would each compile it.
_CHOOSING = threading.Lock()
_NEW_PROGRAM = threading.Event()


@functools.cache
def _compiler_options(optimise: bool) -> dict[str, Any]:
    """Those of the options that this release of XLA still knows."""
    known = {}
    for name, value in (_QUICK_COMPILE | ({} if optimise else _UNOPTIMISED)).items():
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            jax.jit(lambda: 0, compiler_options={name: value}).lower().compile()
            known[name] = value
    return known


def _worth_optimising(leaves: list[Any]) -> bool:
    """By the shapes alone, so that a repeated call runs the same code and compiles nothing."""
    if jax.config.jax_compilation_cache_dir or not batching.on_cpu():  # type: ignore[attr-defined]
        return True
    shapes = [shape for leaf in leaves if (shape := getattr(leaf, "shape", ()))]
    return any(max(shape) > _FEW_ROWS or math.prod(shape) > _FEW_NUMBERS for shape in shapes)


def _tracing(arguments: Any) -> bool:
    # Under jit even a constant is traced.
    leaves = [jnp.logical_not(True), *jax.tree.leaves(arguments)]
    return any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)


def staged(
    function: Callable[Arguments, Result], heavy: bool = False, quick: bool = True
) -> Callable[Arguments, Result]:
    """`jax.jit`, for a function that closes over nothing.

    At the top level it uses the cache of traces and, unless told not to, the `quick` compiler.
    A `heavy` function does far more work than the size of its arguments suggests.
    """
    nested = jax.jit(function)

    @functools.wraps(function)
    def noted(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        _NEW_PROGRAM.set()
        return recall(function, *args, **kwargs)

    @functools.cache
    def alone(optimise: bool) -> Callable[..., Result]:
        return jax.jit(noted, compiler_options=_compiler_options(optimise) if quick else None)

    @functools.wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        heed_cache_variable()
        if _tracing(leaves := jax.tree.leaves((args, kwargs))):
            return nested(*args, **kwargs)
        if _NEW_PROGRAM.is_set() and not resources.current().in_item:
            _NEW_PROGRAM.clear()
            make_room()
        with _CHOOSING:
            program = alone(heavy or not quick or _worth_optimising(leaves))
        return program(*args, **kwargs)

    return call


def _take(items: Any, index: Any) -> Any:
    # Here and in `_stack`, NumPy spares a program for each number of items.
    if _tracing(items):
        return jax.tree.map(lambda leaf: jnp.asarray(leaf)[index], items)
    return jax.device_put(jax.tree.map(lambda leaf: np.asarray(leaf)[index], items))


def _stack(results: list[Result]) -> Result:
    return jax.device_put(jax.tree.map(lambda *leaves: np.stack(leaves), *results))


def each(function: Callable[..., Result], items: Any, *shared: Any) -> Result:
    """`function(item, *shared)` for each item along the first axis, stacked."""
    if _tracing((items, shared)):
        return lax.map(lambda item: function(item, *shared), items)
    count = len(jax.tree.leaves(items)[0])
    if count == 1:
        return _stack([function(_take(items, 0), *shared)])
    if resources.current().devices:
        results = on_devices(function, items, shared, count)
    else:
        size = sum(getattr(leaf, "nbytes", 0) for leaf in jax.tree.leaves(shared))
        results = in_threads(lambda at: function(_take(items, at), *shared), count, size)
    with contextlib.closing(results):
        return _stack(list(watched(results, count)))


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
    for _ in watched(itertools.count(), None):
        if state.finished:
            break
        state = function(state, *shared)
    return state


def fold(function: Callable[..., Result], state: Result, count: int, *shared: Any) -> Result:
    """Replace `state` by `function(index, state, *shared)` for each index below `count`."""
    if _tracing((state, shared)):

        def step(index: Array, state: Result) -> Result:
            return function(index, state, *shared)

        return lax.fori_loop(0, count, step, state)
    for index in watched(range(count), count):
        state = jax.block_until_ready(function(index, state, *shared))
    return state

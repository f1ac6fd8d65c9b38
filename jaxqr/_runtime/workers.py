"""Independent items, spread over a CPU's cores or over several devices."""

import functools
import threading
from collections.abc import Callable, Generator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxqr._runtime import batching, resources

_AXIS = "items"
_MOST_THREADS = 8  # Python's share of each step leaves nothing to gain from more
_COPIES = 8  # of its inputs, that a step may hold
LEAST_SHARED = 300_000  # bytes; on shorter arrays NumPy's threads mostly wait for Python's lock


def in_threads(
    function: Callable[[int], Any], count: int, input_bytes: int, on_host: bool
) -> Generator[Any, None, None]:
    """`function(index)` for each index in turn. XLA alone keeps few cores busy on small arrays."""

    outer = resources.current().abandoned
    abandoned = outer or threading.Event()

    def finish(index: int) -> Any:
        # Loops within an item stay on its thread, and show no bar of their own.
        with resources.using(resources.given_memory(), resources.Resources((), False, abandoned)):
            return function(index) if on_host else jax.block_until_ready(function(index))

    room = batching.CHUNKS * batching.memory_budget() // (_COPIES * max(1, input_bytes))
    threads = min(count, resources.cores(), _MOST_THREADS, room)
    light = on_host and input_bytes < LEAST_SHARED
    if threads < 2 or light or outer or not batching.on_cpu():
        yield from map(finish, range(count))
        return
    pool = ThreadPoolExecutor(threads, "jaxqr")
    try:
        yield from pool.map(resources.for_another_thread(finish), range(count))
    finally:
        # After Ctrl-C the items that have begun stop at their next step.
        abandoned.set()
        pool.shutdown(cancel_futures=True)


def on_devices(
    function: Callable[..., Any], items: Any, shared: Any, count: int
) -> Generator[Any, None, None]:
    """`function(item, *shared)` for each item in turn. Every process must make the same call."""
    devices = resources.current().devices
    everywhere = NamedSharding(Mesh(np.array(devices), (_AXIS,)), PartitionSpec())

    def replicated(leaf: Any) -> Array:
        return jax.make_array_from_process_local_data(everywhere, np.asarray(leaf), np.shape(leaf))

    program = _one_each(function, everywhere.mesh)
    inputs = jax.tree.map(replicated, (items, shared))
    for first in range(0, count, len(devices)):
        gathered = program(replicated(np.int32(first)), *inputs)
        results = jax.tree.map(lambda leaf: np.asarray(leaf.addressable_data(0)), gathered)
        for at in range(min(len(devices), count - first)):
            yield jax.tree.map(lambda leaf, at=at: leaf[at], results)


@functools.lru_cache(maxsize=16)
def _one_each(function: Callable[..., Any], mesh: Mesh) -> Callable[..., Any]:
    def on_device(first: Array, items: Any, shared: Any) -> Any:
        # A device past the last item repeats that one.
        index = first + lax.axis_index(_AXIS)
        item = jax.tree.map(lambda leaf: leaf.at[index].get(mode="clip"), items)
        return lax.all_gather(function(item, *shared), _AXIS)

    whole = PartitionSpec()
    return jax.jit(
        jax.shard_map(on_device, mesh=mesh, in_specs=whole, out_specs=whole, check_vma=False)
    )

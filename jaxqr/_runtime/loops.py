"""Loops over steps. They bring the threads, the devices, the progress bar and Ctrl-C.

Within a program they are JAX's own loops, or on an accelerator one batch.
"""

import contextlib
import functools
import itertools
import math
import threading
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxqr._runtime import batching, resources
from jaxqr._runtime.arrays import namespace, on_host
from jaxqr._runtime.meshes import fori_loop, while_loop
from jaxqr._runtime.programs import is_tracing
from jaxqr._runtime.progress import meter, watched

Result = TypeVar("Result")
_AXIS = "items"
_LONGEST_CHAIN = 10  # items
_MOST_THREADS = 8  # Python's share of each step leaves nothing to gain from more
_COPIES = 8  # of its inputs, that a step may hold
_SMALL_BLOCK, _SMALL_BATCH = 8 * 2**20, 32 * 2**20  # bytes
_PROGRAM_BLOCK = 4096  # rows
LEAST_SHARED = 300_000  # bytes; on shorter arrays NumPy's threads mostly wait for Python's lock


class _Search(Protocol):
    @property
    def finished(self) -> Array: ...


Search = TypeVar("Search", bound=_Search)


def _take(items: Any, index: Any) -> Any:
    # Here and in `_joined`, NumPy avoids compiling a program for each number of items.
    if is_tracing(items):
        return jax.tree.map(lambda leaf: jnp.asarray(leaf)[index], items)
    taken = jax.tree.map(lambda leaf: np.asarray(leaf)[index], items)
    return taken if on_host(items) else jax.device_put(taken)


def _joined(results: list[Result], join: Callable[..., Any], host: bool) -> Result:
    whole = jax.tree.map(lambda *leaves: join(leaves), *results)
    return whole if host else jax.device_put(whole)


def _count(items: Any) -> int:
    return len(jax.tree.leaves(items)[0])


def _bytes(tree: Any) -> int:
    return sum(getattr(leaf, "nbytes", 0) for leaf in jax.tree.leaves(tree))


def _gathered(
    function: Callable[[int], Result], count: int, input_bytes: int, host: bool
) -> list[Result]:
    if count == 1:
        return [function(0)]
    with contextlib.closing(in_threads(function, count, input_bytes, host)) as results:
        return list(watched(results, count))


def each(
    function: Callable[..., Result], items: Any, *shared: Any, in_blocks: bool = False
) -> Result:
    """`function(item, *shared)` for each item along the first axis, stacked.

    One that works `in_blocks` keeps to the budget, however large its inputs are.
    """
    if is_tracing((items, shared)):
        return batching.map_items(lambda item: function(item, *shared), items)
    count, host = _count(items), on_host(items, shared)
    if count > 1 and len(resources.current().devices) > 1 and not host:
        with contextlib.closing(on_devices(function, items, shared, count)) as spread:
            return _joined(list(watched(spread, count)), np.stack, host)
    size = min(_bytes(shared), batching.memory_budget() // _COPIES) if in_blocks else _bytes(shared)
    results = _gathered(lambda at: function(_take(items, at), *shared), count, size, host)
    return _joined(results, np.stack, host)


def in_batches(function: Callable[..., Result], items: Any, size: int, *shared: Any) -> Result:
    """`function(batch, *shared)` on `size` items at a time, joined along the first axis.

    For JAX's arrays the last batch is padded, so that one program serves any number of items.
    """
    count = _count(items)
    if on_host(items, shared):
        return _on_host_in_batches(lambda b: function(b, *shared), items, size, _bytes(shared))
    numbers = np.arange(-(-count // size) * size).reshape(-1, size)
    results = each(function, _take(items, np.minimum(numbers, count - 1)), *shared)
    return _take(results, divmod(np.arange(count), size))


def sum_blocks(
    function: Callable[..., Result], rows: Any, *shared: Any, row_bytes: int = 1
) -> Result:
    """The sum of `function(block, counted, *shared)` over blocks of `rows`, along a first axis.

    In JAX the blocks follow the budget, and the last is padded with rows that are not `counted`.
    """
    count = _count(rows)
    if on_host(rows, shared):
        # Even one block is shared out, if it repays a new thread's fresh memory.
        pieces = max(-(-count // batching.HOST_BLOCK), 2 if _bytes(rows) > _SMALL_BLOCK else 1)

        def of_block(at: int) -> Result:
            block = _take(rows, slice(count * at // pieces, count * (at + 1) // pieces))
            return function(block, np.ones(_count(block), bool), *shared)

        with contextlib.closing(in_threads(of_block, pieces, _bytes(rows), True)) as parts:
            return functools.reduce(functools.partial(jax.tree.map, np.add), parts)
    size = batching.chunk_size(count, row_bytes, _PROGRAM_BLOCK)

    def from_row(first: Array) -> Result:
        at = first + jnp.arange(size)
        return function(_take(rows, jnp.minimum(at, count - 1)), at < count, *shared)

    sums = batching.map_items(from_row, jnp.arange(0, count, size))
    return jax.tree.map(lambda part: part.sum(axis=0), sums)


def map_fits(
    function: Callable[[Any], Result], items: Any, item_bytes: int, together: bool = False
) -> Result:
    """`function` of each item, within a `portable` step.

    JAX takes them by `vmap`, in chunks. The host takes them one by one, or if the function can
    take a batch along a first axis, `together`.
    """
    if not on_host(items):
        return batching.map_in_chunks(function, items, item_bytes)
    count, mapped = _count(items), function if together else namespace(items).vmap(function)
    size = batching.host_batch(count, item_bytes) if together else 1
    # A fit takes many short steps, and so must be longer than other items to gain from threads.
    shared_bytes = item_bytes * (item_bytes >= 3 * LEAST_SHARED)
    if resources.current().abandoned is None and count * shared_bytes > _SMALL_BATCH:
        # No outer loop has the cores, so two batches will, if they repay a thread's fresh memory.
        size = min(size, -(-count // 2))
    return _on_host_in_batches(mapped, items, size, shared_bytes)


def _on_host_in_batches(
    function: Callable[[Any], Result], items: Any, size: int, input_bytes: int
) -> Result:
    if (count := _count(items)) <= size:
        return function(items)
    batches = np.array_split(np.arange(count), -(-count // size))
    parts = _gathered(
        lambda at: function(_take(items, batches[at])), len(batches), input_bytes, True
    )
    return _joined(parts, np.concatenate, True)


def in_padded_batches(
    program: Callable[..., Result],
    items: Any,
    size: int,
    *shared: Any,
    shapes: Sequence[tuple[int, ...]] = (),
    skips: bool = False,
) -> Result:
    """`program(batch, count, *shared)` on the host's arrays, for a program of one shape.

    The first `count` of a batch's `size` items are real, and the others zero unless the program
    `skips` them. Each array's items are padded with zeros too, if their `shapes` are given. JAX's
    arrays are one batch as they are.
    """
    if not on_host(items):
        return program(items, _count(items), *shared)
    leaves, structure = jax.tree.flatten(items)
    shapes, results = shapes or [leaf.shape[1:] for leaf in leaves], []
    for first in range(0, len(leaves[0]) or 1, size):
        batch = []
        for leaf, shape in zip(leaves, shapes, strict=True):
            part = leaf[first : first + size]
            batch.append(_aligned((size, *shape), leaf.dtype))
            batch[-1][: len(part) if skips else size] = 0
            batch[-1][tuple(map(slice, part.shape))] = part
        found = program(jax.tree.unflatten(structure, batch), np.int32(len(part)), *shared)
        results.append(_take(found, slice(len(part))))
    return results[0] if len(results) == 1 else _joined(results, np.concatenate, True)


def _aligned(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """JAX copies an array that does not begin at a multiple of 64 bytes."""
    size = math.prod(shape) * dtype.itemsize
    memory = np.empty(size + 64, np.uint8)
    first = -memory.ctypes.data % 64
    return memory[first : first + size].view(dtype).reshape(shape)


def in_chains(
    function: Callable[..., tuple[Result, Any]], items: Any, starts: Any, *shared: Any
) -> Result:
    """`each`, for a `function(item, start, *shared)` that also gives a start for the next item.

    The host cuts the items into chains, which share the cores. Each begins from its first item's
    part of `starts`. That may be None, as every start is in JAX.
    """
    if not on_host(items, shared):
        return each(_from_cold, items, jax.tree_util.Partial(function), *shared)

    def chain(own: tuple[Any, Any]) -> Result:
        start = _take(own[1], 0)

        def following(item: Any) -> Result:
            nonlocal start
            result, start = function(item, start, *shared)
            step()
            return result

        return namespace(items).map(following, own[0])

    count = _count(items)
    chains = max(-(-count // _LONGEST_CHAIN), min(2, count // 2), 1)
    with meter(count) as step:
        return _on_host_in_batches(chain, (items, starts), -(-count // chains), _bytes(shared))


def _from_cold(item: Any, function: Callable[..., Any], *shared: Any) -> Any:
    return function(item, None, *shared)[0]


def until(function: Callable[..., Search], state: Search, *shared: Any) -> Search:
    """Replace `state` by `function(state, *shared)` until its `finished` is true."""
    if is_tracing((state, shared)):
        return while_loop(lambda s: ~s.finished, lambda s: function(s, *shared), state)
    for _ in watched(itertools.count(), None):
        if state.finished:
            break
        state = function(state, *shared)
    return state


def fold(function: Callable[..., Result], state: Result, count: int, *shared: Any) -> Result:
    """Replace `state` by `function(index, state, *shared)` for each index below `count`."""
    if is_tracing((state, shared)):

        def step(index: Array, state: Result) -> Result:
            return function(index, state, *shared)

        return fori_loop(0, count, step, state)
    for index in watched(range(count), count):
        state = jax.block_until_ready(function(index, state, *shared))
    return state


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
    with resources.thread_pools() as pools:
        # The caller takes the first item, which is the longest: only its own memory is warm.
        pool = pools.setdefault(threads, ThreadPoolExecutor(threads - 1, "jaxqr"))
        task, pending = resources.for_another_thread(finish), dict[int, Future[Any]]()
        try:
            pending.update((index, pool.submit(task, index)) for index in range(1, count))
            pending[0] = _outcome(finish, 0)
            not_begun = (at for at in range(count) if at in pending and pending[at].cancel())
            for index in range(count):
                while not pending[index].done() and (at := next(not_begun, None)) is not None:
                    pending[at] = _outcome(finish, at)
                yield pending[index].result()
                del pending[index]
        finally:
            # After Ctrl-C the items that have begun stop at their next step.
            abandoned.set()
            wait([future for future in pending.values() if not future.cancel()])


def _outcome(function: Callable[[int], Result], index: int) -> Future[Result]:
    """An error waits for its turn, so that it is always the first item's that is raised."""
    future = Future[Result]()
    try:
        future.set_result(function(index))
    except Exception as error:
        future.set_exception(error)
    return future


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

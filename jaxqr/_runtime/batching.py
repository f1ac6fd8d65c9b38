"""Where arrays are kept, and in batches of what size they are computed on."""

import contextlib
import sys
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxqr._runtime import resources
from jaxqr._runtime.footprint import item_footprint
from jaxqr._runtime.meshes import cond, in_shares, while_loop
from jaxqr._runtime.resources import in_usual_modes

Result = TypeVar("Result")
_CPU_BUDGET = 128 * 2**20
_CPU_CACHE = 2 * 2**20
_HOST_BATCH_BYTES, _LEAST_HOST_BATCH = 64 * 2**20, 5
HOST_BLOCK = 16_384  # rows: so many that Python's share of each operation is small
CHUNKS = 16  # to a job's memory
_FEWEST_ROWS = 128
_SIZES_PER_DOUBLING = 4
_RETRIED = 8  # fits at a time on an accelerator, or a quarter of a longer batch
# Rows times columns times fits. The host takes 10 to 20 seconds for so many, and a GPU's compiler
# half a minute or more, once.
_WORTH_A_DEVICE = 3 * 10**9


def on_cpu() -> bool:
    """Whether programs run on a CPU, which wants small batches."""
    return resources.is_cpu(resources.default_device())


def memory_budget() -> int:
    """The bytes of working memory that one chunk may take."""
    share = (resources.given_memory() or resources.device_memory()) // CHUNKS
    # A CPU gains nothing from larger chunks, which leave its cache.
    return min(share, _CPU_BUDGET) if on_cpu() else share


def chunk_size(count: int, item_bytes: int, at_most: int = sys.maxsize) -> int:
    """The size of the fewest equal chunks that hold `count` items within the budget."""
    most = min(at_most, max(1, memory_budget() // max(1, item_bytes)))
    chunks = max(1, -(-count // most))
    return max(1, -(-count // chunks))


def batch_size(cpu_size: int, item_bytes: int) -> int:
    """A size for all batches of a job: `cpu_size` at most on a CPU, and more on an accelerator."""
    most = cpu_size if on_cpu() else 16 * cpu_size
    return chunk_size(most, item_bytes)


def host_batch(count: int, item_bytes: int) -> int:
    """How many of `count` fits NumPy takes together: enough to spread Python's share over.

    It does not depend on the cores, which therefore change no digit.
    """
    return chunk_size(count, item_bytes, max(_LEAST_HOST_BATCH, _HOST_BATCH_BYTES // item_bytes))


def block_size(rows: int, row_bytes: int) -> int:
    """How many rows to take at a time, leaving room for several temporaries of each."""
    return chunk_size(rows, 32 * row_bytes)


def map_in_chunks(function: Callable[[Any], Result], items: Any, item_bytes: int) -> Result:
    """`vmap(function)(items)` in JAX, a chunk at a time.

    `item_bytes` sizes a CPU's chunks. An accelerator's are as large as the budget allows. The last
    chunk is padded, where `lax.map(batch_size=)` would compile `function` twice.
    """
    count = len(jax.tree.leaves(items)[0])
    if count > 1 and not on_cpu():
        function = jax.jit(function)  # so that it is traced once
        item_bytes = item_footprint(function, jax.tree.map(lambda leaf: leaf[0], items))
    size = chunk_size(count, item_bytes)
    if size == 1:
        return lax.map(function, items)
    if size == count:
        return jax.vmap(function)(items)
    chunks = -(-count // size)
    index = jnp.minimum(jnp.arange(chunks * size), count - 1).reshape(chunks, size)
    results = lax.map(jax.vmap(function), jax.tree.map(lambda leaf: leaf[index], items))
    return jax.tree.map(lambda leaf: leaf.reshape(chunks * size, *leaf.shape[2:])[:count], results)


def map_items(function: Callable[[Any], Result], items: Any) -> Result:
    """`function` of each item in JAX: in turn on a CPU, and else as one batch within the budget."""
    return map_in_chunks(function, items, sys.maxsize)


def chunked_under_vmap(function: Callable[..., Result], call_bytes: int) -> Callable[..., Result]:
    """Make a caller's `vmap` of `function` run in chunks too."""
    wrapped = custom_vmap(function)
    # Calls share no work, so a CPU gains from a batch only while all of it stays in the cache.
    item_bytes = call_bytes * (max(1, memory_budget() // _CPU_CACHE) if on_cpu() else 1)

    @wrapped.def_vmap
    @in_usual_modes
    def rule(count: int, is_batched: list[bool], *args: Array) -> tuple[Result, Any]:
        def share(*args: Array) -> Result:
            def call(index: Array) -> Result:
                pairs = zip(args, is_batched, strict=True)
                return function(*(arg[index] if batched else arg for arg, batched in pairs))

            return map_in_chunks(call, jnp.arange(len(args[is_batched.index(True)])), item_bytes)

        def mapped(*args: Array) -> Result:
            return in_shares(share, args, is_batched)

        results = chunked_under_vmap(mapped, call_bytes * chunk_size(count, item_bytes))(*args)
        return results, jax.tree.map(lambda _: True, results)

    return wrapped


def flattened_under_vmap(function: Callable[..., Result]) -> Callable[..., Result]:
    """Make a caller's `vmap` lengthen the first axis, along which `function` takes its problems."""
    wrapped = custom_vmap(lambda *args: in_shares(function, args, [True] * len(args)))

    @wrapped.def_vmap
    @in_usual_modes
    def rule(count: int, is_batched: list[bool], *args: Array) -> tuple[Result, Any]:
        pairs = zip(args, is_batched, strict=True)
        full = (arg if own else jnp.broadcast_to(arg, (count, *arg.shape)) for arg, own in pairs)
        flat = wrapped(*(arg.reshape(-1, *arg.shape[2:]) for arg in full))
        results = jax.tree.map(lambda leaf: leaf.reshape(count, -1, *leaf.shape[1:]), flat)
        return results, jax.tree.map(lambda _: True, results)

    return wrapped


def redo(
    function: Callable[[Array], Result],
    results: Result,
    pending: Array,
    item_bytes: int,
    cpu_width: int = 1,
) -> Result:
    """Replace each pending result by `function(its index)`; the others cost nothing.

    This is a loop because `lax.cond` runs both of its branches under `vmap`.
    """
    most = max(_RETRIED, len(pending) // 4)
    width = cpu_width if on_cpu() else chunk_size(len(pending), item_bytes, most)

    def step(state: tuple[Result, Array]) -> tuple[Result, Array]:
        results, pending = state
        first = jnp.argmax(pending)
        if len(pending) == 1:
            # The index is then a constant, and XLA would hoist the work out of the loop.
            old = jax.tree.map(lambda leaf: leaf[0], results)
            index, new = first, cond(pending[0], function, lambda _: old, first)
        elif width == 1:
            index, new = first, function(first)
        else:
            (index,) = jnp.nonzero(pending, size=width, fill_value=first)
            new = jax.vmap(function)(index)
        results = jax.tree.map(lambda old, value: old.at[index].set(value), results, new)
        return results, pending.at[index].set(False)

    return while_loop(lambda state: jnp.any(state[1]), step, (results, pending))[0]


class Placement(NamedTuple):
    """The choice for one fit, which its refits and tests keep.

    Attributes:
        devices: Those that hold its arrays. With none they are NumPy's, on the host.
        asked_for: Whether the user named the devices.
        own_programs: Whether the model is given as functions, which are compiled in any case.
    """

    devices: tuple[Any, ...] = ()
    asked_for: bool = False
    own_programs: bool = False

    @property
    def pads(self) -> bool:
        """Whether some program takes all the rows, so that similar samples share a length."""
        return self.own_programs or bool(self.devices)

    def for_work(self, numbers: float) -> "Placement":
        """The host, unless a job of so many rows times columns times fits repays the compiling."""
        return self if self.asked_for or numbers >= _WORTH_A_DEVICE else self._replace(devices=())

    def length(self, count: int) -> int:
        """The number of rows after padding."""
        if not self.pads:
            return count
        count = max(count, _FEWEST_ROWS)
        step = 2 ** (count.bit_length() - 1) // _SIZES_PER_DOUBLING
        return -(-count // step) * step

    def padded(self, rows: np.ndarray, fill: float | None = None) -> np.ndarray:
        """The rows, lengthened, with each column in one piece of memory.

        The new rows hold `fill`, or else repeat the last, at which every term is defined.
        """
        if extra := self.length(len(rows)) - len(rows):
            filler = rows[-1] if fill is None and len(rows) else fill or 0
            longer = np.empty((len(rows) + extra, *rows.shape[1:]), rows.dtype, order="F")
            longer[: len(rows)], longer[len(rows) :] = rows, filler
            return longer
        return np.asfortranarray(rows)

    def at_work(self) -> contextlib.AbstractContextManager[Any]:
        """The block within which to `put` arrays, and compute on them."""
        own = [device for device in self.devices if device.process_index == jax.process_index()]
        return jax.default_device(own[0]) if own else contextlib.nullcontext()

    def put(self, tree: Any) -> Any:
        """NumPy's arrays, where they are to be computed on."""
        return jax.device_put(tree) if self.devices else tree


def placement() -> Placement:
    """The devices that the user has named, or else the default accelerator, or else the host."""
    now = resources.current()
    if now.devices:
        return Placement(now.devices, asked_for=True)
    accelerator = now.accelerator if on_cpu() else resources.default_device()
    return Placement(() if accelerator is None else (accelerator,))

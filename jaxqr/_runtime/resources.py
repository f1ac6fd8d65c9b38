"""What a job runs under: the modes of JAX and BLAS, its memory, its devices and the terminal."""

import contextlib
import contextvars
import functools
import math
import numbers
import os
import re
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple, TypeVar, cast

import jax
import numpy as np
import psutil

from jaxqr._runtime import workarounds

Function = TypeVar("Function", bound=Callable[..., Any])
_LEAST_MEMORY = 2**20
_NUMBER = 8  # bytes
_DESIGN_COPIES = 5  # as built, as kept, padded, on the device, and whitened
_CELL_MATRICES = 4
_COVARIANCE_COPIES = 3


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


_pools = contextvars.ContextVar[dict[int, ThreadPoolExecutor] | None]("pools", default=None)


@contextlib.contextmanager
def thread_pools() -> Iterator[dict[int, ThreadPoolExecutor]]:
    """Those of a job, by their size. They end with the outermost block.

    Each new thread would take another of glibc's arenas, and leave up to 64 MiB in it.
    """
    if (pools := _pools.get()) is not None:
        yield pools
        return
    token = _pools.set(pools := {})
    try:
        yield pools
    finally:
        _pools.reset(token)
        for pool in pools.values():
            pool.shutdown()


@contextlib.contextmanager
def in_float64() -> Iterator[None]:
    """The settings under which the formula functions compute. All are restored afterwards."""
    with jax.enable_x64(True), usual_modes(), serial_blas(), cpu_as_default(), thread_pools():
        yield


def default_device() -> Any:
    """That of `jax.default_device`, or else JAX's first."""
    workarounds.starting_process()
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def is_cpu(device: Any) -> bool:
    return device.platform == "cpu"


@contextlib.contextmanager
def cpu_as_default() -> Iterator[None]:
    """The host's steps want a CPU's batches and programs. A `Placement` leads back to the GPU."""
    device, platforms = default_device(), jax.config.jax_platforms or "cpu"  # type: ignore[attr-defined]
    if is_cpu(device) or "cpu" not in platforms:
        yield
        return
    cpu = jax.local_devices(backend="cpu")[0]
    with using(given_memory(), current()._replace(accelerator=device)), jax.default_device(cpu):
        yield


def float64(function: Function) -> Function:
    """`function`, run `in_float64`."""

    @functools.wraps(function)
    def call(*arguments: Any, **named: Any) -> Any:
        with in_float64():
            return function(*arguments, **named)

    return cast(Function, call)


_ROOT = Path("/")


def host_memory() -> int:
    """In bytes."""
    return min(filter(None, [psutil.virtual_memory().total, *_cgroup_limits(), _slurm_limit()]))


def _cgroup_limits() -> Iterator[int]:
    """Those of a container, of systemd or of Slurm, on this process's group or one above it."""
    groups = [PurePosixPath("/")]
    with contextlib.suppress(OSError):
        listing = (_ROOT / "proc/self/cgroup").read_text()
        groups += map(PurePosixPath, re.findall(r"^\d+:(?:|[^:]*memory[^:]*):(/.*)", listing, re.M))
    for group in {each for own in groups for each in (own, *own.parents)}:
        for file in (f"{group}/memory.max", f"memory/{group}/memory.limit_in_bytes"):
            with contextlib.suppress(OSError, ValueError):
                yield int(Path(f"{_ROOT}/sys/fs/cgroup/{file}").read_text())


def _slurm_limit() -> int | None:
    """Slurm may enforce its limit without a cgroup. It counts in MiB, and zero means all."""
    with contextlib.suppress(KeyError, ValueError):
        return 2**20 * int(os.environ["SLURM_MEM_PER_NODE"])
    with contextlib.suppress(KeyError, ValueError):
        return 2**20 * int(os.environ["SLURM_MEM_PER_CPU"]) * int(os.environ["SLURM_CPUS_ON_NODE"])
    return None


class JobTooLargeError(MemoryError):
    """A job that was refused before it began. The message names the cause and the cure."""


class Resources(NamedTuple):
    """See `jaxqr.resources`.

    Attributes:
        abandoned: In a thread at work on one item of a loop, whether that loop has been left.
        accelerator: The caller's default device, while a formula function has made it the CPU.
    """

    devices: tuple[Any, ...] = ()
    progress: bool | None = None
    abandoned: threading.Event | None = None
    accelerator: Any = None


_memory = contextvars.ContextVar[int | None]("memory", default=None)
_others = contextvars.ContextVar("resources", default=Resources())  # noqa: B039


def current() -> Resources:
    """The devices and the terminal, as this thread has them."""
    return _others.get()


def given_memory() -> int | None:
    """The bytes that the user allows, if any were named."""
    return _memory.get()


@contextlib.contextmanager
def using(memory: int | None, resources: Resources) -> Iterator[None]:
    """Set the memory limit and the other resources, in this thread."""
    tokens = _memory.set(memory), _others.set(resources)
    try:
        with contextlib.nullcontext() if memory is None else _memory_in_jit_key()(memory):
            yield
    finally:
        _memory.reset(tokens[0])
        _others.reset(tokens[1])


@functools.cache
def _memory_in_jit_key() -> Any:
    """The memory shapes programs, so a new limit must trace them anew.

    To make this context voids all that `jit` has compiled, the caller's programs too. So it waits
    until someone sets a limit.
    """
    return jax.make_user_context(None)


def for_another_thread(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, run under those of this thread's settings that bear on a fit."""
    config, memory, resources = dict(jax.config.values), given_memory(), current()
    floating_point: Any = np.geterr()

    def call(*args: Any) -> Any:
        with (
            jax.enable_x64(config["jax_enable_x64"]),
            jax.default_device(config["jax_default_device"]),
            jax.default_matmul_precision(config["jax_default_matmul_precision"]),
            usual_modes(),
            np.errstate(**floating_point),
            using(memory, resources),
        ):
            return function(*args)

    return call


def check_room(size: float, job: str, cure: str = "use fewer rows or columns") -> None:
    """Raise unless `size` bytes fit in the default device's memory, for a formula the host's."""
    given = given_memory()
    if size > (room := given or device_memory()):
        limit = "jaxqr.resources allows" if given else "this machine has"
        more = "Allow more" if given else "Take a larger machine"
        raise JobTooLargeError(
            f"{job} needs at least {size / 1e9:.3g} GB, and {limit} {room / 1e9:.3g} GB. "
            f"{more}, or {cure}."
        )


def cores() -> int:
    """The number of cores on which this process may run."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def device_memory() -> int:
    """The bytes of the default device: an accelerator's, or else the host's."""
    return _memory_of(default_device())


@functools.cache
def _memory_of(device: Any) -> int:
    return int((device.memory_stats() or {}).get("bytes_limit") or host_memory())


@contextlib.contextmanager
def resources(
    *,
    memory: float | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool | None = None,
) -> Iterator[None]:
    """Set what the fits within a `with` block may use. What is left out stays as it was.

    Args:
        memory: The bytes that a job's arrays may take, as in `4e9`. Chunks are sized to it, and a
            job that cannot fit raises `MemoryError` before it starts. By default the device's.
        devices: The devices over which to spread a job's cells, draws and candidates, as in
            `jax.devices()`. Even a small job then runs on them. With several processes, each must
            make the same calls on the same data.
        progress: Whether long loops show a bar. By default they do in a terminal or a notebook.

    Examples:
        >>> import jaxqr
        >>> with jaxqr.resources(memory=4e9, progress=False):
        ...     solution = jaxqr.solve([[1.0], [1.0], [1.0]], [1.0, 2.0, 7.0], 0.5)
        >>> bool(solution.converged)
        True
    """
    now = current()
    if memory is not None and not (
        isinstance(memory, numbers.Real) and _LEAST_MEMORY <= memory < math.inf
    ):
        raise ValueError(f"memory must be a number of bytes, as in 4e9 for 4 GB; got {memory!r}.")
    if progress not in (None, True, False):
        raise ValueError(f"progress must be True or False; got {progress!r}.")
    chosen = now._replace(
        devices=now.devices if devices is None else _checked(devices),
        progress=now.progress if progress is None else progress,
    )
    with using(given_memory() if memory is None else int(memory), chosen):
        yield


def _checked(devices: Any) -> tuple[Any, ...]:
    listed = tuple(devices) if isinstance(devices, list | tuple) else ()
    if not all(isinstance(d, jax.Device) for d in listed) or not 0 < len(set(listed)) == len(
        listed
    ):
        raise ValueError(
            f"devices must be a list of distinct JAX devices, as jax.devices() is; got {devices!r}."
        )
    if {d.process_index for d in listed} not in (
        {jax.process_index()},
        {*range(jax.process_count())},
    ):
        raise ValueError("devices must be this process's own, or include some of every process.")
    return listed


def check_design(rows: int, columns: int, cure: str = "") -> None:
    """Raise unless a regression of this size fits."""
    job = f"A model of {rows:,} rows and {columns:,} columns"
    check_room(_DESIGN_COPIES * _NUMBER * rows * columns, job, cure or "use fewer of either")


def check_grid(cells: int, columns: int, levels: int = 0) -> None:
    """Raise unless the matrices behind every cell's standard errors fit."""
    job = f"A grid of {cells:,} cells with {columns:,} columns"
    numbers = cells * columns * (_CELL_MATRICES * columns + 2 * levels)
    check_room(_NUMBER * numbers, job, "fit fewer quantiles at a time")


def check_covariances(count: int, width: int) -> None:
    """Raise unless so many covariance matrices fit."""
    job = f"The covariance of {count * width:,} estimates"
    check_room(_COVARIANCE_COPIES * _NUMBER * count * width**2, job, "ask for fewer terms")

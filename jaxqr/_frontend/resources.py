"""The user's say in what a job may use."""

import math
import numbers
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import jax

from jaxqr._runtime.resources import current, given_memory, using

_LEAST_MEMORY = 2**20


@contextmanager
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
        devices: Those over which to spread a job's cells, draws and candidates, as in
            `jax.devices()`. With several processes, each must make the same calls on the same data.
        progress: Whether long loops show a bar. By default they do in a terminal or a notebook.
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

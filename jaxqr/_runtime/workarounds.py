"""Every workaround for JAX, each with the releases that need it."""

import contextlib
import functools
import logging
import os
import secrets
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import jaxlib.version

_MAPS, _CAP = Path("/proc/self/maps"), Path("/proc/sys/vm/max_map_count")
_LOG_LEVEL = threading.Lock()
_IS_0_9 = jaxlib.version.__version__.startswith("0.9.")


@functools.cache
def starting_process() -> int:
    """The process in which JAX's backend started. Whatever may start it calls this first."""
    return os.getpid()


def check_not_forked() -> None:
    """In all releases a fork leaves JAX without its threads, and a program then waits for ever."""
    if starting_process() != os.getpid():
        raise RuntimeError(
            "This process was forked from one that had already used JAX, which would hang here. "
            'Start the workers with "spawn", as in multiprocessing.get_context("spawn").Pool().'
        )


def quick_compiler_options() -> dict[str, Any]:
    """jaxlib 0.9 still has XLA's older CPU code generator, which compiles in half the time."""
    return {"xla_cpu_use_fusion_emitters": False} if _IS_0_9 else {}


def as_one_kernel(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`, which must hold no sort, scatter or factorisation.

    On a CPU, jaxlib 0.9 calls each operation of a loop as a kernel of its own, which for short
    arrays takes longer than the arithmetic. Later releases join them unasked.
    """
    if not _IS_0_9:
        return function(*arguments)
    from jax.experimental.xla_metadata import set_xla_metadata

    (first, *others), structure = jax.tree.flatten(jax.jit(function)(*arguments))
    marked = set_xla_metadata(first, xla_cpu_small_call="true", inlineable="false")
    return jax.tree.unflatten(structure, [marked, *others])


@functools.cache
def load_lapack() -> None:
    """All releases load LAPACK as they lower a factorisation. A stored program would crash."""
    traced = jax.jit(jax.lax.linalg.cholesky).trace(jax.ShapeDtypeStruct((2, 2), "float32"))
    traced.lower(lowering_platforms=("cpu",))


@contextlib.contextmanager
def quiet_loading() -> Iterator[None]:
    """jaxlib 0.9 logs idle messages from C++ for each program that it loads. Hide them.

    One is an error that takes LLVM's tuning flags for instructions that the processor lacks.
    """
    with _LOG_LEVEL:
        # JAX itself sets the variable to 1, which stands for warnings.
        chosen = os.environ.get("TF_CPP_MIN_LOG_LEVEL", "1") != "1"
        setting = jax.config.values["jax_logging_level"]
        if chosen or setting not in (None, "NOTSET") or not _IS_0_9:
            yield
            return
        levels = {name: logging.getLogger(name).level for name in ("jax", "jaxlib")}
        jax.config.update("jax_logging_level", "CRITICAL")
        try:
            yield
        finally:
            # Only a named level reaches C++, and only "NOTSET" clears Python's.
            for level in ("WARNING", "NOTSET", setting):
                jax.config.update("jax_logging_level", level)
            for name, own in levels.items():
                logging.getLogger(name).setLevel(own)


def name_unknown_to_jax(name: str) -> str:
    """A program's name, by which JAX's own cache, if the user has one, cannot serve it.

    In all releases a program from that cache is serialised without its code, and would not run.
    """
    in_use = jax.config.values["jax_compilation_cache_dir"]
    return f"{name}_{secrets.token_hex(8)}" if in_use else name


def near_mapping_cap() -> bool:
    """All releases crash at Linux's cap on memory mappings, of which a program takes hundreds."""
    try:
        return _MAPS.read_bytes().count(b"\n") > 0.6 * int(_CAP.read_text())
    except (OSError, ValueError):
        return False

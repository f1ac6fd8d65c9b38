"""A name for a program that is the same in every process, and differs if the program could."""

import dataclasses
import functools
import hashlib
import os
import platform
import subprocess
import sys
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jaxlib
import numpy as np

from jaxqr._runtime import batching, source
from jaxqr._runtime.modules import Module

# Their functions are known by name and version. `I`, in a formula, is formulaic's.
_PACKAGES = "jaxqr", "jax", "builtins", "formulaic"
_WITHOUT_EFFECT = "cache", "log", "traceback", "no_tracing", "guard"
# Those known now: modules that load later add settings for programs that are not ours.
_SETTINGS = sorted(n for n in jax.config.values if not any(word in n for word in _WITHOUT_EFFECT))
_PROCESSOR_FIELDS = {
    *("vendor_id", "cpu family", "model", "model name", "flags"),
    *("CPU implementer", "CPU architecture", "CPU part", "Features", "cpu", "isa", "features"),
}


class UnknownValueError(Exception):
    """A value that may compute something else next time, as a user's function may."""


def settings() -> tuple[Any, ...]:
    """All that can change within a process, and shapes a program."""
    values = jax.config.values
    return batching.memory_budget(), *((name, values[name]) for name in _SETTINGS)


def description(function: Callable[..., Any], structure: Any) -> Any:
    """A function of ours and the static parts of its arguments; None if a part is the user's."""
    try:
        return function.__module__, function.__qualname__, _of_tree(structure)
    except UnknownValueError:
        return None


def digest_of_trace(text: str, jaxpr: Any) -> str:
    """A digest of what a function computes, from its lowered text and its jaxpr."""
    digest = hashlib.sha256(text.encode())
    for constant in _constants(jaxpr):
        digest.update(np.asarray(constant).tobytes())
    return digest.hexdigest()


def _constants(jaxpr: Any) -> Iterator[Any]:
    """A program's arrays and those of its parts, which newer releases of JAX do not print."""
    yield from getattr(jaxpr, "consts", ())
    for step in jaxpr.eqns:
        yield from (operand.val for operand in step.invars if hasattr(operand, "val"))
        for part in jax.tree.leaves(step.params):
            if hasattr(part, "eqns"):
                yield from _constants(part)


def fingerprint(program: Any, device: Any) -> str | None:
    """The name of a `program`, given as plain values; None if the source or the CPU is unknown."""
    code, processor = source.digest(), _processor()
    if code is None or not processor:
        return None
    versions = sys.version, jax.__version__, jaxlib.__version__, np.__version__
    target = device.id, device.device_kind, device.client.platform_version, processor
    parts = code, program, settings(), versions, target, os.environ.get("XLA_FLAGS")
    return hashlib.sha256(repr(parts).encode()).hexdigest()


@functools.cache
def _processor() -> str:
    """The model and its instruction sets. Unlike machines can share one home folder."""
    try:
        if sys.platform == "win32":
            return platform.processor()
        if sys.platform == "darwin":
            command = ["/usr/sbin/sysctl", "machdep.cpu", "hw.optional"]
            return subprocess.run(command, capture_output=True, text=True, check=True).stdout
        with open("/proc/cpuinfo", encoding="utf-8") as file:
            lines = {line for line in file if line.partition(":")[0].strip() in _PROCESSOR_FIELDS}
        return "".join(sorted(lines))
    except (OSError, subprocess.SubprocessError):
        return ""


def _of_tree(tree: Any) -> Any:
    return _of_value(tree.node_data()), [_of_tree(child) for child in tree.children()]


def _of_value(value: Any) -> Any:
    kind = type(value)
    if value is None or kind in (bool, int, float, str) or isinstance(value, np.number):
        return kind.__name__, repr(value)
    if isinstance(value, tuple | list):
        return _of_name(kind), [_of_value(member) for member in value]
    if kind is frozenset:
        return "frozenset", sorted(repr(_of_value(member)) for member in value)
    if kind is Module and value != Module("jax.numpy"):
        raise UnknownValueError
    if dataclasses.is_dataclass(kind):
        fields = dataclasses.fields(value)
        return _of_name(kind), [_of_value(getattr(value, field.name)) for field in fields]
    if value is type(None):
        return value.__name__
    return _of_name(value)


def _of_name(value: Any) -> tuple[str, ...]:
    """A class or a function that its package offers under its own name, and so has no closure."""
    module, name = str(getattr(value, "__module__", "")), str(getattr(value, "__name__", ""))
    package = module.partition(".")[0]
    if package not in _PACKAGES or getattr(sys.modules.get(module), name, None) is not value:
        raise UnknownValueError
    return (
        module,
        name,
        "" if package == "jaxqr" else vars(sys.modules[package]).get("__version__", ""),
    )

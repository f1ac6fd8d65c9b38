"""Steps of a computation, and the programs that they are compiled to, held and stored.

| a step that is | on NumPy's arrays | on JAX's | under a caller's `jit` |
|---|---|---|---|
| `portable` | runs in NumPy | is a program of its own | is part of the caller's |
| `compiled` | is a program, and gives NumPy's | the same, and gives JAX's | likewise |

Neither may close over anything: a stored program is found by its function's name and arguments.

Programs are held here and not by `jax.jit`, so that old ones can be dropped and the caller's kept.
"""

import contextlib
import dataclasses
import functools
import hashlib
import math
import os
import pickle
import platform
import subprocess
import sys
import threading
from collections import OrderedDict
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from typing import Any, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import jaxlib
import numpy as np
from jax.experimental import serialize_executable

from jaxqr._runtime import batching, cache, resources, source, workarounds
from jaxqr._runtime.arrays import on_host
from jaxqr._runtime.modules import Module
from jaxqr._runtime.resources import in_usual_modes, keep_freed_memory, serial_blas

Function = TypeVar("Function", bound=Callable[..., Any])
# This compiles five times as fast, and runs three times as long: milliseconds, on a few rows.
_UNOPTIMISED = {"xla_backend_optimization_level": 0}
_WIDE = {"xla_cpu_prefer_vector_width": 512}  # bits, if the processor has so many
_FEW_ROWS, _FEW_NUMBERS = 4096, 2**16
MOST_HELD = 128
# Their functions are known by name and version. `I`, in a formula, is formulaic's.
_PACKAGES = "jaxqr", "jax", "builtins", "formulaic"
_WITHOUT_EFFECT = "cache", "log", "traceback", "no_tracing", "guard"
_PROCESSOR_FIELDS = {
    *("vendor_id", "cpu family", "model", "model name", "flags"),
    *("CPU implementer", "CPU architecture", "CPU part", "Features", "cpu", "isa", "features"),
}


def is_tracing(arguments: Any) -> bool:
    """Whether a step on these arguments is part of a caller's program."""
    return not on_host(arguments) and is_under_transformation(arguments)


def is_under_transformation(arguments: Any) -> bool:
    """Whether a caller's `jit` is at work, or its `grad` or `vmap` on these arguments."""
    # Under jit even a constant is traced.
    leaves = [jnp.logical_not(True), *jax.tree.leaves(arguments)]
    return any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)


def _options(arguments: Any, heavy: bool) -> dict[str, Any]:
    """By the shapes alone, so that a call gives the same numbers whatever the cache holds."""
    if not batching.on_cpu():
        return {}
    shapes = [shape for leaf in jax.tree.leaves(arguments) if (shape := np.shape(leaf))]
    large = any(max(shape) > _FEW_ROWS or math.prod(shape) > _FEW_NUMBERS for shape in shapes)
    return workarounds.quick_compiler_options() | (_WIDE if heavy or large else _UNOPTIMISED)


def compiled(function: Function, heavy: bool = False, quick: bool = True) -> Function:
    """A step that is written in JAX.

    Args:
        heavy: Whether it does far more work than the size of its arguments suggests.
        quick: Whether to give up a little of its speed to compile much sooner.
    """
    nested = jax.jit(function)

    @functools.wraps(function)
    @in_usual_modes
    def call(*arguments: Any) -> Any:
        workarounds.check_not_forked()
        if is_tracing(arguments):
            return nested(*arguments)
        keep_freed_memory()
        options = _options(arguments, heavy) if quick else {}
        if not on_host(arguments):
            return run(function, options, arguments)
        with jax.enable_x64(True), jax.default_matmul_precision("highest"):
            return jax.tree.map(np.asarray, run(function, options, arguments))

    return cast(Function, call)


def portable(function: Function, heavy: bool = False) -> Function:
    """A step that is written for both kinds of array: see `arrays.namespace`."""
    program = compiled(function, heavy)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        if not on_host(arguments):
            return program(*arguments)
        if (abandoned := resources.current().abandoned) and abandoned.is_set():
            raise CancelledError
        # As in JAX, a failure shows as NaN.
        with np.errstate(all="ignore"), serial_blas():
            return function(*arguments)

    return cast(Function, call)


def with_host_shortcut(function: Function, shortcut: Function) -> Function:
    """A step that is `function` on JAX's arrays, and a `shortcut` to its result on the host."""
    in_jax, in_numpy = compiled(function), portable(shortcut)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        return (in_numpy if on_host(arguments) else in_jax)(*arguments)

    return cast(Function, call)


def run_placed(placement: batching.Placement, function: Callable[..., Any], *arguments: Any) -> Any:
    """`function` from NumPy's arrays to NumPy's. One device takes all its steps as one program."""
    if not placement.devices:
        return function(*arguments)
    # Several devices share out the items of each loop, which must then run in Python.
    step = compiled(function, heavy=True) if len(placement.devices) == 1 else function
    with placement.at_work():
        return jax.device_get(step(*placement.put(arguments)))


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Static:
    """An argument that shapes a program, and so is no array."""

    value: Any


class Program(NamedTuple):
    """An executable on flat lists of arrays, and the structure of its result."""

    executable: Any
    result_structure: Any


class _Slot:
    """The place of one program. Its lock keeps two threads from each compiling it."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.program: Program | None = None


_held: OrderedDict[Any, _Slot] = OrderedDict()
_HOLDING = threading.Lock()


def run(function: Callable[..., Any], options: dict[str, Any], arguments: tuple[Any, ...]) -> Any:
    """`function(*arguments)`, compiled with these options. It must close over nothing."""
    leaves, structure = jax.tree.flatten(arguments)
    types = tuple(map(_type_of, leaves))
    places = tuple(leaf.sharding if getattr(leaf, "committed", False) else None for leaf in leaves)
    key = function, structure, types, places, tuple(options.items()), settings()
    with _HOLDING:
        slot = _held.setdefault(key, _Slot())
        _held.move_to_end(key)
    with slot.lock:
        if slot.program is None:
            _make_room()
            device = _device_of(places)
            slot.program = _obtain(function, options, structure, leaves, types, device)
    executable, result_structure = slot.program
    return jax.tree.unflatten(result_structure, executable(*leaves))


def _type_of(leaf: Any) -> tuple[Any, ...]:
    # `jax.typeof` is slow beside a short program. Whether it narrows the dtype is a setting.
    found = leaf if isinstance(leaf, np.ndarray | np.generic) else jax.typeof(leaf)
    return found.shape, found.dtype, getattr(found, "weak_type", False)


def _make_room() -> None:
    """Drop the programs that have gone unused for longest."""
    with _HOLDING:
        most = len(_held) // 2 + 1 if workarounds.near_mapping_cap() else MOST_HELD
        while len(_held) > min(most, MOST_HELD):
            _held.popitem(last=False)


def _device_of(places: tuple[Any, ...]) -> Any:
    """The one device on which a program will run; None if it spans several."""
    devices = {device for place in places if place for device in place.device_set}
    if not devices:
        return resources.default_device()
    plain = all(isinstance(place, jax.sharding.SingleDeviceSharding | None) for place in places)
    return devices.pop() if plain and len(devices) == 1 else None


def _obtain(
    function: Callable[..., Any],
    options: dict[str, Any],
    structure: Any,
    leaves: list[Any],
    types: Any,
    device: Any,
) -> Program:
    folder = None if device is None else cache.folder_in_use()
    if folder is None:
        traced, result_structure = _trace(function, function.__name__, structure, leaves)
        return Program(traced.lower().compile(options), result_structure)

    label = workarounds.name_unknown_to_jax(function.__name__)
    lowered, known = None, description(function, structure)
    if known is None:
        # The user's own function is known only by what it traces to. A callback is not in that.
        traced, result_structure = _trace(function, label, structure, leaves)
        lowered = traced.lower()
        text = lowered.as_text().replace(label, function.__name__)
        if "callback" not in text:
            known = digest_of_trace(text, traced.jaxpr), str(result_structure)
    committed = [getattr(leaf, "committed", False) for leaf in leaves]
    name = known and fingerprint((known, types, committed, options), device)
    if name and (content := cache.read(folder, name)) and (program := _load(content, device)):
        return program
    if lowered is None:
        traced, result_structure = _trace(function, label, structure, leaves)
        lowered = traced.lower()
    program = Program(lowered.compile(options), result_structure)
    # Before its first run: on jaxlib 0.9.2 a program with a sort cannot be serialised after it.
    if name and (content := _serialised(program)):
        cache.write(folder, name, content)
    return program


def _trace(
    function: Callable[..., Any], label: str, structure: Any, leaves: list[Any]
) -> tuple[Any, Any]:
    """The traced program, and the structure of its result."""
    structures = []

    def flat(*leaves: Any) -> list[Any]:
        results, result_structure = jax.tree.flatten(function(*structure.unflatten(leaves)))
        structures.append(result_structure)
        return results

    flat.__name__ = label
    return jax.jit(flat).trace(*leaves), structures[0]


def _serialised(program: Program) -> bytes | None:
    with contextlib.suppress(Exception):  # Not every backend or program can be, and none need be.
        parts = serialize_executable.serialize(program.executable)
        return pickle.dumps((parts, program.result_structure))
    return None


def _load(content: bytes, device: Any) -> Program | None:
    with contextlib.suppress(Exception):  # An entry that does not load is compiled and replaced.
        (payload, in_tree, out_tree), result_structure = pickle.loads(content)
        workarounds.load_lapack()
        with workarounds.quiet_loading():
            executable = serialize_executable.deserialize_and_load(
                payload, in_tree, out_tree, backend=device.client, execution_devices=[device]
            )
        return Program(executable, result_structure)
    return None


# Those known now: modules that load later add settings for programs that are not ours.
_SETTINGS = sorted(n for n in jax.config.values if not any(word in n for word in _WITHOUT_EFFECT))


class UnknownValueError(Exception):
    """A value that may compute something else next time, as a user's function may."""


def settings() -> tuple[Any, ...]:
    """All that can change within a process, and shapes a program."""
    values = map(jax.config.values.get, _SETTINGS)
    return batching.memory_budget(), *zip(_SETTINGS, values, strict=True)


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

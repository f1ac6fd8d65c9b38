"""jaxqr's compiled programs: held in memory, else loaded from the cache, else compiled.

They are held here and not by `jax.jit`, so that old ones can be dropped and the caller's kept.
"""

import contextlib
import pickle
import threading
from collections import OrderedDict
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental import serialize_executable

from jaxqr._runtime import cache, fingerprint, workarounds

MOST_HELD = 128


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
    key = function, structure, types, places, tuple(options.items()), fingerprint.settings()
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
        default = jax.config.values["jax_default_device"]
        return default if isinstance(default, jax.Device) else jax.local_devices(backend=default)[0]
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
    lowered, known = None, fingerprint.description(function, structure)
    if known is None:
        # The user's own function is known only by what it traces to. A callback is not in that.
        traced, result_structure = _trace(function, label, structure, leaves)
        lowered = traced.lower()
        text = lowered.as_text().replace(label, function.__name__)
        if "callback" not in text:
            known = fingerprint.digest_of_trace(text, traced.jaxpr), str(result_structure)
    committed = [getattr(leaf, "committed", False) for leaf in leaves]
    name = known and fingerprint.fingerprint((known, types, committed, options), device)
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

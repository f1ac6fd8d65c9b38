"""A name for a program that is the same in every process, and differs if the program could."""

import dataclasses
import functools
import hashlib
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import jaxlib
import numpy as np

from jaxqr._solver import batching

# Their functions are known by name and version. `I`, in a formula, is formulaic's.
_PACKAGES = "jaxqr", "jax", "builtins", "formulaic"


class UnknownValueError(Exception):
    """A value that may compute something else next time, as a user's function may."""


def fingerprint(function: Callable[..., Any], arguments: Any) -> str | None:
    """That of a function of ours on arguments of these types, if all of them can be known."""
    leaves, tree = jax.tree.flatten(arguments)
    types = [(t.shape, t.dtype.name, t.weak_type) for t in map(jax.typeof, leaves)]
    settings = {name: v for name, v in jax.config.values.items() if "cache" not in name}
    versions = sys.version, jax.__version__, jaxlib.__version__, np.__version__
    device = jax.default_backend(), batching.memory_budget()
    try:
        name = _source_digest(), function.__module__, function.__qualname__
        program = name, _of_tree(tree), types
    except UnknownValueError:
        return None
    return hashlib.sha256(repr((program, settings, versions, device)).encode()).hexdigest()


@functools.cache
def _source_digest() -> str:
    """An edited copy of jaxqr keeps its version number, but must not keep its programs."""
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    if not sources:
        raise UnknownValueError
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()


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
    if dataclasses.is_dataclass(kind):
        fields = dataclasses.fields(value)
        return _of_name(kind), [_of_value(getattr(value, field.name)) for field in fields]
    if value is jnp or value is type(None):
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

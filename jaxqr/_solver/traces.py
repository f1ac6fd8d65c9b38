"""Keeping traced programs on disk.

JAX's own cache spares the compiler, but finds a program only by tracing it again, which takes most
of a first call. A file here holds a digest, the result's structure in JSON, and the program.
"""

import contextlib
import functools
import hashlib
import json
import os
import secrets
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import jax

from jaxqr._solver.compile_cache import traces_folder
from jaxqr._solver.fingerprint import UnknownValueError, fingerprint

Result = TypeVar("Result")


def recall(function: Callable[..., Result], *args: Any, **kwargs: Any) -> Result:
    """`function(*args, **kwargs)` within a top-level `jit`, from the disk if it is there.

    The function must close over nothing.
    """
    leaves, tree = jax.tree.flatten((args, kwargs))
    folder = traces_folder()
    keyed = any(jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key) for leaf in leaves)
    if folder is None or keyed or (name := fingerprint(function, (args, kwargs))) is None:
        return function(*args, **kwargs)
    if (found := _read(folder / name)) is not None:
        _load_lapack()
        return jax.tree.unflatten(found[0], found[1].call(*leaves))

    results = []

    def flat(*leaves: Any) -> list[Any]:
        args, kwargs = jax.tree.unflatten(tree, leaves)
        results.append(function(*args, **kwargs))
        return jax.tree.leaves(results[0])

    flat.__name__ = function.__name__
    types = (jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=a.weak_type) for a in leaves)
    program = jax.export.export(jax.jit(flat))(*types)
    structure = jax.tree.structure(results[0])
    # A stored program forgets which of its results are weakly typed.
    if not any(result.weak_type for result in program.out_avals):
        with contextlib.suppress(UnknownValueError, OSError):
            _write(folder / name, _outline(structure), program)
    return jax.tree.unflatten(structure, program.call(*leaves))


@functools.cache
def _load_lapack() -> None:
    """JAX loads LAPACK as it lowers a factorisation. A stored one skips that, and would crash."""
    jax.jit(jax.lax.linalg.cholesky).lower(jax.ShapeDtypeStruct((2, 2), "float32"))


def _write(path: Path, outline: Any, program: jax.export.Exported) -> None:
    content = json.dumps(outline).encode() + b"\n" + program.serialize()
    path.parent.mkdir(exist_ok=True)
    draft = path.with_suffix(f".{secrets.token_hex(8)}")
    try:
        draft.write_bytes(hashlib.sha256(content).digest() + content)
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)


def _read(path: Path) -> tuple[Any, jax.export.Exported] | None:
    """None if the file is missing or damaged."""
    try:
        whole = path.read_bytes()
    except OSError:
        return None
    digest, content = whole[:32], whole[32:]
    if hashlib.sha256(content).digest() != digest:
        return None
    outline, _, program = content.partition(b"\n")
    structure = jax.tree.structure(_example(json.loads(outline)))
    return structure, jax.export.deserialize(bytearray(program))


def _outline(structure: Any) -> Any:
    """0 for an array, None for None, and otherwise the sequence's class and its members."""
    if structure.node_data() is None:
        return 0
    kind = structure.node_data()[0]
    if kind is type(None):
        return None
    if kind not in (tuple, list) and not hasattr(kind, "_fields"):
        raise UnknownValueError
    return [kind.__module__, kind.__name__, [_outline(child) for child in structure.children()]]


def _example(outline: Any) -> Any:
    if not outline:
        return outline
    module, name, members = outline
    kind = getattr(sys.modules[module], name)
    return getattr(kind, "_make", kind)(map(_example, members))

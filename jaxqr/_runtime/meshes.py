"""A caller's mesh of devices: `shard_map`, explicit shardings, and a batch that is split."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import AbstractMesh, PartitionSpec

Result = TypeVar("Result")


def varying(tree: Result) -> Result:
    """The arrays, typed as differing between the devices of a `shard_map`, as a loop's must be."""
    if not (axes := jax.sharding.get_abstract_mesh().manual_axes):
        return tree
    true = lax.pcast(jnp.array(True), tuple(axes), to="varying")
    return jax.tree.map(lambda leaf: jnp.where(true, leaf, leaf), tree)


def while_loop(unfinished: Callable[..., Any], step: Callable[..., Any], state: Any) -> Any:
    """`lax.while_loop`, also under `shard_map`."""
    return lax.while_loop(unfinished, lambda own: varying(step(own)), varying(state))


def fori_loop(first: Any, stop: Any, step: Callable[..., Any], state: Any) -> Any:
    """`lax.fori_loop`, likewise."""
    return lax.fori_loop(first, stop, lambda *own: varying(step(*own)), varying(state))


def cond(chosen: Array, first: Callable[..., Any], second: Callable[..., Any], *given: Any) -> Any:
    """`lax.cond`, likewise."""
    return lax.cond(chosen, lambda: varying(first(*given)), lambda: varying(second(*given)))


def _mesh_of(tree: Any) -> AbstractMesh:
    current = jax.sharding.get_abstract_mesh()
    own = (jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(tree))
    return next((mesh for mesh in (current, *own) if not mesh.empty), current)


def in_any_sharding(function: Callable[..., Result], *arguments: Any) -> Result:
    """`function(*arguments)` in a program, with explicit shardings left to the compiler."""
    if not (mesh := _mesh_of(arguments)).explicit_axes:
        return function(*arguments)
    with jax.sharding.use_abstract_mesh(mesh):
        free = jax.sharding.auto_axes(
            function, axes=mesh.explicit_axes, out_sharding=PartitionSpec()
        )
        return free(*arguments)


def in_shares(
    function: Callable[..., Result], arrays: Sequence[Array], split: Sequence[bool]
) -> Result:
    """`function(*arrays)`, where each device takes its share of the first axis of those `split`.

    The compiler cannot divide a loop over that axis, and would have every device do all of it.
    """
    mesh, axes = _mesh_of(arrays), list[str]()
    count = len(arrays[list(split).index(True)])
    for axis, size in mesh.shape.items():
        if size > 1 and count % size == 0 and axis not in mesh.manual_axes:
            axes, count = [*axes, axis], count // size
    if not axes:
        return function(*arrays)
    share = PartitionSpec(tuple(axes))
    specs = tuple(share if own else PartitionSpec() for own in split)
    options: Any = {"mesh": mesh, "in_specs": specs, "axis_names": set(axes), "check_vma": False}
    try:
        jax.eval_shape(jax.shard_map(lambda *_: (), out_specs=(), **options), *arrays)
    except ValueError:
        # A `vmap` over an explicit axis keeps it from `shard_map`, but the compiler divides this.
        pairs = zip(arrays, split, strict=True)
        parts = (a.reshape(len(a) // count, count, *a.shape[1:]) if own else a for a, own in pairs)
        results = jax.vmap(function, tuple(0 if own else None for own in split))(*parts)
        return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), results)
    return jax.shard_map(function, out_specs=share, **options)(*arrays)

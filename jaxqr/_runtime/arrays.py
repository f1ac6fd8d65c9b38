"""One source for two kinds of array.

A function that starts with `xp = namespace(...)` runs at once on NumPy's arrays, which are said to
be on the host, and is traced or compiled on JAX's. `Array`, in its annotations, stands for either.
"""

import functools
import importlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

_PLAIN = frozenset([np.ndarray, np.float64])


def on_host(*trees: Any) -> bool:
    """Whether these pytrees hold no array of JAX's."""
    # Most calls are on arrays themselves, and flattening would cost more than their arithmetic.
    if _PLAIN.issuperset(map(type, trees)):
        return True
    return not any(map(_is_of_jax, set(map(type, jax.tree.leaves(trees)))))


@functools.cache
def _is_of_jax(kind: type) -> bool:
    return issubclass(kind, jax.Array | jax.core.Tracer)


def without_wrapping(values: Any) -> Any:
    """A caller's array, as floats if JAX would wrap its integers round in narrowing them."""
    if not on_host(values):
        return values
    array = np.asarray(values)
    if array.dtype.kind in "iu" and array.size:
        narrow = np.iinfo(jax.dtypes.canonicalize_dtype(array.dtype))
        if array.min() < narrow.min or array.max() > narrow.max:
            return array.astype(float)
    return values


def as_jax(values: Any) -> jax.Array:
    """A caller's array as JAX's."""
    return jnp.asarray(without_wrapping(values))


def namespace(*trees: Any) -> Any:
    """`on_numpy` or `on_jax`: the functions of `jax.numpy`, with loops and linear algebra."""
    return _module("on_numpy" if on_host(*trees) else "on_jax")


@functools.cache
def _module(name: str) -> Any:
    # On first use, so that `import jaxqr` does not wait for SciPy.
    return importlib.import_module(f"jaxqr._runtime.{name}")

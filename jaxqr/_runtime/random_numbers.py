"""The numbers of `jax.random`, in float64, by one program for every count of them.

Number `i` of a key's stream is a function of the key and `i` alone, and `fold_in` gives its bits.
A key is here its two words, along a last axis.
"""

from functools import partial
from typing import Any, cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqr._runtime.arrays import namespace, on_host
from jaxqr._runtime.loops import in_padded_batches
from jaxqr._runtime.programs import compiled

_RUN, _RUNS = 256, 512  # consecutive numbers, and how many runs of them the program takes
_ROTATIONS, _PARITY = ((13, 15, 26, 6), (17, 29, 16, 24)), 0x1BD11BDA
_EXPONENT_OF_ONE = np.uint64(1023 << 52)


def key_of(seed: int) -> np.ndarray:
    """The words of `jax.random.key(seed)`."""
    return np.array(divmod(int(seed), 2**32), np.uint32)


def _bits(keys: Array, positions: Array) -> Array:
    """For each key, its stream at a row of `positions`."""

    # Threefry-2x32 (Salmon et al., 2011). On a CPU, `fold_in` keeps its rounds in a loop over all
    # the numbers, which takes four times as long.
    words = keys[:, :1], keys[:, 1:], keys[:, :1] ^ keys[:, 1:] ^ _PARITY
    high, low = words[0], words[1] + positions.astype(jnp.uint32)
    for number in range(1, 6):
        for shift in _ROTATIONS[1 - number % 2]:
            high = high + low
            low = (low << shift | low >> 32 - shift) ^ high
        high, low = high + words[number % 3], low + words[(number + 1) % 3] + number
    return high.astype(jnp.uint64) << 32 | low.astype(jnp.uint64)


@partial(compiled, heavy=True)
def _bits_of_runs(runs: tuple[Array, Array], _: Array) -> Array:
    keys, firsts = runs
    return _bits(keys, firsts[:, None] + jnp.arange(_RUN))


def _stream(keys: Any, first: Any, count: int) -> Any:
    """The bits of `count` numbers from `first`, with the axes (key, number)."""
    if not on_host(keys, first):
        return _bits(keys, jnp.tile(first + jnp.arange(count), (len(keys), 1)))
    firsts = first + np.arange(0, count, _RUN)
    runs = np.repeat(keys, len(firsts), axis=0), np.tile(firsts, len(keys))
    return in_padded_batches(_bits_of_runs, runs, _RUNS).reshape(len(keys), -1)[:, :count]


def _one_to_two(bits: Any) -> Any:
    """One more than a uniform number."""
    mantissas = bits >> 12
    mantissas |= _EXPONENT_OF_ONE
    return mantissas.view(float)


def exponential(key: Any, first: Any, draws: int, count: int, picked: Any) -> Array:
    """`jax.random.exponential(fold_in(key, draw), count)[picked]` from draw `first` on."""
    xp, (folded,) = namespace(key, first), _stream(key[None], first, draws)
    keys = xp.stack([folded >> 32, folded], axis=-1).astype(xp.uint32)
    # One less a uniform number is exact, so the logarithm loses nothing.
    if not on_host(keys):
        return -jnp.log(2 - _one_to_two(_stream(keys, 0, count))).take(picked, axis=1)
    # A few draws at a time stay in the cache, and need no fresh pages of memory.
    numbers, size = np.empty((draws, len(picked))), max(_RUNS // -(-count // _RUN), 1)
    for at in range(0, draws, size):
        own = _one_to_two(_stream(keys[at : at + size], 0, count))
        np.negative(np.log(np.subtract(2, own, out=own), out=own), out=own)
        own.take(picked, 1, numbers[at : at + size], "clip")
    return cast(Array, numbers)


def normal(key: np.ndarray, count: int) -> np.ndarray:
    """`jax.random.normal(key, count)`."""
    from scipy.special import erfinv

    numbers = np.empty(count)
    # A run of the program at a time stays in the cache.
    for first in range(0, count, _RUN * _RUNS):
        own = numbers[first : first + _RUN * _RUNS]
        uniform = _one_to_two(_stream(key[None], first, len(own))[0]) - 1
        own[:] = 2**0.5 * erfinv(2 * uniform + np.nextafter(-1, 0))
    return numbers

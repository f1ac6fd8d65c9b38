"""Weighted quantiles, centres and scales, without a long sort: in JAX that costs fifty passes."""

from bisect import bisect
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqr._runtime.arrays import namespace, on_host
from jaxqr._runtime.meshes import while_loop
from jaxqr._solver.core import across

SAMPLE_SIZE = 384
_COUNTED = 128  # so few values are sooner compared in pairs than sorted
_GOLDEN_RATIO = (5**0.5 - 1) / 2


def effective_rows(weights: Array) -> Array:
    """Kish's effective sample size, sum(w)^2 / sum(w^2), which is n for equal weights."""
    return weights.sum() ** 2 / (weights @ weights)


def order_statistics(values: Array, weights: Array, levels: Array) -> Array:
    """For each level, the smallest value whose cumulative share of the weight reaches it.

    `values` and `weights` are (n,). The result has the shape of `levels`.
    """
    xp = namespace(values)
    order = xp.argsort(xp.where(weights > 0, values, xp.inf))
    cumulative = xp.cumsum(weights[order])
    targets = weight_to_reach(levels, cumulative[-1], len(order))
    return values[order[xp.searchsorted(cumulative, targets).clip(0, len(order) - 1)]]


def weight_to_reach(levels: Array, total: Array, rows: int) -> Array:
    """The cumulative weight at each level. One such as 0.1 must not pass its row by rounding."""
    # The host adds in turn, in float64, and equal weights all round the same way.
    return levels * total * (1 - 8 * float(np.finfo(total.dtype).eps) - rows * 2.0**-52)


def at_ranks(values: Array, used: Array, ranks: Array) -> Array:
    """The `used` values at these `ranks`, which count from zero; the nearest, beyond the ends.

    On the host, `values` and `ranks` may have a first axis of fits.
    """
    if not on_host(values):
        return _sorted(jnp.where(used, values, jnp.inf))[jnp.clip(ranks, 0, used.sum() - 1)]
    if not (count := np.count_nonzero(used)):
        return namespace(values).full(ranks.shape, np.nan, values.dtype)

    def of_fit(own: Any, ranks: list[int]) -> Any:
        rest = own.copy() if count == len(own) else own[used]
        placed = [-1, len(rest)]
        # One rank at a time is the quickest, and the outermost leave little for the others.
        outermost = sorted((min(ranks), max(ranks)), key=lambda rank: abs(2 * rank - len(rest)))
        for rank in dict.fromkeys([*outermost, *ranks]):
            at = bisect(placed, rank)
            rest[placed[at - 1] + 1 : placed[at]].partition(rank - placed[at - 1] - 1)
            placed.insert(at, rank)
        return rest[ranks]

    wanted = np.atleast_2d(ranks).clip(0, count - 1).tolist()
    found: Any = np.array([*map(of_fit, np.atleast_2d(values), wanted)], values.dtype)
    return found.reshape(ranks.shape)


def _sorted(values: Array) -> Array:
    """With no derivative. XLA sorts integers several times as fast as floats on a CPU."""

    def flipped(bits: Array) -> Array:
        # Of two negative numbers, the larger has the smaller bits.
        return jnp.where(bits < 0, bits ^ jnp.iinfo(bits.dtype).max, bits)

    keys = flipped(lax.stop_gradient(values).view(f"int{8 * values.dtype.itemsize}"))
    return flipped(lax.sort(keys, is_stable=False)).view(values.dtype)


class _Bracket(NamedTuple):
    """Two data values around the answer, and by how much weight each misses the target."""

    low: Array
    high: Array
    shortfall: Array
    excess: Array
    pivot: Array
    last_side: Array


def _split(values: Array, weights: Array, pivot: Array) -> tuple[Array, Array, Array]:
    """The weight at or below `pivot`, and the nearest value on each side of it."""
    below, used = values <= pivot, weights > 0
    return (
        jnp.where(below, 1.0, 0.0).astype(weights.dtype) @ weights,
        jnp.max(jnp.where(below & used, values, -jnp.inf)),
        jnp.min(jnp.where(~below & used, values, jnp.inf)),
    )


def _first_past(values: Array, weights: Array, target: Array, guess: Array) -> Array:
    """The smallest value whose cumulative weight exceeds `target`, by the Illinois method."""

    def narrow(bracket: _Bracket) -> _Bracket:
        pivot = jnp.where(bracket.pivot < bracket.high, bracket.pivot, bracket.low)
        weight, before, after = _split(values, weights, jnp.maximum(pivot, bracket.low))
        past = weight > target
        side = jnp.where(past, 1, -1)
        stale = jnp.where(side == bracket.last_side, 0.5, 1.0)
        low, high = jnp.where(past, bracket.low, after), jnp.where(past, before, bracket.high)
        shortfall = jnp.where(past, stale * bracket.shortfall, target - weight)
        excess = jnp.where(past, weight - target, stale * bracket.excess)
        pivot = low + (high - low) * shortfall / (shortfall + excess)
        return _Bracket(low, high, shortfall, excess, pivot, side)

    low = jnp.min(jnp.where(weights > 0, values, jnp.inf))
    high = jnp.max(jnp.where(weights > 0, values, -jnp.inf))
    start = _Bracket(low, high, target, jnp.sum(weights) - target, guess, jnp.array(0))
    return while_loop(lambda bracket: bracket.low < bracket.high, narrow, start).high


def _by_selection(values: Any, targets: Any) -> tuple[Any, Any]:
    """For NumPy arrays with equal weights: the value at each target's rank, and the next one."""
    values, found, done = values.copy(), [], 0
    # One rank at a time is the quickest.
    for rank in targets.astype(int):
        values[..., done:].partition(rank - done)
        after = values[..., min(rank + 1, values.shape[-1] - 1) :].min(-1)
        found.append((values[..., rank].copy(), after))
        done = rank
    at_ranks, next_ones = np.moveaxis(np.array(found), 0, -1)
    return at_ranks, next_ones


def _by_sorting(values: Any, weights: Any, targets: Any, width: Any) -> Any:
    """`weighted_quantiles` for NumPy arrays: see there for `targets` and `width`."""
    if not (used := weights > 0).all():
        values, weights = values.compress(used, -1), weights[used]
    if len(weights) == 0 or not np.isfinite(targets).all():
        return np.full((*values.shape[:-1], len(targets)), np.nan)
    if weights.min() == 1:
        lower, upper = _by_selection(values, targets)
        return lower + targets % 1 * (upper - lower)
    order = np.argsort(values)
    ordered, cumulative = np.take_along_axis(values, order, -1), np.cumsum(weights[order], -1)
    means = []
    for target in targets:
        ends = ((cumulative <= end).sum(-1) for end in (target, target + width))
        near = slice(next(ends).min().clip(max=len(weights) - 1), next(ends).max() + 1)
        # Each step of the quantile function counts for the share of the window beyond it.
        beyond = ((target + width - cumulative[..., near][..., :-1]) / width).clip(0, 1)
        means.append(ordered[..., near.start] + (beyond * np.diff(ordered[..., near])).sum(-1))
    return np.stack(means, axis=-1)


def _by_counting(values: Array, weights: Array, target: Array, width: Array, guess: Array) -> Array:
    """`_by_sorting` for one target, in JAX."""
    lower = _first_past(values, weights, target, guess)
    upper = _first_past(values, weights, target + width, _split(values, weights, lower)[2])
    inside = jnp.where((values > lower) & (values < upper), weights, 0)
    beyond = target + width - _split(values, weights, lower)[0] - inside.sum()
    between = inside @ jnp.where(inside > 0, values - lower, 0)
    return lower + (between + beyond.clip(0, width) * (upper - lower)) / width


def weighted_quantiles(values: Array, weights: Array, levels: Array, guesses: Array) -> Array:
    """Quantiles that interpolate as R's and NumPy's do, extended to weights, (..., m).

    Each is the mean of the quantile function over a window of cumulative weight. The window has the
    `width` of a typical weight, and starts at the `target` of level * (total weight - width).

    Args:
        values: The data, (n,). NumPy arrays may have a first axis of fits.
        weights: Their weights, (n,).
        levels: Increasing probabilities, (m,).
        guesses: Approximate answers, (m,), which save passes over the data in JAX.
    """
    weights = weights / weights.max()
    width = weights @ weights / weights.sum()
    targets = levels * (weights.sum() - width)
    if on_host(values):
        return _by_sorting(values, weights, targets, width)
    return jax.vmap(_by_counting, (None, None, 0, None, 0))(
        values, weights, targets, width, guesses
    )


@lru_cache(maxsize=16)
def _positions(count: int) -> np.ndarray:
    """In order, so that the rows are found and read in one sweep."""
    steps = np.arange(1, count + 1) * _GOLDEN_RATIO
    return np.sort(steps - np.floor(steps))


def sample_rows(weights: Array, size: int = SAMPLE_SIZE) -> Array:
    """Row numbers drawn in proportion to the weights, the same on every run.

    Golden-ratio steps cannot fall in with a period of the data, as an even stride can.
    """
    xp = namespace(weights)
    positions = _positions(min(size, 2 * across.count(len(weights))))
    if on_host(weights) and (weights == weights[0]).all():
        return (positions * len(weights)).astype(int)
    return across.locate(xp.cumsum(weights), xp.asarray(positions, weights.dtype))


def starting_sample(n: int, p: int, small: bool = False) -> int:
    """The size of a sample on which to solve a problem first; zero if that would not pay."""
    if small:
        size = max(512 + 128 * p, int(n ** (2 / 3)))
        return size * (n >= 3 * size)
    size = 4096 + 400 * p
    # Split rows stay on their devices.
    return size if n >= 4 * size and not across.is_split() else 0


def _ranked(sample: Array, rank: Array | int) -> Array:
    if on_host(sample):
        ordered: Any = np.sort(sample)
        return ordered[rank] if sample.ndim == 1 else ordered[np.arange(len(sample)), rank]
    if len(sample) > _COUNTED:
        return jnp.sort(sample)[rank]
    below = (sample < sample[:, None]).astype(sample.dtype) @ jnp.ones_like(sample)
    return jnp.max(jnp.where(below <= rank, sample, -jnp.inf))


def centre_and_spread(sample: Array, noise: Array | float = 0.0) -> tuple[Array, Array]:
    """The median, and the median of the distances from it that exceed `noise` (0 if none does)."""
    xp, size = namespace(sample), sample.shape[-1]
    centre = _ranked(sample, size // 2)
    distances = xp.abs(sample - centre[..., None])
    tied = xp.sum(distances <= xp.asarray(noise)[..., None], axis=-1)
    return centre, xp.where(tied < size, _ranked(distances, (size + tied - 1) // 2), 0)

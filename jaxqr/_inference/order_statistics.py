"""Exact weighted quantiles. JAX finds one by counting, since its sort costs fifty passes."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqr._runtime.arrays import namespace, on_host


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
    # A level such as 0.1 must not pass its own row by rounding.
    targets = levels * cumulative[-1] * (1 - 8 * xp.finfo(weights.dtype).eps)
    return values[order[xp.searchsorted(cumulative, targets).clip(0, len(order) - 1)]]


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
    return lax.while_loop(lambda bracket: bracket.low < bracket.high, narrow, start).high


def _by_counting(values: Array, weights: Array, target: Array, guess: Array) -> tuple[Array, ...]:
    """The smallest value whose cumulative weight exceeds `target`, that weight, and the next."""
    lower = _first_past(values, weights, target, guess)
    weight, _, after = _split(values, weights, lower)
    return lower, weight, after


def _by_sorting(values: Any, weights: Any, targets: Any) -> tuple[Any, ...]:
    """`_by_counting` for NumPy arrays, with a last axis of `targets`."""
    if not (used := weights > 0).all():
        values, weights = values.compress(used, -1), weights[used]
    n = len(weights)
    if n == 0 or not np.isfinite(targets).all():
        return (np.full((*values.shape[:-1], len(targets)), np.nan),) * 3
    if weights.min() == 1:
        # Equal weights need only a selection, and one rank at a time is the quickest.
        ranks, values, found, done = targets.astype(int), values.copy(), [], 0
        for rank in ranks:
            values[..., done:].partition(rank - done)
            found.append(
                (values[..., rank].copy(), values[..., rank + 1 :].min(-1, initial=np.inf))
            )
            done = rank
        at_ranks, next_ones = np.moveaxis(np.array(found), 0, -1)
        return at_ranks, ranks + 1, next_ones
    order = np.argsort(values)
    ordered, cumulative = np.take_along_axis(values, order, -1), np.cumsum(weights[order], -1)
    at = (cumulative[..., None, :] <= targets[:, None]).sum(-1).clip(0, n - 1)
    lower = np.take_along_axis(ordered, at, -1)
    last = (ordered[..., None, :] <= lower[..., None]).sum(-1) - 1
    after = np.where(last + 1 < n, np.take_along_axis(ordered, (last + 1) % n, -1), np.inf)
    return lower, np.take_along_axis(cumulative, last, -1), after


def weighted_quantiles(values: Array, weights: Array, levels: Array, guesses: Array) -> Array:
    """Quantiles that interpolate as R's and NumPy's do, extended to weights, (..., m).

    Args:
        values: The data, (n,). NumPy arrays may have a first axis of fits.
        weights: Their weights, (n,).
        levels: Increasing probabilities, (m,).
        guesses: Approximate answers, (m,), which save passes over the data in JAX.
    """
    xp, weights = namespace(values), weights / weights.max()
    typical = weights @ weights / weights.sum()
    targets = levels * (weights.sum() - typical)
    if on_host(values):
        lower, weight, after = _by_sorting(values, weights, targets)
    else:
        count = jax.vmap(_by_counting, (None, None, 0, 0))
        lower, weight, after = count(values, weights, targets, guesses)
    # `lower` holds the part of one typical weight past the target that its own weight covers.
    spill = xp.clip((targets + typical - weight) / typical, 0, 1)
    return lower + spill * xp.where((spill > 0) & xp.isfinite(after), after - lower, 0)

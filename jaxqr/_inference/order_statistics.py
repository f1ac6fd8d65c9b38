"""Exact weighted quantiles. One is found by counting, since a sort costs fifty passes on a CPU."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax


def effective_rows(weights: Array) -> Array:
    """Kish's effective sample size: the number of rows if their weights are equal."""
    return jnp.sum(weights) ** 2 / jnp.sum(weights**2)


def order_statistics(values: Array, weights: Array, levels: Array) -> Array:
    """For each level, the smallest value whose cumulative share of the weight reaches it."""
    order = jnp.argsort(jnp.where(weights > 0, values, jnp.inf))
    cumulative = jnp.cumsum(weights[order])
    # A level such as 0.1 must not pass its own row by rounding.
    targets = levels * cumulative[-1] * (1 - 8 * jnp.finfo(weights.dtype).eps)
    return values[order[jnp.searchsorted(cumulative, targets)]]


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


def weighted_quantile(values: Array, weights: Array, level: Array, guess: Array) -> Array:
    """The quantile that interpolates as R and NumPy do, extended to weights.

    A `guess` near the answer saves passes.
    """
    weights = weights / jnp.max(weights)
    typical = jnp.sum(weights**2) / jnp.sum(weights)
    target = level * (jnp.sum(weights) - typical)
    lower = _first_past(values, weights, target, guess)
    weight, _, after = _split(values, weights, lower)
    # `lower` holds the part of one typical weight past the target that its own weight covers.
    spill = jnp.clip((target + typical - weight) / typical, 0, 1)
    return jnp.where((spill > 0) & jnp.isfinite(after), lower + spill * (after - lower), lower)

"""The weighted `order_statistics` of many draws at once, on the host.

`values` and `weights` are (draws, n). Values that differ only in their last log2(n) bits may be
taken for each other.
"""

from typing import Any

import numpy as np

from jaxqr._solver.core.order_statistics import weight_to_reach

_SUMMED = 64  # rows
_PILOTS, _MARGIN = 6, 1.5  # draws, and times their range: about five standard deviations in all


def order_statistics_of_draws(values: Any, weights: Any, levels: Any) -> Any:
    """Each draw's, (draws, levels).

    A row's value moves little between draws. A few of them bracket each level, and the others sort
    only the rows that can enter a bracket. A draw whose answer leaves one sorts all its rows.
    """
    targets = weight_to_reach(levels, weights.sum(axis=1, keepdims=True), weights.shape[1])
    pilots = _at_weights(values[:_PILOTS], weights[:_PILOTS], targets[:_PILOTS])
    if len(values) <= _PILOTS:
        return pilots
    values, weights, targets = (own[_PILOTS:] for own in (values, weights, targets))
    margin = _MARGIN * np.ptp(pilots, axis=0)
    low, high = pilots.min(axis=0) - margin, pilots.max(axis=0) + margin
    under, over = values.max(axis=0) < low[:, None], values.min(axis=0) > high[:, None]
    apart = (under | over).all(axis=0)
    if not 0 < len(near := np.flatnonzero(~apart)) < len(apart) / 2:
        return np.vstack([pilots, _at_weights(values, weights, targets)])
    rest, near_weights = targets - weights @ (under & apart).T.astype(float), weights.take(near, 1)
    found = _at_weights(values.take(near, 1), near_weights, rest)
    among_near = (rest > 0) & (rest < near_weights.sum(axis=1, keepdims=True))
    if (again := ~(among_near & (low <= found) & (found <= high)).all(axis=1)).any():
        found[again] = _at_weights(values[again], weights[again], targets[again])
    return np.vstack([pilots, found])


def _at_weights(values: Any, weights: Any, targets: Any) -> Any:
    """The least values at which the cumulative weight reaches the `targets`, (draws, levels)."""
    n = values.shape[1]
    # With the row's number in its last bits, a key is sorted three times as fast as by `argsort`.
    bits = 2 ** n.bit_length() - 1
    keys = values.view(np.int64) & ~bits
    keys |= np.arange(n)
    keys.view(float).sort()
    keys &= bits
    keys += n * np.arange(len(keys))[:, None]
    ordered = weights.take(keys, mode="clip")
    # A running sum is slow, so it goes by blocks, and then only within the one that has the level.
    sums: Any = np.add.reduceat(ordered, np.arange(0, n, _SUMMED), axis=1)
    ends, draws = sums.cumsum(axis=1), np.arange(len(keys))[:, None]
    blocks = (ends[:, None, :-1] < targets[..., None]).sum(axis=-1)
    places = np.minimum(_SUMMED * blocks[..., None] + np.arange(_SUMMED), n - 1)
    within = ordered[draws[..., None], places].cumsum(axis=-1)
    rest = targets - np.where(blocks, ends[draws, blocks - 1], 0)
    passed = (within[..., :-1] < rest[..., None]).sum(axis=-1, keepdims=True)
    return values.take(keys[draws, np.take_along_axis(places, passed, -1)[..., 0]])

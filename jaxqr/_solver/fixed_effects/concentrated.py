"""The host's exact fit with the first set's effects concentrated out.

Given the other coefficients, theta, each of those effects is a weighted quantile of its level's
residuals. So one sort gives the loss as a function of theta alone, and its score. A few
quasi-Newton steps bring theta near the solution. Only rows near their level's quantile can then
change sides, and the interior point takes those. The caller proves the result on all rows.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from jaxqr._solver.core.groups import Groups
from jaxqr._solver.core.interior_point import interior_point
from jaxqr._solver.core.solution import Optimum
from jaxqr._solver.fixed_effects.columns import ColumnsWithEffects

# A score's length counts the rows between theta and the solution. As a share of the window: where
# to stop stepping, and beyond what it is not worth solving.
_NEAR, _TOO_FAR = 0.12, 0.2
_MOST_STEPS, _MOST_FAILURES, _WINDOW_STEPS = 20, 3, 30
_WIDENINGS = 1, 2, 6
_WHOLE = 1e-9  # how near a dual must be to 0 or 1, for the loss to be flat past its row
_CENTRING_STEPS = 4
_DEVIATION = 1.5  # of normal errors in standard form, whose median distance from zero is one


class _Split(NamedTuple):
    """The levels at their quantiles under one `theta`.

    Attributes:
        effects: Those of the levels that have weight, (levels,).
        residual: Each row's, less its level's effect, (n,).
        above: Each row's dual, (n,), which is a fraction only at its level's `pivots`, (levels,).
        following: The row that comes after each pivot.
        score: Minus the slope of the `loss` in theta.
    """

    theta: Any
    effects: Any
    residual: Any
    above: Any
    pivots: Any
    following: Any
    score: Any
    loss: float

    @property
    def is_flat(self) -> Any:
        """The levels whose loss is the same from their pivot to the following row."""
        return self.above[self.pivots] < _WHOLE


class Concentrated:
    """The rows of a problem, sorted within the levels. Its `columns` are white within all sets."""

    def __init__(self, columns: ColumnsWithEffects, y: Any, weights: Any) -> None:
        (Xt, groups, *_), self.used = columns, np.flatnonzero(weights)
        self.length, self.count = len(y), groups.counts[0]
        if len(self.used) < len(y):
            Xt, groups = Xt.take(self.used, 1), groups.of_rows(self.used)
            y, weights = y[self.used], weights[self.used]
        sizes = np.bincount(groups.codes[0], minlength=self.count)
        self.levels = np.flatnonzero(sizes)
        self.codes = (np.cumsum(sizes > 0) - 1).take(groups.codes[0])
        self.ends, self.y, self.weights = sizes[self.levels].cumsum(), y, weights
        self.totals, self.is_even = np.bincount(self.codes, weights), (weights == 1).all()
        later = Groups(groups.codes[1:], groups.counts[1:])
        self.others = ColumnsWithEffects(Xt, later, None if self.is_even else weights)
        lengths = np.einsum("pn,pn->n", Xt, Xt) + 1e-3
        with np.errstate(divide="ignore"):
            self.lengths = np.sqrt(later.added(lengths, weights.sum() / later.sums(weights)))
        # A key has the level, then as much of the residual as fits, and then the row.
        self._row_bits, level_bits = len(y).bit_length(), len(self.levels).bit_length()
        self._cut = max(self._row_bits + level_bits - 31, 0)
        self._tags = self.codes << (32 - self._cut + self._row_bits) | np.arange(len(y))

    def _split(self, tau: Any, theta: Any, guesses: Any) -> _Split:
        """`guesses` of the effects spare the keys digits."""
        residual = self.y - self.others.fitted(theta)
        residual -= guesses.take(self.codes)
        bits = residual.astype(np.float32).view(np.int32)
        # Of two negative numbers, the larger has the smaller bits.
        bits ^= bits >> 31 | np.int32(-(2**31))
        keys = (bits.view(np.uint32) >> self._cut).astype(np.int64)
        keys <<= self._row_bits
        keys |= self._tags
        ordered, row = np.sort(keys), (1 << self._row_bits) - 1
        places, shares = self._quantiles(tau, ordered, row)
        pivots, following = (ordered.take(at, mode="clip") & row for at in (places, places + 1))
        above = (keys > keys[pivots].take(self.codes)).astype(float)
        above[pivots], moves = shares, residual[pivots]
        residual -= moves.take(self.codes)
        psi = above - (1 - tau)
        loss = residual.dot(psi if self.is_even else psi * self.weights)
        own = residual, above, pivots, following, self.others.sums(psi), loss
        return _Split(theta, guesses + moves, *own)

    def _quantiles(self, tau: Any, ordered: Any, row: int) -> tuple[Any, Any]:
        """The place of each level's pivot among the sorted keys, and the share of it above."""
        below = tau * self.totals
        if self.is_even:
            passed = np.ceil(below - _WHOLE * tau)
            return self.ends - (self.totals - passed).astype(int) - 1, (passed - below).clip(0)
        weights = self.weights.take(ordered & row)
        cumulative, starts = weights.cumsum(), np.append(0, self.ends[:-1])
        targets = cumulative[self.ends - 1] - self.totals + below
        places = cumulative.searchsorted(targets - _WHOLE * below).clip(starts, self.ends - 1)
        # Summed within the level, since a running sum's rounding would show in the duals.
        is_passed = np.arange(len(weights)) <= places.repeat(self.ends - starts)
        passed = np.add.reduceat(weights * is_passed, starts)
        return places, ((passed - below) / weights[places]).clip(0, 1)

    def attempts(self, tau: Any, inverse: Callable[[Any], Any]) -> Iterator[Optimum]:
        """Candidates from ever wider windows. `inverse` is that of least squares' Hessian."""
        size = self.others.groups.size + len(self.others.Xt)
        narrow = 10 * size + int(1.5 * (size * len(self.y)) ** 0.5)

        def direction(score: Any) -> Any:
            return inverse(np.append(np.zeros(self.count), score))[self.count :]

        def imbalance(split: _Split) -> float:
            return (split.score @ direction(split.score) * self.totals.sum()) ** 0.5

        split = self._approach(tau, size, direction, lambda own: imbalance(own) < _NEAR * narrow)
        for rows in (narrow * factor for factor in _WIDENINGS):
            if 2 * rows < len(self.y) and imbalance(split) < _TOO_FAR * rows:
                moved, found = self._in_window(tau, split, rows)
                yield found
                split = moved if moved.loss < split.loss else split

    def _approach(
        self, tau: Any, size: int, direction: Callable[[Any], Any], is_near: Callable[..., bool]
    ) -> _Split:
        """By L-BFGS. The errors are first taken for normal."""
        normal, failures = ndtri(tau), 0
        best = self._split(tau, np.zeros(size), np.full(len(self.levels), _DEVIATION * normal))
        sparsity = _DEVIATION * (2 * np.pi * np.exp(normal**2)) ** 0.5
        pairs: list[tuple[Any, Any]] = []
        for _ in range(_MOST_STEPS):
            if failures > _MOST_FAILURES or is_near(best):
                break
            step = _quasi_newton(pairs, sparsity, direction, best.score)
            last = self._split(tau, best.theta + step, best.effects)
            if step @ (change := best.score - last.score) > 0:
                pairs.append((step, change))
                sparsity = step @ change / (change @ direction(change))
            else:
                sparsity *= 4
            best, failures = (last, failures) if last.loss < best.loss else (best, failures + 1)
        return best

    def _in_window(self, tau: Any, split: _Split, size: int) -> tuple[_Split, Optimum]:
        """The optimum if only about `size` rows may change sides."""
        codes, residual, pivots = self.codes, split.residual, split.pivots
        distance = abs(residual) / (self.lengths + self.lengths[pivots].take(codes))
        distance[pivots] = np.inf
        # A row that repeats its pivot has no distance, and takes no other's place.
        size = min(size + int((distance < _WHOLE).sum()), len(distance) - len(pivots) - 1)
        edge = np.partition(distance, size)[size]
        chosen = distance <= edge
        touched = np.bincount(codes[chosen], minlength=len(pivots)) > 0
        # An effect on a flat stretch would drift, without the row at its other end.
        chosen[pivots[touched]] = chosen[split.following[touched & split.is_flat]] = True

        rows, count = np.flatnonzero(chosen), int(touched.sum())
        later, weights = self.others.groups.of_rows(rows), self.weights[rows]
        groups = Groups(((touched.cumsum() - 1)[codes[rows]], *later.codes), (count, *later.counts))
        columns = ColumnsWithEffects(self.others.Xt.take(rows, 1), groups)
        if not self.is_even:
            columns = columns.with_weights(weights)
        psi, y = split.above[rows] - (1 - tau), columns.scaled(residual[rows])
        outside: Any = np.append(np.zeros(count), split.score) - columns.sums(psi)
        window = interior_point(columns, y, tau, outside, 0 * outside, edge + _WHOLE, _WINDOW_STEPS)

        guesses = split.effects.copy()
        guesses[touched] += window.coef[:count]
        moved = self._split(tau, split.theta + window.coef[count:], guesses)
        coef, above = np.append(np.zeros(self.count), moved.theta), np.zeros(self.length)
        coef[self.levels] = moved.effects + self._to_centres(moved)
        above[self.used] = split.above
        below = 1 - above
        above[self.used[rows]], below[self.used[rows]] = window.above, window.below
        return moved, Optimum._make([coef, above, below, window.iterations, window.feasible])

    def _to_centres(self, split: _Split) -> Any:
        """Of an interval of effects, the interior point would take the analytic centre."""
        residual = split.residual
        effects = np.where(split.is_flat, residual[split.following] / 2, 0)
        is_flat = effects > _WHOLE
        rows = np.flatnonzero(is_flat.take(self.codes))
        codes, residual = self.codes[rows], residual[rows]
        for _ in range(_CENTRING_STEPS):
            # A damped Newton step on the sum of log |r| stays within the interval.
            inverse = 1 / (residual - effects.take(codes))
            sums = (np.bincount(codes, own, len(effects)) for own in (inverse, inverse**2))
            slope, curvature = (own[is_flat] for own in sums)
            effects[is_flat] -= slope / (curvature + abs(slope) * curvature**0.5)
        return effects


def _quasi_newton(pairs: list[Any], scale: float, inverse: Callable[[Any], Any], score: Any) -> Any:
    """The step under BFGS's updates of `scale` times an `inverse`, by steps and their changes."""
    if not pairs:
        return scale * inverse(score)
    step, change = pairs[-1]
    along = step @ score / (step @ change)
    inner = _quasi_newton(pairs[:-1], scale, inverse, score - along * change)
    return inner + (along - change @ inner / (step @ change)) * step

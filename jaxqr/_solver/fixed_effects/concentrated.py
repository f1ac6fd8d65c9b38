"""The host's exact fit with the first set's effects concentrated out.

Given the other coefficients, theta, each of those effects is a weighted quantile of its level's
residuals. So one sort gives the loss as a function of theta alone, and its score. A few
quasi-Newton steps bring theta near the solution. Only rows near their level's quantile can then
change sides, and the interior point takes those. The caller checks every row against its dual.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from jaxqr._solver.core.groups import Groups
from jaxqr._solver.core.interior_point import interior_point
from jaxqr._solver.core.solution import Optimum
from jaxqr._solver.fixed_effects.centres import from_middles
from jaxqr._solver.fixed_effects.columns import ColumnsWithEffects

# A score's length counts the rows between theta and the solution. As a share of the window: where
# to stop stepping, and beyond what it is not worth solving.
_NEAR, _TOO_FAR = 0.12, 0.2
_MOST_STEPS, _MOST_FAILURES, _WINDOW_STEPS = 20, 3, 30
_WIDENINGS = 1, 2, 6
_NO_SHARE = 1e-9  # of a row's weight or of a level's, which counts as rounding
_TIED = 1e-9  # in units of the outcome's spread
_DEVIATION = 1.5  # of normal errors in those units
_KEY_BITS, _FLOAT_BITS = 63, 32


class _Quantiles(NamedTuple):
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
        return self.above[self.pivots] < _NO_SHARE


class Concentrated:
    """A problem's rows that have weight. Its `columns` are white within all sets."""

    def __init__(self, columns: ColumnsWithEffects, y: Any, weights: Any) -> None:
        (Xt, groups, *_), self.used = columns, np.flatnonzero(weights)
        self.all_rows, self.all_levels = len(y), groups.counts[0]
        if len(self.used) < len(y):
            Xt, groups = Xt.take(self.used, 1), groups.of_rows(self.used)
            y, weights = y[self.used], weights[self.used]
        sizes = np.bincount(groups.codes[0], minlength=self.all_levels)
        self.levels = np.flatnonzero(sizes)
        self.codes = (np.cumsum(sizes > 0) - 1).take(groups.codes[0])
        self.sizes, self.y, self.weights = sizes[self.levels], y, weights
        self.is_even = (weights == 1).all()
        self.shares = weights / np.bincount(self.codes, weights).take(self.codes)
        later = Groups(groups.codes[1:], groups.counts[1:])
        self.others = ColumnsWithEffects(Xt, later, None if self.is_even else weights)
        leverage = np.einsum("pn,pn->n", Xt, Xt) + 1e-3
        with np.errstate(divide="ignore"):
            self.root_leverage = np.sqrt(later.added(leverage, weights.sum() / later.sums(weights)))
        self._row_bits, level_bits = len(y).bit_length(), len(self.levels).bit_length()
        self._residual_bits = min(_KEY_BITS - level_bits - self._row_bits, _FLOAT_BITS)
        self._tags = self.codes << (self._residual_bits + self._row_bits) | np.arange(len(y))

    def attempts(self, tau: Any, inverse: Callable[[Any], Any]) -> Iterator[Optimum]:
        """Candidates from ever wider windows. `inverse` is that of least squares' Hessian."""
        theta = np.zeros(self.others.groups.size + len(self.others.Xt))
        narrow = 10 * len(theta) + int(1.5 * (len(theta) * len(self.y)) ** 0.5)

        def direction(score: Any) -> Any:
            return inverse(np.append(np.zeros(self.all_levels), score))[self.all_levels :]

        def imbalance(at: _Quantiles) -> float:
            return (at.score @ direction(at.score) * len(self.y)) ** 0.5

        best = self._approach(tau, theta, direction, lambda at: imbalance(at) < _NEAR * narrow)
        for size in (narrow * factor for factor in _WIDENINGS):
            if 2 * size < len(self.y) and imbalance(best) < _TOO_FAR * size:
                moved, found = self._in_window(tau, best, size)
                yield found
                best = moved if moved.loss < best.loss else best

    def _quantiles(self, tau: Any, theta: Any, guesses: Any) -> _Quantiles:
        """`guesses` of the effects spare the keys digits."""
        residual = self.y - self.others.fitted(theta)
        residual -= guesses.take(self.codes)
        keys = self._keys(residual)
        order = np.sort(keys) & (1 << self._row_bits) - 1
        places, duals = self._pivots(tau, order)
        pivots, following = (order.take(at, mode="clip") for at in (places, places + 1))
        above = (keys > keys[pivots].take(self.codes)).astype(float)
        above[pivots], moves = duals, residual[pivots]
        residual -= moves.take(self.codes)
        psi = above - (1 - tau)
        loss = residual.dot(psi if self.is_even else psi * self.weights)
        own = residual, above, pivots, following, self.others.sums(psi), loss
        return _Quantiles(theta, guesses + moves, *own)

    def _keys(self, residual: Any) -> Any:
        """Integers that hold a row's level, then the first bits of its residual, and its number."""
        bits = residual.astype(np.float32).view(np.int32)
        # To sort as the floats do, a negative one has all bits flipped, and any other its sign.
        bits ^= bits >> 31 | np.iinfo(np.int32).min
        keys = (bits.view(np.uint32) >> _FLOAT_BITS - self._residual_bits).astype(np.int64)
        keys <<= self._row_bits
        keys |= self._tags
        return keys

    def _pivots(self, tau: Any, order: Any) -> tuple[Any, Any]:
        """The place of each level's quantile in the `order` of the rows, and that row's dual."""
        starts = self.sizes.cumsum() - self.sizes
        if self.is_even:
            passed = np.ceil(tau * (self.sizes - _NO_SHARE))
            return starts + passed.astype(int) - 1, (passed - tau * self.sizes).clip(0)
        # By shares of each level, since a running sum of the weights would lose a light one.
        shares = self.shares.take(order)
        cumulative = shares.cumsum()
        targets = cumulative[starts] - shares[starts] + tau * (1 - _NO_SHARE)
        places = cumulative.searchsorted(targets).clip(starts, starts + self.sizes - 1)
        is_passed = np.arange(len(order)) <= places.repeat(self.sizes)
        passed = np.add.reduceat(shares * is_passed, starts)
        return places, ((passed - tau) / shares[places]).clip(0, 1)

    def _approach(
        self, tau: Any, theta: Any, direction: Callable[[Any], Any], is_near: Callable[..., bool]
    ) -> _Quantiles:
        """By L-BFGS from `theta`. The errors are first taken for normal."""
        normal, failures = ndtri(tau), 0
        best = self._quantiles(tau, theta, np.full(len(self.levels), _DEVIATION * normal))
        sparsity = _DEVIATION * (2 * np.pi * np.exp(normal**2)) ** 0.5
        pairs: list[tuple[Any, Any]] = []
        for _ in range(_MOST_STEPS):
            if failures > _MOST_FAILURES or is_near(best):
                break
            step = _quasi_newton(pairs, sparsity, direction, best.score)
            last = self._quantiles(tau, best.theta + step, best.effects)
            if step @ (change := best.score - last.score) > 0:
                pairs.append((step, change))
                sparsity = step @ change / (change @ direction(change))
            else:
                sparsity *= 4
            best, failures = (last, failures) if last.loss < best.loss else (best, failures + 1)
        return best

    def _window(self, start: _Quantiles, size: int) -> tuple[Any, Any, Any]:
        """About `size` rows that are nearest their pivots, with those; their levels; the reach."""
        codes, pivots, scales = self.codes, start.pivots, self.root_leverage
        distance = abs(start.residual) / (scales + scales[pivots].take(codes))
        distance[pivots] = np.inf
        # A row that repeats its pivot has no distance, and takes no other's place.
        size = min(size + int((distance < _TIED).sum()), len(distance) - len(pivots) - 1)
        edge = np.partition(distance, size)[size]
        chosen = distance <= edge
        touched = np.bincount(codes[chosen], minlength=len(pivots)) > 0
        # An effect on a flat stretch would drift, without the row at its other end.
        chosen[pivots[touched]] = chosen[start.following[touched & start.is_flat]] = True
        return np.flatnonzero(chosen), touched, edge + _TIED

    def _in_window(self, tau: Any, start: _Quantiles, size: int) -> tuple[_Quantiles, Optimum]:
        """The optimum if only the rows of the `_window` may change sides."""
        rows, touched, edge = self._window(start, size)
        codes, count = (touched.cumsum() - 1)[self.codes[rows]], int(touched.sum())
        later = self.others.groups.of_rows(rows)
        groups = Groups((codes, *later.codes), (count, *later.counts))
        columns = ColumnsWithEffects(self.others.Xt.take(rows, 1), groups)
        if not self.is_even:
            columns = columns.with_weights(self.weights[rows])
        psi, y = start.above - (1 - tau), columns.scaled(start.residual[rows])
        outside: Any = np.append(np.zeros(count), start.score) - columns.sums(psi[rows])
        window = interior_point(columns, y, tau, outside, 0 * outside, edge, _WINDOW_STEPS)
        # The window takes it that each level's duals were in balance.
        imbalance = abs(np.bincount(self.codes, self.shares * psi)).max()
        feasible = window.feasible & (imbalance < _NO_SHARE)

        guesses = start.effects.copy()
        guesses[touched] += window.coef[:count]
        end = self._quantiles(tau, start.theta + window.coef[count:], guesses)
        coef, above = np.append(np.zeros(self.all_levels), end.theta), np.zeros(self.all_rows)
        coef[self.levels] = end.effects + self._to_centres(end)
        above[self.used] = start.above
        below = 1 - above
        above[self.used[rows]], below[self.used[rows]] = window.above, window.below
        return end, Optimum._make([coef, above, below, window.iterations, feasible])

    def _to_centres(self, at: _Quantiles) -> Any:
        """The moves to each flat stretch's analytic centre."""
        moves: Any = np.where(at.is_flat, at.residual[at.following] / 2, 0)
        rows = np.flatnonzero((moves > _TIED).take(self.codes))
        codes: Any = self.codes[rows]
        return from_middles(at.residual[rows], moves, Groups((codes,), (len(moves),)))


def _quasi_newton(pairs: list[Any], scale: float, inverse: Callable[[Any], Any], score: Any) -> Any:
    """The step under BFGS's updates of `scale` times an `inverse`, by steps and their changes."""
    if not pairs:
        return scale * inverse(score)
    step, change = pairs[-1]
    along = step @ score / (step @ change)
    inner = _quasi_newton(pairs[:-1], scale, inverse, score - along * change)
    return inner + (along - change @ inner / (step @ change)) * step

"""The recentred influence function (RIF) of each statistic: Firpo, Fortin and Lemieux (2009).

A statistic's RIF is the statistic plus each row's influence on it, so that its mean is the
statistic. It rests on estimates, such as a quantile and its sparsity, whose errors count too.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import jax
from jax import Array

from jaxqr._inference.marginal import (
    Marginal,
    Ties,
    nearness,
    sparsity,
    sparsity_influence,
    ties,
)
from jaxqr._model.contract import STATIC
from jaxqr._runtime.arrays import namespace

Kind = Literal["quantile", "variance", "gini", "gap", "ratio"]
_STATAS_FACTOR = 1.3643 * (4 * 3.141592653589793) ** -0.1

# For each estimate behind a RIF: the RIF's slope in it, and the rows' influence on it, both (m, n).
Ingredients = Callable[[], Iterator[tuple[Array, Array]]]


class Recentred(NamedTuple):
    """m statistics.

    Attributes:
        value, rif: The statistics, (m,), and their RIFs, (m, n).
        ties: Those of any quantiles behind them.
        mixing: The statistics' slopes in those quantiles, (m, quantiles).
        parts: The RIFs of those quantiles less their values, (quantiles, n).
    """

    value: Array
    rif: Array
    ingredients: Ingredients
    ties: Ties | None = None
    mixing: Any = None
    parts: Any = None


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Statistic:
    """A `gap` or a `ratio` is that of two `taus`, the upper against the lower.

    With `kernel`, the density is Gaussian, of this `bandwidth` or else of Stata's.
    """

    taus: Any
    bandwidth: Any
    kind: Kind = field(metadata=STATIC)
    kernel: bool = field(metadata=STATIC)

    @property
    def grid(self) -> dict[str, Any]:
        return {"tau": self.taus} if self.kind == "quantile" else {}

    def of(self, own: Marginal, dependence: Array) -> Recentred:
        if self.kind in ("variance", "gini"):
            return (_variance if self.kind == "variance" else _gini)(own)
        xp, values = namespace(own), own.midpoints(self.taus)
        parts, ingredients = (self._by_kernel if self.kernel else self._by_gaps)(own, values)
        found = Recentred(
            values,
            values[:, None] + parts,
            ingredients,
            ties(own, self.taus, dependence),
            xp.eye(len(values)),
            parts,
        )
        return found if self.kind == "quantile" else _compared(own, found, self.kind == "ratio")

    def _by_gaps(self, own: Marginal, values: Array) -> tuple[Array, Ingredients]:
        xp, found = namespace(own), sparsity(own, self.taus)
        parts = own.cuts(values, self.taus).scores(own.y)
        parts *= found.value[:, None]

        def ingredients() -> Iterator[tuple[Array, Array]]:
            yield xp.overwriting(xp.subtract, 1, nearness(own, found, values)), parts * own.share
            yield parts / found.value[:, None], sparsity_influence(own, found)

        return parts, ingredients

    def _by_kernel(self, own: Marginal, values: Array) -> tuple[Array, Ingredients]:
        """As in Stata's `rifhdreg`, the rows at a quantile count as above it."""
        xp, widths = namespace(own), self.bandwidth
        if widths is None:
            widths = _STATAS_FACTOR * own.spread() * (own.share > 0).sum() ** -0.2
        widths = xp.reshape(widths, (-1, 1))
        kernel = xp.normal_density((own.y - values[:, None]) / widths) / widths
        density = (kernel @ own.share)[:, None]
        parts = (self.taus[:, None] - (own.y < values[:, None])) / density

        def ingredients() -> Iterator[tuple[Array, Array]]:
            slope = (kernel * (own.y - values[:, None]) / widths**2) @ own.share
            yield 1 - kernel / density, parts * own.share
            yield -parts / density, (kernel - density + slope[:, None] * parts) * own.share

        return parts, ingredients


def _compared(own: Marginal, pair: Recentred, is_ratio: bool) -> Recentred:
    """The gap or the ratio of two quantiles."""
    xp, (low, high) = namespace(own), pair.value
    value = high / low if is_ratio else high - low
    mixing = xp.array([[-value, 1]]) / low if is_ratio else xp.array([[-1.0, 1.0]])
    centred = mixing @ pair.parts

    def ingredients() -> Iterator[tuple[Array, Array]]:
        for slopes, influence in pair.ingredients():
            yield from ((mixing[:, at] * slopes[at][None], influence[at][None]) for at in (0, 1))
        if is_ratio:
            yield -pair.parts[:1] / low, centred * own.share
            yield -centred / low, pair.parts[:1] * own.share

    return pair._replace(
        value=value[None], rif=value + centred, ingredients=ingredients, mixing=mixing
    )


def _variance(own: Marginal) -> Recentred:
    centred = (own.y - own.share @ own.y)[None]
    rif = centred**2
    return Recentred(rif @ own.share, rif, lambda: iter([(-2 * centred, centred * own.share)]))


def mean_distances(y: Array, weights: Array) -> Array:
    """sum_j weights_j |y_j - y_i| at each row i, for `weights` of the shape (..., n)."""
    xp = namespace(y)
    order = xp.argsort(y)
    ordered, weights = y[order], weights[..., order]
    masses, sums = xp.cumsum(weights, axis=-1), xp.cumsum(weights * ordered, axis=-1)
    found = ordered * (2 * masses - masses[..., -1:]) - (2 * sums - sums[..., -1:])
    return found[..., xp.argsort(order)]


def _gini(own: Marginal) -> Recentred:
    """(D(y) - G y) / mean, where D is the mean distance to the other rows.

    D is no one number, so `standard_errors` adds its part.
    """
    mean, distances = own.share @ own.y, mean_distances(own.y, own.share)
    value = own.share @ distances / (2 * mean)
    rif = ((distances - value * own.y) / mean)[None]

    def ingredients() -> Iterator[tuple[Array, Array]]:
        yield -rif / mean, ((own.y - mean) * own.share)[None]
        yield -own.y[None] / mean, (rif - value) * own.share

    return Recentred(value[None], rif, ingredients)

"""The outcome's own distribution under some weights: its quantiles, and how they move.

A quantile errs by s sum_i w_i psi_i, where the sparsity s is one over the density. It is estimated
as the slope of the quantile function, from the gaps between neighbouring values:

    s = sum_m K((z_m - z) / b) / b * (y_(m+1) - y_(m)) / phi(z).

Here z_m = Phi^-1(F(y_(m))) and z = Phi^-1(tau). On that scale a normal quantile function is
straight, and a skewed one nearly so. K is of fourth order, so the bias is far below the noise.
"""

from typing import NamedTuple

from jax import Array

from jaxqr._inference.influence import covariance_of
from jaxqr._inference.rows import Sampling
from jaxqr._runtime.arrays import namespace
from jaxqr._solver.core.order_statistics import effective_rows

_ROUNDING, _FARTHEST = 1e-12, 8  # in probability; in normal scores
_WIDTH, _FEWEST_STEPS = 2.1, 4  # of the window: times n^(-1/5); in a rounded outcome's steps
MASS, _FEWEST_TIED = 0.05, 5  # at one value: a share of the weight; rows
_REACH = 2.2  # standard errors of F, by which a quantile may be off
NEAR_END = 1.9  # standard errors, which a 95% interval just passes
_SLIGHT = 1e-3  # of the gap to the next value


class Marginal(NamedTuple):
    """Each array is (n,).

    Attributes:
        y, share: The rows' outcomes, and their weights over the total. Those may be negative.
        points: The distinct outcomes that have weight, rising; the last is repeated.
        levels: F at each. They are sorted, which rearranges an F that does not rise.
    """

    y: Array
    share: Array
    points: Array
    levels: Array

    @property
    def rows(self) -> Array:
        return effective_rows(self.share)

    @property
    def atoms(self) -> Array:
        """The share at each of the `points`."""
        return namespace(self.y).diff(self.levels, prepend=0.0)

    @property
    def gaps(self) -> Array:
        """From each of them to the next."""
        return namespace(self.y).diff(self.points, append=self.points[-1])

    @property
    def places(self) -> Array:
        """Where each row is among the `points`."""
        xp, order = namespace(self.y), namespace(self.y).argsort(self.y)
        # In their order, the searches stay in the cache.
        found = xp.searchsorted(self.points, self.y[order]).clip(0, len(self.y) - 1)
        return xp.replaced(found, order, found)

    def quantiles(self, taus: Array) -> Array:
        """The first values at which F reaches `taus`."""
        at = namespace(self.y).searchsorted(self.levels, taus - _ROUNDING)
        return self.points[at.clip(0, len(self.y) - 1)]

    def midpoints(self, taus: Array) -> Array:
        """Likewise, but halfway to the next value where F equals tau, as in Stata."""
        return (self.quantiles(taus) + self.quantiles(taus + 2 * _ROUNDING)) / 2

    def spread(self) -> Array:
        """min(sd, IQR / 1.349), or the former if ties fill all the middle."""
        xp, count = namespace(self.y), (self.share != 0).sum()
        sd = xp.sqrt(abs(self.share @ (self.y - self.share @ self.y) ** 2) * count / (count - 1))
        low, high = self.midpoints(xp.array([0.25, 0.75]))
        return xp.minimum(sd, xp.where(high > low, (high - low) / 1.3489795003921634, xp.inf))

    def cuts(self, quantiles: Array, taus: Array) -> "Cuts":
        """Those at which F = tau."""

        def part(quantile: Array, tau: Array) -> Array:
            return (tau - (self.y < quantile) @ self.share) / ((self.y == quantile) @ self.share)

        xp = namespace(self.y)
        return Cuts(quantiles, taus, xp.nan_to_num(xp.vmap(part)(quantiles, taus)).clip(0, 1))


class Cuts(NamedTuple):
    """Some `quantiles` at `taus`. A row at one of them counts as below it by a `part`."""

    quantiles: Array
    taus: Array
    part: Array

    def scores(self, y: Array) -> Array:
        """psi, (quantiles, rows)."""
        return namespace(y).vmap(lambda q, tau, part: tau - (y < q) - (y == q) * part)(*self)


def marginal(y: Array, weights: Array) -> Marginal:
    xp = namespace(y, weights)
    order = xp.argsort(values := xp.where(weights != 0, y, xp.inf))
    values, sums = values[order], xp.cumsum(weights[order])
    is_last = values < xp.append(values[1:], xp.inf)
    points = xp.where(is_last, values, xp.max(values, where=is_last, initial=-xp.inf))
    levels = xp.where(is_last, (sums / sums[-1]).clip(0, 1), 1)
    return Marginal(y, weights / sums[-1], xp.sort(points), xp.sort(levels))


def dependence(y: Array, weights: Array, sampling: Sampling) -> Array:
    """The factor by which clusters or serial errors raise the standard error of F; at least one."""
    xp = namespace(y)
    if sampling.independent:
        return xp.ones(())
    whole, half = marginal(y, weights), xp.array([0.5])
    terms = whole.cuts(whole.quantiles(half), half).scores(y) * whole.share
    return xp.sqrt(xp.fmax(covariance_of(terms, sampling)[0, 0] / xp.sum(terms**2), 1))


class Ties(NamedTuple):
    """What ties mean for each quantile.

    Attributes:
        at_mass: Whether it lies at a value that many rows share, or within sampling error of one.
        jump: The standard error whose interval reaches the values that it may jump to.
    """

    at_mass: Array
    jump: Array


def _is_mass(atoms: Array, rows: Array) -> Array:
    return (atoms >= MASS) & (atoms * rows >= _FEWEST_TIED)


def ties(own: Marginal, taus: Array, dependence: Array) -> Ties:
    """Within Woodruff's (1952) interval: its widest gap, or the part of it that one value makes."""
    xp, atoms, gaps = namespace(own), own.atoms, own.gaps
    errors = dependence * xp.sqrt(taus * (1 - taus) / own.rows)
    low, high = taus - _REACH * errors, taus + _REACH * errors

    def largest(low: Array, high: Array) -> tuple[Array, Array]:
        past = own.levels > low
        atom = xp.max(atoms, where=past & (own.levels - atoms < high), initial=0)
        return atom, xp.max(gaps, where=past & (own.levels < high), initial=0)

    (atom, gap), middle = xp.vmap(largest)(low, high), own.quantiles(taus)
    reach = xp.maximum(own.quantiles(high) - middle, middle - own.quantiles(low))
    jump = xp.maximum(gap, reach * xp.minimum(atom / (high - low), 1))
    return Ties(_is_mass(atom, own.rows), jump / NEAR_END)


class Sparsity(NamedTuple):
    """s at each quantile, and what it was found with.

    Attributes:
        centre, width: z and b.
        shape: The a and c of K(u) = (1 - u^2)^2 (a - c u^2), (quantiles, 2).
    """

    value: Array
    centre: Array
    width: Array
    shape: Array


def _normal_scores(levels: Array) -> Array:
    return namespace(levels).ndtri(levels).clip(-_FARTHEST, _FARTHEST)


def sparsity(own: Marginal, taus: Array) -> Sparsity:
    xp, atoms, rows = namespace(own), own.atoms, own.rows
    scores, gaps = _normal_scores(own.levels), own.gaps
    before, masses = xp.append(-_FARTHEST, scores[:-1]), _is_mass(atoms, rows)
    shapes = xp.array([[105 / 64, 315 / 64], [15 / 32, 0]])

    def one(tau: Array, quantile: Array) -> Sparsity:
        centre = xp.ndtri(tau)
        height = xp.normal_density(centre)
        error, usual = xp.sqrt(tau * (1 - tau) / rows) / height, _WIDTH * rows**-0.2
        distances = xp.maximum(before - centre, centre - scores)
        step = xp.max(atoms, where=(distances < usual) & ~masses, initial=0) / height
        width = xp.maximum(usual, xp.maximum(3 * error, _FEWEST_STEPS * step))
        # The quantile function has a kink at the edge of a mass, and ends with the sample.
        clear = xp.min(distances, where=masses, initial=xp.inf)
        width = xp.minimum(width, xp.where(clear > _REACH * error, clear, xp.inf))
        width = xp.minimum(width, xp.maximum(xp.ndtri(1 - 0.5 / rows) - abs(centre), 2 * error))
        near = xp.rows_where(abs(scores - centre) < width)
        squares = xp.minimum(((scores[near] - centre) / width) ** 2, 1)
        terms = (1 - squares) ** 2 * gaps[near] / (width * height)
        # Where the gaps are very uneven, the kernel's negative part could outweigh the rest.
        found = shapes @ xp.array([terms.sum(), -terms @ squares])
        least = _SLIGHT * xp.min(
            abs(own.points - quantile), where=own.points != quantile, initial=xp.inf
        )
        value = xp.maximum(found.max(), xp.nan_to_num(least, posinf=0))
        return Sparsity(value, centre, width, shapes[found.argmax()])

    return xp.vmap(one)(taus, own.quantiles(taus))


def sparsity_influence(own: Marginal, found: Sparsity) -> Array:
    """On the host, the rows' influence on each s, (quantiles, n)."""
    xp, places = namespace(own), own.places
    scores = _normal_scores(own.levels)
    gaps = own.gaps / xp.normal_density(scores)

    def one(found: Sparsity) -> Array:
        near = slice(*scores.searchsorted(found.centre + found.width * xp.array([-1, 1])))
        u, (a, c) = (scores[near] - found.centre) / found.width, found.shape
        slopes = -2 * u * (1 - u * u) * (2 * a + c - 3 * c * u * u) * gaps[near]
        slopes /= found.width**2 * xp.normal_density(found.centre)
        from_here = xp.append(xp.cumsum(slopes[::-1])[::-1], 0) - slopes @ own.levels[near]
        return from_here.take(places - near.start, mode="clip") * own.share

    return xp.vmap(one)(found)


def nearness(own: Marginal, found: Sparsity, quantiles: Array) -> Array:
    """Weights on the rows near each quantile, whose mean under `share` is one: (quantiles, n)."""
    xp, ranks = namespace(own), _normal_scores(own.levels - own.atoms / 2)[own.places]

    def one(found: Sparsity, quantile: Array) -> Array:
        u = xp.where(own.y == quantile, 0, (ranks - found.centre) / found.width)
        kernel = xp.maximum(1 - u * u, 0) ** 2
        return kernel / (kernel @ own.share)

    return xp.vmap(one)(found, quantiles)

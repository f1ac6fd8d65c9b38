"""Estimates of f_i, the conditional density of row i's residual at zero.

Residuals, weights and densities have the shape (n,), and `tau` is a scalar. On NumPy arrays,
residuals and `tau` may have a first axis of fits. In the formulas n is Kish's effective sample
size. A density that cannot be estimated is zero.

The adaptive density takes a window that follows each row's own spread. A fitted quantile errs by
about sqrt(tau (1 - tau) h_i) in probability, where h_i is the row's leverage. Row i's window
reaches a few such errors to each side, so it measures how far the fit would have to move, as the
order statistics of Woodruff's (1952) interval do:

    f_i = 1(-lower s_i b_i < r_i < upper s_i b_i) / ((lower + upper) s_i b_i).

Here b_i is that reach, and s_i = x_i'J^-1 x_i / x_i'x_i the row's relative sparsity, which is found
by iteration. `lower` and `upper` are order statistics, at which each side holds the mean b_i.

docs/methods.md has the reason for each step, and docs/simulations.md the coverage.
"""

import math
from typing import Literal, NamedTuple

from jax import Array

from jaxqr._runtime.arrays import namespace
from jaxqr._solver.core.groups import Groups
from jaxqr._solver.core.linalg import epsilon, gram, masked
from jaxqr._solver.core.order_statistics import at_ranks, effective_rows, weighted_quantiles
from jaxqr._solver.fixed_effects.least_squares import WithinDesign

_Z_975 = 1.959963984540054
_Z_75 = 0.6744897501960817
_LUMP_MARGIN = 2.5
# The reach in standard errors: at least the first, and growing at Hall and Sheather's rate.
_LEAST_REACH, _GROWTH = 2.5, 1.3
_WIDEST, _MOST_OF_SIDE = 0.35, 0.8  # in probability; of the rows on one side of the fit
_RAMP = 0.15  # of a window's edge, on each side of which a row counts in part
_PRIOR_ROWS, _HIGH_LEVERAGE = 0.1, 0.02
_MAX_ROUNDS, _SETTLED = 4, 1.4  # the range of J's change beyond chance, at which the windows stay
_TIED, _NARROW_REACH = 0.1, 3  # in standard errors
_SIGNIFICANT, _MOST_LOPSIDED = 2, 0.7
_HOLLOW = 1.0  # standard errors, by which the narrow window must be sparser to count
_BISECTIONS = 10


Density = Literal["adaptive", "silverman", "ker", "nid"]


def hall_sheather(tau: Array, weights: Array) -> Array:
    """Hall and Sheather's bandwidth b, with the shape of `tau`.

        b = (Phi^-1(0.975)^2 * 1.5 phi(u)^2 / (2 u^2 + 1) / n)^(1/3),  u = Phi^-1(tau)

    It is then halved until tau - b and tau + b both lie in (0, 1).
    """
    xp = namespace(tau, weights)
    u = xp.ndtri(tau)
    shape = 1.5 * xp.normal_density(u) ** 2 / (2 * u**2 + 1)
    width = (_Z_975**2 * shape / effective_rows(weights)) ** (1 / 3)
    halvings = xp.floor(xp.log2(width / xp.minimum(tau, 1 - tau))) + 1
    return width / 2 ** xp.maximum(halvings, 0)


def spread(residual: Array, weights: Array, iqr_per_sd: float = 1.349) -> Array:
    """The weighted min(sd, IQR / iqr_per_sd) of the residuals, along their last axis."""
    xp, rows, share = namespace(residual), effective_rows(weights), weights / weights.sum()
    mean = residual.dot(share)[..., None]
    if xp.surely(weights.min() == weights.max()):
        # A fit passes through some rows, so the mean is at most sqrt(n) deviations from zero.
        variance = xp.vecdot(residual, residual) * share[0] - mean[..., 0] ** 2
    else:
        variance = ((residual - mean) ** 2).dot(share)
    sd = xp.sqrt(variance * rows / (rows - 1))
    levels, normal = xp.array([[0.25, 0.75], [-_Z_75, _Z_75]], residual.dtype)
    quartiles = weighted_quantiles(residual, weights, levels, mean + sd[..., None] * normal)
    return xp.minimum(sd, (quartiles[..., 1] - quartiles[..., 0]) / iqr_per_sd)


def local_spread(residual: Array, weights: Array) -> Array:
    """An upper bound on the `spread` in a bandwidth, from the residuals nearest zero.

    It is 2.5 Q(a) / a, where Q is the quantile function of |r| and a = n^(-1/5). For normal
    residuals that is about three standard deviations, so it binds only if they have separate modes.
    A bandwidth that spanned the modes would make the density far too low.
    """
    xp, share, distance = namespace(residual), effective_rows(weights) ** -0.2, abs(residual)
    guess = share * xp.average(distance, weights=weights)
    nearby = weighted_quantiles(distance, weights, share[None], guess[..., None])[..., 0]
    return xp.where(nearby > 0, _LUMP_MARGIN * nearby / share, xp.inf)


def kernel_density(
    kind: Density, residual: Array, weights: Array, tau: Array, bound: Array | float = math.inf
) -> Array:
    """`gaussian_density` if `kind` is "ker", and otherwise `silverman_density`."""
    if kind == "ker":
        return gaussian_density(residual, weights, tau, bound)
    return silverman_density(residual, weights, bound)


def silverman_density(residual: Array, weights: Array, bound: Array | float = math.inf) -> Array:
    """Powell's estimate with Epanechnikov's kernel and Silverman's bandwidth, as in Stata.

    f_i = K(r_i / c) / c,  K(u) = 3 / (4 sqrt(5)) * max(1 - u^2 / 5, 0)
    c = 0.9 min(sd, IQR / 1.349, bound) n^(-1/5)
    """
    xp = namespace(residual)
    width = 0.9 * xp.minimum(spread(residual, weights), bound) * effective_rows(weights) ** -0.2
    edge = xp.where(width > 0, 5**0.5 * width, xp.inf)[..., None]
    kernel = residual * (1 / edge)
    kernel *= kernel
    kernel = xp.overwriting(xp.maximum, 0, xp.overwriting(xp.subtract, 1, kernel))
    kernel *= 0.75 / edge
    return kernel


def nearby_rows(kind: Density, density: Array, weights: Array, columns: Array | int) -> Array:
    """On how many rows `silverman_density` rests; NaN for another `kind`.

    Each row counts by its height in the kernel, less one for each of the fit's `columns`.
    """
    xp = namespace(density)
    if kind != "silverman":
        return xp.full(density.shape[:-1], xp.nan, density.dtype)
    share = density.dot(weights) / weights.sum() / density.max(axis=-1)
    return xp.maximum(effective_rows(weights) * share - columns, 1)


def gaussian_density(
    residual: Array, weights: Array, tau: Array, bound: Array | float = math.inf
) -> Array:
    """Powell's estimate with a Gaussian kernel: `ker` in R.

        f_i = phi(r_i / c) / c
        c = (Phi^-1(tau + b) - Phi^-1(tau - b)) min(sd, IQR / 1.34, bound)

    Here b is `hall_sheather(tau)`.
    """
    xp = namespace(residual)
    step = hall_sheather(tau, weights)
    scale = xp.minimum(spread(residual, weights, 1.34), bound)
    width = ((xp.ndtri(tau + step) - xp.ndtri(tau - step)) * scale)[..., None]
    return xp.where(width > 0, xp.normal_density(residual / width) / width, 0)


def difference_density(difference: Array, weights: Array, tau: Array, power: float = 0.5) -> Array:
    """Hendricks and Koenker's estimate, `nid` in R: f_i = 2 b / (difference_i - guard).

    `difference` holds x_i'(beta(tau + b) - beta(tau - b)), where b is `hall_sheather(tau)`. The
    guard is at most eps^power, and f_i is zero where the difference does not exceed it.
    """
    xp = namespace(difference)
    # R's guard is absolute; capping it keeps an outcome in tiny units from losing its density.
    guard = xp.minimum(
        epsilon(difference) ** power, 1e-4 * xp.average(xp.abs(difference), weights=weights)
    )
    step, guard = hall_sheather(tau, weights)[..., None], guard[..., None]
    return xp.where(difference > guard, 2 * step / (difference - guard), 0)


class Reach(NamedTuple):
    """The rows' leverages, with the roots that every quantile's b_i needs: (n,)."""

    leverage: Array
    square_root: Array
    cube_root: Array

    @staticmethod
    def of(leverage: Array) -> "Reach":
        xp = namespace(leverage)
        return Reach(leverage, xp.sqrt(leverage), xp.cbrt(leverage))

    def at(self, tau: Array) -> Array:
        """b_i, in probability."""
        xp, variance = namespace(self.leverage), tau * (1 - tau)
        least = _LEAST_REACH * xp.sqrt(variance) * self.square_root
        wider = _GROWTH * xp.cbrt(variance * variance) * self.cube_root
        return xp.minimum(xp.maximum(least, wider), _WIDEST)


def design_reach(within: WithinDesign, weights: Array) -> Reach:
    """That of a design's rows. Any fixed effects hold the constant."""
    lengths = len(within.design.Xt) * within.design.root_leverage**2
    return Reach.of((lengths + bool(within.groups)) / effective_rows(weights))


class _Sides(NamedTuple):
    """How many rows lie below the fit, on it, and above it."""

    below: Array
    tied: Array
    above: Array

    def edges(self, values: Array, used: Array, share: Array) -> tuple[Array, Array]:
        """On each side, the distance that holds a `share` of all rows, and the count: (..., 2)."""
        xp, sides = namespace(values), namespace(values).array([self.below, self.above])
        wanted = xp.nan_to_num(share)[..., None] * sum(self)
        counts = xp.ceil(xp.minimum(wanted, _MOST_OF_SIDE * sides))
        ends = self.below - counts[..., 0], self.below + self.tied + counts[..., 1] - 1
        found = at_ranks(values, used, xp.array(ends).T.astype(xp.int32).ravel())
        return xp.where(counts > 0, abs(found.reshape(counts.shape)), 0), counts


class _Round(NamedTuple):
    """Each row's sparsity, count in its window and density; the last J; each side's count."""

    sparsity: Array
    inside: Array
    density: Array
    jacobian: Array
    counts: Array
    change: Array
    number: Array


def adaptive_density(
    residual: Array,
    within: WithinDesign,
    weights: Array,
    reach: Reach,
    tau: Array,
    columns: Array | int,
    least_width: Array | float = 0.0,
) -> Array:
    """The f_i of one fit, (n,); zero where the residuals give no density.

    Args:
        weights: The rows' weights, with zero for those that every fit passes through.
        reach: The `design_reach` under those weights.
        columns: How many coefficients the fit has, and so how many residuals it forces to zero.
        least_width: The least distance to a window's edges, for a fit that was smoothed.
    """
    xp, white, used = namespace(residual), within.design.Xt, weights > 0
    absorbs, rows, share = bool(within.groups), effective_rows(weights), weights / weights.sum()
    # Beyond a level's last row the fit no longer changes, and neither should the window.
    tail = xp.minimum(0.5 * columns / rows, 0.25) * absorbs
    inner = xp.clip(tau, tail, 1 - tail).astype(tau.dtype)
    error, lengths = (
        xp.sqrt(inner * (1 - inner) / rows),
        len(white) * within.design.root_leverage**2,
    )
    leverage, reaches = reach.leverage, reach.at(inner)
    mean_reach = reaches @ share

    residual, sides = _with_ties(residual, used, error)
    ties = xp.clip((sides.tied - columns) / sum(sides) / error, 0, 1)
    shares = xp.array([_NARROW_REACH * error, xp.minimum(2 * mean_reach, _WIDEST)])
    (gaps, far), (beside, within_far) = sides.edges(residual, used, shares)
    # A window must pass the next values of a tied outcome, or it would be empty.
    least = xp.maximum((1 + _RAMP) * ties * gaps, least_width)
    # Of the rows on the fit, only those that the fit forces there tell of a density.
    counted, on_fit = xp.minimum(columns / xp.maximum(sides.tied, 1), 1), residual == 0
    trust = 1.0 if absorbs else _trust(residual, white, share, lengths * share)
    high, zeros = leverage > _HIGH_LEVERAGE, xp.zeros_like(residual)

    def in_windows(scaled: Array, scale: Array, edges: Array, counts: Array) -> tuple[Array, ...]:
        """The rows' counts and densities, and the sum of their outer products."""
        far = abs(scaled) > (1 + _RAMP) * edges.max()
        if not xp.surely(~least.any()):
            far &= abs(residual) > (1 + _RAMP) * least.max()
        near = xp.rows_where(used & (high | ~far))
        r, scale, own, is_used = (xp.at_rows(a, near) for a in (residual, scale, leverage, used))
        trusted = trust if xp.ndim(trust) == 0 else xp.at_rows(trust, near)
        lower, upper = (xp.maximum(edges[side] * scale, least[side]) for side in (0, 1))
        distance = xp.where(r == 0, 0, xp.fmax(r / upper, -r / lower))
        inside = ((1 + _RAMP - distance) / (2 * _RAMP)).clip(0, 1)
        inside *= xp.where(r == 0, counted * trusted, 1)
        inside = masked(
            inside + _PRIOR_ROWS * xp.maximum(own - _HIGH_LEVERAGE, 0) * trusted, is_used
        )
        # A mass point on an edge brings more rows than the window was made for.
        held = counts.sum() + (1 + _PRIOR_ROWS) * columns
        width = (lower + upper) * xp.where(least_width > 0, 1, xp.maximum(inside.sum() / held, 1))
        density, X = masked(inside / width, is_used & (width > 0)), xp.at_rows(white, near)
        products = gram(X, density * xp.at_rows(share, near))
        return xp.replaced(zeros, near, inside), xp.replaced(zeros, near, density), products

    def between_effects(scale: Array, edges: Array) -> tuple[Array, ...]:
        width = xp.maximum(edges[0] * scale, least[0]) + xp.maximum(edges[1] * scale, least[1])
        inside = _between_effects(residual, within.groups, share, tau, width / 2)
        inside += _PRIOR_ROWS * xp.maximum(leverage - _HIGH_LEVERAGE, 0)
        density = masked(inside / width, used & (width > 0))
        return inside, density, gram(within.under(share * density)[0], share * density)

    def improve(state: _Round) -> _Round:
        scale = state.sparsity * reaches
        edges, counts = sides.edges(scaled := residual / scale, used, mean_reach)
        inside, density, products = (
            between_effects(scale, edges) if absorbs else in_windows(scaled, scale, edges, counts)
        )
        jacobian = products / (density @ share)
        jacobian += _PRIOR_ROWS * len(white) / counts.sum() * xp.eye(len(white), dtype=tau.dtype)
        root = xp.inv(xp.cholesky(jacobian))
        changes = xp.eigh(root @ state.jacobian @ root.T)[0]
        changes = xp.append(changes, xp.ones(1, tau.dtype)) if absorbs else changes
        chance = 4 * xp.sqrt(len(white) / counts.sum())
        change, sparsity = changes.max() / changes.min() - chance, state.sparsity
        if not xp.surely(~(change > _SETTLED) | (state.number + 1 >= _MAX_ROUNDS)):
            sparsity = (_squared_lengths(root @ white) + absorbs) / (lengths + absorbs)
            sparsity = xp.maximum(sparsity, 1e-9)
        return _Round(sparsity, inside, density, jacobian, counts, change, state.number + 1)

    ones, identity = xp.ones_like(residual), xp.eye(len(white), dtype=tau.dtype)
    start = _Round(ones, ones, ones, identity, beside, xp.full_like(tau, xp.inf), xp.array(0))
    end = xp.while_loop(lambda s: (s.change > _SETTLED) & (s.number < _MAX_ROUNDS), improve, start)

    # The last window, the narrow one and the broad one.
    shares, levels = (
        xp.array([end.counts, beside, within_far]) / sum(sides),
        xp.array([tau, inner, inner]),
    )
    curvatures = _curvature(shares.T, levels)
    narrow, broad = (shares.sum(axis=1) * curvatures)[1:] / xp.array([gaps.sum(), far.sum()])
    # With effects, the fit shrinks the scores of the rows that settle its slopes.
    shrunk = 1 / (1 + 0.75 * len(white) * (error / (inner * (1 - inner))) ** 2)
    factor = shrunk if absorbs else xp.where(least_width > 0, 1, curvatures[0])

    # The fit may lie in a hollow that the windows span, or on a mass point from which it can jump.
    mean = factor * (end.density @ share - counted * ((end.density * on_fit) @ share))
    narrow *= 1 + _HOLLOW * (1 - ties) / xp.sqrt(beside.sum())
    excess = xp.fmax(mean / narrow * (ties if absorbs else 1), 1)
    if not absorbs:
        # The fit's own error fills a hollow in, by about as much as a window twice as wide does.
        broad /= 1 + _HOLLOW / xp.sqrt(end.counts.sum())
        excess *= xp.fmax(broad * excess / mean, 1) ** (1 - ties)
    density = end.density * (factor / xp.where(least_width > 0, 1, excess))
    if not absorbs:
        density = _evened(density, white, end.inside, residual)
    return xp.nan_to_num(density, posinf=0)


def _squared_lengths(columns: Array) -> Array:
    return namespace(columns).einsum("pn,pn->n", columns, columns)


def _trust(residual: Array, white: Array, share: Array, leverage: Array) -> Array | float:
    """For rows of high leverage, the mean absolute residual over that of rows like them; at most 1.

    A fit passes through such a row whatever its spread, which the row's own window then misses.
    """
    xp = namespace(residual)
    if xp.surely(leverage.max() <= _HIGH_LEVERAGE):
        return 1.0
    high, free = xp.clip(leverage / _HIGH_LEVERAGE - 1, 0, 1), share * (residual != 0)
    at = xp.rows_where(high)
    X = xp.at_rows(white, at)
    sizes = free * abs(residual) / xp.average(abs(residual), weights=free + 1e-30)
    # The columns are white, so all rows together have the identity.
    matrices = xp.eye(len(white), dtype=share.dtype) - gram(white, share - free), gram(white, sizes)
    usual, own = (xp.einsum("pn,pn->n", m @ X, X) for m in matrices)
    trust = xp.clip(xp.nan_to_num(usual / own, nan=1), 0, 1) ** high[at]
    return xp.replaced(xp.ones_like(high), at, trust)


def _with_ties(residual: Array, used: Array, error: Array) -> tuple[Array, _Sides]:
    """The residuals, with zero for those too near it to tell, as at the end of a search."""
    xp, distance = namespace(residual), abs(residual)
    middle = (xp.count_nonzero(used) + xp.count_nonzero(used & (distance == 0))) // 2
    residual = masked(
        residual, distance > _TIED * error * at_ranks(distance, used, xp.array([middle]))
    )
    counts = (xp.count_nonzero(side & used) for side in (residual < 0, residual == 0, residual > 0))
    return residual, _Sides(*(xp.asarray(count, residual.dtype) for count in counts))


def _curvature(shares: Array, tau: Array) -> Array:
    """The density at tau over its mean in a window of these two `shares`, for normal errors."""
    xp = namespace(shares)
    down, up = xp.minimum(shares, _MOST_OF_SIDE * xp.array([tau, 1 - tau]))
    return (
        (xp.ndtri(tau + up) - xp.ndtri(tau - down)) * xp.normal_density(xp.ndtri(tau)) / (down + up)
    )


def _between_effects(
    residual: Array, groups: Groups, share: Array, tau: Array, half_width: Array
) -> Array:
    """Each row's count in a window, once the first set's effects solve the smoothed equations.

    The slopes' score changes where two rows of a level change places, and by how much depends on
    where tau falls between their ranks. A kernel around the exact effects would miss that.
    """
    xp, largest = namespace(residual), Groups(groups.codes[:1], groups.counts[:1])
    edge = xp.where(half_width > 0, 1.25 * half_width, 1)
    totals = xp.maximum(largest.sums(share), 1e-15)
    # Within half a row of a level's end, the score only shrinks with the tail.
    tails = xp.maximum(
        xp.minimum(tau, 1 - tau), xp.minimum(largest.sums(share**2) / totals**2 / 2, 0.5)
    )
    wanted = xp.sign(0.5 - tau) * (1 - 2 * tails) * totals

    def places(shifts: Array) -> Array:
        return xp.clip(largest.removed(residual, shifts) / edge, -1, 1)

    def halve(number: Array, shifts: Array) -> Array:
        u = places(shifts)
        above = largest.sums(share * u * (1.5 - 0.5 * u * u)) > wanted
        return shifts + xp.where(above, widest, -widest) * 0.5**number

    widest = largest.sums(share * edge) / totals
    kernel = 1.2 * (1 - places(xp.fori_loop(0, _BISECTIONS, halve, 0 * wanted)) ** 2)
    return kernel * largest.at_rows(xp.minimum(tau, 1 - tau) / tails)


def _evened(density: Array, white: Array, inside: Array, residual: Array) -> Array:
    """The densities, lowered for rows whose windows are filled mostly on one side.

    Such a fit lies at the edge of a gap in the outcome, and may as well lie at its other edge. The
    eigenvectors of the signed counts find those rows, whatever columns describe them.
    """
    xp = namespace(density)
    near = xp.rows_where(inside != 0)
    X, counts = xp.at_rows(white, near), inside[near]
    weighted = X * counts
    root = xp.inv(xp.cholesky(weighted @ X.T))
    imbalance, directions = xp.eigh(root @ ((weighted * xp.sign(residual[near])) @ X.T) @ root.T)
    squares, imbalance = (directions.T @ root @ X) ** 2, abs(imbalance)
    chance = xp.sqrt((squares * squares) @ counts**2 + (len(X) - 1) / counts.sum())
    doubt = xp.minimum(imbalance, _MOST_LOPSIDED) * xp.clip(imbalance / chance - _SIGNIFICANT, 0, 1)
    if xp.surely(~doubt.any()):
        return density
    factors = xp.nan_to_num(squares.sum(axis=0) / ((1 - doubt) ** -1.2 @ squares), nan=1)
    return xp.replaced(density, near, density[near] * factors)

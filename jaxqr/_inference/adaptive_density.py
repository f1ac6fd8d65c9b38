"""The default estimate of f_i, the conditional density of row i's residual at zero.

The adaptive density takes a window that follows each row's own spread. A fitted quantile errs by
about sqrt(tau (1 - tau) h_i) in probability, where h_i is the row's leverage. Row i's window
reaches a few such errors to each side, so it measures how far the fit would have to move, as the
order statistics of Woodruff's (1952) interval do:

    f_i = 1(-lower s_i b_i < r_i < upper s_i b_i) / ((lower + upper) s_i b_i).

Here b_i is that reach, and s_i = x_i'J^-1 x_i / x_i'x_i the row's relative sparsity, which is found
by iteration. `lower` and `upper` are order statistics, at which each side holds the mean b_i.

docs/methods.md has the reason for each step, and docs/simulations.md the coverage.

On the host the residuals, (n,), and each scalar of a fit may have a first axis of fits, unless
there are fixed effects.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from jaxqr._runtime.arrays import namespace
from jaxqr._solver.core.across import near_rows
from jaxqr._solver.core.groups import Groups
from jaxqr._solver.core.linalg import epsilon, fitted, gram, gram_function, masked, with_ridge
from jaxqr._solver.core.order_statistics import at_ranks, effective_rows
from jaxqr._solver.fixed_effects.least_squares import WithinDesign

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

    def edges(self, values: Array, used: Array, shares: Array) -> tuple[Array, Array]:
        """On each side, the distance that holds each of k `shares` of all rows, and the count.

        Both are (k, 2).
        """
        xp, (below, tied, above) = namespace(values), (own[..., None] for own in self)
        wanted = xp.nan_to_num(shares) * (below + tied + above)
        down, up = (xp.ceil(xp.minimum(wanted, _MOST_OF_SIDE * own)) for own in (below, above))
        counts, ends = xp.stack([down, up], -1), xp.stack([below - down, below + tied + up - 1], -1)
        found = at_ranks(values, used, ends.astype(xp.int32).reshape(*ends.shape[:-2], -1))
        return xp.where(counts > 0, abs(found.reshape(counts.shape)), 0), counts


class _Fit(NamedTuple):
    """What every round reads of a fit.

    Attributes:
        reaches: b_i, (n,).
        least: The least distance to a window's edge on each side, (2,).
        counted: For how much a row on the fit counts.
        trust: See `_trust`.
        is_smoothed: Whether the fit is.
    """

    tau: Array
    residual: Array
    sides: _Sides
    reaches: Array
    least: Array
    counted: Array
    trust: Array | None
    is_smoothed: Array


class _Round(NamedTuple):
    """Each row's count in its window and density; J and its inverse's root; each side's count."""

    inside: Array
    density: Array
    jacobian: Array
    root: Array
    counts: Array
    change: Array
    number: Array


class _Rows(NamedTuple):
    """What all fits share. The arrays are (n,), and the fit has so many `columns`."""

    within: WithinDesign
    share: Array
    used: Array
    leverage: Array
    lengths: Array
    columns: Array | int

    def improved(self, fit: _Fit, state: _Round) -> _Round:
        """The windows under the last round's J."""
        xp, white, absorbs = namespace(fit), self.within.design.Xt, bool(self.within.groups)
        scale, p = fit.reaches, len(white)
        if not xp.surely(~state.number.any()):
            lengths = _each_fit(lambda root: _column_products(own := root @ white, own), state.root)
            sparsity = xp.maximum((lengths + absorbs) / (self.lengths + absorbs), 1e-9)
            scale = scale * masked(sparsity, state.number[..., None] > 0, 1)
        scaled, mean_reach = fit.residual / scale, fit.reaches.dot(self.share)[..., None]
        edges, counts = (own[..., 0, :] for own in fit.sides.edges(scaled, self.used, mean_reach))
        held = counts.sum(-1)
        inside, density, products = (
            self._between_effects(fit, scale, edges)
            if absorbs
            else self._in_windows(fit, scaled, scale, edges, held)
        )
        prior = (_PRIOR_ROWS * p / held)[..., None, None] * xp.eye(p, dtype=held.dtype)
        jacobian = products / density.dot(self.share)[..., None, None] + prior
        root = xp.inv(xp.cholesky(jacobian))
        changes = xp.eigvalsh(root @ state.jacobian @ root.mT)
        changes = xp.append(changes, xp.ones(1, held.dtype)) if absorbs else changes
        change = changes.max(-1) / changes.min(-1) - 4 * xp.sqrt(p / held)
        return _Round(inside, density, jacobian, root, counts, change, state.number + 1)

    def _in_windows(
        self, fit: _Fit, scaled: Array, scale: Array, edges: Array, held: Array
    ) -> tuple[Array, Array, Array]:
        """The rows' counts and densities, and the sum of their outer products."""
        xp, least = namespace(fit), fit.least
        far = abs(scaled) > (1 + _RAMP) * edges.max(-1, keepdims=True)
        if not xp.surely(~least.any()):
            far &= abs(fit.residual) > (1 + _RAMP) * least.max(-1, keepdims=True)
        near = near_rows(self.used & ((self.leverage > _HIGH_LEVERAGE) | ~far))
        r, scale, is_used = map(near.of, (fit.residual, scale, self.used))
        lower, upper = (
            xp.maximum(edges[..., side, None] * scale, least[..., side, None]) for side in (0, 1)
        )
        distance = masked(xp.fmax(r / upper, -r / lower), r != 0)
        inside = ((1 + _RAMP - distance) / (2 * _RAMP)).clip(0, 1)
        trust = 1 if fit.trust is None else near.of(fit.trust)
        inside *= xp.where(r == 0, fit.counted[..., None] * trust, 1)
        inside = masked(inside + near.of(_prior_count(self.leverage)) * trust, is_used)
        # A mass point on an edge brings more rows than the window was made for.
        crowding = xp.maximum(inside.sum(-1) / (held + (1 + _PRIOR_ROWS) * self.columns), 1)
        width = (lower + upper) * xp.where(fit.is_smoothed, 1, crowding)[..., None]
        density = masked(inside / width, is_used & (width > 0))
        products = gram(near.columns(self.within.design.Xt), density * near.of(self.share))
        return near.spread(inside), near.spread(density), products

    def _between_effects(self, fit: _Fit, scale: Array, edges: Array) -> tuple[Array, Array, Array]:
        """`_in_windows`, with fixed effects."""
        xp, share, least = namespace(fit), self.share, fit.least
        width = xp.maximum(edges[0] * scale, least[0]) + xp.maximum(edges[1] * scale, least[1])
        inside = _level_counts(fit.residual, self.within.groups, share, fit.tau, width / 2)
        inside += _prior_count(self.leverage)
        density = masked(inside / width, self.used & (width > 0))
        return inside, density, gram(self.within.under(share * density)[0], share * density)


def adaptive_density(
    residual: Array,
    within: WithinDesign,
    weights: Array,
    reach: Reach,
    tau: Array,
    columns: Array | int,
    least_width: Array | float = 0.0,
) -> Array:
    """The f_i of a fit, (n,); zero where the residuals give no density.

    Args:
        weights: The rows' weights, with zero for those that every fit passes through.
        reach: The `design_reach` under those weights.
        columns: How many coefficients the fit has, and so how many residuals it forces to zero.
        least_width: The least distance to a window's edges, for a fit that was smoothed.
    """
    xp, white, used = namespace(residual), within.design.Xt, weights > 0
    absorbs, count, share = bool(within.groups), effective_rows(weights), weights / weights.sum()
    p, least_width = len(white), least_width + xp.zeros_like(tau)
    rows = _Rows(within, share, used, reach.leverage, p * within.design.root_leverage**2, columns)
    # Beyond a level's last row the fit no longer changes, and neither should the window.
    tail = xp.minimum(0.5 * columns / count, 0.25) * absorbs
    inner = xp.clip(tau, tail, 1 - tail).astype(tau.dtype)
    error, reaches = xp.sqrt(inner * (1 - inner) / count), reach.at(inner[..., None])

    residual, sides = _with_ties(residual, used, error)
    total = sides.below + sides.tied + sides.above
    ties = xp.clip((sides.tied - columns) / total / error, 0, 1)
    shares = xp.stack([_NARROW_REACH * error, xp.minimum(2 * reaches.dot(share), _WIDEST)], -1)
    # Those of a narrow window and of a broad one.
    edges, counts = sides.edges(residual, used, shares)
    # A window must pass the next values of a tied outcome, or it would be empty.
    least = xp.maximum((1 + _RAMP) * ties[..., None] * edges[..., 0, :], least_width[..., None])
    # Of the rows on the fit, only those that the fit forces there tell of a density.
    counted = xp.minimum(columns / xp.maximum(sides.tied, 1), 1)
    trust = None if absorbs else _trust(residual, rows)
    fit = _Fit(tau, residual, sides, reaches, least, counted, trust, least_width > 0)

    identity = xp.broadcast_to(xp.eye(p, dtype=tau.dtype), (*tau.shape, p, p))
    progress = xp.full_like(tau, xp.inf), xp.zeros(tau.shape, xp.int32)
    end = xp.while_each(
        lambda state: (state.change > _SETTLED) & (state.number < _MAX_ROUNDS),
        lambda state, fits: rows.improved(xp.take_items(fit, fits), state),
        _Round(reaches, reaches, identity, identity, least, *progress),
    )

    # The last window, the narrow one and the broad one.
    counts = xp.concatenate([end.counts[..., None, :], counts], -2)
    curvatures = _curvature(counts / total[..., None, None], xp.stack([tau, inner, inner], -1))
    held = counts.sum(-1)
    narrow, broad = ((held * curvatures)[..., 1:] / edges.sum(-1)).T / total
    # With effects, the fit shrinks the scores of the rows that settle its slopes.
    shrunk = 1 / (1 + 0.75 * p * (error / (inner * (1 - inner))) ** 2)
    factor = shrunk if absorbs else xp.where(fit.is_smoothed, 1, curvatures[..., 0])

    # The fit may lie in a hollow that the windows span, or on a mass point from which it can jump.
    near = near_rows(end.inside != 0)
    density, residual = near.of(end.density), near.of(residual)
    mean = factor * xp.vecdot(density * (1 - counted[..., None] * (residual == 0)), near.of(share))
    narrow *= 1 + _HOLLOW * (1 - ties) / xp.sqrt(held[..., 1])
    excess = xp.fmax(mean / narrow * (ties if absorbs else 1), 1)
    if not absorbs:
        # The fit's own error fills a hollow in, by about as much as a window twice as wide does.
        broad /= 1 + _HOLLOW / xp.sqrt(held[..., 0])
        excess *= xp.fmax(broad * excess / mean, 1) ** (1 - ties)
        density *= _evening(near.columns(white), near.of(end.inside), residual)
    density *= (factor / xp.where(fit.is_smoothed, 1, excess))[..., None]
    return near.spread(xp.nan_to_num(density, posinf=0))


def _each_fit(function: Callable[[Array], Array], matrices: Array) -> Any:
    """In turn, since each of their products with the design fills a CPU's cache."""
    return function(matrices) if matrices.ndim == 2 else namespace(matrices).map(function, matrices)


def _column_products(left: Array, right: Array) -> Array:
    return namespace(left).einsum("pn,pn->n", left, right)


def _prior_count(leverage: Array) -> Array:
    return _PRIOR_ROWS * namespace(leverage).maximum(leverage - _HIGH_LEVERAGE, 0)


def _trust(residual: Array, rows: _Rows) -> Array | None:
    """For rows of high leverage, the mean absolute residual over that of rows like them; at most 1.

    A fit passes through such a row whatever its spread, which the row's own window then misses.
    None stands for ones, if no row has high leverage.
    """
    xp, white, share = namespace(residual), rows.within.design.Xt, rows.share
    leverage = rows.lengths * share
    if xp.surely(leverage.max() <= _HIGH_LEVERAGE):
        return None
    high, free = xp.clip(leverage / _HIGH_LEVERAGE - 1, 0, 1), share * (residual != 0)
    at, distance = near_rows(high != 0), abs(residual)
    X, mean = at.columns(white), xp.vecdot(distance, free + 1e-30) / (free + 1e-30).sum(-1)
    # The columns are white, so all rows together have the identity.
    usual = xp.eye(len(white), dtype=share.dtype) - gram(white, share - free)
    own = gram_function(white, 1)(free * distance) / mean[..., None, None]
    usual, own = (_each_fit(lambda m: _column_products(m @ X, X), m) for m in (usual, own))
    # Both are only rounding in a group whose rows all lie on the fit.
    slight = epsilon(X) ** 0.5 * at.of(rows.lengths)
    ratio = xp.nan_to_num((usual + slight) / (own + slight), nan=1)
    return at.spread(xp.clip(ratio, 0, 1) ** at.of(high), 1)


def _with_ties(residual: Array, used: Array, error: Array) -> tuple[Array, _Sides]:
    """The residuals, with zero for those too near it to tell, as at the end of a search."""
    xp, distance = namespace(residual), abs(residual)

    def count(flags: Array) -> Array:
        return xp.bitwise_count(xp.packbits(flags & used, axis=-1)).sum(-1, dtype=xp.int32)

    middle = (count(used) + count(distance == 0)) // 2
    tied = _TIED * error[..., None] * at_ranks(distance, used, middle[..., None])
    residual = masked(residual, distance > tied)
    counts = map(count, (residual < 0, residual == 0, residual > 0))
    return residual, _Sides(*(own.astype(residual.dtype) for own in counts))


def _curvature(shares: Array, tau: Array) -> Array:
    """The density at tau over its mean in a window of two `shares`, (..., 2), for normal errors."""
    xp = namespace(shares)
    down, up = (
        xp.minimum(shares[..., at], _MOST_OF_SIDE * side) for at, side in enumerate((tau, 1 - tau))
    )
    return (
        (xp.ndtri(tau + up) - xp.ndtri(tau - down)) * xp.normal_density(xp.ndtri(tau)) / (down + up)
    )


def _level_counts(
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


def _evening(X: Array, counts: Array, residual: Array) -> Array | float:
    """Factors that lower the densities of rows whose windows are filled mostly on one side.

    Such a fit lies at the edge of a gap in the outcome, and may as well lie at its other edge. The
    eigenvectors of the signed counts find those rows, whatever columns `X` describe them.
    """
    xp, p = namespace(counts), X.shape[-2]
    # A dummy may have no row in the windows, and rounding must not decide what follows from that.
    root = xp.inv(xp.cholesky(with_ridge(gram(X, counts), epsilon(X) ** -0.4)))
    imbalance, directions = xp.eigh(root @ gram(X, counts * xp.sign(residual)) @ root.mT)
    squares, imbalance = directions.mT @ root @ X, abs(imbalance)
    squares *= squares
    by_rows = xp.einsum("...pn,...pn,...n->...p", squares, squares, counts**2)
    chance = xp.sqrt(by_rows + (p - 1) / counts.sum(-1, keepdims=True))
    doubt = xp.minimum(imbalance, _MOST_LOPSIDED) * xp.clip(imbalance / chance - _SIGNIFICANT, 0, 1)
    if xp.surely(~doubt.any()):
        return 1.0
    return xp.nan_to_num(squares.sum(axis=-2) / fitted((1 - doubt) ** -1.2, squares), nan=1)

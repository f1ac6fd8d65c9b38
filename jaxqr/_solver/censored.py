"""Censored quantile regression: a local minimum of Powell's (1986) loss.

    L(beta) = sum_i w_i rho(y_i - clip(x_i'beta, lower_i, upper_i))

Chernozhukov and Hong's (2002) three steps give a start. Each further round refits to the rows whose
fitted quantile lies between the bounds (Buchinsky, 1994), for as long as L falls. The fit that
ignores the bounds is a second start, where its L is the lower. A choice of rows is a vector of
weights, so each round takes all quantiles as one batch.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import reduce
from typing import Any, NamedTuple

import jax
from jax import Array

from jaxqr._runtime.arrays import namespace
from jaxqr._solver.core.binary import fit_binary, probit
from jaxqr._solver.core.linalg import epsilon, masked
from jaxqr._solver.core.order_statistics import at_ranks
from jaxqr._solver.core.problem import StandardDesign, StandardProblem, standardise
from jaxqr._solver.core.solution import Solution, StandardFit, Status

_TRIMMED = 0.1, 0.03  # of the rows that the probit chooses, and of those that its fit does
_MOST_TRIMMED = 0.2  # more than which would go only with a whole cell of a discrete regressor
_MAX_ROUNDS = 24
_RISE = 1 + 1e-6  # a smaller one is not worth another round
_ROWS_PER_COLUMN = 10  # between the bounds; a few could be there by chance
_CLEAR = 0.1  # of the probability, by which a first guess keeps away from the masses

Engine = Callable[[StandardProblem, Array, Any], StandardFit]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Censoring:
    """Each row's bounds, (n,) or None; and whether the fit stops after `three_steps`."""

    lower: Any = None
    upper: Any = None
    three_steps: bool = field(default=False, metadata={"static": True})

    @property
    def sides(self) -> list[tuple[int, Array]]:
        """Each bound, with the sign of the way from it to the outcomes."""
        return [(s, own) for s, own in ((1, self.lower), (-1, self.upper)) if own is not None]

    def changed(self, function: Callable[[Array], Array]) -> "Censoring":
        return jax.tree.map(function, self)

    def margins(self, values: Array) -> Array:
        """How far the `values`, (..., n), lie inside the nearer bound."""
        each = (values - own if sign > 0 else own - values for sign, own in self.sides)
        return reduce(namespace(values).minimum, each)

    def clip(self, values: Array) -> Array:
        return values.clip(self.lower, self.upper)


class _Search(NamedTuple):
    """Each array has a first axis of quantiles.

    Attributes:
        kept: The rows for the next round, whose fit starts from `coef`.
        loss: That of `coef`; infinite before the first round.
        patient: Whether the loss may still rise once, which often leads to a lower one.
        spare: Whether the plain fit is still to be continued.
    """

    kept: Array
    coef: Array
    loss: Array
    best: Array
    least: Array
    patient: Array
    spare: Array
    going: Array
    iterations: Array


def fit_censored(
    engine: Engine, design: StandardDesign, y: Array, censoring: Censoring, taus: Array
) -> Solution:
    """The fits at `taus`, by an `engine` for exact ones. Their `gap` is unknown."""
    xp, (problem, units, status) = namespace(y), standardise(design, y)
    Xt, weights, used = problem.Xt, problem.weights, problem.weights > 0
    status = xp.where(
        (masked(censoring.margins(y), used) >= 0).all(), status, Status.BEYOND_BOUND.value
    )
    status = xp.where((taus > 0) & (taus < 1), status, Status.INVALID_TAU.value)
    taus = xp.where(status == Status.CONVERGED.value, taus, xp.nan)
    bounds = censoring.changed(lambda own: problem.y + masked(own - y, used) / units.y_scale)
    rounding = epsilon(y) ** 0.6 + 64 * problem.noise

    def judged(coef: Array, taus: Array) -> tuple[Array, Array]:
        """Powell's loss, and each row's margin if it is positive."""
        fitted = coef @ Xt
        residual = problem.y - bounds.clip(fitted)
        loss = taus * residual.dot(weights) - xp.minimum(residual, 0).dot(weights)
        return xp.where(xp.isnan(loss), xp.inf, loss), masked(
            bounds.margins(fitted) - rounding, used
        )

    shares = [xp.average(sign * (y - own) <= 0, weights=weights) for sign, own in censoring.sides]
    low, high = (
        shares[at] * (own is not None) for at, own in ((0, bounds.lower), (-1, bounds.upper))
    )
    clear = _CLEAR * (1 - low - high)
    plain = engine(problem, taus.clip(low + clear * (low > 0), 1 - high - clear * (high > 0)), None)
    plain_loss, plain_margins = judged(plain.coef, taus)

    def advance(number: Array, search: _Search, at: Any) -> _Search:
        tau, kept = taus[at], search.kept
        enough = search.going & (xp.count_nonzero(kept, axis=1) >= len(Xt))
        fit = engine(
            problem._replace(weights=weights * kept), xp.where(enough, tau, xp.nan), search.coef
        )
        coef = xp.where((enough & fit.converged)[:, None], fit.coef, xp.nan)
        loss, margins = judged(coef, tau)
        fell, better = loss < search.loss * (1 - epsilon(y) ** 0.8), loss < search.least
        best, least = xp.where(better[:, None], coef, search.best), xp.minimum(loss, search.least)
        inside, spare = margins > 0, search.spare
        # The third step may rise, and the rounds after it go on from the lower of the two.
        back = (number == 1) & ~fell & xp.isfinite(least)
        if not xp.surely(number > 1):
            spare = plain_loss[at] < least
            trimmed = inside if xp.surely(number > 0) else _trimmed(margins, _TRIMMED[1])
            inside = xp.where(number == 0, trimmed, inside)
        if not xp.surely(~back.any()):
            inside = xp.where(back[:, None], judged(best, tau)[1] > 0, inside)
        rose = search.patient & (number > 1) & xp.isfinite(loss) & (loss > search.loss * _RISE)
        going = back | ((fell | rose) & ((number == 0) | (inside != kept).any(axis=1)))
        switch = ~going & spare & (not censoring.three_steps)
        if not xp.surely(~switch.any()):
            inside = xp.where(switch[:, None], plain_margins[at] > 0, inside)
        coef = xp.where(switch[:, None], plain.coef[at], xp.where(back[:, None], best, coef))
        loss = xp.where(switch, plain_loss[at], xp.where(back, least, loss))
        going, iterations = search.going & (going | switch), search.iterations + fit.iterations
        return _Search(
            inside,
            coef,
            loss,
            best,
            least,
            search.patient & ~rose,
            spare & ~switch,
            going,
            iterations,
        )

    def one_round(state: tuple[Array, _Search]) -> tuple[Array, _Search]:
        number, search = state
        at = xp.rows_where(search.going)
        own = advance(number, xp.take_items(search, at), at)
        return number + 1, jax.tree.map(lambda old, new: xp.replaced(old, at, new), search, own)

    unknown, valid = xp.full_like(taus, xp.inf), xp.isfinite(taus)
    first = _chosen_by_probits(problem, bounds, taus)
    start = _Search(
        first,
        plain.coef,
        unknown,
        plain.coef * xp.nan,
        unknown,
        valid,
        valid,
        valid,
        plain.iterations,
    )
    rounds = 2 if censoring.three_steps else _MAX_ROUNDS
    _, end = xp.while_loop(
        lambda state: state[1].going.any() & (state[0] < rounds), one_round, (xp.array(0), start)
    )
    is_plain = ~xp.isfinite(end.least) if censoring.three_steps else plain_loss < end.least
    coef = xp.where(is_plain[:, None], plain.coef, end.best)
    loss, margins = judged(coef, taus)
    fewest = xp.minimum(_ROWS_PER_COLUMN * len(Xt), used.sum() / 2)
    status = xp.where(
        valid & (xp.sum(margins > 0, axis=1) < fewest), Status.NOT_IDENTIFIED.value, status
    )
    status = xp.where(valid & ~xp.isfinite(loss), Status.NOT_CONVERGED.value, status)
    good = status == Status.CONVERGED.value
    coef, loss = (
        xp.where(good[:, None], units.coef(coef), xp.nan),
        xp.where(good, units.loss(loss), xp.nan),
    )
    return Solution(coef, loss, loss * xp.nan, end.iterations, status.astype(xp.int32))


def _chosen_by_probits(problem: StandardProblem, bounds: Censoring, taus: Array) -> Array:
    """The rows that are safely likelier to lie inside each bound than the quantile needs."""
    xp, weights = namespace(taus), problem.weights
    chosen = xp.broadcast_to(weights > 0, (len(taus), len(weights)))
    for sign, bound in bounds.sides:
        inside = sign * (problem.y - bound) > 0
        if xp.surely(inside.all()):
            continue
        # What the columns leave of the bound is one more, unless the bound is constant.
        own = xp.where(xp.isfinite(bound), bound, 0)
        own -= problem.Xt.dot(own * weights) / weights.sum() @ problem.Xt
        own = masked(own, abs(own) > epsilon(own) ** 0.5)
        Xt = problem.Xt if xp.surely(~own.any()) else xp.concatenate([problem.Xt, own[None]])
        index = fit_binary(probit, Xt, inside, weights) @ Xt
        margins = masked(index + sign * xp.ndtri(taus)[:, None], weights > 0)
        none = xp.all(inside | (weights == 0))
        chosen = chosen & (none | _trimmed(margins, _TRIMMED[0]))
    return chosen


def _trimmed(margins: Array, share: float) -> Array:
    """For each quantile, the rows of positive margin but for the `share` of them with the least."""
    xp = namespace(margins)

    def one(own: Array) -> Array:
        count = xp.count_nonzero(own > 0)
        rank = xp.ceil(share * count - 1e-6).astype(xp.int32) - 1
        kept = own > at_ranks(own, own > 0, rank[None])[0]
        return xp.where(xp.count_nonzero(kept) < (1 - _MOST_TRIMMED) * count, own > 0, kept)

    return xp.vmap(one)(margins)

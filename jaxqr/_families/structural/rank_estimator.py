"""The rank control, as the driver runs it."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxqr._estimators.estimator import Estimator, Moments
from jaxqr._families.structural.rank_fit import RankFit, RankOptions, fit_rank_control
from jaxqr._families.structural.rank_influence import Moves, linearise, moves_of, rank_influence
from jaxqr._families.structural.rank_variances import effect_moments
from jaxqr._inference.influence import Influence
from jaxqr._inference.instruments import Strength
from jaxqr._inference.resampling import Resampler
from jaxqr._inference.rows import Rows, Sampling, reweighted
from jaxqr._inference.short_panels import Correction, Panel, exact_correction
from jaxqr._runtime.arrays import namespace, on_host
from jaxqr._runtime.programs import portable


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class RankControl(RankOptions, Estimator):
    """Four arrays of estimates.

    They are the outcome's slopes, (tau1, p); the instruments' at each tau2, (tau2, l); the
    control's quantiles, (tau2, 1); and the effects, (tau2, tau1, effect).
    """

    def fit(self, rows: Rows, sampling: Sampling) -> RankFit:
        fit = fit_rank_control(self, rows)
        linearisation = linearise(self, rows, fit)
        # The standard form and the gaps are as long as the rows, and have done their work.
        regression, ranks = fit.regression._replace(design=None), fit.ranks._replace(gaps=None)
        return fit._replace(ranks=ranks, regression=regression, linearisation=linearisation)

    def estimates(self, rows: Rows, fit: RankFit) -> list[Array]:
        return _estimates(rows, fit)

    def influence(self, rows: Rows, fit: RankFit, independent: bool) -> Influence:
        return rank_influence(self, rows, fit)

    @property
    def quantiles(self) -> dict[str, Any]:
        return dict(zip(("tau1", "tau2"), self.taus, strict=True))

    def in_cell(self, cell: tuple[int, ...], fit: RankFit) -> "RankControl":
        return replace(self, taus=(self.taus[0][[cell[0]]], self.taus[1][[cell[1]]]))

    def estimable(self, fit: RankFit) -> list[Array]:
        return _estimable(fit)

    def nearby_rows(self, fit: RankFit) -> list[Any]:
        nearby = fit.linearisation.outcome.nearby[:, None]
        return [nearby, np.nan, np.nan, nearby]

    def resampler(self, rows: Rows, sampling: Sampling, fit: RankFit) -> Resampler:
        return Resampler(Partial(_reweighted_estimates, self, rows, fit.slopes))

    def last_moments(self, rows: Rows, fit: RankFit) -> Moments | None:
        return effect_moments(*moves_of(self, rows, fit)) if on_host(rows) else None

    def strength(self, rows: Rows, fit: RankFit) -> Strength:
        (moves, block), count = moves_of(self, rows, fit), len(self.taus[1])
        which = [count, -1, -1, np.arange(count)[:, None, None]]
        influence = Influence(block, Partial(Moves.on_strength, moves))
        return Strength(influence, count + 1, which, rows.z.shape[1] - 1)

    def panel_correction(self, rows: Rows, fit: RankFit, panel: Panel) -> Correction:
        Xt, _, weights, *_ = fit.regression
        own = rows._replace(x=Xt.T, d=rows.d[:, :0], z=rows.z[:, :0], weight=weights)
        change, factor, doubt, _ = exact_correction(own, self.taus[0], panel)
        changes = [change, 0.0, 0.0, change @ fit.gradient.matrix.mT]
        return Correction(changes, [factor, 1.0, 1.0, factor], [doubt, 0.0, 0.0, doubt])


@portable
def _estimates(rows: Rows, fit: RankFit) -> list[Array]:
    first = fit.first.coefs @ fit.ranks.transform[-rows.z.shape[1] :].T
    return [fit.slopes, first, fit.first.control[:, None], fit.effects]


@portable
def _estimable(fit: RankFit) -> list[Array]:
    xp, bread = namespace(fit), fit.linearisation.outcome.bread
    of_slopes = bread.is_estimable(xp.eye(fit.slopes.shape[1], dtype=fit.slopes.dtype))
    known = xp.isfinite(fit.first.control[:, None])
    return [of_slopes, known, known, xp.map(bread.is_estimable, fit.gradient.matrix)]


def _reweighted_estimates(
    estimator: RankControl, rows: Rows, guess: Array, multipliers: Array
) -> list[Array]:
    return _estimates(rows, fit_rank_control(estimator, reweighted(rows, multipliers), guess))

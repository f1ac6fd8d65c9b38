"""Least squares of a statistic's RIF on the regressors, as the driver runs it."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import jax
from jax import Array
from jax.tree_util import Partial

from jaxqr._families.rif.standard_errors import rif_influence, rif_rows
from jaxqr._families.rif.statistics import Statistic
from jaxqr._inference.influence import Influence
from jaxqr._inference.marginal import NEAR_END, dependence, marginal
from jaxqr._inference.rows import Rows, Sampling
from jaxqr._model.contract import STATIC, Estimator, Precision
from jaxqr._runtime.arrays import namespace
from jaxqr._runtime.programs import portable
from jaxqr._solver.fixed_effects.least_squares import least_squares


class RifFit(NamedTuple):
    """For m statistics.

    Attributes:
        value: The statistics themselves, (m,).
        coef, effects: The slopes, (m, p), and any fixed effects, (m, L).
        at_mass: Which of the quantiles behind them lie at a mass point.
        vanishing: The part of `coef` that is zero if they lie within it, (m, p).
        jump: The `Ties.jump` of the statistics, as an error in `coef`, (m, p).
    """

    value: Array
    coef: Array
    effects: Array
    at_mass: Array
    vanishing: Array
    jump: Array


@portable
def fit_rif(statistic: Statistic, rows: Rows, dependence: Array) -> RifFit:
    xp, found = namespace(rows), statistic.of(marginal(rows.y, rows.weight), dependence)
    design, groups = least_squares(rows.x.T, rows.weight, rows.groups), rows.groups
    coefs = design.with_effects(found.rif)
    coef = groups.slopes(coefs)
    at_mass, vanishing, jump = xp.zeros(len(statistic.taus), bool), 0 * coef, 0 * coef
    if found.ties is not None:
        at_mass, constant = found.ties.at_mass, design.coef(xp.ones_like(rows.y))
        jump = (abs(found.mixing) @ found.ties.jump)[:, None] * constant
        if not xp.surely(~at_mass.any()):
            vanishing = (found.mixing * at_mass) @ design.coef(found.parts)
    return RifFit(found.value, coef, groups.effects(coefs), at_mass, vanishing, jump)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Rif(Estimator[RifFit]):
    """The slopes: (quantiles, p), or (p,) for another statistic.

    Attributes:
        known: Whether the standard errors take the RIF as known, as Stata's and R's do.
        cautious: Whether they allow for ties.
    """

    statistic: Statistic
    known: bool = field(metadata=STATIC)
    cautious: bool = field(metadata=STATIC)

    def fit(self, rows: Rows, sampling: Sampling) -> RifFit:
        return fit_rif(self.statistic, rows, self.dependence(rows, sampling))

    def dependence(self, rows: Rows, sampling: Sampling) -> Any:
        return dependence(rows.y, rows.weight, sampling) if self.cautious else 1.0

    def shaped(self, by_statistic: Any) -> Any:
        """Without the first axis, unless that is one of quantiles."""
        return by_statistic if self.quantiles else by_statistic[0]

    def estimates(self, rows: Rows, fit: RifFit) -> Array:
        return self.shaped(fit.coef)

    def influence(self, rows: Rows, fit: RifFit, independent: bool) -> Influence:
        own, slopes = rif_rows(self.statistic, rows, self.known)
        return Influence(own, Partial(rif_influence, slopes))

    @property
    def quantiles(self) -> dict[str, Any]:
        return self.statistic.grid

    def in_cell(self, cell: tuple[int, ...], fit: Any) -> Self:
        own, at = self.statistic, list(cell)
        widths = own.bandwidth[at] if getattr(own.bandwidth, "ndim", 0) and at else own.bandwidth
        return replace(self, statistic=replace(own, taus=own.taus[at or ...], bandwidth=widths))

    def precision(self, fit: RifFit) -> Precision:
        least = namespace(fit).hypot(fit.vanishing / NEAR_END, fit.jump)
        return Precision(least=self.shaped(least) * self.cautious)

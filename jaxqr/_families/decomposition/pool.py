"""A gap between two groups, by quantile regressions (Chernozhukov, Fernández-Val and Melly, 2013).

Each group is fitted on a policy's fine grid. Three pools follow: each group's fits over its own
rows, and between them the reference's fits over the other group's rows.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
from jax.tree_util import Partial

from jaxqr._families.decomposition.estimator import TERMS, two_groups
from jaxqr._families.quantreg.estimator import QuantReg
from jaxqr._families.quantreg.pool import QuantilePooled
from jaxqr._inference.influence import Influence
from jaxqr._inference.marginal import NEAR_END, dependence, marginal, ties
from jaxqr._inference.regression import FitMethod, RegressionFit
from jaxqr._inference.resampling import Resampler
from jaxqr._inference.rows import Rows, Sampling
from jaxqr._model.contract import Estimator, Precision
from jaxqr._policies.estimator import LinearScenario, PooledFit, side_by_side
from jaxqr._policies.pool import FineGrid
from jaxqr._runtime.batching import Placement
from jaxqr._solver.core.order_statistics import effective_rows

_POOLS = (0, 0), (0, 1), (1, 1)  # whose fits, and whose rows
_SLIGHT = 1e-6  # of the outcome's spread, to which a pool is rounded


class PooledGap(NamedTuple):
    """The three pools, and what the groups' own quantiles say.

    Attributes:
        at_mass, rounding: Which lie at a mass point, and how far ties can move their gap.
        rows: Each group's effective rows.
    """

    pools: list[PooledFit[RegressionFit]]
    raw_gap: Any
    at_mass: Any
    rounding: Any
    rows: list[Any]


@dataclass(frozen=True)
class ByQuantReg(Estimator[PooledGap]):
    """The total, composition and structure, (quantiles, 3). The fits run at the `placement`."""

    taus: Any
    grid: FineGrid
    method: FitMethod
    cautious: bool
    placement: Placement

    @property
    def terms(self) -> list[str]:
        return list(TERMS)

    def _pooled(self, rows: Rows) -> QuantilePooled:
        scenario, unmoved = LinearScenario(rows.x.T, rows.groups), np.zeros(len(rows.y), bool)
        plain = QuantReg(self.grid.taus, self.method)
        return QuantilePooled(
            plain, self.taus, (scenario,), unmoved, self.grid, placement=self.placement
        )

    def fit(self, rows: Rows, sampling: Sampling) -> PooledGap:
        groups = two_groups(rows)[1]
        pooled = [*map(self._pooled, groups)]
        fits = [own.plain_fit(part, sampling) for own, part in zip(pooled, groups, strict=True)]
        pools = side_by_side(
            lambda at: pooled[at[1]].pool(groups[at[1]], fits[at[0]]), _POOLS, rows
        )
        with np.errstate(all="ignore"):
            raw = [marginal(own.y, own.weight) for own in groups]
            factor: Any = dependence(rows.y, rows.weight, sampling) if self.cautious else 1.0
            first, second = (ties(own, self.taus, factor) for own in raw)
        at_mass = first.at_mass | second.at_mass
        rounding = NEAR_END * np.hypot(first.jump, second.jump) + _SLIGHT * raw[0].spread()
        gap = raw[1].midpoints(self.taus) - raw[0].midpoints(self.taus)
        counts = [effective_rows(own.weight) for own in groups]
        return PooledGap(pools, gap, at_mass, rounding, counts)

    def estimates(self, rows: Rows, fit: PooledGap) -> Any:
        return _parts([own.quantiles[0] for own in fit.pools])

    def influence(self, rows: Rows, fit: PooledGap, independent: bool) -> Influence:
        members, groups = two_groups(rows)
        pooled, found = [*map(self._pooled, groups)], np.zeros((3, len(members), len(self.taus)))

        def linearised(at: int) -> Any:
            whose = _POOLS[at][1]
            through_rows, slopes = pooled[whose].linearised(groups[whose], fit.pools[at])
            found[at, members == whose] = through_rows.T
            return slopes[0]

        slopes = side_by_side(linearised, range(3), rows)
        with np.errstate(all="ignore"):
            for whose, pools in enumerate(([0, 1], [2])):
                own = groups[whose], fit.pools[pools[0]].fit, [slopes[at] for at in pools]
                moves = np.split(pooled[whose].through_fits(*own), len(pools))
                for at, through_fits in zip(pools, moves, strict=True):
                    found[at, members == whose] += through_fits.T
        # A quantile within a mass has no density, and does not move.
        found[..., fit.at_mass] = np.nan_to_num(found[..., fit.at_mass], posinf=0, neginf=0)
        return Influence(list(found), Partial(_parts))

    @property
    def quantiles(self) -> dict[str, Any]:
        return {"tau": self.taus}

    def in_cell(self, cell: tuple[int, ...], fit: PooledGap) -> Self:
        return replace(self, taus=self.taus[list(cell)])

    def precision(self, fit: PooledGap) -> Precision:
        return Precision(least=(fit.rounding * fit.at_mass)[:, None] * self.cautious / NEAR_END)

    def resampler(self, rows: Rows, sampling: Sampling, fit: PooledGap) -> Resampler:
        return Estimator.resampler(replace(self, method=FitMethod()), rows, sampling, fit)


def _parts(pools: list[Any]) -> Any:
    """From each pool's (..., quantiles) to (quantiles, 3, ...)."""
    start, middle, end = (own.T for own in pools)
    return np.stack([end - start, middle - start, end - middle], axis=1)

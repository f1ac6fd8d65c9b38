"""The quantiles of two pools and their difference, as the driver runs them."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jax.tree_util import Partial

from jaxqr._estimators.counterfactual.kernels import Kernels
from jaxqr._estimators.counterfactual.pool import Pool, Sheet
from jaxqr._estimators.estimator import Estimator, Rows
from jaxqr._inference.influence import Influence, Sampling
from jaxqr._runtime.workers import in_threads
from jaxqr._solver.robust import sample_rows

MOST_FAILED = 0.1  # of the grid
_SAMPLED_VALUES, _FEWEST_SAMPLED = 1_500_000, 2000
_NARROWEST = 0.1  # of a step
_BANDWIDTH = 0.6  # of the distance between the quantiles one step to each side


@dataclass
class PooledFit:
    """The `fit` on the fine grid, and for each scenario its pool, quantiles and their bandwidths.

    Attributes:
        failed: The share of the grid whose fits failed, and whose neighbours stand in for them.
        influence: That of the rows on the two pools' quantiles, once it has been asked for.
    """

    rows: Rows
    fit: Any
    pools: list[Pool]
    quantiles: Any
    widths: Any
    failed: float
    influence: Any = None


class Slopes(NamedTuple):
    """One pool's `Kernels.slopes` at some `rows`, with the scenario behind it."""

    scenario: Any
    pool: Pool
    rows: Any
    by_sheet: Any


@dataclass(frozen=True)
class Pooled(Estimator):
    """The baseline's quantiles, the policy's and their difference: (quantiles, 3).

    Attributes:
        plain: The estimator, on its fine grid.
        taus: The quantiles of the pools.
        scenarios: The rows under the baseline, and under the policy.
        differ: At which rows the two differ, (n,).
        step: The grid's resolution, as a probability.
    """

    plain: Any
    taus: Any
    scenarios: tuple[Any, Any]
    differ: Any
    step: float

    @abstractmethod
    def sheets(self, rows: Rows, fit: Any, scenario: Any) -> list[Sheet]:
        """The fits in a scenario, with weights of one, or of zero where they failed."""

    @abstractmethod
    def through_fits(self, rows: Rows, fit: Any, slopes: list[Slopes]) -> Any:
        """The rows' influence on both pools' quantiles through the fits, (2 quantiles, n)."""

    def fit(self, rows: Rows, sampling: Sampling) -> PooledFit:
        fit = self.plain.fit(rows, sampling)

        def pooled(scenario: Any) -> tuple[Pool, float, Any]:
            pool, failed = self.pool(rows, fit, scenario)
            return pool, failed, self.quantiles_of(pool, failed)

        pools, failed, both = zip(*side_by_side(pooled, self.scenarios, rows), strict=True)
        found = np.array(both)
        widths = _BANDWIDTH * np.ptp(found, axis=1)
        return PooledFit(rows, fit, list(pools), found[:, 1], widths, failed[0])

    def pool(self, rows: Rows, fit: Any, scenario: Any) -> tuple[Pool, float]:
        """The pool, and the share of the grid that failed."""
        sheets, share = self.sheets(rows, fit, scenario), np.asarray(rows.share)
        good = np.array([sheet.weights for sheet in sheets]) > 0
        outer = _to_nearest(good.any(axis=1))
        sheets = [
            sheet._replace(coef=np.nan_to_num(sheet.coef), weights=weight * _to_nearest(own))
            for sheet, weight, own in zip(sheets, outer, good, strict=True)
        ]
        return Pool(sheets, share / share.sum()), float(1 - good.mean())

    def quantiles_of(self, pool: Pool, failed: float) -> Any:
        """The pool's quantiles a step below `taus`, at them, and a step above: (3, quantiles)."""
        tails = np.minimum(self.taus, 1 - self.taus)
        steps = np.minimum(self.step, tails / 2)
        levels = self.taus + np.outer([-1, 0, 1], steps)
        # Where many rows are alike, a window as wide as their lump interpolates between the fits.
        windows = steps * max(pool.largest_lump(), _NARROWEST)
        found = pool.quantiles(levels.ravel(), np.tile(windows / 2, 3)).reshape(3, -1)
        return np.where((failed > MOST_FAILED) | (failed >= tails), np.nan, found)

    def estimates(self, rows: Rows, fit: PooledFit) -> Any:
        return _with_effect(fit.quantiles)

    def influence(self, rows: Rows, fit: PooledFit, independent: bool) -> Influence:
        if fit.influence is None:
            with np.errstate(all="ignore"):
                through_rows, slopes = self.linearised(rows, fit)
                fit.influence = through_rows + self.through_fits(rows, fit.fit, slopes)
        return Influence(fit.influence.T, Partial(_of_rows))

    def linearised(self, rows: Rows, fit: PooledFit) -> tuple[Any, list[Slopes]]:
        """The rows' influence by being in the pools, (2 quantiles, n); and the pools' slopes."""
        kernels = [Kernels(*pair) for pair in zip(fit.quantiles, fit.widths, strict=True)]
        at, share = self._stand_ins(rows, fit.pools[0])

        def one(index: int) -> tuple[Any, Slopes]:
            pool, own = fit.pools[index], kernels[index]
            slopes = Slopes(self.scenarios[index], pool, at, own.slopes(pool, at, share))
            return own.row_influence(pool), slopes

        through_rows, slopes = zip(*side_by_side(one, (0, 1), rows), strict=True)
        return np.vstack(through_rows), list(slopes)

    def _stand_ins(self, rows: Rows, pool: Pool) -> tuple[Any, Any]:
        """Rows enough for a mean gradient, up to half of them from those that the policy moves."""
        cells = sum(len(sheet.coef) for sheet in pool.sheets)
        size, share = max(_SAMPLED_VALUES // cells, _FEWEST_SAMPLED), pool.share
        if rows.groups or len(share) <= size:
            return slice(None), share
        moved = share * self.differ
        chances = share + (moved / moved.sum() if moved.any() else 0)
        at = np.sort(sample_rows(chances, size))
        return at, share[at] / chances[at]

    @property
    def quantiles(self) -> dict[str, Any]:
        return {"tau": self.taus}


def side_by_side(function: Callable[[Any], Any], items: Sequence[Any], rows: Rows) -> list[Any]:
    """`function` of each pool's item, on threads of their own if the rows are many."""

    def quietly(at: int) -> Any:
        with np.errstate(all="ignore"):
            return function(items[at])

    return list(in_threads(quietly, len(items), 8 * rows.y.nbytes, True))


def _to_nearest(good: Any) -> Any:
    """Equal weights along an axis, with those of the fits that failed moved to the nearest."""
    if not len(at := np.flatnonzero(good)):
        return np.zeros(len(good))
    nearest = at[abs(np.arange(len(good))[:, None] - at).argmin(axis=1)]
    return np.bincount(nearest, minlength=len(good)) / len(good)


def _with_effect(both: Any) -> Any:
    """From (2, quantiles, ...) to (quantiles, 3, ...)."""
    return np.stack([*both, both[1] - both[0]], axis=1)


def _of_rows(rows: Any) -> Any:
    return _with_effect(rows.T.reshape(2, -1, len(rows)))


def flat_root(root: Any) -> Any:
    """A root of the estimates' covariance, from that of both pools' quantiles."""
    return _of_rows(root.T).reshape(-1, root.shape[1])

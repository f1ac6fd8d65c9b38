"""The quantiles of two pools and their difference, as the driver runs them."""

import itertools
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Generic, NamedTuple, TypeVar, cast

import jax
import numpy as np
from jax.tree_util import Partial

from jaxqr._data.design import Design
from jaxqr._inference.influence import Influence
from jaxqr._inference.instruments import Strength
from jaxqr._inference.rows import Rows, Sampling
from jaxqr._inference.short_panels import Panel
from jaxqr._model.contract import Estimator, FitT, Precision
from jaxqr._model.estimation import Estimation
from jaxqr._policies.moments import Moment, Moments
from jaxqr._policies.pool import FineGrid, Pool, QuantileProcess, ShiftedPool, quantile_means
from jaxqr._policies.standard_errors import Kernels, LevelEffects
from jaxqr._runtime.batching import Placement
from jaxqr._runtime.loops import in_threads
from jaxqr._runtime.programs import run_placed
from jaxqr._solver.core.groups import Groups
from jaxqr._solver.core.order_statistics import sample_rows

_HOST = Placement()
MOST_FAILED = 0.1  # of the grid
_SAMPLED_VALUES, _FEWEST_SAMPLED = 1_500_000, 2000
_SAMPLED_FOR_CHANGE, _NEAR = 256, 3  # rows; least standard errors
_SLIGHT = 1e-6  # of the outcome's spread
_NARROWEST = 0.1  # of a step
_BANDWIDTH = 0.6  # of the distance between the quantiles one step to each side


PlainT = TypeVar("PlainT", bound=Estimator[Any])


@dataclass
class PooledFit(Generic[FitT]):
    """The `fit` on the fine grid, and for each scenario its pool, quantiles and their bandwidths.

    Attributes:
        failed: The share of the grid whose fits failed, and whose neighbours stand in for them.
        influence: That of the rows on the two pools' quantiles, once it has been asked for.
        moments: Those of the pools, if `quantiles` holds their values instead.
    """

    rows: Rows
    fit: FitT
    pools: list[Pool]
    quantiles: Any
    widths: Any
    failed: float
    influence: Any = None
    moments: list[Moments] | None = None


class Slopes(NamedTuple):
    """One pool's `Kernels.slopes` at some `rows`, with the scenario behind it."""

    scenario: Any
    pool: Pool
    rows: Any
    by_process: Any


@dataclass(frozen=True)
class Pooled(Estimator[PooledFit[FitT]], Generic[PlainT, FitT]):
    """The baseline's quantiles, the policy's and their difference: (quantiles, 3).

    Attributes:
        plain: The estimator, on its fine grid.
        taus: The quantiles of the pools.
        scenarios: The rows under the baseline, and under the policy.
        differ: At which rows the two differ, (n,).
        grid: The quantiles of `plain`, along each of its axes.
        as_observed: Whether the baseline is the data as they are, which no instrument bears on.
        panel: With it, the slopes are corrected for short panels before they are pooled.
        changes: What that adds to each process's coefficients, once it is known.
        moment: Another statistic to find in place of quantiles. `taus` then holds one number.
        placement: Where `plain` is fitted. The pools call the user's policy, and stay on the host.
    """

    plain: PlainT
    taus: Any
    scenarios: tuple[Any, ...]
    differ: Any
    grid: FineGrid
    as_observed: bool = True
    panel: Panel | None = None
    changes: Any = None
    placement: Placement = _HOST
    moment: Moment | None = None

    @property
    def step(self) -> float:
        """The pool's resolution, as a probability."""
        return 1 / self.grid.size

    @abstractmethod
    def processes(self, rows: Rows, fit: FitT, scenario: Any) -> list[QuantileProcess]:
        """The fits in a scenario, with weights of one, or of zero where they failed."""

    @abstractmethod
    def shifted_columns(
        self, rows: Rows, fit: FitT, scenario: Any, outer: Any, members: list[Any]
    ) -> Any:
        """The `columns` for a `ShiftedPool` with these `outer` interpolations and `members`."""

    @abstractmethod
    def through_fits(self, rows: Rows, fit: FitT, slopes: list[Slopes]) -> Any:
        """The rows' influence on both pools' quantiles through the fits, (2 quantiles, n)."""

    def fit(self, rows: Rows, sampling: Sampling) -> PooledFit[FitT]:
        return self.pool(rows, self.plain_fit(rows, sampling))

    def plain_fit(self, rows: Rows, sampling: Sampling) -> FitT:
        return run_placed(self.placement, _plain_fit, self.plain, rows, sampling)

    def pool(self, rows: Rows, fit: FitT) -> PooledFit[FitT]:
        """Pool a fit over these rows, which need not be its own."""
        corrected = replace(self, changes=self._changes(rows, fit))
        if self.moment is not None:
            return corrected._pool_moments(rows, fit, self.moment)
        pools, failed, found = corrected.pooled(rows, fit, self.scenarios)
        widths = _BANDWIDTH * np.ptp(found, axis=1)
        if rows.censoring:
            widths = _clear_of_bounds(widths, found[:, 1], rows)
        return PooledFit(rows, fit, pools, found[:, 1], widths, failed)

    def _pool_moments(self, rows: Rows, fit: FitT, kind: Moment) -> PooledFit[FitT]:
        def one(scenario: Any) -> tuple[Pool, float, Moments]:
            pool, failed = self._pool(rows, fit, scenario)
            whole = self._whole(rows, fit, scenario, pool)
            return pool, failed, Moments(kind, whole.weighted, pool.spanning())

        pools, (failed, *_), moments = zip(*side_by_side(one, self.scenarios, rows), strict=True)
        values = np.array([[own.value if failed <= MOST_FAILED else np.nan] for own in moments])
        return PooledFit(rows, fit, list(pools), values, None, failed, moments=list(moments))

    def _whole(self, rows: Rows, fit: FitT, scenario: Any, pool: Pool) -> Pool | ShiftedPool:
        is_plain = self.grid.shifts == 1 or not any(own.weights.any() for own in pool.processes)
        return pool if is_plain else self._shifted(rows, fit, scenario, pool)

    def own_columns(self, rows: Rows, fit: FitT, process: int) -> Any:
        """The design of a process's fits on the sample itself, (p, n)."""
        return rows.regressors

    def slope_changes(self, rows: Rows, fit: FitT) -> Any:
        """What a bias correction adds to the slopes, if anything: (K, p) or (processes, K, p)."""
        found = None if self.panel is None else self.plain.panel_correction(rows, fit, self.panel)
        return None if found is None else jax.tree.leaves(found.change)[0]

    def _changes(self, rows: Rows, fit: FitT) -> list[Any] | None:
        with np.errstate(all="ignore"):
            if (changes := self.slope_changes(rows, fit)) is None:
                return None
            by_process = np.nan_to_num(changes).reshape(-1, *changes.shape[-2:])
            levels = (
                LevelEffects(rows, self.own_columns(rows, fit, at)) for at in range(len(by_process))
            )
            return [
                own.keeping_means(change) for own, change in zip(levels, by_process, strict=True)
            ]

    def strength(self, rows: Rows, fit: PooledFit[FitT]) -> Strength | None:
        if (found := self.plain.strength(rows, fit.fit)) is None:
            return None
        overall = found.count - 1
        return found._replace(
            which=np.array([-1 if self.as_observed else overall, overall, overall])
        )

    def pooled(
        self, rows: Rows, fit: FitT, scenarios: Sequence[Any]
    ) -> tuple[list[Pool], float, Any]:
        """Each scenario's pool, the share of the grid that failed, and the pools' quantiles.

        Those are a step below `taus`, at them, and a step above: (scenarios, 3, quantiles).
        """
        made = side_by_side(partial(self._pool, rows, fit), scenarios, rows)
        pools, failed = [pool for pool, _ in made], made[0][1]
        tails = np.minimum(self.taus, 1 - self.taus)
        if failed > MOST_FAILED:
            return pools, failed, np.full((len(pools), 3, len(tails)), np.nan)
        steps = np.minimum(self.step, tails / 2)
        levels = self.taus + np.outer([-1, 0, 1], steps)
        # Where many rows are alike, a window as wide as their mass interpolates between the fits.
        # The pools share it, so that they differ only where the policy makes them.
        mass = np.fmax.reduce([pool.largest_mass() for pool in pools])
        windows = steps * max(mass / self.grid.shifts, _NARROWEST)
        ends = np.stack([levels - windows / 2, levels + windows / 2]).reshape(2, -1)

        def quantiles(at: int) -> Any:
            whole = self._whole(rows, fit, scenarios[at], pools[at])
            return quantile_means(whole.weighted, ends, pools[at].spanning()).reshape(3, -1)

        found = side_by_side(quantiles, range(len(pools)), rows)
        return pools, failed, np.where(failed >= tails, np.nan, found)

    def _pool(self, rows: Rows, fit: FitT, scenario: Any) -> tuple[Pool, float]:
        processes, share = self.processes(rows, fit, scenario), np.asarray(rows.share)
        if self.changes is not None:
            pairs = zip(processes, itertools.cycle(self.changes), strict=False)
            processes = [process._replace(coef=process.coef + change) for process, change in pairs]
        if rows.censoring:
            processes = [
                self._censored(own, rows, self.own_columns(rows, fit, at))
                for at, own in enumerate(processes)
            ]
        good = np.array([process.weights for process in processes]) > 0
        inner = self.grid.masses
        outer = inner if len(processes) > 1 else np.ones(1)
        weights = _to_nearest(good.any(axis=1), outer)
        processes = [
            process._replace(
                coef=np.nan_to_num(process.coef), weights=weight * _to_nearest(own, inner)
            )
            for process, weight, own in zip(processes, weights, good, strict=True)
        ]
        return Pool(processes, share / share.sum()), round(float(outer @ ~good @ inner), 12)

    def _censored(self, process: QuantileProcess, rows: Rows, Xt: Any) -> QuantileProcess:
        """A quantile beyond all that are identified lies at its bound, and stays there."""
        censoring, known, coef = cast(Any, rows.censoring), process.weights > 0, process.coef.copy()
        if not known.any() or known.all():
            return process._replace(censoring=censoring)
        at = sample_rows(rows.weight, _FEWEST_SAMPLED)
        constant, places = np.linalg.lstsq(Xt[:, at].T, np.ones(len(at)))[0], np.flatnonzero(known)
        for sign, bound in censoring.sides:
            beyond = slice(places[0]) if sign > 0 else slice(places[-1] + 1, None)
            farthest = sign * (np.min(sign * bound[np.isfinite(bound)]) - _SLIGHT * np.std(rows.y))
            coef[beyond], known[beyond] = farthest * constant, True
        return process._replace(coef=coef, weights=known, censoring=censoring)

    def _shifted(self, rows: Rows, fit: FitT, scenario: Any, pool: Pool) -> ShiftedPool:
        grid, processes = self.grid, pool.processes
        outer = grid.interpolations(1) if len(processes) > 1 else np.ones((grid.shifts, 1, 1))
        outer = outer @ np.eye(len(processes))[_nearest([own.weights.any() for own in processes])]
        coef = [
            own.coef[_nearest(own.weights)] if own.weights.any() else own.coef for own in processes
        ]
        members = grid.rows_by_shift(rows.y)
        columns = self.shifted_columns(rows, fit, scenario, outer, members)
        process = QuantileProcess(columns, np.array(coef), scenario.groups, None, rows.censoring)
        return ShiftedPool(process, pool.share, outer, grid.interpolations(0), members)

    def estimates(self, rows: Rows, fit: PooledFit[FitT]) -> Any:
        return _with_effect(fit.quantiles)

    def precision(self, fit: PooledFit[FitT]) -> Precision:
        """An effect near zero may lack the rare shocks, beyond the grid, that would carry it there.

        That is about the outermost step's probability, times the mean change of a pooled value.
        """
        if self.moment is not None:
            return Precision()
        before, after = fit.pools
        at, share = self._sampled(before.share, _SAMPLED_FOR_CHANGE)
        change = sum(
            old.weights @ abs(new.values(at) - old.values(at)) @ share / share.sum()
            for old, new in zip(before.processes, after.processes, strict=True)
        )
        lacking = change * min(self.step, 2 * self.grid.taus[0])
        effect = fit.quantiles[1] - fit.quantiles[0]
        least = np.where(abs(effect) < _NEAR * lacking, lacking, 0)
        return Precision(least=np.outer(least, [0, 0, 1]))

    def influence(self, rows: Rows, fit: PooledFit[FitT], independent: bool) -> Influence:
        if fit.influence is None:
            with np.errstate(all="ignore"):
                influence, slopes = self.linearised(rows, fit)
                influence += self.through_fits(rows, fit.fit, slopes)
                fit.influence = influence
        return Influence(fit.influence.T, Partial(_of_rows))

    def linearised(self, rows: Rows, fit: PooledFit[FitT]) -> tuple[Any, list[Slopes]]:
        """The rows' influence by being in the pools, (2 quantiles, n); and the pools' slopes."""
        kernels = fit.moments or tuple(map(Kernels, fit.quantiles, fit.widths))
        at, share = self._gradient_rows(rows, fit.pools[0])
        through_rows = np.zeros((len(kernels), len(self.taus), len(rows.y)))

        def one(index: int) -> Slopes:
            pool, own = fit.pools[index], kernels[index]
            own.row_influence(pool, through_rows[index])
            return Slopes(self.scenarios[index], pool, at, own.slopes(pool, at, share))

        slopes = side_by_side(one, range(len(kernels)), rows)
        return through_rows.reshape(-1, len(rows.y)), slopes

    def _gradient_rows(self, rows: Rows, pool: Pool) -> tuple[Any, Any]:
        """Rows enough for a mean gradient, and their shares."""
        cells = sum(len(process.coef) for process in pool.processes)
        size, share = max(_SAMPLED_VALUES // cells, _FEWEST_SAMPLED), pool.share
        if rows.groups or len(share) <= size:
            return slice(None), share
        return self._sampled(share, size)

    def _sampled(self, share: Any, size: int) -> tuple[Any, Any]:
        """Some rows, up to half of them from those that the policy moves; and their shares."""
        moved = share * self.differ
        chances = share + (moved / moved.sum() if moved.any() else 0)
        at = np.sort(sample_rows(chances, size))
        return at, share[at] / chances[at]

    @property
    def quantiles(self) -> dict[str, Any]:
        return {} if self.moment else {"tau": self.taus}


PoolEstimation = Estimation[Pooled[Any, Any], PooledFit[Any], Design]


def _clear_of_bounds(widths: Any, quantiles: Any, rows: Rows) -> Any:
    """The kernels' widths, short of the mass at a bound that all rows share."""
    for _, bound in cast(Any, rows.censoring).sides:
        if bound.min() == bound.max():
            widths = np.minimum(widths, abs(quantiles - bound[0]))
    return np.maximum(widths, _SLIGHT * np.std(rows.y))


def _plain_fit(plain: Estimator[FitT], rows: Rows, sampling: Sampling) -> FitT:
    return plain.fit(rows, sampling)


def side_by_side(function: Callable[[Any], Any], items: Sequence[Any], rows: Rows) -> list[Any]:
    """`function` of each pool's item, on threads of their own if the rows are many."""

    def quietly(at: int) -> Any:
        with np.errstate(all="ignore"):
            return function(items[at])

    return list(in_threads(quietly, len(items), 8 * rows.y.nbytes, True))


def _nearest(good: Any) -> Any:
    """For each fit along an axis, the place of the nearest that did not fail. One must be good."""
    at = np.flatnonzero(good)
    return at[abs(np.arange(len(good))[:, None] - at).argmin(axis=1)]


def _to_nearest(good: Any, masses: Any) -> Any:
    """The `masses` along an axis, with those of the fits that failed moved to the nearest."""
    return np.bincount(_nearest(good), masses, len(good)) if good.any() else 0 * masses


def _with_effect(both: Any) -> Any:
    """From (2, quantiles, ...) to (quantiles, 3, ...)."""
    return np.stack([*both, both[1] - both[0]], axis=1)


def _of_rows(rows: Any) -> Any:
    return _with_effect(rows.T.reshape(2, -1, len(rows)))


def flat_root(root: Any) -> Any:
    """A root of the estimates' covariance, from that of both pools' quantiles."""
    return _of_rows(root.T).reshape(-1, root.shape[1])


class LinearScenario(NamedTuple):
    """A scenario: the columns, (p, n), in the order of `Rows.regressors`, and the rows' levels."""

    Xt: Any
    groups: Groups

    def columns(self, rows: Any) -> Any:
        return self.Xt[:, rows]


class _Gradient(NamedTuple):
    """That of both pools' quantiles in each fit's slopes, (K, m, p); the effects' influence."""

    slopes: Any
    through_levels: Any


class LinearPooled(Pooled[PlainT, FitT]):
    """Its scenarios are `LinearScenario`."""

    @abstractmethod
    def coefs(self, fit: FitT) -> Any:
        """The fits, (K, L + p)."""

    def processes(self, rows: Rows, fit: FitT, scenario: LinearScenario) -> list[QuantileProcess]:
        coef = self.coefs(fit)
        good = np.isfinite(coef).all(axis=1)
        return [QuantileProcess(scenario.columns, coef, scenario.groups, good)]

    def shifted_columns(
        self, rows: Rows, fit: FitT, scenario: LinearScenario, outer: Any, members: list[Any]
    ) -> Any:
        return scenario.columns

    def _errors(self, rows: Rows, fit: FitT, levels: LevelEffects) -> Callable[[int], Any]:
        coefs, (taus,) = self.coefs(fit), self.plain.quantiles.values()
        errors = levels.errors(rows.y, coefs, taus)
        return lambda at: errors(coefs[at], taus[at])

    def _gradient(self, rows: Rows, fit: FitT, slopes: list[Slopes]) -> _Gradient:
        levels = LevelEffects(rows, rows.regressors if rows.groups else None)
        errors, gradients, through = self._errors(rows, fit, levels), [], []
        for _, pool, at, by_process in slopes:
            (process,), (by_fit,), own = pool.processes, by_process, list[Any]()
            Xt, total = (
                process.columns(at),
                np.zeros((len(self.taus), len(rows.y) * bool(rows.groups))),
            )
            for index, in_values in enumerate(by_fit):
                in_slopes, in_errors = levels.split(in_values, Xt, process.groups)
                own.append(in_slopes)
                if rows.groups and process.weights[index]:
                    total += in_errors * errors(index)
            gradients.append(own)
            through.append(total)
        return _Gradient(np.hstack(gradients), np.vstack(through) if rows.groups else 0)


def flat_gradient(gradient: Any) -> Any:
    """From (K, m, p) to (m, K p)."""
    return gradient.swapaxes(0, 1).reshape(gradient.shape[1], -1)

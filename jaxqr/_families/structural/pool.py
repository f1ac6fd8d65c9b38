"""A policy after `control_variate`: the pool over the rows, tau1 and tau2.

At each tau2, `d` is the first stage's fit with the policy applied to it, and v is zero. So the
first stage moves the pool through that `d`, as well as through the outcome's coefficients.
"""

import itertools
from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from jaxqr._data.design import Design, Roles
from jaxqr._data.messages import quoted
from jaxqr._families.structural import polynomials
from jaxqr._families.structural.design import SystemDesign
from jaxqr._families.structural.estimator import TriangularSystem
from jaxqr._families.structural.fit import SystemFit
from jaxqr._families.structural.linear_system import LinearSystem
from jaxqr._families.structural.report import first_stage_test
from jaxqr._families.structural.standard_errors import on_combinations
from jaxqr._families.structural.system import Step, by_equation
from jaxqr._inference.regression import QUARTILES
from jaxqr._inference.rows import Rows
from jaxqr._model.contract import Estimator, FitT
from jaxqr._model.estimation import Estimation
from jaxqr._policies.checks import (
    MANY_OUTSIDE,
    follows_endogenous,
    outside_range,
)
from jaxqr._policies.estimator import (
    PlainT,
    Pooled,
    PooledFit,
    PoolEstimation,
    Slopes,
    side_by_side,
)
from jaxqr._policies.plan import (
    Plan,
    check_known,
    policy_columns,
    policy_groups,
    under_policy,
)
from jaxqr._policies.policy import Policy
from jaxqr._policies.pool import QuantileProcess, shift_numbers
from jaxqr._policies.standard_errors import LevelEffects
from jaxqr._solver.core.across import host_blocks
from jaxqr._solver.core.groups import Groups, joined

_RESPONSE_STEP = (
    0.05  # of the spread of d; so long a one also sees the jumps of a policy, on average
)
_RESOLUTION = 0.01  # Two axes together resolve more than a step of either.
_MAX_STEPS = 60
_OTHER_SIZE = 0.25  # of a policy's mean change, beyond three of its standard errors
_CHECKED = np.array([0.1, 0.9])


class StructuralScenario(NamedTuple):
    """A scenario: `x` and `z`, with the rows last, and the rows' levels.

    `treat` takes values of `d`, (tau2, n), to those under the policy, in place; None leaves them.
    """

    x: Any
    z: Any
    groups: Groups
    treat: Callable[[Any], Any] | None

    def at(self, d: Any, rows: Any) -> polynomials.Values:
        """The variables at these `rows`, whose `d` is given."""
        return polynomials.Values(d, 0 * d, self.x[:, rows], self.z[:, rows])


# From some rows to their `d`. It is stored for all rows only if a policy has to see it whole.
TreatmentAt = Callable[[Any], Any]


class ControlVariatePooled(Pooled[PlainT, FitT]):
    """What the pools of all controls share. Each scenario is a `StructuralScenario`."""

    @property
    def step(self) -> float:
        return _RESOLUTION

    @abstractmethod
    def first_coefs(self, fit: FitT) -> Any:
        """The first stage's, (tau2, L + m)."""

    @abstractmethod
    def first_columns(self, scenario: StructuralScenario, rows: Any) -> Any:
        """Its design in a scenario, (m, rows)."""

    def _first_stage(self, scenario: StructuralScenario, coefs: Any, rows: Any) -> Any:
        return scenario.groups.of_rows(rows).fitted(coefs, self.first_columns(scenario, rows))

    def _known_coefs(self, fit: FitT) -> Any:
        """A fit that failed takes another's, which has no weight."""
        good = np.isfinite(coefs := self.first_coefs(fit)).all(axis=1)
        return np.where(good[:, None], coefs, coefs[good.argmax()])

    def _fitted(self, fit: FitT, scenario: StructuralScenario, rows: Any = slice(None)) -> Any:
        """`d` before the policy, (tau2, rows)."""
        return self._first_stage(scenario, self._known_coefs(fit), rows)

    def treated(self, fit: FitT, scenario: StructuralScenario) -> list[TreatmentAt]:
        """`d` under the policy, at each tau2."""
        if scenario.treat and np.isfinite(fitted := self._fitted(fit, scenario)).all():
            return [own.__getitem__ for own in scenario.treat(fitted)]
        return [partial(self._first_stage, scenario, own) for own in self._known_coefs(fit)]

    def shifted_treated(
        self, rows: Rows, fit: FitT, scenario: StructuralScenario, outer: Any, members: list[Any]
    ) -> TreatmentAt:
        """`treated`, at each shifted tau2, for rows that share their shift."""
        # The formula and the policy may have no value beyond both the data and the fits.
        fitted = (self._fitted(fit, scenario, at) for at in host_blocks(len(rows.y)))
        ends = np.array([(own.min(), own.max()) for own in itertools.chain(fitted, [rows.d])])
        coefs, shifts = outer @ np.nan_to_num(self.first_coefs(fit)), shift_numbers(members)

        def untreated(at: Any) -> Any:
            own = self._first_stage(scenario, coefs[shifts[at[0]]], at)
            return own.clip(ends.min(), ends.max())

        if scenario.treat is None:
            return untreated
        d = np.empty((outer.shape[1], len(rows.y)))
        for own in filter(len, members):
            d[:, own] = untreated(own)
        return partial(scenario.treat(d).take, axis=1)

    def mean_change(self, fit: PooledFit[FitT], index: int) -> float:
        """How far the policy of one scenario moves the fitted `d`, on average over its pool."""
        return self._mean(fit, index, self.scenarios[index], lambda new, old: abs(new - old))

    def more_outside(
        self, fit: PooledFit[FitT], index: int, as_they_are: StructuralScenario
    ) -> float:
        """How much more of one pool has a `d` beyond the sample's, than of that of the data."""
        low, high = fit.rows.d.min(), fit.rows.d.max()

        def more(new: Any, old: Any) -> Any:
            return 1.0 * ((new < low) | (new > high)) - ((old < low) | (old > high))

        return self._mean(fit, index, as_they_are, more)

    def _mean(
        self, fit: PooledFit[FitT], index: int, other: StructuralScenario, compare: Any
    ) -> float:
        """That over a pool of a function of its `d`, and of the fitted one in another scenario."""
        pool, total = fit.pools[index], 0.0
        for rows in host_blocks(len(pool.share)):
            for own, d in zip(pool.processes, self._fitted(fit.fit, other, rows), strict=True):
                total += own.weights.sum() * (compare(own.columns.d(rows), d) @ pool.share[rows])
        return total

    def responses(self, fit: FitT, slopes: Slopes) -> Any:
        """The slope of the policy's `d` in the fitted one, (tau2, rows)."""
        scenario, pool, at, _ = slopes
        if scenario.treat is None:
            return np.ones(len(pool.processes))
        fitted = self._fitted(fit, scenario)
        # Steps of both signs leave the column's mean, which a policy may read, as it is.
        steps = (
            _RESPONSE_STEP
            * fitted[:, at].std()
            * np.random.default_rng(0).choice([-1, 1], fitted.shape[1])
        )
        fitted += steps
        moved = scenario.treat(fitted)[:, at]
        return (moved - [process.columns.d(at) for process in pool.processes]) / steps[at]


class TriangularPooled(ControlVariatePooled[TriangularSystem, SystemFit]):
    """For a `LinearSystem` with a control variate."""

    @property
    def _system(self) -> LinearSystem:
        return cast(LinearSystem, self.plain.system)

    def first_coefs(self, fit: SystemFit) -> Any:
        return fit.stages[1].fits.coefs[0]

    def own_columns(self, rows: Rows, fit: SystemFit, process: int) -> Any:
        stage = fit.stages[0]
        coefs = stage.coef[process, 0], stage.first_coefs[process]
        return Step(self._system, 0).tangent(*coefs, by_equation(rows))[0]

    def first_columns(self, scenario: StructuralScenario, rows: Any) -> Any:
        at = scenario.at(0 * scenario.z[0, rows], rows)
        return polynomials.evaluate(self._system.columns[1], at)

    def processes(
        self, rows: Rows, fit: SystemFit, scenario: StructuralScenario
    ) -> list[QuantileProcess]:
        treated = self.treated(fit, scenario)
        coefs = fit.stages[0].fits.coefs
        return [
            QuantileProcess(
                _Columns(self._system, scenario, d),
                own,
                scenario.groups,
                np.isfinite(own).all(1),
            )
            for d, own in zip(treated, coefs, strict=True)
        ]

    def shifted_columns(
        self,
        rows: Rows,
        fit: SystemFit,
        scenario: StructuralScenario,
        outer: Any,
        members: list[Any],
    ) -> Any:
        d = self.shifted_treated(rows, fit, scenario, outer, members)
        return _Columns(self._system, scenario, d)

    def through_fits(self, rows: Rows, fit: SystemFit, slopes: list[Slopes]) -> Any:
        parts = side_by_side(partial(self._gradients, rows, fit), slopes, rows)
        *gradients, through_levels = (
            np.concatenate(own, axis=-2) for own in zip(*parts, strict=True)
        )
        own = on_combinations(
            by_equation(rows), fit, self.plain.taus, gradients[: len(fit.all_stages)]
        )
        return own + through_levels if rows.groups else own

    def _gradients(self, rows: Rows, fit: SystemFit, slopes: Slopes) -> tuple[Any, ...]:
        """Those in the coefficients of the three stages; and the influence through any effects."""
        (scenario, pool, at, by_process), system, own_rows = (
            slopes,
            self._system,
            by_equation(rows),
        )
        count, (taus, first_taus), absorbed = len(self.taus), self.plain.taus, bool(rows.groups)
        own_first: Any = system.first_columns(own_rows) if absorbed else None
        first_levels, first = LevelEffects(rows, own_first), self.first_columns(scenario, at)
        first_errors = first_levels.errors(own_rows.y[1], fit.stages[1].fits.coefs[0], first_taus)
        in_outcome = np.zeros((len(first_taus), len(taus), count, system.sizes[0]))
        in_first, in_quartiles = (np.zeros((1, k, count, len(first))) for k in (len(first_taus), 2))
        through = np.zeros((count, len(rows.y) * absorbed))
        responses, in_spread = self.responses(fit, slopes), np.zeros(())

        def add(total: Any, in_fitted: Any, Xt: Any, groups: Groups, coef: Any, tau: float) -> None:
            nonlocal through
            in_slopes, in_errors = first_levels.split(in_fitted, Xt, groups)
            total += in_slopes
            if absorbed:
                through += in_errors * first_errors(coef, tau)

        for tau2, (process, by_fit) in enumerate(zip(pool.processes, by_process, strict=True)):
            if not process.weights.any():
                continue
            own = _OwnRows(rows, fit, tau2, taus)
            Xt, by_d, in_d = process.columns(at), process.columns.slopes(at), 0
            for index, in_values in enumerate(by_fit):
                in_outcome[tau2, index], in_errors = own.levels.split(in_values, Xt, process.groups)
                in_d += in_values * (process.groups.slopes(process.coef[index]) @ by_d)
                if absorbed and process.weights[index]:
                    through += own.take(index, in_errors)
            fitted = partial(
                add,
                in_first[0, tau2],
                coef=fit.stages[1].fits.coefs[0][tau2],
                tau=first_taus[tau2],
            )
            fitted(in_d * responses[tau2], first, process.groups)
            if absorbed:
                fitted(own.in_first_stage[0], own_first, rows.groups)
                in_spread = in_spread + own.in_first_stage[-1]
        for place, sign in enumerate((-1, 1) * (absorbed and system.scaled)):
            coef, tau = fit.all_stages[2].fits.coefs[0][place], QUARTILES[place]
            # The spread has the quartiles' slopes, and the mean of their effects.
            evenly = np.outer(in_spread.sum(axis=-1), rows.weight / rows.weight.sum())
            add(in_quartiles[0, place], sign * evenly, own_first, rows.groups, coef, tau)
            in_quartiles[0, place] += sign * (in_spread - evenly) @ own_first.T
        return in_outcome, in_first, in_quartiles, through


class _Columns(NamedTuple):
    """The outcome's design at one tau2, as a function of the rows' numbers."""

    system: Any
    scenario: StructuralScenario
    d: TreatmentAt

    def __call__(self, rows: Any) -> Any:
        return polynomials.evaluate(self.system.columns[0], self.scenario.at(self.d(rows), rows))

    def slopes(self, rows: Any) -> Any:
        """The columns' slopes in `d`."""
        by_d = tuple(
            tuple(
                slope for variable, slope in polynomials.slopes(column) if variable == polynomials.D
            )
            for column in self.system.columns[0]
        )
        return polynomials.evaluate(by_d, self.scenario.at(self.d(rows), rows))


class _OwnRows:
    """The outcome's fixed effects at one tau2, which also make up for the first stage's errors.

    Attributes:
        in_first_stage: The gradient so far in its fitted values, and in any spread: (k, m, n).
    """

    def __init__(self, rows: Rows, fit: SystemFit, tau2: int, taus: Any) -> None:
        self.levels = LevelEffects(rows._replace(groups=Groups()), None)
        self.in_first_stage: Any = 0
        if not rows.groups:
            return
        system, own, stage = cast(Any, fit.grid.system), by_equation(rows), fit.stages[0]
        slopes, first_coefs = stage.coef[tau2], stage.first_coefs[tau2]
        self.levels = LevelEffects(rows, Step(system, 0).tangent(slopes[0], first_coefs, own)[0])
        self._coefs, self._taus = joined(stage.fits.effects[tau2], slopes), taus
        self._errors = self.levels.errors(rows.y, self._coefs, taus)
        ((self._by_variate, _),) = system.variate_slopes(0, slopes, first_coefs, own)
        self._factors = system.effect_slopes(first_coefs, own)

    def take(self, index: int, in_errors: Any) -> Any:
        """The influence through one fit's effects, from the gradient in its errors."""
        self.in_first_stage -= in_errors * self._by_variate[index] * self._factors[:, None]
        return in_errors * self._errors(self._coefs[index], self._taus[index])


@dataclass(frozen=True)
class Treated:
    """From values of the treatment, (quantiles, n), to those under the `policy`, in place.

    Attributes:
        column: The endogenous column of the data. The treatment may be a function of it.
        treatment_in: That function, of a frame.
    """

    policy: Policy
    column: str
    treatment_in: Callable[[pd.DataFrame], np.ndarray]

    def __call__(self, fitted: np.ndarray) -> np.ndarray:
        count, n = fitted.shape
        rows = np.arange(n)
        # Each frame mixes all the quantiles, so that a policy can read the column's mean or ranks.
        offsets = np.random.default_rng(0).permutation(n)
        probe = self.policy.after.copy(deep=False)
        probe[self.column] = fitted[0].copy()
        is_itself = np.array_equal(self.treatment_in(probe), fitted[0])
        for turn in range(count):
            places = (offsets + turn) % count * n + rows
            values = fitted.take(places)
            frame = self._applied(values if is_itself else self._inverse(values))
            fitted.put(places, self.treatment_in(frame))
        if lost := np.sum(~np.isfinite(fitted).all(axis=0)):
            raise ValueError(
                f"Under {self.policy.name}, the endogenous variable has no value in {lost:,} of "
                f"{n:,} rows, at some of the first stage's quantiles of {self.column!r}. Keep it "
                "where the formula is defined, as with clip()."
            )
        return fitted

    @cached_property
    def _steps(self) -> np.ndarray | None:
        """The column's values, if they repeat, as years of schooling do."""
        values = np.unique(self.policy.before[self.column].to_numpy(float))
        return values if 2 <= len(values) <= len(self.policy.before) / 2 else None

    def _applied(self, values: np.ndarray) -> pd.DataFrame:
        """A policy for a discrete column may mean nothing between its values, so interpolate."""
        if (steps := self._steps) is None:
            return self.policy(**{self.column: values})
        at = steps.searchsorted(values).clip(1, len(steps) - 1)
        low, high = steps[at - 1], steps[at]
        is_low, beyond = values - low < high - values, (values < low) | (values > high)
        # Unlike the lower and the upper, the nearer and the further keep the column's mean.
        near, far = (
            np.where(beyond, values, np.where(own, low, high)) for own in (is_low, ~is_low)
        )
        frame, other = (self.policy(**{self.column: own}) for own in (near, far))
        start, end = (own[self.column].to_numpy(float) for own in (frame, other))
        frame[self.column] = start + abs(values - near) / (high - low) * (end - start)
        return frame

    def _inverse(self, targets: np.ndarray) -> np.ndarray:
        """The column at which the treatment, under the policy's other columns, has these values."""
        frame = self.policy.after[list(self.policy.sample.frame)].reset_index(drop=True)

        def miss(values: Any) -> np.ndarray:
            frame[self.column] = values
            return self.treatment_in(frame) - targets

        values, tolerance = (
            self.policy.before[self.column].to_numpy(float),
            1e-10 * abs(targets).max(),
        )
        misses, lengths = miss(values), np.ones(len(values))
        for _ in range(_MAX_STEPS):
            if (abs(misses) <= tolerance).all():
                return values
            nudge = 1e-7 * abs(values) + 1e-12 * abs(values).mean()
            trial = values - lengths * misses * nudge / (miss(values + nudge) - misses)
            better = abs(new := miss(trial)) < abs(misses)
            values, misses = np.where(better, trial, values), np.where(better, new, misses)
            lengths = np.where(better, 1, lengths / 2)
        raise ValueError(
            f"The first stage's quantiles cannot be turned back into values of {self.column!r}. "
            "Compute the endogenous variable as a column, fit on that, and set it in the policy."
        )


def _check_policy(policy: Policy, design: Design, roles: Roles) -> None:
    """For the control variate, which applies a policy to each fitted quantile of `d` in turn."""
    names, reading = quoted(sorted(roles.endogenous)), policy.responding_to(roles.endogenous)
    if len(roles.endogenous) > 1 and roles.endogenous & set(policy.changed):
        raise ValueError(
            f"The endogenous variable is made of {names}, so it is not clear which the first stage "
            "moves. Compute it as a column, fit on that, and set it in the policy."
        )
    if others := [name for name in reading if name not in roles.endogenous]:
        raise ValueError(
            f"{policy.name} sets {quoted(others)} by the endogenous {names}, which in this model "
            "depends on them. Base it on exogenous columns."
        )
    if follows_endogenous(policy, design, roles, strictly=False):
        raise ValueError(
            f"{policy.name} rests on fixed values that follow the observed {names}, such as a flag "
            "made from it. It is applied to the first stage's quantiles, so give all of it as a "
            "function of its own argument, as in lambda data: data.assign(d=data.d + (data.d < 9))."
        )


class ControlVariatePlan(Plan):
    # On so coarse a grid, midpoints would leave the pool's tails too short.
    sizes, outermost = (25, 50), 0.4

    def at_quantiles(self, taus: np.ndarray) -> Estimator[Any]:
        return replace(self.fitted.estimator, taus=(taus, taus))

    def scenario(self, policy: Policy | None) -> StructuralScenario:
        design = self.fitted.design
        rows, endogenous = design.rows, design.roles.endogenous
        if policy is None:
            return StructuralScenario(rows.x.T, rows.z.T, rows.groups, None)
        _check_policy(policy, design, design.roles)
        x, z, treat = rows.x.T, rows.z.T, None
        if set(policy.changed) - endogenous:
            new, _ = under_policy(policy, design.structure.read)
            check_known(new.d.T, policy)
            first = policy_columns(design.predict_last, design.system.sizes[1], policy)
            x, z = new.x.T, first[-len(z) :]
        if endogenous & set(policy.changed):
            treat = Treated(policy, min(endogenous), design.structure.treatment_in)
        return StructuralScenario(x, z, policy_groups(design, policy), treat)

    def policy_warnings(self, pools: PoolEstimation, policy: Policy, index: int) -> Iterator[str]:
        own = cast(_ControlEstimation, pools)
        yield from _range_warnings(own, self, policy, index)
        yield from _size_warnings(own, policy, index)


class TriangularPlan(ControlVariatePlan):
    pools = TriangularPooled

    def at_quantiles(self, taus: np.ndarray) -> TriangularSystem:
        return replace(self.fitted.estimator, taus=(taus, taus), quartiles=False)

    def first_stage_warnings(self) -> Iterator[str]:
        fitted, tau2 = self.fitted, self.fitted.estimator.taus[1]
        # Fieller's intervals allow for a weak first stage.
        if fitted.options.vcov == "auto" or max(min(tau2), 1 - max(tau2)) <= _CHECKED[0] + 1e-9:
            return
        few = replace(self.at_quantiles(_CHECKED), taus=(np.array([0.5]), _CHECKED))
        found = first_stage_test(Estimation(few, fitted.design, fitted.options.without_refits), 1)
        found = found._replace(unidentified=np.zeros_like(found.unidentified))
        for text in found.warnings(fitted.options):
            yield f"The policy rests on the first stage at all its quantiles. {text}"

    def cause_of_failures(self, pools: PoolEstimation) -> str | None:
        fit: SystemFit = pools.fit.fit
        flat = ~fit.relevance[0].moves & np.isfinite(fit.stages[1].coef).all(axis=-1)
        if flat.mean() < pools.fit.failed / 2:
            return None
        return (
            f"The first stage has a slope of exactly zero in the instruments at {flat.mean():.0%} "
            f"of its quantiles, as it can with a discrete {pools.design.endogenous[0]!r}. Use "
            "another instrument, or ivqr with a policy and a baseline that each set it to a value."
        )


_ControlEstimation = Estimation[ControlVariatePooled[Any, Any], PooledFit[Any], SystemDesign]


def _range_warnings(
    estimation: _ControlEstimation, plan: Plan, policy: Policy, index: int
) -> Iterator[str]:
    """Whether the exogenous columns that it sets take `d` beyond its values in the sample."""
    pooled, design, fit = estimation.estimator, estimation.design, estimation.fit
    if not set(policy.changed) - policy.endogenous:
        return
    names, outside = outside_range(policy)
    if policy.endogenous & set(names) and outside.mean() > MANY_OUTSIDE:
        return
    if (share := pooled.more_outside(fit, index, plan.scenario(None))) > MANY_OUTSIDE:
        yield (
            f"Through the first stage, the {policy.parameter} takes {design.endogenous[0]!r} "
            f"beyond the data's range in {share:.1%} of the rows, where the result rests on the "
            "model's form alone. Try a smaller change."
        )


def _size_warnings(estimation: _ControlEstimation, policy: Policy, index: int) -> Iterator[str]:
    """Whether a policy on `d` alone does as much to its fitted quantiles as to the data."""
    pooled, design, fit = estimation.estimator, estimation.design, estimation.fit
    if set(policy.changed) != policy.endogenous:
        return
    assert design.structure.treatment_in is not None
    changes = abs(design.structure.treatment_in(policy.after) - design.rows.d[:, 0])
    share = fit.pools[index].share
    observed, fitted = share @ changes, pooled.mean_change(fit, index)
    chance = 3 * np.linalg.norm(share * (changes - observed))
    if abs(fitted - observed) > _OTHER_SIZE * max(fitted, observed) + chance and observed:
        yield (
            f"The {policy.parameter} moves {design.endogenous[0]!r} by {observed:.2g} on average "
            f"in the data, and by {fitted:.2g} at the first stage's quantiles, so the result is "
            "that of another policy. The first stage misses the values that it acts on. Give that "
            "more flexible terms, or let the policy act on a wider range."
        )

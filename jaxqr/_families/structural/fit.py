"""A whole system, fitted from its last equation to its first.

Across tau2, the last equation's quantile varies slowest. An equation without control variates is
fitted at one tau2, which serves for all. The estimates are each equation's coefficients,
(tau2, tau, p); those of any quartile fits of the last equation, (1, 2, p); and then the effects,
(tau2, tau1, effect).

The rows also move the estimates through the first stage's fixed effects, alpha. The influence on
those is as large as rows times levels, so it is never formed. For an estimate with the gradient A
in alpha, where M holds the columns' effects, F the rows' w f, and x and J are as in `regression`,

    A infl_i(alpha) = w_i psi_i (b[levels of i] - A M' J^-1 x_i),  b = (D'F D)^+ A'.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxqr._families.structural.linear_system import LinearSystem
from jaxqr._families.structural.system import (
    Average,
    CellCoefs,
    Observations,
    Relevance,
    Step,
    System,
    instrument_covariance,
    join,
    relevance,
)
from jaxqr._inference.regression import (
    QUARTILES,
    FitMethod,
    RegressionFit,
    ScoreJacobian,
    Weighting,
    fit_regression,
)
from jaxqr._runtime.arrays import namespace
from jaxqr._runtime.loops import each, in_chains
from jaxqr._runtime.programs import portable
from jaxqr._solver.core.problem import Neighbour
from jaxqr._solver.core.solution import Solution
from jaxqr._solver.fits import Regression
from jaxqr._solver.fixed_effects.elimination import effects_solver
from jaxqr._solver.fixed_effects.least_squares import with_faint_rows


class StageModel(NamedTuple):
    """An equation, given the coefficients of those after it, as a `QuantileModel`."""

    step: Step
    rows: Observations
    start: Array
    first_coefs: Array

    @property
    def is_linear(self) -> bool:
        return self.step.linear

    def regression(self, coef: Array | None = None) -> Regression:
        at = self.start if coef is None else coef
        Xt, y = self.step.tangent(at, self.first_coefs, self.rows)
        censoring = None if self.step.index else self.rows.censoring
        return Regression(Xt, y, self.rows.weight, self.rows.groups, None, censoring)

    def solve(self, taus: Array, weights: Array) -> Solution:
        step, rows, start, first_coefs = self
        return step.system.solve(step.index, taus, start, first_coefs, rows, weights)

    def generated(self, coefs: Array) -> tuple[list[tuple[Array, Array]], Array | None]:
        return _generated_regressors(self, coefs) if len(self.first_coefs) else ([], None)


@portable
def _generated_regressors(
    model: StageModel, coefs: Array
) -> tuple[list[tuple[Array, Array]], Array | None]:
    """The first-stage coefficients move the fitted value through each control variate."""
    step, rows, _, first_coefs = model
    slopes = step.system.variate_slopes(step.index, rows.groups.slopes(coefs), first_coefs, rows)
    return slopes, step.system.effect_slopes(first_coefs, rows)


class Stage(NamedTuple):
    """An equation's `fits` under each of `first_coefs`, (tau2, m), along a first axis."""

    first_coefs: Array
    fits: RegressionFit

    @property
    def coef(self) -> Array:
        """(tau2, tau, p)."""
        return self.fits.solution.coef

    @property
    def score_jacobian(self) -> ScoreJacobian:
        return self.fits.score_jacobian

    def weight(self, step: Step, rows: Observations) -> Array:
        """The rows' weights, (n,); with optimal weights, (tau2, n)."""

        def one(weighting: Weighting, first_coefs: Array) -> Array:
            return weighting.weights(StageModel(step, rows, weighting.quartiles[0], first_coefs))

        if self.fits.weighting is None:
            return rows.weight
        return namespace(rows).vmap(one)(self.fits.weighting, self.first_coefs)


def _fit_stage(
    first_coefs: Array,
    neighbour: Neighbour | None,
    equation: tuple[Step, Observations, Array],
    taus: tuple[Array, Array],
    bandwidth: Array | None,
    method: FitMethod,
) -> tuple[Stage, Neighbour]:
    """At one tau2. `taus` are those to fit, and the first few of them that were asked for."""
    model = StageModel(*equation, first_coefs)
    fits, following = fit_regression(model, taus[0], bandwidth, method, neighbour, taus[1])
    return Stage(first_coefs, fits), following


@portable
def _joined(taus: Array, quartiles: Array) -> Array:
    return namespace(taus).concatenate([taus, quartiles])


@portable
def split_off_quartiles(stage: Stage) -> tuple[Stage, Stage]:
    """The fits at an equation's own quantiles, and those at the quartiles that follow them."""

    def part(at: slice) -> Stage:
        fits = stage.fits
        parts = fits.solution, fits.effects, fits.linearisation
        solution, effects, jacobian = namespace(stage).take_items(parts, (slice(None), at))
        fits = fits._replace(solution=solution, effects=effects, linearisation=jacobian)
        return Stage(stage.first_coefs, fits)

    return part(slice(-len(QUARTILES))), part(slice(-len(QUARTILES), None))


class LevelLoadings(NamedTuple):
    """-A M' J^-1, (tau2, tau1, estimate, m), and b, (tau2, tau1, estimate, L)."""

    on_columns: Array
    on_levels: Array


class ThroughEffects(NamedTuple):
    """The `LevelLoadings` of the outcome's coefficients, and of the structural effects.

    Each has those on the first stage's fit, and in a scaled system then those on its two quartiles.
    A hybrid's coefficients have none.
    """

    coefs: list[LevelLoadings]
    effects: list[LevelLoadings]


def through_effects(
    stages: tuple[Stage, ...], grid: CellCoefs, average: Average, rows: Observations
) -> ThroughEffects:
    """`stages` are the outcome's, the first stage's and any quartiles'."""
    places = namespace(rows).arange(len(grid.first_coefs))
    return each(_at_tau2, places, stages, grid, average, rows)


@portable
def _at_tau2(
    tau2: Array, stages: tuple[Stage, ...], grid: CellCoefs, average: Average, rows: Observations
) -> ThroughEffects:
    xp, system, average = namespace(rows), grid.system, namespace(rows).take_items(average, tau2)
    assert isinstance(system, LinearSystem)
    assert average.loadings is not None
    assert average.jacobian is not None
    moving, first_coefs = system.effect_terms.moving[0], grid.first_coefs[tau2]
    at = system.at_quantiles(first_coefs, rows, system.first_columns(rows))
    of_means = rows.groups.sums(moving.by_row(at, rows.share / rows.share.sum()))
    directly = average.loadings[..., moving.positions] @ of_means
    first = xp.take_items(stages[1].score_jacobian, (0, tau2))
    if not system.uses_control_variate:
        return ThroughEffects([], _loadings([directly], first, rows))

    assert stages[0].score_jacobian.levels is not None
    by_first = stages[0].score_jacobian.levels.by_first[tau2]
    by_coefs = average.jacobian[..., : system.sizes[0]]
    parts = [_loadings([by_first[:, :, 0], by_coefs @ by_first[:, :, 0] + directly], first, rows)]
    for place, sign in enumerate((-1, 1) * system.scaled):
        # The spread takes only the mean of the quartiles' effects.
        total = by_first[:, :, 1, : rows.groups.counts[0]].sum(axis=-1, keepdims=True)
        gradient = sign * total * rows.groups.sums(rows.weight / rows.weight.sum())
        fit = xp.take_items(stages[2].score_jacobian, (0, place))
        parts.append(_loadings([gradient, by_coefs @ gradient], fit, rows))
    return ThroughEffects(*map(list, zip(*parts, strict=True)))


def _loadings(
    gradients: list[Array], fit: ScoreJacobian, rows: Observations
) -> list[LevelLoadings]:
    assert fit.levels is not None
    xp, groups, densities = namespace(rows), rows.groups, fit.densities
    column_effects = fit.levels.column_effects
    solve = effects_solver(groups, with_faint_rows(densities, rows.weight))

    def pseudo_inverse(gradient: Array) -> Array:
        # The product between the two solutions removes the levels that have no density.
        return solve(groups.sums(densities * groups.at_rows(solve(gradient))))

    return [
        LevelLoadings(fit.bread.loadings(-own @ column_effects.T), xp.map(pseudo_inverse, own))
        for own in gradients
    ]


class SystemProblem(NamedTuple):
    """A system on data, with each equation's quantiles, starting coefficients and bandwidth."""

    system: System
    rows: Observations
    taus: tuple[Array, ...]
    starts: tuple[Array, ...]
    bandwidths: tuple[Array, ...] | None = None


class SystemFit(NamedTuple):
    """A fitted system.

    Attributes:
        stages: Each equation's fits, by tau2.
        relevance: The instruments' relevance in each first stage.
        grid: The coefficients behind each cell.
        average: The effects.
        quartiles: The last equation's fits at `QUARTILES`, if they are wanted.
        through_effects: How the rows move the estimates through a first stage's fixed effects.
    """

    stages: tuple[Stage, ...]
    relevance: tuple[Relevance, ...]
    grid: CellCoefs
    average: Average
    quartiles: Stage | None
    through_effects: ThroughEffects | None = None

    @property
    def all_stages(self) -> tuple[Stage, ...]:
        """The `stages`, and then any `quartiles`."""
        return self.stages if self.quartiles is None else (*self.stages, self.quartiles)


def fit_system(
    problem: SystemProblem,
    method: FitMethod,
    with_quartiles: bool = False,
    guesses: list[Array] | None = None,
) -> SystemFit:
    """Fit every equation, and average the effects. `guesses` are warm starts.

    The last equation of a scaled system is always fitted `with_quartiles`.
    """
    system, rows = problem.system, problem.system.prepared(problem.rows)
    xp, last, dtype = namespace(rows), len(system.sizes) - 1, rows.weight.dtype
    nothing = xp.asarray(np.zeros((1, 0), dtype))
    covariance = instrument_covariance(system, rows)
    first_coefs, quartiles = nothing, None
    stages: list[Stage] = []
    relevances: list[Relevance] = []
    for index in reversed(range(last + 1)):
        step, taken = Step(system, index), first_coefs
        if not system.uses_control_variate:
            # A hybrid takes only the spread, which is the same at every tau2.
            taken = first_coefs[:1] if system.scaled else nothing
        taus = asked = problem.taus[index]
        bandwidth = None if problem.bandwidths is None else problem.bandwidths[index]
        if splits := index == last and (with_quartiles or system.scaled):
            taus = _joined(asked, xp.asarray(np.array(QUARTILES, dtype)))
            if bandwidth is not None and bandwidth.ndim:
                bandwidth = _joined(bandwidth, xp.full(len(QUARTILES), bandwidth.mean()))
        shared = (step, rows, problem.starts[index]), (taus, asked), bandwidth, method
        # Each tau2 starts from the one before, whose fitted values are nearly its own.
        starts = None if guesses is None else Neighbour(guesses[index])
        stage = in_chains(_fit_stage, taken, starts, *shared)
        if splits:
            stage, quartiles = split_off_quartiles(stage)
            first_coefs = system.spread_coefs(quartiles.coef, quartiles.fits.effects, rows)
        stages.insert(0, stage)
        if index > 0:
            relevances.insert(0, found := relevance(step, rows, stage.coef, covariance))
            first_coefs = stack_first_stage(
                stage.coef, stage.fits.effects, found.moves, first_coefs
            )
    grid = CellCoefs(system, covariance, _at_every_tau2(stage.coef, first_coefs), first_coefs)
    average = system.average(grid, rows, method.density is not None)
    fit = SystemFit(tuple(stages), tuple(relevances), grid, average, quartiles)
    if rows.groups and method.density is not None:
        return fit._replace(through_effects=through_effects(fit.all_stages, grid, average, rows))
    return fit


@portable
def stack_first_stage(coefs: Array, effects: Array, identified: Array, first_coefs: Array) -> Array:
    """The `first_coefs` of the equation before; NaN where the effects are not `identified`."""
    xp = namespace(coefs)
    stacked = join(xp.where(identified[..., None], coefs, np.nan), first_coefs)
    return xp.concatenate([stacked, effects[0]], axis=1) if effects.size else stacked


@portable
def _at_every_tau2(values: Array, first_coefs: Array) -> Array:
    return namespace(values).broadcast_to(values, (len(first_coefs), *values.shape[1:]))


def estimates(fit: SystemFit) -> list[Array]:
    """The coefficients of all stages, and the effects."""
    return [*(stage.coef for stage in fit.all_stages), fit.average.effects]


@portable
def estimable(fit: SystemFit) -> list[Array]:
    """Which of the `estimates` have a standard error, as booleans in their shape."""
    xp = namespace(fit)

    def through(stages: tuple[Stage, ...], gradient: Array) -> Array:
        """`gradient` is in the coefficients of these stages, with the axes of its estimates."""
        shape, result = gradient.shape[:-1], xp.ones(gradient.shape[:-1], bool)
        for stage in stages:
            jacobian = stage.score_jacobian
            taus, size = stage.coef.shape[1:]
            places = len(gradient) if stage is stages[0] else len(gradient) // taus
            gradient = gradient.reshape(places, taus, -1, gradient.shape[-1])
            own, gradient = gradient[..., :size], gradient[..., size:]
            result &= jacobian.bread.is_estimable(own).reshape(shape)
            gradient = gradient + (own @ jacobian.by_first if jacobian.by_first.size else 0)
        if fit.quartiles is not None and gradient.shape[-1]:
            # What is left ends with the gradient in the spread's coefficients.
            bread = fit.quartiles.score_jacobian.bread
            own = gradient.reshape(-1, gradient.shape[-1])[:, -bread.lengths.shape[-1] :]
            result &= bread.is_estimable(own).all(axis=(0, 1)).reshape(shape)
        return result

    parts = []
    for index, stage in enumerate(fit.all_stages):
        coef, first_coefs = stage.coef, stage.score_jacobian.by_first.shape[-1]
        identity = xp.eye(coef.shape[-1], coef.shape[-1] + first_coefs, dtype=coef.dtype)
        carried = first_coefs and fit.grid.system.uses_control_variate
        behind = fit.stages[index:] if carried else (stage,)
        parts.append(through(behind, xp.broadcast_to(identity, coef.shape[:2] + identity.shape)))
    if fit.average.jacobian is not None:
        parts.append(through(fit.stages, fit.average.jacobian))
    return parts

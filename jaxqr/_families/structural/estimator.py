"""The structural estimators, as the driver runs them: by a system's stages, or by ranks."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxqr._families.structural.draws import rank_draws, system_draws
from jaxqr._families.structural.fit import (
    SystemFit,
    SystemProblem,
    estimable,
    estimates,
    fit_system,
)
from jaxqr._families.structural.linear_system import LinearSystem
from jaxqr._families.structural.rank_fit import RankFit, RankOptions, fit_rank_control
from jaxqr._families.structural.rank_standard_errors import (
    Moves,
    effect_moments,
    linearise,
    moves_of,
    rank_influence,
)
from jaxqr._families.structural.standard_errors import (
    effect_variances,
    independent_root,
    influence,
    strength_influence,
)
from jaxqr._families.structural.system import Step, System, by_equation
from jaxqr._inference.influence import Influence
from jaxqr._inference.instruments import Strength
from jaxqr._inference.regression import QUARTILES, FitMethod
from jaxqr._inference.resampling import Resampler, with_shortcut
from jaxqr._inference.rows import Rows, Sampling, reweighted
from jaxqr._inference.short_panels import Correction, Panel, exact_correction
from jaxqr._model.contract import STATIC, EffectMoments, Estimator, KnownCovariance, Precision
from jaxqr._runtime.arrays import namespace
from jaxqr._runtime.programs import portable
from jaxqr._solver.fits import Regression


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class TriangularSystem(Estimator[SystemFit]):
    """The coefficients of all stages, and then the effects: see `fit`.

    Attributes:
        system: The equations, the outcome's first.
        method: How to fit them.
        taus: Each equation's quantiles.
        starts: Each equation's starting coefficients.
        quartiles: Whether to fit the last equation's quartiles too.
        bandwidths: To smooth the fits, one for each equation.
    """

    system: System
    method: FitMethod
    taus: tuple[Any, ...]
    starts: tuple[Any, ...]
    quartiles: bool = field(default=False, metadata=STATIC)
    bandwidths: Any = None

    def fit(self, rows: Rows, sampling: Sampling) -> SystemFit:
        return fit_system(self._on(rows), self.method, self.quartiles)

    def estimates(self, rows: Rows, fit: SystemFit) -> list[Array]:
        return estimates(fit)

    def influence(self, rows: Rows, fit: SystemFit, independent: bool) -> Influence:
        return influence(self._on(rows), fit, independent)

    @property
    def quantiles(self) -> dict[str, Any]:
        return {f"tau{number}": taus for number, taus in enumerate(self.taus, start=1)}

    def in_cell(self, cell: tuple[int, ...], fit: SystemFit) -> "TriangularSystem":
        """A cell with fewer axes is one of the last equations."""
        cell = (0,) * (len(self.taus) - len(cell)) + cell
        return replace(self, taus=tuple(t[[at]] for t, at in zip(self.taus, cell, strict=True)))

    def precision(self, fit: SystemFit) -> Precision:
        """The effects rest on the outcome's densities. Only the last equation is a plain one."""
        nearby = [own.score_jacobian.nearby[..., None] for own in (*fit.all_stages, fit.stages[0])]
        plain = {len(self.taus) - 1: self.taus[-1][:, None]}
        if fit.quartiles is not None:
            plain[len(self.taus)] = np.array(QUARTILES)[:, None]
        parts = enumerate(estimates(fit))
        taus = [plain.get(at, np.nan) + np.zeros(part.shape) for at, part in parts]
        return Precision(estimable(fit), nearby, iid_quantiles=taus)

    def known_covariance(self, rows: Rows, fit: SystemFit, independent: bool) -> KnownCovariance:
        if rows.groups or not independent or not self.system.is_linear(len(self.taus) - 1):
            return KnownCovariance()
        problem, moments = self._on(rows), None
        if isinstance(self.system, LinearSystem):
            moments = EffectMoments(effect_variances(problem, fit))
        return KnownCovariance(iid_root=independent_root(problem, fit), moments=moments)

    def resampler(self, rows: Rows, sampling: Sampling, fit: SystemFit) -> Resampler:
        coefs = [stage.coef for stage in fit.stages]
        if fit.quartiles is not None:
            coefs[-1] = namespace(fit).concatenate([coefs[-1], fit.quartiles.coef], axis=1)
        columns = 4 * max(self.system.sizes) + len(self.taus[0])
        many = Resampler(Partial(_in_draws, self, rows, coefs), 8 * len(rows.y) * columns)
        if (
            not isinstance(self.system, LinearSystem)
            or self.method.optimal_weights
            or self.bandwidths
        ):
            return many
        shortcut = Partial(system_draws, rows, self.taus, fit)
        return with_shortcut(many, shortcut, rows, 16 + 2 * max(self.system.sizes))

    def strength(self, rows: Rows, fit: SystemFit) -> Strength | None:
        """Each tau2 has its own. A longer system's effects are no single ratio."""
        if len(self.taus) != 2:
            return None
        own, count = np.arange(len(self.taus[1]))[:, None, None], len(self.taus[1]) + 1
        which = [
            own if self.system.uses_control_variate else -1,
            *[-1] * (len(fit.all_stages) - 1),
            own,
        ]
        return Strength(strength_influence(self._on(rows), fit), count, which, rows.z.shape[1] - 1)

    def panel_correction(self, rows: Rows, fit: SystemFit, panel: Panel) -> Correction:
        """That of the outcome's equation, and through it of the effects."""
        found = []
        for Xt, _, weight, *_ in self._second_stages(rows, fit):
            own = rows._replace(x=Xt.T, d=rows.d[:, :0], z=rows.z[:, :0], weight=weight)
            found.append(np.broadcast_arrays(*exact_correction(own, self.taus[0], panel)[:3]))
        change, factor, doubt = np.stack(found, 1)
        others, factor, doubt = len(fit.all_stages) - 1, factor[..., :1], doubt[..., :1]
        parts: Any = [
            [own, *[rest] * others] for own, rest in ((change, 0.0), (factor, 1.0), (doubt, 0.0))
        ]
        if fit.average.jacobian is not None:
            moved = np.vecdot(fit.average.jacobian[..., : change.shape[-1]], change[:, :, None])
            parts = [[*part, own] for part, own in zip(parts, (moved, factor, doubt), strict=True)]
        return Correction(*parts)

    def restricted(self, rows: Rows, fit: SystemFit, change: Callable[..., Any]) -> Any:
        pairs = zip(self._second_stages(rows, fit), fit.stages[0].coef, strict=True)
        moves = np.array([change(own, self.taus[0], coefs) for own, coefs in pairs])
        assert fit.average.jacobian is not None
        effects = np.vecdot(fit.average.jacobian[..., : moves.shape[-1]], moves[:, :, None])
        return [moves, *[0.0] * (len(fit.all_stages) - 1), effects]

    def _second_stages(self, rows: Rows, fit: SystemFit) -> Iterator[Regression]:
        """The outcome's regression at each tau2."""
        stage, step, seen = fit.stages[0], Step(self.system, 0), by_equation(rows)
        weights = np.broadcast_to(stage.weight(step, seen), (len(stage.coef), len(rows.y)))
        for coefs, first_coefs, weight in zip(stage.coef, stage.first_coefs, weights, strict=True):
            yield Regression(*step.tangent(coefs[0], first_coefs, seen), weight)

    def _on(self, rows: Rows) -> SystemProblem:
        return SystemProblem(
            self.system, by_equation(rows), self.taus, self.starts, self.bandwidths
        )


def _in_draws(
    system: TriangularSystem, rows: Rows, coefs: list[Array], multipliers: Array
) -> list[Array]:
    """The estimates under each row of `multipliers`. The original `coefs` are only warm starts."""

    def one(factors: Array) -> list[Array]:
        problem, method = (
            system._on(reweighted(rows, factors)),
            replace(system.method, density=None),
        )
        return estimates(fit_system(problem, method, system.quartiles, coefs))

    return namespace(multipliers).map(one, multipliers)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class RankControl(RankOptions, Estimator[RankFit]):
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
        return _rank_estimates(rows, fit)

    def influence(self, rows: Rows, fit: RankFit, independent: bool) -> Influence:
        return rank_influence(self, rows, fit)

    @property
    def quantiles(self) -> dict[str, Any]:
        return dict(zip(("tau1", "tau2"), self.taus, strict=True))

    def in_cell(self, cell: tuple[int, ...], fit: RankFit) -> "RankControl":
        return replace(self, taus=(self.taus[0][[cell[0]]], self.taus[1][[cell[1]]]))

    def precision(self, fit: RankFit) -> Precision:
        nearby = fit.linearisation.outcome.nearby[:, None]
        return Precision(_rank_estimable(fit), [nearby, np.nan, np.nan, nearby])

    def resampler(self, rows: Rows, sampling: Sampling, fit: RankFit) -> Resampler:
        one = Resampler(Partial(_reweighted_by_rank, self, rows, fit))
        if self.optimal_weights or self.bandwidths is not None:
            return one
        many = Partial(rank_draws, self, rows, fit)
        return with_shortcut(one, many, rows, 8 + 2 * self.model.size)

    def known_covariance(self, rows: Rows, fit: RankFit, independent: bool) -> KnownCovariance:
        if independent and not rows.groups:
            return KnownCovariance(moments=effect_moments(*moves_of(self, rows, fit)))
        return KnownCovariance()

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

    def restricted(self, rows: Rows, fit: RankFit, change: Callable[..., Any]) -> Any:
        moves = change(fit.regression, self.taus[0], fit.slopes)
        return [moves, 0.0, 0.0, moves @ fit.gradient.matrix.mT]


@portable
def _rank_estimates(rows: Rows, fit: RankFit) -> list[Array]:
    first = fit.first.coefs @ fit.ranks.transform[-rows.z.shape[1] :].T
    return [fit.slopes, first, fit.first.control[:, None], fit.effects]


@portable
def _rank_estimable(fit: RankFit) -> list[Array]:
    xp, bread = namespace(fit), fit.linearisation.outcome.bread
    of_slopes = bread.is_estimable(xp.eye(fit.slopes.shape[1], dtype=fit.slopes.dtype))
    known = xp.isfinite(fit.first.control[:, None])
    return [of_slopes, known, known, xp.map(bread.is_estimable, fit.gradient.matrix)]


def _reweighted_by_rank(
    estimator: RankControl, rows: Rows, original: RankFit, multipliers: Array
) -> list[Array]:
    return _rank_estimates(
        rows, fit_rank_control(estimator, reweighted(rows, multipliers), original)
    )

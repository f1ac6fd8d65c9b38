"""A triangular system, as the driver runs it. Plain quantile regression is a system of one."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxqr._estimators.estimator import Estimator, Moments
from jaxqr._estimators.triangular import recursive
from jaxqr._estimators.triangular.influence import (
    effect_variances,
    independent_root,
    influence,
    strength_influence,
)
from jaxqr._estimators.triangular.linear_system import LinearSystem
from jaxqr._estimators.triangular.recursive import SystemFit, SystemProblem
from jaxqr._estimators.triangular.stage import StageMethod
from jaxqr._estimators.triangular.system import Row, Step, System
from jaxqr._inference.influence import Influence
from jaxqr._inference.instruments import Strength
from jaxqr._inference.regression import QUARTILES
from jaxqr._inference.resampling import Resampler
from jaxqr._inference.rows import Rows, Sampling
from jaxqr._inference.short_panels import Correction, Panel, exact_correction
from jaxqr._runtime.arrays import namespace
from jaxqr._runtime.programs import portable


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class TriangularSystem(Estimator):
    """The coefficients of all stages, and then any effects: see `recursive`.

    Attributes:
        system: The equations, the outcome's first.
        method: How to fit them.
        taus: Each equation's quantiles.
        starts: Each equation's starting coefficients.
        bandwidths: For smoothed fits, one for each equation.
    """

    system: System
    method: StageMethod
    taus: tuple[Any, ...]
    starts: tuple[Any, ...]
    bandwidths: tuple[Any, ...] | None = None

    def fit(self, rows: Rows, sampling: Sampling) -> SystemFit:
        return recursive.fit_system(self._on(rows), self.method)

    def estimates(self, rows: Rows, fit: SystemFit) -> list[Array]:
        return recursive.estimates(fit)

    def influence(self, rows: Rows, fit: SystemFit, independent: bool) -> Influence:
        return influence(self._on(rows), fit, independent)

    @property
    def quantiles(self) -> dict[str, Any]:
        if len(self.taus) == 1:
            return {"tau": self.taus[0]}
        return {f"tau{number}": taus for number, taus in enumerate(self.taus, start=1)}

    def in_cell(self, cell: tuple[int, ...], fit: SystemFit) -> "TriangularSystem":
        """A cell with fewer axes is one of the last equations."""
        cell = (0,) * (len(self.taus) - len(cell)) + cell
        return replace(self, taus=tuple(t[[at]] for t, at in zip(self.taus, cell, strict=True)))

    def estimable(self, fit: SystemFit) -> list[Array]:
        return recursive.estimable(fit)

    def nearby_rows(self, fit: SystemFit) -> list[Array]:
        """The effects take those of the outcome's equation."""
        stages = fit.all_stages + fit.stages[:1] * (fit.average is not None)
        return [stage.score_jacobian.nearby[..., None] for stage in stages]

    def resampler(self, rows: Rows, sampling: Sampling, fit: SystemFit) -> Resampler:
        coefs = [stage.solution.coef for stage in fit.stages]
        if fit.quartiles is not None:
            coefs[-1] = namespace(fit).concatenate([coefs[-1], fit.quartiles.solution.coef], axis=1)
        estimate = Partial(recursive.reweighted_estimates, self._on(rows), self.method, coefs)
        columns = 4 * max(self.system.sizes) + len(self.taus[0])
        return Resampler(estimate, 8 * len(rows.y) * columns)

    def iid_quantiles(self, fit: SystemFit) -> Any:
        """Only the last equation is a plain regression."""
        taus = [np.full(part.shape, np.nan) for part in recursive.estimates(fit)]
        taus[len(self.taus) - 1][:] = self.taus[-1][:, None]
        if fit.quartiles is not None:
            taus[len(self.taus)][:] = np.array(QUARTILES)[:, None]
        return taus

    def iid_root(self, rows: Rows, fit: SystemFit) -> Array | None:
        linear = self.system.is_linear(len(self.taus) - 1)
        return independent_root(self._on(rows), fit) if linear and not rows.groups else None

    def last_moments(self, rows: Rows, fit: SystemFit) -> Moments | None:
        built_in = isinstance(self.system, LinearSystem) and fit.average is not None
        return (
            Moments(effect_variances(self._on(rows), fit)) if built_in and not rows.groups else None
        )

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
        stage, step, found = fit.stages[0], Step(self.system, 0), []
        weights = np.broadcast_to(
            stage.given.weight(step, by_equation(rows)), (len(stage.effects), len(rows.y))
        )
        for coefs, first_coefs, weight in zip(
            stage.solution.coef, stage.given.first_coefs, weights, strict=True
        ):
            Xt = step.tangent(coefs[0], first_coefs, by_equation(rows))[0]
            own = rows._replace(x=Xt.T, d=rows.d[:, :0], z=rows.z[:, :0], weight=weight)
            found.append(np.broadcast_arrays(*exact_correction(own, self.taus[0], panel)[:3]))
        change, factor, doubt = np.stack(found, 1)
        others, factor, doubt = len(fit.all_stages) - 1, factor[..., :1], doubt[..., :1]
        parts: Any = [
            [own, *[rest] * others] for own, rest in ((change, 0.0), (factor, 1.0), (doubt, 0.0))
        ]
        if fit.average is not None and fit.average.jacobian is not None:
            moved = np.vecdot(fit.average.jacobian[..., : change.shape[-1]], change[:, :, None])
            parts = [[*part, own] for part, own in zip(parts, (moved, factor, doubt), strict=True)]
        return Correction(*parts)

    def _on(self, rows: Rows) -> SystemProblem:
        return SystemProblem(
            self.system, by_equation(rows), self.taus, self.starts, self.bandwidths
        )


def by_equation(rows: Rows) -> Row:
    """The rows with a left-hand side for each equation: `y`, and then each column of `d`."""
    share = rows.weight if rows.share is None else rows.share
    return Row((rows.y, *_columns(rows.d)), rows.x, rows.z, rows.weight, share, rows.groups)


@portable
def _columns(d: Array) -> tuple[Array, ...]:
    return tuple(d.T)

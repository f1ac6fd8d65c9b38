"""The result of a structural estimator."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from jaxqr._estimators.triangular.average_derivative import OVERIDENTIFICATION
from jaxqr._frontend import hypotheses
from jaxqr._frontend.arguments import check_choice
from jaxqr._frontend.diagnostics import warn
from jaxqr._frontend.direct_effect import Instrumented
from jaxqr._frontend.hypotheses import HypothesisTest
from jaxqr._frontend.model_results import Predictor, QuantileResult
from jaxqr._frontend.results import About, Estimates, Paths, band
from jaxqr._frontend.specification import Structure
from jaxqr._frontend.strength import Strength
from jaxqr._frontend.system_estimation import SystemEstimation
from jaxqr._frontend.table import Table, averaged, difference
from jaxqr._frontend.text import Block, cell_text, surface_text
from jaxqr._runtime.staging import in_float64

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class StructuralResult(Instrumented):
    """Structural effects over the quantiles of the shocks.

    `predict` gives the structural quantile: the outcome at each row's regressors, with the shocks
    held at `tau1`, `tau2` and so on.
    """

    _estimation: SystemEstimation

    def __init__(
        self,
        table: Table,
        about: About,
        predictor: Predictor,
        estimation: SystemEstimation,
        stages: Callable[[], dict[str, Any]],
        strengths: list[Strength],
    ) -> None:
        super().__init__(table, about, predictor, estimation)
        self._make_stages, self._main_term = stages, table.terms[0]
        self._later_outcomes = [found.outcome for found in strengths]
        self._strengths = [found.text() for found in strengths]

    @cached_property
    def _stages(self) -> dict[str, Any]:
        """Made on first use, since their errors cost as much as those of the effects."""
        return self._make_stages()

    @cached_property
    def _later_outcomes(self) -> list[str]:
        """For a loaded result; a fit sets them."""
        return list(self._stages)[1:]

    @property
    def stages(self) -> dict[str, Estimates]:
        """Each equation's own regressions, by the name of its left-hand side."""
        return dict(self._stages)

    @property
    def first_stage(self) -> QuantileResult:
        """The regressions of the last equation; their `tau` is that equation's."""
        return list(self._stages.values())[-1]

    @property
    def second_stage(self) -> Estimates:
        """The regressions of the outcome."""
        return next(iter(self._stages.values()))

    @property
    def _structure(self) -> Structure:
        assert self._estimation.specification.structure is not None
        return self._estimation.specification.structure

    @property
    def _endogenous(self) -> list[str]:
        """Those of the endogenous variables that have an effect."""
        return [name for name in self._later_outcomes if name in self._table.terms]

    def _blocks(self) -> list[Block | str]:
        several = self._table.estimate[..., 0].size > 1
        surfaces = [
            surface_text(self._table.select([name], {})) for name in self._endogenous * several
        ]
        return [*surfaces, cell_text(self._table), *self._strengths]

    def mean_quantile_effect(self) -> Paths:
        """The effects at each `tau1`, averaged over the other quantiles of the grid."""
        return Paths(*self._mean("Mean quantile effect", 1))

    def mean_effect(self) -> Estimates:
        """The effects averaged over the whole grid."""
        return Estimates(*self._mean("Mean effect", 0))

    def _mean(self, title: str, kept: int) -> tuple[Table, About]:
        spans = list(self._table.grid.items())[kept:]
        over = " and ".join(f"{name} from {t.min():g} to {t.max():g}" for name, t in spans)
        facts = [f"A trimmed average, over {over}", *self._about.facts]
        about = self._about._replace(title=f"{title}. {self._about.title}", facts=facts)
        mean = averaged(self._table, kept)
        if np.isnan(mean.std_error).any():
            note = (
                "A mean, or its error, is NaN where that of any cell is. Refit without those cells."
            )
            about = about._replace(notes=[note, *about.notes])
            warn([note])
        return mean, about

    def test_exogeneity(self) -> HypothesisTest:
        """Test that the outcome does not move with the later shocks, in each cell and overall."""
        table = self._shock_slopes
        return hypotheses.all_zero(f"{', '.join(table.terms)}: exogenous in every cell", table)

    @cached_property
    def _shock_slopes(self) -> Table:
        lost = np.isnan(self._table.estimate[..., 0])
        return self._estimation.effects(self._structure.shocks, lost)

    def test_specification(self, other: "StructuralResult") -> HypothesisTest:
        """Test that another estimator, on the same rows, grid and options, has the same effects.

        Between `control_variate` and `average_derivative` this tests the former's assumptions.
        """
        names = self._endogenous
        _check_comparable(self, other, names)
        ours, theirs = self._table.select(names, {}), other._table.select(names, {})
        gap = difference(ours, theirs, ours.errors.source, theirs.errors.source)
        return hypotheses.all_zero("both fits have the same effect in every cell", gap)

    def test_overidentification(self) -> HypothesisTest:
        """Test that every instrument gives the same effect, in each cell and overall."""
        instruments, specification = self._structure.instruments, self._estimation.specification
        spare = len(instruments) - len(self._strengths)
        if spare == 0:
            raise ValueError("The test needs more instruments than endogenous variables. Add one.")
        with in_float64():
            if specification.system.coupled:
                if self._structure.as_hybrid is None:
                    raise ValueError("This test needs hybrids: fit by average_derivative.")
                specification = self._structure.as_hybrid()
            system = specification.system.with_estimator(OVERIDENTIFICATION)
            arguments = (self._estimation.grid, self._estimation.options)
            misfits = SystemEstimation(specification._replace(system=system), *arguments)
        positions = {name: index for index, name in enumerate(instruments)}
        table = misfits.effects(positions, np.isnan(self._table.estimate[..., 0]))
        return hypotheses.all_zero(
            f"{', '.join(instruments)}: the same effect in every cell", table, spare
        )

    def plot(
        self,
        term: str | None = None,
        *,
        kind: Literal["both", "surface", "slices", "means"] = "both",
        tau2: ArrayLike | None = None,
        level: float = 0.95,
        uniform: bool = False,
        ax: "Axes | Sequence[Axes] | None" = None,
    ) -> Any:
        """Draw an effect over `tau1` and `tau2`, with any further quantile at its middle value.

        Args:
            term: Whose effect to draw; by default the first endogenous variable's.
            kind: The "surface", its "slices" over `tau1` with bands, or "both". Or "means": the
                mean effect, the mean quantile effect and the surface.
            tau2: Where to slice, among the fit's `tau2`. By default in three places beside the
                surface, or five alone.
            level: The bands' confidence level.
            uniform: Whether the bands hold over the whole grid at once.
            ax: Matplotlib axes to draw on, one for each panel; the surface needs
                `projection="3d"`.

        Returns:
            The axes: one, or an array of several.
        """
        from jaxqr._frontend.plots import plot_effect, plot_means

        check_choice("kind", kind, ["both", "surface", "slices", "means"])
        table = self._table.select([self._table.terms[0] if term is None else term], {})
        label = f"Effect of {table.terms[0]} on {self._about.outcome}"
        if kind == "means":
            means = [averaged(table, kept) for kept in (0, 1)]
            return plot_means(table, [(m, band(m, level, uniform)) for m in means], label, ax)
        return plot_effect(table, band(table, level, uniform), label, kind, tau2, ax)


def _check_comparable(fit: StructuralResult, other: Any, names: list[str]) -> None:
    def basis(result: StructuralResult) -> list[Any]:
        estimation = result._estimation
        sample, values = estimation.specification.sample, estimation.specification.values
        order = sample.time_order
        return [
            *values.y,
            sample.weights,
            sample.shares,
            sample.clusters,
            order,
            *estimation.grid.values(),
        ]

    def errors(result: StructuralResult) -> tuple[Any, ...]:
        options = result._estimation.options
        return options.vcov, options.lag_count(result.nobs), options.draw_count, options.seed

    if not (
        isinstance(other, StructuralResult)
        and other._endogenous == names
        and errors(fit) == errors(other)
        and len(basis(fit)) == len(basis(other))
        and all(map(np.array_equal, basis(fit), basis(other)))
    ):
        raise ValueError(
            "The other fit must be a structural one of the same outcome and endogenous variables, "
            "with the same rows, weights, clusters, quantiles, vcov and seed. Refit it so."
        )

"""Estimates over the quantiles of two shocks or more."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal

from numpy.typing import ArrayLike

from jaxqr._data.arguments import check_choice
from jaxqr._results.estimates import Estimates, band
from jaxqr._results.table import averaged

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Surfaces(Estimates):
    """Effects over `tau1` and `tau2`."""

    _kind = "surfaces"

    def plot(
        self,
        term: str | None = None,
        *,
        kind: Literal["both", "surface", "slices", "means", "heatmap"] = "both",
        tau1: ArrayLike | None = None,
        tau2: ArrayLike | None = None,
        level: float = 0.95,
        uniform: bool = False,
        ax: "Axes | Sequence[Axes] | None" = None,
    ) -> Any:
        """Draw an effect over `tau1` and `tau2`, with any further quantile at its middle value.

        Args:
            term: Whose effect to draw; by default the first endogenous variable's.
            kind: The "surface", its "slices" over `tau1` with bands, or "both". Or "means": the
                mean effect, the mean quantile effect and the surface. Or a "heatmap", with a dot in
                each cell whose band leaves out zero.
            tau1: Where to slice the other way, so that the curves run over `tau2`.
            tau2: Where to slice, among the fit's `tau2`. By default in three places beside the
                surface, or five alone.
            level: The bands' confidence level.
            uniform: Whether the bands hold over the whole grid at once.
            ax: Matplotlib axes to draw on, one for each panel; the surface needs
                `projection="3d"`.

        Returns:
            The axes: one, or an array of several.

        Examples:
            >>> import jaxqr
            >>> data = jaxqr.simulate.ma_koenker(2000).data
            >>> fit = jaxqr.control_variate("y ~ x + [d ~ z]", data, model="scale")
            >>> len(fit.plot(tau2=[0.1, 0.9]))
            3
        """
        from jaxqr._results.surface_plots import plot_effect, plot_heatmap, plot_means

        check_choice("kind", kind, ["both", "surface", "slices", "means", "heatmap"])
        table = self._table.select([self._table.terms[0] if term is None else term], {})
        label = f"Effect of {table.terms[0]} on {self._facts.outcome}"
        slices = {name: own for name, own in (("tau1", tau1), ("tau2", tau2)) if own is not None}
        if len(slices) > 1:
            raise ValueError("Slices run one way at a time. Give tau1 or tau2, and not both.")
        if kind == "heatmap":
            return plot_heatmap(table, band(table, level, uniform), label, ax)
        if kind == "means":
            means = [averaged(table, kept) for kept in (0, 1)]
            return plot_means(table, [(m, band(m, level, uniform)) for m in means], label, ax)
        return plot_effect(table, band(table, level, uniform), label, kind, slices, ax)

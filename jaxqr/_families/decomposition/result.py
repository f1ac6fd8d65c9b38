"""The result of `decompose`."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from jaxqr._data.messages import argument, where
from jaxqr._data.two_groups import GroupDesign
from jaxqr._diagnostics.overlap import Overlap, mass_warnings
from jaxqr._diagnostics.report import Report, facts_of
from jaxqr._families.decomposition.estimator import TERMS, ByRif
from jaxqr._families.rif.result import flat_at_masses, kernel_lines, name_of
from jaxqr._model.estimation import AnyEstimation, Estimation
from jaxqr._model.result import GroupResult
from jaxqr._results.estimates import Names, Paths, band
from jaxqr._results.storage.results import STATISTICS, Field
from jaxqr._results.summary import Block, statistics_text
from jaxqr._results.table import Statistics, Table

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LARGE_MISFIT = 2.5  # standard errors of the total


class Decomposition(GroupResult, Paths):
    """The `total` gap, and its parts `composition` and `structure`, as `decompose` returns them.

    Examples:
        >>> import jaxqr
        >>> data = jaxqr.simulate.kim_muller(2000).data.eval("high = d > d.median()")
        >>> jaxqr.decompose("y ~ x", data, 0.5, "high", "rif").coef()[0.5].index.tolist()[3:]
        ['composition:x', 'structure:Intercept', 'structure:x']
    """

    _kind = "decomposition"
    _saved: ClassVar[dict[str, Field]] = {"raw_gap": STATISTICS, **GroupResult._saved}
    _main_terms = ("composition",)

    def __init__(self, estimation: Estimation[Any, Any, GroupDesign], overlap: Overlap) -> None:
        estimator, fit, design = estimation.estimator, estimation.fit, estimation.design
        table, (reference, other) = self._tabulate(estimation), design.labels
        lines = [
            f"Gap: {other}, less {reference}",
            f"Reference, whose returns are kept: {reference}",
        ]
        if isinstance(estimator, ByRif):
            what, detailed = name_of(estimator.rif.statistic), estimator.sums is not None
            steps = ["reweighting"] * estimator.reweight + ["RIF regression"] * detailed
            method, raw = " and ".join(steps), estimator.rif.shaped(fit.raw_gap)
            lines += kernel_lines(estimator.rif.statistic)
            found = flat_at_masses(design.outcome, estimator.rif, fit.at_mass & detailed)
        else:
            what, method, raw = "the quantiles", "quantile regression", fit.raw_gap
            found = _pool_warnings(estimation, table)
        title = f"Decomposition of the gap in {what} of {design.outcome}, by {method}"
        warnings = [*overlap.warnings, *found]
        report = Report(
            title, table, [*lines, overlap.line], warnings, of_quantiles=False, name="Decomposition"
        )
        super().__init__(estimation, table, facts_of(estimation, report))
        self._raw_gap = Statistics(table.grid, ["raw gap"], np.expand_dims(raw, -1))

    @staticmethod
    def _tabulate(estimation: AnyEstimation) -> Table:
        estimator = estimation.estimator
        # The means of a constant do not differ.
        kept = [at for at, term in enumerate(estimator.terms) if term != "composition:Intercept"]
        terms, positions = [estimator.terms[at] for at in kept], estimation.positions[..., kept]
        table = estimation.table(estimator.quantiles, terms, positions)
        is_auto = estimation.options.vcov == "auto"
        return table.on_few_rows(min(estimation.fit.rows)) if is_auto else table

    def _blocks(self) -> list[Block | str]:
        raw, total = self._raw_gap, self._table.estimate[..., :1]
        both = Statistics(raw.grid, ["raw", "fitted"], np.concatenate([raw.values, total], -1))
        return [*super()._blocks(), statistics_text(both, "The gap in the data, and in the fit")]

    @property
    def raw_gap(self) -> pd.Series:
        """The gap between the groups' own statistics, which a good model's `total` is near.

        Examples:
            >>> import jaxqr
            >>> data = jaxqr.simulate.kim_muller(2000).data.eval("high = d > d.median()")
            >>> len(jaxqr.decompose("y ~ x", data, by="high").raw_gap)
            9
        """
        series = self._raw_gap.series("raw_gap")
        return series.droplevel("term") if self._raw_gap.grid else series

    def plot(
        self,
        terms: Names = None,
        *,
        level: float = 0.95,
        uniform: bool = False,
        ax: "Axes | Sequence[Axes] | None" = None,
    ) -> Any:
        """Draw the total and its two parts in one panel, with the raw gap.

        With `terms`, it draws a panel for each instead. The arguments are those of
        `QuantileResult.plot`.

        Examples:
            >>> import jaxqr
            >>> data = jaxqr.simulate.kim_muller(2000).data.eval("high = d > d.median()")
            >>> len(jaxqr.decompose("y ~ x", data, by="high").plot().get_legend().get_texts())
            4
        """
        from jaxqr._results.plots import plot_parts

        if terms is not None or not self._table.grid:
            return super().plot(terms, level=level, uniform=uniform, ax=ax)
        table, label = self._table.select(TERMS, {}), f"Gap in {self._facts.outcome}"
        return plot_parts(table, band(table, level, uniform), self._raw_gap.values, label, ax)


def _pool_warnings(estimation: AnyEstimation, table: Table) -> Iterator[str]:
    fit, grid, outcome = estimation.fit, table.grid, estimation.design.outcome
    cure = f"Use {argument('method', 'reweighting')}."
    if failed := max(own.failed for own in fit.pools):
        yield (
            f"{failed:.0%} of a group's fits on the fine grid failed. Their neighbours stand in "
            f"for them, or the estimates are NaN. {cure}"
        )
    size = estimation.estimator.grid.size
    if (coarse := estimation.estimator.grid.is_too_coarse(grid["tau"])).any():
        yield f"The grid of {size} quantiles is too coarse for {where(grid, coarse)}. {cure}"
    consequence = f"The model takes the outcome as continuous, so it can be far off there. {cure}"
    yield from mass_warnings(outcome, grid["tau"], fit.at_mass, consequence)
    misses = abs(table.estimate[:, 0] - fit.raw_gap) > _LARGE_MISFIT * table.std_error[:, 0]
    misses &= abs(table.estimate[:, 0] - fit.raw_gap) > fit.rounding
    if misses.any():
        yield (
            f"The fitted gap misses the raw one at {where(grid, misses)}, by more than chance. "
            f"Give the model more flexible terms, or use {argument('method', 'reweighting')}."
        )

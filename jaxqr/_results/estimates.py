"""What every table of estimates offers."""

import os
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Literal, Self

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from numpy.typing import ArrayLike

from jaxqr._data.arguments import check_choice, confidence_level
from jaxqr._data.messages import warn
from jaxqr._inference.influence import semidefinite
from jaxqr._results import hypotheses
from jaxqr._results.hypotheses import HypothesisTest, deviations, restriction_matrix
from jaxqr._results.regression_tables import TableColumn
from jaxqr._results.storage.results import Field, save_result
from jaxqr._results.summary import Block, Facts, coefficients_text, summary_html, summary_text
from jaxqr._results.table import Band, Table, ascending, combined
from jaxqr._runtime.resources import usual_modes

if TYPE_CHECKING:
    from matplotlib.axes import Axes


Names = str | Sequence[str] | None


class Summary(str):
    """Text that shows as itself at a prompt and in a notebook."""

    def __repr__(self) -> str:
        return str(self)


def band(table: Table, level: float, uniform: bool) -> Band:
    """The confidence band of each term."""
    level = confidence_level(level)
    if uniform:
        if not (unknown := np.isnan(table.std_error).all(axis=-1)).all():
            hypotheses.warn_left_out("band", table, unknown)
        return Band(level, hypotheses.uniform_critical_values(table, level))
    return Band(level)


class Estimates(TableColumn):
    """Estimates over a grid of quantiles, with their joint covariance.

    Examples:
        >>> import jaxqr
        >>> data = jaxqr.simulate.ma_koenker(2000).data
        >>> fit = jaxqr.control_variate("y ~ x + [d ~ z]", data, model="scale")
        >>> fit.mean_effect().coef().index.tolist()
        ['d', 'x']
    """

    # A subclass declares its name in a file, and what it saves beyond the table and the facts.
    _kind: ClassVar[str] = "estimates"
    _saved: ClassVar[dict[str, Field]] = {}

    def __init__(self, table: Table, facts: Facts) -> None:
        self._table, self._facts = table, facts

    @classmethod
    def _restore(cls, table: Table, facts: Facts, **saved: Any) -> Self:
        """A result from what it saves. Its constructor may need the data."""
        result = cls.__new__(cls)
        Estimates.__init__(result, table, facts)
        vars(result).update({f"_{key}": value for key, value in saved.items()})
        return result

    @property
    def nobs(self) -> int:
        """The number of rows in the fit: those with nothing missing and a positive weight.

        Examples:
            >>> import jaxqr
            >>> data = jaxqr.simulate.ma_koenker(2000).data
            >>> fit = jaxqr.quantreg("y ~ x + d", data, [0.25, 0.75])
            >>> fit.nobs
            2000
        """
        return self._facts.nobs

    def tidy(self, level: float = 0.95, *, uniform: bool = False) -> pd.DataFrame:
        """One row for each quantile and term.

        If a first stage is weak anywhere, a last column, `weak_first_stage`, marks where.

        Args:
            level: The intervals' confidence level.
            uniform: Whether each term's intervals hold at all quantiles at once.

        Examples:
            >>> import jaxqr
            >>> data = jaxqr.simulate.ma_koenker(2000).data
            >>> fit = jaxqr.quantreg("y ~ x + d", data, [0.25, 0.75])
            >>> fit.tidy().query("term == 'd'").set_index("tau").estimate.round(1).to_dict()
            {0.25: 3.7, 0.75: 15.1}
        """
        table = self._table
        return table.tidy(band(table, level, uniform))

    def coef(self) -> pd.Series:
        """The estimates, indexed by the quantiles and then the term.

        Examples:
            >>> import jaxqr
            >>> data = jaxqr.simulate.ma_koenker(2000).data
            >>> fit = jaxqr.quantreg("y ~ x + d", data, [0.25, 0.75])
            >>> fit.coef()[0.25].round(1).to_dict()
            {'Intercept': -235.6, 'x': -0.2, 'd': 3.7}
        """
        return pd.Series(self._table.estimate.flatten(), self._table.labels(), name="estimate")

    def se(self) -> pd.Series:
        """The standard errors, indexed as `coef` is.

        Examples:
            >>> import jaxqr
            >>> data = jaxqr.simulate.ma_koenker(2000).data
            >>> fit = jaxqr.quantreg("y ~ x + d", data, [0.25, 0.75])
            >>> fit.se()[0.25].round(1).to_dict()
            {'Intercept': 75.5, 'x': 11.0, 'd': 1.7}
        """
        return pd.Series(self._table.std_error.flatten(), self._table.labels(), name="std_error")

    def confint(self, level: float = 0.95) -> pd.DataFrame:
        """The two ends of each confidence interval, indexed as `coef` is.

        Examples:
            >>> import jaxqr
            >>> data = jaxqr.simulate.ma_koenker(2000).data
            >>> fit = jaxqr.quantreg("y ~ x + d", data, [0.25, 0.75])
            >>> fit.confint(0.9).loc[(0.25, "d")].round(1).to_dict()
            {'5%': 0.9, '95%': 6.5}
        """
        ends = self._table.interval(band(self._table, level, uniform=False))
        names = [f"{50 * (1 + sign * level):.10g}%" for sign in (-1, 1)]
        return pd.DataFrame(np.stack(ends, -1).reshape(-1, 2), self._table.labels(), names)

    def summary(self) -> str:
        """The fit as text, at up to five quantiles, with any warnings.

        Examples:
            >>> import jaxqr
            >>> data = jaxqr.simulate.ma_koenker(2000).data
            >>> fit = jaxqr.quantreg("y ~ x + d", data, [0.25, 0.75])
            >>> fit.summary().splitlines()[:2]
            ['Quantile regression: y ~ x + d', 'Rows: 2,000']
        """
        return Summary(summary_text(self._facts, self._blocks()))

    def _blocks(self) -> list[Block | str]:
        return [coefficients_text(self._table)]

    def __repr__(self) -> str:
        grid = "".join(f", {len(taus)} {name}" for name, taus in self._table.grid.items())
        return f"<{self._facts.title}; {self.nobs:,} rows{grid}. See .summary() and .tidy().>"

    def _repr_html_(self) -> str:
        return summary_html(self._facts, self._blocks())

    def to_list(self) -> list["Estimates"]:
        """The estimates in each cell of the grid; maketables makes a column of each.

        Examples:
            >>> import jaxqr
            >>> data = jaxqr.simulate.ma_koenker(2000).data
            >>> fit = jaxqr.quantreg("y ~ x + d", data, [0.25, 0.75])
            >>> len(fit.to_list())
            2
        """
        return [*map(self._column, np.ndindex(self._table.estimate.shape[:-1]))]

    def _column(self, cell: tuple[int, ...]) -> "Estimates":
        table = self._table.take(range(len(self._table.terms)), [[at] for at in cell])
        column = Estimates(table, self._facts)
        column._statistics = self._cell_statistics(cell)
        return column

    def _cell_statistics(self, cell: tuple[int, ...]) -> dict[str, Any]:
        """For the foot of a table."""
        return dict(self._statistics)

    def _members(self) -> dict[str, "Estimates"]:
        """The fits that it holds, by their labels."""
        return {"": self}

    def save(self, path: str | os.PathLike[str], *, full_covariance: bool = False) -> None:
        """Write the result, without the data, to one file for `jaxqr.load`.

        Args:
            path: The file, which is replaced whole or not at all.
            full_covariance: Whether even a table of over 1,000 estimates keeps the covariances of
                different terms at different quantiles. They take 4 bytes times its size squared.

        Examples:
            >>> import jaxqr, tempfile
            >>> data = jaxqr.simulate.ma_koenker(2000).data
            >>> fit = jaxqr.quantreg("y ~ x + d", data, [0.25, 0.75])
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     fit.save(f"{folder}/fit.jaxqr")
            ...     again = jaxqr.load(f"{folder}/fit.jaxqr")
            >>> again.coef().equals(fit.coef())
            True
        """
        save_result(self, path, full_covariance)

    def covariance(self, terms: Names = None, **quantiles: ArrayLike) -> pd.DataFrame:
        """The joint covariance of the estimates, in the order of `tidy`.

        Args:
            terms: Which; by default all.
            quantiles: Which cells, as `tau=[0.1, 0.9]` or `tau1=0.5`; by default all.

        Examples:
            >>> import jaxqr
            >>> data = jaxqr.simulate.ma_koenker(2000).data
            >>> fit = jaxqr.quantreg("y ~ x + d", data, [0.25, 0.75])
            >>> fit.covariance("d").to_numpy().round(2).tolist()
            [[2.94, 0.88], [0.88, 2.4]]
        """
        table = self._table.select(terms, quantiles)
        labels = table.tidy(Band()).set_index(["term", *table.grid]).index
        matrix = table.covariance(np.arange(len(labels))[None])[0]
        return pd.DataFrame(semidefinite(matrix), labels, labels)

    def wald(self, restrictions: Any, value: ArrayLike = 0.0) -> HypothesisTest:
        """The Wald test of linear restrictions, within or across quantiles.

        Args:
            restrictions: An equation in the terms, or a list of them. `x@0.1` is `x` at that
                quantile, and `d@(0.1, 0.5)` in that cell; a bare `x` stands for each in turn. Or a
                matrix, with a column for each row of `tidy()`.
            value: For a matrix, what it times the estimates is under the hypothesis.

        Examples:
            >>> import jaxqr
            >>> data = jaxqr.simulate.ma_koenker(2000).data
            >>> fit = jaxqr.quantreg("y ~ x + d", data, [0.25, 0.75])
            >>> round(fit.wald("d@0.25 = d@0.75").statistic)
            36
        """
        matrix, values = restriction_matrix(self._table, restrictions, value)
        words = np.ravel(restrictions)
        text = "; ".join(words) if words.dtype.kind == "U" else "the given restrictions hold"
        return hypotheses.wald(text, self._table, matrix, values)

    def test_equal(self, terms: Names = None, *, over: Names = None) -> HypothesisTest:
        """The Wald test that terms do not vary with the quantile. On a fine grid, use `sup_test`.

        Args:
            terms: Which; by default all but `Intercept`.
            over: Along which axes of the grid, as "tau1"; by default all.

        Examples:
            >>> import jaxqr
            >>> data = jaxqr.simulate.ma_koenker(2000).data
            >>> fit = jaxqr.quantreg("y ~ x + d", data, [0.25, 0.75])
            >>> fit.test_equal().p_value < 0.05
            True
        """
        slopes = [term for term in self._table.terms if term != "Intercept"]
        table = self._table.select(slopes if terms is None else terms, {})
        matrix, axes = deviations(table, over)
        text = f"{', '.join(table.terms)}: the same at every {' and '.join(axes)}"
        unknown = np.isnan(table.std_error)
        if not unknown.all():
            hypotheses.warn_left_out("test", table, unknown.any(axis=-1))
            matrix = matrix[~unknown.ravel()]
        return hypotheses.wald(text, table, matrix, 0.0)

    def sup_test(
        self,
        term: str,
        null: Literal["zero", "constant", "nonnegative", "nonpositive"] = "zero",
        *,
        over: Names = None,
    ) -> HypothesisTest:
        """Test a statement about one term at all quantiles, by its largest t statistic.

        Args:
            term: Which.
            null: That it is everywhere zero; or constant; or, for dominance, of one sign.
            over: For "constant", along which axes of the grid, as "tau1"; by default all.

        Examples:
            >>> import jaxqr
            >>> data = jaxqr.simulate.ma_koenker(2000).data
            >>> fit = jaxqr.control_variate("y ~ x + [d ~ z]", data, model="scale")
            >>> fit.sup_test("d", "constant", over="tau1").p_value < 0.05
            True
        """
        check_choice("null", null, ["zero", "constant", "nonnegative", "nonpositive"])
        table = self._table.select([term], {})
        matrix, axes = np.eye(table.estimate.size), list(table.grid)
        if null == "constant":
            matrix, axes = deviations(table, over)
        elif over is not None:
            raise ValueError("over goes only with null='constant'. Leave it out.")
        found = hypotheses.contrasts(table, matrix, np.arange(len(matrix)), 0.0)
        scope = f" {'over' if null == 'constant' else 'at every'} {' and '.join(axes)}" * bool(axes)
        side = {"nonnegative": -1, "nonpositive": 1}.get(null, 0)
        return hypotheses.sup_test(f"{term} is {null}{scope}", table, found, side=side)

    def slope(self, over: str | None = None) -> "Estimates":
        """How fast each estimate changes with a quantile, between its neighbours on the grid.

        Args:
            over: Which quantile, as "tau2"; by default the first.

        Examples:
            >>> import jaxqr
            >>> data = jaxqr.simulate.ma_koenker(2000).data
            >>> fit = jaxqr.quantreg("y ~ x + d", data, [0.25, 0.75])
            >>> fit.slope().coef()[0.25].round().to_dict()
            {'Intercept': 41.0, 'x': 8.0, 'd': 23.0}
        """
        if not self._table.grid:
            raise ValueError("These estimates do not depend on a quantile, so they have no slope.")
        over = next(iter(self._table.grid)) if over is None else over
        check_choice("over", over, self._table.grid)
        return self._derived(f"Slope in {over}", slope(self._table, over))

    def delta(self, function: Callable[[dict[str, Any]], Any]) -> "Estimates":
        """A function of the estimates, with standard errors by the delta method.

        Args:
            function: Written with `jax.numpy`. It takes a dict with an array over the quantiles
                for each term, and returns a number, an array, or a dict of them. If every array
                has the shape of the grid, the result keeps the quantiles.

        Examples:
            >>> import jaxqr
            >>> data = jaxqr.simulate.ma_koenker(2000).data
            >>> fit = jaxqr.quantreg("y ~ x + d", data, [0.25, 0.75])
            >>> spread = fit.delta(lambda b: {"IQR": b["d"][1] - b["d"][0]})
            >>> spread.coef().round(1).to_dict()
            {'IQR': 11.4}
        """
        return self._derived("Delta method", delta(self._table, function))

    def _derived(self, title: str, table: Table) -> "Estimates":
        warning = (
            "Some standard errors are NaN: they rest on an estimate that has none, or the function "
            "has no derivative there."
        )
        unknown = np.isnan(table.std_error)
        fixed = (unknown & (table.estimate == 0)).reshape(-1, len(table.terms)).all(axis=0)
        warnings = [warning] * bool((unknown & ~fixed).any())
        warn(warnings)
        names = ", ".join(np.array(table.terms)[fixed])
        lines = [f"Exactly zero, with no standard error: {names}"] * bool(names)
        facts = self._facts.derived(title, lines, warnings)
        return (Paths if len(table.grid) == 1 else Estimates)(table, facts)


class Paths(Estimates):
    """Estimates over one axis of quantiles."""

    _kind = "paths"

    def plot(
        self,
        terms: Names = None,
        *,
        level: float = 0.95,
        uniform: bool = False,
        ax: "Axes | Sequence[Axes] | None" = None,
    ) -> Any:
        """Draw each term over the quantiles, with a band.

        Args:
            terms: Which to draw; by default all.
            level: The band's confidence level.
            uniform: Whether the band holds at all quantiles at once.
            ax: Matplotlib axes to draw on, one for each term.

        Returns:
            The axes: one, or an array of several.

        Examples:
            >>> import jaxqr
            >>> data = jaxqr.simulate.ma_koenker(2000).data
            >>> fit = jaxqr.quantreg("y ~ x + d", data, [0.25, 0.75])
            >>> fit.plot("d", uniform=True).get_title()
            'd'
        """
        from jaxqr._results.plots import plot_paths

        table = self._table.select(terms, {})
        return plot_paths(table, band(table, level, uniform), ax)

    def _by_quantile(self, values: Any, name: str) -> pd.Series:
        return pd.Series(np.array(values), pd.Index(self._table.grid["tau"], name="tau"), name=name)


class TwoDistributions(Paths):
    """The outcome's quantiles in two states, and their difference."""

    _names: ClassVar[tuple[str, str, str]]  # of the two, and of what changes the one to the other
    _observed: Any = None

    def plot(
        self,
        terms: Names = None,
        *,
        level: float = 0.95,
        uniform: bool = False,
        ax: "Axes | Sequence[Axes] | None" = None,
    ) -> Any:
        """Draw both quantile functions with any `observed` quantiles, and beside them the effect.

        With `terms`, it draws a panel for each instead. The arguments are those of
        `QuantileResult.plot`.

        Examples:
            >>> import jaxqr
            >>> data = jaxqr.simulate.kim_muller(2000).data
            >>> policy = jaxqr.quantreg("y ~ x", data).counterfactual({"x": 1})
            >>> [panel.get_title() for panel in policy.plot()]
            ['Quantiles of y', 'Effect of the policy']
        """
        from jaxqr._results.plots import plot_two_distributions

        if terms is not None or not self._table.grid:
            return super().plot(terms, level=level, uniform=uniform, ax=ax)
        effect, names = self._table.take([2]), (self._facts.outcome, *self._names)
        drawn = effect, band(effect, level, uniform)
        return plot_two_distributions(self._table, self._observed, drawn, names, ax)


def slope(table: Table, over: str) -> Table:
    """Differences between each quantile's neighbours; at the ends, with its one neighbour."""
    axis, taus = list(table.grid).index(over), table.grid[over]
    order = ascending(taus)
    if len(order) < 2:
        raise ValueError(f"A slope needs two or more of {over}. Fit more of them.")
    rank = np.searchsorted(taus[order], taus)
    below, above = order[np.maximum(rank - 1, 0)], order[np.minimum(rank + 1, len(order) - 1)]
    flat = np.arange(table.estimate.size).reshape(table.estimate.shape)
    parts = np.stack([flat.take(at, axis) for at in (below, above)], axis=-1)
    run = (taus[above] - taus[below]).reshape(-1, *[1] * (flat.ndim - axis))
    return combined(table, table.grid, table.terms, parts, np.array([-1, 1]) / run)


def delta(table: Table, function: Callable[[dict[str, Array]], Any]) -> Table:
    """The table of what `function` makes of the estimates."""

    class ByTerm(dict[str, Array]):
        def __missing__(self, name: str) -> Array:
            return self[table.terms[table.place_of(name)]]

    def outputs(estimates: Array) -> list[Array]:
        found = function(ByTerm({term: estimates[..., at] for at, term in enumerate(table.terms)}))
        named.update(found if isinstance(found, Mapping) else {"value": found})
        return [jnp.asarray(value, float) for value in named.values()]

    named: dict[Any, Any] = {}
    with jax.enable_x64(True), usual_modes():
        try:
            # In forward mode a failed cell's NaN reaches only the outputs that read it.
            jacobians = jax.device_get(jax.jacfwd(outputs)(jnp.asarray(table.estimate)))
        except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
            raise TypeError(
                "JAX cannot differentiate the function. Write it with jax.numpy, not numpy or math."
            ) from error
        values = jax.device_get(outputs(jnp.asarray(table.estimate)))
    if not sum(value.size for value in values):
        raise ValueError("The function returned no number. Return one, an array or a dict of them.")

    if all(value.shape == table.estimate.shape[:-1] for value in values):
        grid, terms, estimate = table.grid, [str(name) for name in named], np.stack(values, axis=-1)
        jacobian = np.stack(jacobians, axis=len(grid)).reshape(estimate.size, -1)
    else:
        grid, estimate = {}, np.concatenate([value.ravel() for value in values])
        terms = [
            f"{name}{list(index) if index else ''}"
            for name, value in zip(named, values, strict=True)
            for index in np.ndindex(value.shape)
        ]
        jacobian = np.concatenate([part.reshape(-1, table.estimate.size) for part in jacobians])
    finite = np.isfinite(jacobian).all(axis=1, keepdims=True)
    jacobian = np.where(finite, jacobian, 0)
    width = max(1, int(np.count_nonzero(jacobian, axis=1).max()))
    parts = np.argsort(jacobian == 0, axis=1, kind="stable")[:, :width]
    weights = np.take_along_axis(jacobian, parts, axis=1)
    shape = (*estimate.shape, width)
    found = combined(table, grid, terms, parts.reshape(shape), weights.reshape(shape))
    return found._replace(estimate=estimate)

"""What the result of every estimator offers beyond its table."""

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxqr._data.arguments import check_choice, confidence_level
from jaxqr._data.design import RegressionDesign
from jaxqr._data.matrices import number_matrix
from jaxqr._data.messages import argument, warn
from jaxqr._data.new_levels import estimable_groups_in, singletons_in
from jaxqr._model.censoring import bounds_in, observed_effects
from jaxqr._model.estimation import AnyEstimation
from jaxqr._model.predictions import by_label, prediction_margins, unpadded
from jaxqr._model.sensitivity import (
    DirectEffect,
    Target,
    fewest_removals,
    unit_influence,
    with_direct_effects,
)
from jaxqr._results.covariances import Covariances
from jaxqr._results.estimates import Estimates, Names, Paths
from jaxqr._results.fixed_effects import FIXED_EFFECTS, SetEffects, effects_frame
from jaxqr._results.storage import older_files
from jaxqr._results.storage.results import STATISTICS, TABLE, Field
from jaxqr._results.summary import Block, Facts, cell_text, coefficients_text
from jaxqr._results.surfaces import Surfaces
from jaxqr._results.table import Statistics, Table
from jaxqr._runtime.resources import in_float64

DECILES = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9)
NO_INSTRUMENTS = "The model has no instruments. Name them in a bracket, as in 'y ~ x + [d ~ z]'."


class _FromData:
    """The default of an attribute that a fit sets, and a loaded result lacks."""

    def __get__(self, result: Any, owner: type | None = None) -> Any:
        if result is None:
            return self
        raise ValueError(
            "This needs the data, which a saved result does not hold. Fit the model again."
        )


_FROM_DATA: Any = _FromData()


class ModelResult(Estimates):
    """The estimates of a whole model, which can predict and be refitted."""

    _estimation: AnyEstimation = _FROM_DATA
    _saved: ClassVar[dict[str, Field]] = {"fixed_effects": FIXED_EFFECTS}
    # Whether the fit passes through a row that is alone in its level, as it would with a dummy.
    _fits_lone_rows: ClassVar[bool] = True
    _main_terms: ClassVar[tuple[str, ...]] = ()

    def __init__(self, estimation: AnyEstimation, table: Table, facts: Facts) -> None:
        super().__init__(table, facts)
        self._estimation = estimation

    @staticmethod
    def _tabulate(estimation: AnyEstimation) -> Table:
        """The table of a refit. This and `_predictions` suit any linear design."""
        return estimation.coefficients()

    def _coefs(self, estimates: np.ndarray) -> np.ndarray:
        """The table's coefficients among some `estimates`, (cells, terms); NaN if lost."""
        table = self._table
        lost = np.isnan(table.estimate).all(axis=-1, keepdims=True)
        coef = np.where(lost, np.nan, estimates[table.joint.positions])
        return coef.reshape(-1, len(table.terms))

    def _predictions(self, new_data: Any, estimates: np.ndarray) -> tuple[np.ndarray, pd.Index]:
        """The predictions without fixed effects, (rows, *grid), and the rows' index."""
        return self._estimation.design.predict(self._coefs(estimates), new_data)

    def _predicting(self) -> tuple[np.ndarray, Covariances]:
        """Where the estimates behind each cell's predictions are, (cells, k); their covariances."""
        table = self._table
        return table.joint.positions.reshape(-1, len(table.terms)), table.joint.covariances

    def _fitted_effects(self) -> Any:
        """The fixed effects before any bias correction, (*grid, L), if the estimator takes any."""
        raise NotImplementedError

    def _corrections(self) -> Iterator[np.ndarray]:
        """For each cell, how the bias correction changes the sample's fitted values, (n,)."""
        estimation, design = self._estimation, self._estimation.design
        changes = estimation.correction[self._table.joint.positions]
        return (design.rows.regressors[design.order].T @ change for change in changes)

    @cached_property
    def _level_effects(self) -> np.ndarray:
        """The effects that go with the table's estimates, (cells, L)."""
        estimation, estimate = self._estimation, self._table.estimate
        sample, groups = estimation.sample, estimation.design.rows.groups
        with in_float64():
            effects = self._fitted_effects().reshape(estimate[..., 0].size, -1)
            effects = unpadded(effects, estimation.rows.groups, groups)
            for cell, change in enumerate(
                self._corrections() if np.nan_to_num(estimation.correction).any() else ()
            ):
                if np.isfinite(change).all():
                    (own,) = sample.fixed_effects.absorbed([change], sample.weights).effects
                    effects[cell] -= own
        return np.where(np.isnan(estimate).all(axis=-1).reshape(-1, 1), np.nan, effects)

    @cached_property
    def _fixed_effects(self) -> list[SetEffects]:
        absorbed = self._estimation.sample.fixed_effects
        return by_label(absorbed, self._level_effects) if absorbed else []

    def fixed_effects(self) -> pd.DataFrame:
        """The absorbed effects: a row for each `set` and `level`, and a column for each quantile.

        The first set holds the constant, and the first level of each other set is zero.

        Examples:
            >>> import jaxqr
            >>> data = jaxqr.simulate.kim_muller(2100).data.assign(firm=list("abcd") * 525)
            >>> fit = jaxqr.quantreg("y ~ x + d | firm", data, [0.25, 0.75])
            >>> fit.fixed_effects().loc["firm"].index.tolist()
            ['a', 'b', 'c', 'd']
        """
        if not self._facts.absorbed:
            raise ValueError("The model absorbs no fixed effects. Name some, as in 'y ~ x | firm'.")
        if not self._fixed_effects:
            raise ValueError("The saved file does not hold the fixed effects. Fit the model again.")
        return effects_frame(self._fixed_effects, self._cell_index())

    def _cell_index(self) -> pd.Index:
        cells = self._table.cells()
        return cells.set_index(list(cells)).index

    def predict(
        self,
        new_data: Any = None,
        *,
        rearrange: bool = False,
        interval: float | None = None,
        latent: bool = False,
    ) -> pd.DataFrame:
        """The outcome's quantiles at each row, with one column for each cell of the grid.

        Args:
            new_data: A data frame; by default the rows of the fit. A row with a missing value
                gives NaN, and so does one with a level of the fixed effects that is new.
            rearrange: Whether to sort each row's predictions so that they rise with `tau`, or
                with `tau1`.
            interval: A confidence level. The columns then have a first level, with the `estimate`
                and the bounds `conf_low` and `conf_high` of each fitted quantile.
            latent: For a censored outcome, whether to let the predictions pass its bounds.

        Examples:
            >>> import jaxqr
            >>> data = jaxqr.simulate.ma_koenker(2000).data
            >>> fit = jaxqr.quantreg("y ~ x + d", data, [0.25, 0.75])
            >>> fit.predict({"x": 0.0, "d": 40.0}).round().to_dict("list")
            {0.25: [-87.0], 0.75: [388.0]}
        """
        sample = self._estimation.sample
        level = None if interval is None else confidence_level(interval, "interval")
        if level and sample.fixed_effects:
            raise ValueError(
                "Absorbed fixed effects have no standard errors, so neither have the predictions. "
                "For bounds, fit with dummies, as in C(firm)."
            )
        design = self._estimation.design
        # A first stage shares the estimation of a system, whose bounds are not its own.
        censoring = (
            None if latent or self._facts.outcome != design.outcome else design.rows.censoring
        )
        if censoring and new_data is not None:
            censoring = bounds_in(new_data, self._estimation.options)
        new_data = sample.frame if new_data is None else new_data

        def as_frame(values: Any) -> pd.DataFrame:
            values = censoring.clip(values.T).T if censoring else values
            return self._as_frame(values, index, rearrange)

        with in_float64():
            values, index = self._predictions(new_data, self._estimation.estimates)
            if sample.fixed_effects:
                values = values + self._effects_at(new_data).reshape(values.shape)
            if level is None:
                return as_frame(values)
            below, above = (own.reshape(values.shape) for own in self._margins(new_data, level))
        if (np.isnan(below) & np.isfinite(values)).any():
            warn(["Some bounds are NaN: they rest on a coefficient that has no standard error."])
        parts = {"estimate": values, "conf_low": values - below, "conf_high": values + above}
        return pd.concat({name: as_frame(own) for name, own in parts.items()}, axis=1)

    def _effects_at(self, new_data: Any) -> np.ndarray:
        """The sum of each row's fixed effects, (rows, cells)."""
        sample = self._estimation.sample
        is_alone, alone = np.array(False), pd.DataFrame()
        if len(sample.singletons) and self._fits_lone_rows:
            is_alone, alone = singletons_in(sample, new_data)
        groups, known = estimable_groups_in(sample, new_data, is_alone)
        effects = np.where(known, groups.at_rows(self._level_effects), np.nan).T  # type: ignore[arg-type]
        if is_alone.any():
            # As with a dummy, the fit passes through such a row at every quantile.
            y = number_matrix([sample.outcome], sample).encoder.encode(alone)[0]
            effects[is_alone] = y - self._predictions(alone, self._estimation.estimates)[0]
        return effects

    def _margins(self, new_data: Any, level: float) -> tuple[np.ndarray, np.ndarray]:
        """How far each prediction's interval reaches down and up, (rows, cells)."""

        inputs = self._estimation, self._table, *self._predicting(), self._predicted
        return prediction_margins(*inputs, new_data, level)

    def marginal_effects(
        self, variables: Names = None, at: Mapping[str, Any] | None = None, by: Names = None
    ) -> Estimates:
        """How the predicted quantile moves with each column, on average over the rows.

        A number has its derivative, through any squares, logarithms, splines and interactions. A
        dummy has the change from 0 to 1, and a factor that from its first level to each other.

        Args:
            variables: Columns of the data; by default all that the regressors read.
            at: Values at which to hold some columns: for each one, a list, or "mean".
            by: A column, or several, within whose groups to average.

        Examples:
            >>> import jaxqr
            >>> data = jaxqr.simulate.kim_muller(2000).data
            >>> fit = jaxqr.quantreg("y ~ x + I(x**2)", data, [0.25, 0.75])
            >>> fit.marginal_effects("x", at={"x": [0, 1]}).coef()[0.25].index.tolist()
            ['x | x=0', 'x | x=1']
        """
        from jaxqr._model import marginal_effects as found

        estimation, design = self._estimation, self._estimation.design
        effects, sample = found.wanted_effects(estimation, variables, at, by), estimation.sample
        with in_float64(), np.errstate(all="ignore"):
            if isinstance(design, RegressionDesign) and design.roles:
                units = np.eye(len(design.names))
                table, stepping = found.of_coefficients(
                    sample, self._table, lambda rows: design.predict(units, rows)[0], effects
                )
            else:
                inputs = estimation, self._table, *self._predicting(), self._predicted
                table, stepping = found.of_predictions(*inputs, effects)
        warn(warnings := [*found.effect_warnings(sample, effects, table, stepping)])
        facts = self._facts.derived("Average marginal effects", (), warnings)
        return (Paths if len(table.grid) < 2 else Surfaces)(table, facts)

    def _predicted(self, rows: Any, estimates: np.ndarray) -> np.ndarray:
        return self._predictions(rows, estimates)[0]

    def _as_frame(self, values: np.ndarray, index: pd.Index, rearrange: bool) -> pd.DataFrame:
        if not self._table.grid:
            return pd.DataFrame(values, index, [self._facts.outcome])
        cells = self._cell_index()
        taus = next(iter(self._table.grid.values()))
        values = values.reshape(len(index), len(taus), len(cells) // len(taus))
        if rearrange:
            values = np.dstack([_in_order(part, taus) for part in np.moveaxis(values, -1, 0)])
        return pd.DataFrame(values.reshape(len(index), len(cells)), index, cells)

    def influence(self, term: str | None = None, **quantiles: float) -> pd.Series:
        """How much of an estimate each row accounts for, or with `cluster=` each cluster.

        To first order, removing some lowers the estimate by the sum of theirs.

        Args:
            term: Which; by default the first endogenous variable, or else the first slope.
            quantiles: Which cell, as `tau=0.9` or `tau1=0.1`; by default the middle one.

        Examples:
            >>> import jaxqr
            >>> data = jaxqr.simulate.ma_koenker(2000).data
            >>> fit = jaxqr.quantreg("y ~ x + d", data, [0.25, 0.75])
            >>> fit.influence("d", tau=0.75).shape
            (2000,)
        """
        return unit_influence(self._target(term, quantiles))

    def fragility(
        self, term: str | None = None, *, level: float = 0.95, **quantiles: float
    ) -> pd.DataFrame:
        """The fewest rows, or clusters, found whose removal changes a sign or a significance.

        They go in the order of their `influence`, whose arguments these are. A smaller set may
        exist.

        Returns:
            For "sign" and "significance": the `count` and the `share` removed; the refit's
            `estimate`, `std_error` and `p_value`; and the labels `removed`.

        Examples:
            >>> import jaxqr
            >>> data = jaxqr.simulate.kim_muller(2000).data
            >>> fit = jaxqr.ivqr("y ~ x + [d ~ z1 + z2]", data, [0.25, 0.75])
            >>> fit.fragility("d", tau=0.75).index.tolist()
            ['sign', 'significance']
        """
        level = confidence_level(level)
        return fewest_removals(self._target(term, quantiles), level)

    def _target(self, term: str | None, quantiles: dict[str, float]) -> Target:
        """The estimate that a user names; a quantile left out is the middle one."""
        estimation, table = self._estimation, self._table
        if term is None:
            slopes = [name for name in table.terms if name != "Intercept"]
            main = (*self._main_terms, *estimation.design.endogenous)
            term = (*(name for name in main if name in table.terms), *slopes, *table.terms)[0]
        cell = table.cell(quantiles)
        at = (*cell, table.terms.index(table.select([term], {}).terms[0]))
        if np.isnan(table.std_error[at]):
            raise ValueError(
                f"{term!r} has no standard error there: see the warnings in summary(). Choose "
                "another term or quantile."
            )
        return Target(
            estimation, self._tabulate, cell, table.take(at[-1:], [[own] for own in cell])
        )


def _in_order(values: np.ndarray, taus: np.ndarray) -> np.ndarray:
    """Sort each row over the distinct quantiles whose fit did not fail."""
    fitted = np.flatnonzero(~np.isnan(values).all(axis=0))
    _, first, repeat = np.unique(taus[fitted], return_index=True, return_inverse=True)
    ordered = values.copy()
    ordered[:, fitted] = np.sort(values[:, fitted[first]], axis=1)[:, repeat]
    return ordered


class GroupResult(ModelResult):
    """A comparison of two groups' distributions, which has no model of a single row."""

    def _predictions(self, new_data: Any, estimates: np.ndarray) -> tuple[np.ndarray, pd.Index]:
        raise ValueError(
            "These estimates compare whole distributions, and predict nothing for one row. For "
            "that, use quantreg."
        )

    def marginal_effects(
        self, variables: Names = None, at: Mapping[str, Any] | None = None, by: Names = None
    ) -> Estimates:
        """Raises, since there is no regression to differentiate.

        Examples:
            >>> import jaxqr
            >>> data = jaxqr.simulate.kim_muller(2000).data.eval("high = z1 > 0")
            >>> jaxqr.decompose("y ~ x", data, by="high").marginal_effects()
            Traceback (most recent call last):
            ValueError: These estimates are already effects on the whole distribution. For
            subgroups, fit each; for the effects of the controls, use rif.
        """
        raise ValueError(
            "These estimates are already effects on the whole distribution. For subgroups, fit "
            "each; for the effects of the controls, use rif."
        )


class Censorable(ModelResult):
    """The result of an estimator that takes a censored outcome."""

    _saved: ClassVar[dict[str, Field]] = {"observed_effects": TABLE.optional()}

    @cached_property
    def _observed_effects(self) -> Table | None:
        if self._estimation.design.rows.censoring is None:
            return None

        with in_float64(), np.errstate(all="ignore"):
            inputs = self._estimation, self._table, *self._predicting()
            return observed_effects(*inputs, self._predicted)

    @property
    def observed_effects(self) -> Estimates:
        """For a censored outcome, the effects on it as it is observed, and not on the latent one.

        Each is the latent effect times the share of the rows whose predicted quantile lies between
        the bounds.

        Examples:
            >>> import jaxqr, numpy as np
            >>> x, error = np.random.default_rng(0).normal(size=(2, 4000))
            >>> data = {"x": x, "y": np.maximum(2 * x + error, 0)}
            >>> fit = jaxqr.quantreg("y ~ x", data, 0.5, censor_below=0)
            >>> [round(float(own.coef()[0.5, "x"]), 1) for own in (fit, fit.observed_effects)]
            [2.0, 1.0]
        """
        if (table := self._observed_effects) is None:
            raise ValueError(
                "The fit has no bounds, so its own estimates are the effects on the observed "
                f"outcome. If that is censored, give {argument('censor_below')} or "
                f"{argument('censor_above')}."
            )
        facts = self._facts.derived(self._observed_title)
        return (Paths if len(table.grid) == 1 else Surfaces)(table, facts)

    @property
    def _observed_title(self) -> str:
        return f"Effects on the observed {self._facts.outcome}"

    def _observed_blocks(self) -> list[Block | str]:
        if (table := self._observed_effects) is None:
            return []
        return [
            (cell_text if len(table.grid) > 1 else coefficients_text)(table, self._observed_title)
        ]


class Instrumented(ModelResult):
    """A result that rests on instruments."""

    _saved: ClassVar[dict[str, Field]] = {
        "first_stage_f": STATISTICS.or_none()._replace(if_absent=older_files.first_stage_f),
        **ModelResult._saved,
    }
    _first_stage_f: Statistics | None
    _why_no_f: ClassVar[str] = (
        "The saved file does not hold each F statistic. summary() has what it does hold; "
        "for the rest, fit the model again."
    )

    @property
    def first_stage_f(self) -> pd.Series:
        """The instruments' F statistic, by the first stage's quantiles and endogenous variable.

        Examples:
            >>> import jaxqr
            >>> data = jaxqr.simulate.kim_muller(2000).data
            >>> fit = jaxqr.ivqr("y ~ x + [d ~ z1 + z2]", data, [0.25, 0.75])
            >>> fit.first_stage_f.round().tolist()
            [405.0, 405.0]
        """
        if self._first_stage_f is None:
            raise ValueError(self._why_no_f)
        return self._first_stage_f.series("first_stage_f")

    def _cell_statistics(self, cell: tuple[int, ...]) -> dict[str, Any]:
        found, places = self._first_stage_f, dict(zip(self._table.grid, cell, strict=True))
        own = found and float(found.values[tuple(places[name] for name in found.grid)].min())
        return super()._cell_statistics(cell) | {"fstat_1st": own}

    def direct_effect(
        self,
        instrument: str | None = None,
        *,
        term: str | None = None,
        sizes: ArrayLike | None = None,
        **quantiles: float,
    ) -> DirectEffect:
        """How an effect moves if the instrument acts on the outcome directly, by refits.

        Args:
            instrument: Which, if there are several.
            term: Whose effect; by default the first endogenous variable's.
            sizes: The direct effects to try, in the outcome's units for each of the instrument's.
                By default nine, around the one that brings the effect to zero.
            quantiles: Which cell, as `tau=0.9`; by default the middle one.

        Examples:
            >>> import jaxqr
            >>> data = jaxqr.simulate.kim_muller(2000).data
            >>> fit = jaxqr.two_stage("y ~ x + [d ~ z1 + z2]", data, [0.25, 0.75])
            >>> round(fit.direct_effect("z1").to_zero, 1)
            0.4
        """
        instruments = [name for name in self._estimation.design.instruments if name != "Intercept"]
        if not instruments:
            raise ValueError(NO_INSTRUMENTS)
        if instrument is None and len(instruments) == 1:
            (instrument,) = instruments
        check_choice("instrument", instrument, instruments)
        return with_direct_effects(self._target(term, quantiles), str(instrument), sizes)

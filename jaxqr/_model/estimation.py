"""The one driver. It fits any `Estimator` to any `Design`, and gives covariances and tables."""

import functools
import inspect
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Generic, NamedTuple, TypeVar, cast

import jax
import numpy as np

from jaxqr._data.design import Design, RegressionDesign, RowOrder, by_content, padded_rows
from jaxqr._data.messages import warn
from jaxqr._data.parsing import for_each_outcome
from jaxqr._inference.influence import on_one_estimate
from jaxqr._inference.instruments import Strength
from jaxqr._inference.rows import Rows, Sampling, reweighted
from jaxqr._inference.short_panels import Correction
from jaxqr._model.cluster_checks import ClusterChecks
from jaxqr._model.contract import EffectMoments, Estimator, FitT, KnownCovariance, SplitPanel
from jaxqr._model.covariance import (
    CovarianceChoice,
    Degrees,
    TermDegrees,
    as_vector,
    cluster_factor,
    published_degrees,
    sampling_of,
    tail_rows,
)
from jaxqr._model.options import COMMON, MarginalOptions, Options
from jaxqr._model.panels import check_halves, halves, panel_of
from jaxqr._results.covariances import Covariances, Factored, Floored, Sandwich, Widened
from jaxqr._results.estimates import Estimates
from jaxqr._results.table import JointCovariance, Ratio, Table
from jaxqr._runtime.batching import Placement
from jaxqr._runtime.programs import Static, run_placed
from jaxqr._runtime.resources import float64, in_float64, serial_blas
from jaxqr._solver.fixed_effects.elimination import is_dense

_MOST_DOUBT = 0.7  # of a variance, that may come from the doubt in a bias correction
_LEAST_CRITICAL = 1.95  # of a 95% interval
_EFFECTS_COST = 20  # plain regressions, that take as long as one with fixed effects
FEWEST_IN_TAIL = 2  # rows beyond a quantile, without which no interval covers


EstimatorT = TypeVar("EstimatorT", bound=Estimator[Any])
DesignT = TypeVar("DesignT", bound=Design)


class Change(NamedTuple):
    """Data that differ from a fit's: a factor on each row's weight, and a fall in its outcome."""

    keep: np.ndarray | float = 1.0
    shift: np.ndarray | float = 0.0


class Missing(NamedTuple):
    """The estimates of a table that are left without a standard error, by their reason."""

    lone: np.ndarray
    biased: np.ndarray
    too_far: np.ndarray


class Estimation(Generic[EstimatorT, FitT, DesignT]):
    """The fit of one estimator, with one set of options.

    Attributes:
        clustered: The sample, with the clusters that the standard errors allow for.
        order: The order in which the fit takes the sample's rows.
        rows: The design's rows, in that order and padded.
        sampling: How they depend on each other.
        fit: The estimator's fit, in NumPy.
        estimates: Its arrays of estimates, flattened and end to end.
        correction: What a bias correction or restrictions have added to them. `fit` is without it.
        estimable: Which of them can have a standard error.
        positions: Where each lies in that vector, in the form of the estimator's own estimates.
        choice: The covariances that the vector could have, and `covariances` the one that it has.
    """

    @float64
    def __init__(
        self,
        estimator: EstimatorT,
        design: DesignT,
        options: Options,
        by_contents: bool = True,
        restricted: bool = False,
    ) -> None:
        """The rows are sorted `by_contents`, unless the estimator holds arrays that follow them.

        Only the user's own fit is `restricted`, and not those behind its tests, plots and policies.
        """
        if design.restrictions and not restricted:
            design = replace(design, restrictions=None)
        self.estimator, self.design, self.options = estimator, design, options
        self.sample = sample = design.sample
        options.check_sample(sample)
        self.clustered = sample._replace(clusters=options.clusters(sample))
        self.order = RowOrder(sample.placement, by_content(design.rows) if by_contents else None)
        self.rows = padded_rows(design.rows, self.order)
        self.sampling = sampling_of(self.clustered, self.order, options.lag_count(sample))

        # The corrected estimator gives the numbers, and the plain fit all that is said of them.
        numerical: Estimator[Any] = estimator
        if halved := options.bias_correction == "jackknife":
            check_halves(design)
            numerical = SplitPanel(estimator, self.order.padded(halves(sample)))
        independent = self.sampling.independent and options.vcov != "bootstrap"
        fitted, estimates, known = run_placed(
            sample.placement, _fit, numerical, self.rows, self.sampling, Static(independent)
        )
        self.estimates, self.positions = as_vector(estimates), _positions(estimates)
        self.fit: FitT = fitted.whole if halved else fitted
        self.uncorrected = self.estimates
        if halved:
            self.uncorrected = as_vector(estimator.estimates(self.rows, self.fit))
        precision = numerical.precision(fitted)
        self.estimable = np.isfinite(self.estimates)
        if precision.estimable is not None:
            self.estimable = self._as_vector(precision.estimable) > 0
        self._nearby = None if precision.nearby is None else self._as_vector(precision.nearby)
        inputs = numerical, self.clustered, self.order, self.rows, self.sampling, fitted
        iid = precision.iid_quantiles, known.iid_root
        self.choice = CovarianceChoice(*inputs, self.estimates, self.positions, *iid)
        factors, self._doubt = np.ones(len(self.estimates)), np.zeros(len(self.estimates))
        if options.vcov == "auto":
            factors *= cluster_factor(self.clustered) ** 0.5
        if options.bias_correction == "auto" and (bias := self.panel_bias) is not None:
            self.estimates = self.estimates + bias.change
            factors, self._doubt = factors * bias.factor, np.nan_to_num(bias.doubt) * bias.change
        self._factors = factors
        self._plain: Covariances = (
            self.choice.chosen(options, independent) if known.root is None else Factored(known.root)
        )
        if design.restrictions is not None:
            self._restrict()
        self.correction = self.estimates - self.uncorrected
        self.covariances = self.widened(self._plain)
        if np.any(precision.least):
            self.covariances = Floored(self.covariances, self._as_vector(precision.least) ** 2)
        self.known = (known.moments if self.covariances is self._plain else None) or EffectMoments()
        # The variance, and for `ratio` the next two `EffectMoments`; each is found when needed.
        self._moments = np.full((3, len(self.estimates)), -np.inf)
        for own, values in zip(self._moments, self.known, strict=False):
            own[jax.tree.leaves(self.positions)[-1]] = -np.inf if values is None else values

    def _restrict(self) -> None:
        """Where a restriction binds, the estimate is not normal and its own sandwich is not valid.

        An interval that holds the unrestricted one still covers, even if the restriction is false.
        """
        with np.errstate(all="ignore"):
            found = self.estimator.restricted(self.rows, self.fit, self.design.restrictions.change)
            change = np.nan_to_num(self._as_vector(found))
            if len(moved := np.flatnonzero(change)):
                further = abs(change[moved]) / _LEAST_CRITICAL
                further /= np.sqrt(self._plain(moved[:, None]).ravel())
                self._factors[moved] += np.where(np.isfinite(further), further, 0)
        self.estimates = self.estimates + change

    def _as_vector(self, parts: Any) -> np.ndarray:
        """From a pytree that broadcasts to the estimates."""

        def spread(part: Any, positions: Any) -> Any:
            return jax.tree.map(lambda at: part + 0 * at, positions)

        return as_vector(jax.tree.map(spread, parts, self.positions))

    @cached_property
    def panel_bias(self) -> Correction | None:
        """The correction of `bias_correction="auto"`, as vectors, whether or not it is made."""
        if not self.sample.fixed_effects:
            return None
        with np.errstate(all="ignore"):
            panel = panel_of(self.sample, self.order)
            found = self.estimator.panel_correction(self.rows, self.fit, panel)
        if found is None:
            return None
        change, factor, doubt = map(self._as_vector, found[:3])
        return Correction(np.nan_to_num(change), factor, doubt, found.last_resort)

    def widened(self, covariances: Covariances) -> Covariances:
        """Any covariances, with the allowances for few clusters and for a bias correction."""
        is_same = (self._factors == 1).all() and not self._doubt.any()
        return covariances if is_same else Widened(covariances, self._factors, self._doubt)

    def joint_covariances(self) -> Covariances:
        """Covariances that can be joined to another fit's, so without the iid score variance."""
        has_iid_scores = isinstance(self._plain, Sandwich) and self.sampling.independent
        return self.choice.chosen(self.options, False) if has_iid_scores else self._plain

    def sandwich(self) -> Covariances:
        """`joint_covariances`, by the sandwich even if the options ask for refits."""
        return self.choice.chosen(self.options.without_refits, False)

    def std_errors(self, positions: np.ndarray) -> np.ndarray:
        """NaN where they cannot be estimated."""
        variances = self._moments[0]
        if len(wanted := np.unique(positions[variances[positions] == -np.inf])):
            variances[wanted] = self.covariances(wanted[:, None]).ravel()
        variance = variances[positions]
        usable = self.estimable[positions] & (variance > 0) & np.isfinite(variance)
        return np.sqrt(np.where(usable, variance, np.nan))

    @cached_property
    @float64
    def _strength(self) -> Strength | None:
        if self.options.vcov != "auto" or not self.design.instruments:
            return None
        found = self.choice.estimator.strength(self.rows, self.choice.fit)
        return found and found._replace(which=self._as_vector(found.which))

    def ratio(self, positions: np.ndarray, like: np.ndarray | None = None) -> Ratio | None:
        """Fieller's terms, with each estimate's own strength or that of the one it is `like`."""
        if (strength := self._strength) is None:
            return None
        which = np.broadcast_to(
            strength.which[positions if like is None else like], positions.shape
        )
        if (which < 0).all():
            return None
        moments = (
            self._moments[1:, positions] if like is None else np.full((2, *which.shape), -np.inf)
        )
        if (wanted := (moments[0] == -np.inf) & (which >= 0)).any():
            (own, covariance), (_, noise) = self.choice.beside(
                strength, positions[wanted], which[wanted]
            ).transpose(1, 2, 0)
            # The standard error may be by another formula, and the correlation holds for any.
            factor = cluster_factor(self.clustered)
            with np.errstate(all="ignore"):
                covariance *= self.std_errors(positions[wanted]) * np.sqrt(factor / own)
            moments[:, wanted] = covariance, factor * noise
            if like is None:
                self._moments[1:, positions] = moments
        covariance, noise = np.where(which >= 0, np.nan_to_num(moments), 0)
        return Ratio(covariance, noise, strength.excess * (which >= 0) * 1.0)

    @float64
    def influence_on(self, position: int) -> np.ndarray:
        """The influence of each of the sample's rows on one estimate."""
        choice = self.choice
        influence = choice.estimator.influence(self.rows, choice.fit, False)
        values = on_one_estimate(influence, len(self.estimates), position)
        return np.asarray(values)[self.order.places(len(self.sample.frame))]

    def refit(
        self, change: Change, cell: tuple[int, ...]
    ) -> "Estimation[EstimatorT, FitT, DesignT]":
        """The estimation on changed data, in one cell of the estimator's quantiles."""
        if self.design.restrictions is not None:
            raise ValueError(
                "This refits one quantile alone, which a restricted fit cannot do. Fit without "
                "constraints and noncrossing."
            )
        keep: Any = change.keep
        rows = reweighted(self.design.rows, keep)
        censoring = rows.censoring and rows.censoring.changed(lambda own: own - change.shift)
        design = replace(
            self.design, rows=rows._replace(y=rows.y - change.shift, censoring=censoring)
        )
        return Estimation(self.estimator.in_cell(cell, self.fit), design, self.options)

    @cached_property
    def cluster_checks(self) -> ClusterChecks:
        """Those of the published standard errors."""
        return ClusterChecks(self.design, self.options.vcov == "jackknife")

    @cached_property
    @float64
    def _term_degrees(self) -> TermDegrees:
        return TermDegrees(self.design, self.clustered, self.options, self.by_density)

    @property
    def by_density(self) -> bool:
        """Whether the standard errors rest on the density near the fit, more than on moments."""
        return self._nearby is not None

    @float64
    def missing(
        self, grid: dict[str, np.ndarray], terms: list[str], positions: np.ndarray
    ) -> Missing:
        """Which estimates can have no interval that covers."""
        too_far = np.zeros((), bool)
        if self.options.vcov != "auto":
            lone = self.cluster_checks.is_lone(terms)
        else:
            names = set(self._term_degrees.lone)
            lone = np.array([term in names for term in terms]) | bool(
                names & {*self.design.endogenous}
            )
            if grid:
                too_far = (
                    tail_rows(self.sample, next(iter(grid.values()))).round(9) < FEWEST_IN_TAIL
                )
                too_far = too_far.reshape(-1, *[1] * len(grid))
        biased = self._doubt[positions] ** 2 > _MOST_DOUBT * self.std_errors(positions) ** 2
        if biased.any() and self.panel_bias is not None and self.panel_bias.last_resort:
            biased[...] = False
        if self.options.bias_correction == "auto" and self.panel_bias is not None:
            biased |= np.isnan(self.panel_bias.doubt[positions])
        return Missing(*np.broadcast_arrays(lone, biased, too_far))

    def _degrees(
        self, grid: dict[str, np.ndarray], terms: list[str], positions: np.ndarray, like: list[str]
    ) -> Degrees:
        if self.options.vcov == "auto":
            return self._term_degrees.of(grid, terms, like)
        nearby = None if self._nearby is None else self._nearby[positions]
        df, *by_estimate = published_degrees(self.sample, self.options, grid, nearby)
        return Degrees(
            df, *(np.minimum(own, self.cluster_checks.most_df(terms)) for own in by_estimate)
        )

    @float64
    def table(
        self,
        grid: dict[str, np.ndarray],
        terms: list[str],
        positions: np.ndarray,
        lost: Any = False,
        like: list[str] | None = None,
    ) -> Table:
        """The estimates at these positions, (*grid, terms), NaN in the `lost` cells.

        Terms that are no columns of the design rest on as many rows as those that they are `like`,
        by default the endogenous ones.
        """
        values = np.where(np.expand_dims(lost, -1), np.nan, self.estimates[positions])
        unknown = np.isnan(values) | np.any(self.missing(grid, terms, positions), axis=0)
        std_error, options = np.where(unknown, np.nan, self.std_errors(positions)), self.options
        counts = [len(self.sample.frame), *(way.count for way in self.clustered.clusters)]
        units = min(counts + [options.draw_count] * (options.vcov == "bootstrap"))
        degrees = self._degrees(grid, terms, positions, like or self.design.endogenous)
        joint = JointCovariance(self.covariances, positions, units, options.seed, *degrees)
        return Table(grid, terms, values, std_error, joint, None, self.ratio(positions))

    def coefficients(self, positions: np.ndarray | None = None, lost: Any = False) -> Table:
        """A regression's coefficients by the formula's order; by default the first array."""
        design = self.design
        assert isinstance(design, RegressionDesign)
        at = jax.tree.leaves(self.positions)[0] if positions is None else positions
        return self.table(self.estimator.quantiles, design.terms, at[..., design.order], lost)


AnyEstimation = Estimation[Any, Any, Any]


def _fit(
    estimator: Estimator[FitT], rows: Rows, sampling: Sampling, independent: Static
) -> tuple[FitT, Any, KnownCovariance]:
    fit = estimator.fit(rows, sampling)
    known = estimator.known_covariance(rows, fit, independent.value)
    return fit, estimator.estimates(rows, fit), known


def placement_for(
    possible: Placement, estimator: Estimator[Any], design: Design, options: Options
) -> Placement:
    """The `possible` one, or the host if the job is small or needs the host's sparse factors."""
    if not possible.devices:
        return possible
    rows, refits = design.rows, options.draw_count if options.vcov == "bootstrap" else 0
    refits += sum(way.count for way in design.sample.clusters if options.vcov == "jackknife")
    fits = math.prod(map(len, estimator.quantiles.values())) * (1 + refits)
    cost = max(estimator.cell_cost, _EFFECTS_COST * bool(rows.groups))
    numbers = cost * fits * (rows.x.size + rows.d.size + rows.z.size)
    with possible.at_work():
        return possible.for_work(numbers if is_dense(rows.groups) else 0)


def _positions(estimates: Any) -> Any:
    parts, tree = jax.tree.flatten(estimates)
    ends = np.cumsum([part.size for part in parts])
    pairs = zip(parts, ends, strict=True)
    positions = [np.arange(end - part.size, end).reshape(part.shape) for part, end in pairs]
    return jax.tree.unflatten(tree, positions)


ResultT = TypeVar("ResultT", bound=Estimates)


def estimate(
    estimator: Estimator[Any], design: Design, options: Options, result: Callable[[Any], ResultT]
) -> ResultT:
    """Fit, make the `result` of the `Estimation`, and give its warnings."""
    with in_float64(), serial_blas():
        placement = placement_for(design.sample.placement, estimator, design, options)
        design = replace(design, sample=design.sample._replace(placement=placement))
        made = result(Estimation(estimator, design, options, restricted=True))
    warn(made._facts.warnings)
    return made


Function = TypeVar("Function", bound=Callable[..., Any])

_BY = inspect.Parameter(
    "by", inspect.Parameter.KEYWORD_ONLY, default=None, annotation=str | Sequence[str] | None
)


def with_common_options(function: Function, lacks: Sequence[str] = ()) -> Function:
    """Show the `Options` that its `**options` take, and let it take several formulas or `by`."""
    signature = inspect.signature(function)
    *own, rest = signature.parameters.values()
    taken = *signature.parameters, *lacks
    common = [each for each in (*COMMON.values(), _BY) if each.name not in taken]

    @functools.wraps(function)
    def call(formula: Any, data: Any, *arguments: Any, **named: Any) -> Any:
        by = None if "by" in taken else named.pop("by", None)
        formulas = _by_label(formula)
        if by is None and len(formulas) == 1:
            return function(*formulas.values(), data, *arguments, **named)
        from jaxqr._model.several import fit_each

        return fit_each(lambda *model: function(*model, *arguments, **named), formulas, data, by)

    further = [rest] * (rest.name != "options")
    vars(call)["__signature__"] = signature.replace(parameters=[*own, *common, *further])
    return cast(Function, call)


def with_marginal_options(function: Function) -> Function:
    """Likewise for `MarginalOptions`."""
    return with_common_options(function, MarginalOptions.lacks)


def _by_label(formula: Any) -> dict[str, Any]:
    """The models of one outcome each: by their number in a list, and by their outcome."""
    listed = formula if isinstance(formula, list | tuple) else [formula]
    if not listed or not all(isinstance(own, str) for own in listed):
        return {"": formula}
    return {
        ", ".join([f"({at + 1})"] * (len(listed) > 1) + [outcome] * bool(outcome)): model
        for at, own in enumerate(listed)
        for outcome, model in for_each_outcome(own).items()
    }

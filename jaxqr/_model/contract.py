"""The contract between an estimator and the driver that runs it, `estimation`.

An estimator is a frozen dataclass of its options, with `fit`, `estimates` and `influence`. The
driver does the rest: float64, padding, the covariance, resampling and refits.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, NamedTuple, Self, TypeVar

import jax
from jax import Array
from jax.tree_util import Partial

from jaxqr._inference.influence import Influence
from jaxqr._inference.instruments import Strength
from jaxqr._inference.resampling import Resampler
from jaxqr._inference.rows import Rows, Sampling, reweighted
from jaxqr._inference.short_panels import Correction, Panel

# The metadata of an option that shapes the program, and so is no array.
STATIC = {"static": True}


FitT = TypeVar("FitT")


class Precision(NamedTuple):
    """What a fit knows of its own errors. Each part is like the estimates, or broadcasts to them.

    Attributes:
        estimable: Which have a standard error; by default all.
        nearby: On how many rows their densities rest, if they rest on densities.
        least: The error that the method itself can leave in each.
        iid_quantiles: The quantile of each that takes the iid score variance, or NaN.
    """

    estimable: Any = None
    nearby: Any = None
    least: Any = None
    iid_quantiles: Any = None


class EffectMoments(NamedTuple):
    """Some estimates' variances; and if known, their covariances with their `Strength`, and its.

    `instruments` is the covariance of each first stage's excluded slopes, (fits, l, l).
    """

    variance: Any = None
    covariance: Any = None
    noise: Any = None
    instruments: Any = None


class KnownCovariance(NamedTuple):
    """What an estimator has of its covariance by a way of its own.

    Attributes:
        root: If the options ask for no sandwich: R, (estimates, any), whose R R' is the covariance.
        iid_root: On independent rows, such an R, (..., few), for the estimates that have
            `Precision.iid_quantiles`.
        moments: On independent rows, those of the last array of estimates.
    """

    root: Array | None = None
    iid_root: Array | None = None
    moments: EffectMoments | None = None


class Estimator(ABC, Generic[FitT]):
    """A subclass is a frozen dataclass, registered by `jax.tree_util.register_dataclass`.

    Its methods get NumPy's arrays or JAX's, so they compute with `xp = namespace(rows)`.
    """

    # How many plain regressions take as long as one of its cells.
    cell_cost: ClassVar[int] = 1

    @abstractmethod
    def fit(self, rows: Rows, sampling: Sampling) -> FitT:
        """Estimate. The fit is a pytree, with whatever the other methods need of it."""

    @abstractmethod
    def estimates(self, rows: Rows, fit: FitT) -> Any:
        """The fit's estimates, as a pytree of arrays. One that failed is NaN."""

    @abstractmethod
    def influence(self, rows: Rows, fit: FitT, independent: bool) -> Influence:
        """Each row's term in `estimates - truth`.

        If the rows are `independent`, the estimates that have `Precision.iid_quantiles` take the
        iid score variance, and so have `sqrt(tau (1 - tau))` in place of each row's score.
        """

    @property
    def quantiles(self) -> dict[str, Any]:
        """The axes of the table of estimates, by name, as in `{"tau": self.taus}`."""
        return {}

    def in_cell(self, cell: tuple[int, ...], fit: FitT) -> Self:
        """The estimator that refits one cell of those axes, on data near those of `fit`."""
        return self

    def precision(self, fit: FitT) -> Precision:
        return Precision()

    def known_covariance(self, rows: Rows, fit: FitT, independent: bool) -> KnownCovariance:
        return KnownCovariance()

    def strength(self, rows: Rows, fit: FitT) -> Strength | None:
        """For Fieller's intervals, if the estimates divide by that of the instruments."""
        return None

    def resampler(self, rows: Rows, sampling: Sampling, fit: FitT) -> Resampler:
        """The function from a draw's multipliers to its estimates; by default it repeats `fit`.

        `fit` may give only starting values, since the outcomes of `rows` can differ from its own.
        """
        return Resampler(Partial(_refitted_estimates, self, rows, sampling))

    def panel_correction(self, rows: Rows, fit: FitT, panel: Panel) -> Correction | None:
        """On the host, that of the bias from fixed effects with few rows each, if there is any."""
        return None

    def restricted(self, rows: Rows, fit: FitT, change: Callable[..., Any]) -> Any:
        """What restrictions add to the estimates, given `Restrictions.change`; on the host."""
        raise NotImplementedError

    def jackknifed(self, parts: Sequence[Any], corrected: Any = None) -> Any:
        """The split-panel jackknife, from the estimates on all rows and on each half.

        Given the `corrected` estimates, the `parts` and the result are influences instead.
        """
        return jax.tree.map(lambda whole, first, second: 2 * whole - (first + second) / 2, *parts)


def _refitted_estimates(
    estimator: Estimator[Any], rows: Rows, sampling: Sampling, multipliers: Array
) -> Any:
    rows = reweighted(rows, multipliers)
    return estimator.estimates(rows, estimator.fit(rows, sampling))


class SplitFit(NamedTuple, Generic[FitT]):
    """The fits to all rows and to each half."""

    whole: FitT
    first: FitT
    second: FitT


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SplitPanel(Estimator[SplitFit[FitT]]):
    """The split-panel jackknife (Dhaene and Jochmans, 2015), around any `plain` estimator.

    A bias of order 1 / T doubles in half of each level's rows, so 2 theta - (theta_1 + theta_2) / 2
    is free of it. The influence and the refits are those of this combination. Those of theta alone
    have the same limit, but in a short panel they are too small. `second_half`, (n,), is 0 or 1.
    """

    plain: Estimator[FitT]
    second_half: Any

    def _parts(self, rows: Rows) -> list[Rows]:
        return [rows, reweighted(rows, 1 - self.second_half), reweighted(rows, self.second_half)]

    def fit(self, rows: Rows, sampling: Sampling) -> SplitFit[FitT]:
        return self.beside(rows, sampling, self.plain.fit(rows, sampling))

    def beside(self, rows: Rows, sampling: Sampling, whole: FitT) -> SplitFit[FitT]:
        """The fit, from that to all rows."""
        return SplitFit(whole, *(self.plain.fit(own, sampling) for own in self._parts(rows)[1:]))

    def estimates(self, rows: Rows, fit: SplitFit[FitT]) -> Any:
        return self.plain.jackknifed([*map(self.plain.estimates, self._parts(rows), fit)])

    def influence(self, rows: Rows, fit: SplitFit[FitT], independent: bool) -> Influence:
        pairs = zip(self._parts(rows), fit, strict=True)
        parts = [self.plain.influence(own, own_fit, False) for own, own_fit in pairs]
        functions = [part.of_rows for part in parts]
        combine = Partial(_influence, self.plain, self.estimates(rows, fit), functions)
        return Influence([part.rows for part in parts], combine)

    def precision(self, fit: SplitFit[FitT]) -> Precision:
        whole, *halves = map(self.plain.precision, fit)
        each = (own.estimable for own in (whole, *halves))
        estimable = jax.tree.map(lambda a, b, c: a & b & c, *each)
        return whole._replace(estimable=estimable, iid_quantiles=None)

    def strength(self, rows: Rows, fit: SplitFit[FitT]) -> Strength | None:
        return self.plain.strength(rows, fit.whole)

    def resampler(self, rows: Rows, sampling: Sampling, fit: SplitFit[FitT]) -> Resampler:
        def corrected(own: Resampler) -> Resampler:
            estimate = Partial(_corrected_draw, self, own.estimate)
            return own._replace(
                estimate=estimate, shortcut=own.shortcut and corrected(own.shortcut)
            )

        return corrected(self.plain.resampler(rows, sampling, fit.whole))


def _influence(
    plain: Estimator[Any], corrected: Any, functions: list[Callable[[Any], Any]], rows: list[Any]
) -> Any:
    parts = (jax.tree.leaves(of_rows(own)) for of_rows, own in zip(functions, rows, strict=True))
    computed = [[array() if callable(array) else array for array in part] for part in parts]
    return plain.jackknifed(computed, corrected)


def _corrected_draw(split: SplitPanel, estimate: Callable[[Array], Any], multipliers: Array) -> Any:
    kept = 1, 1 - split.second_half, split.second_half
    return split.plain.jackknifed([estimate(multipliers * own) for own in kept])

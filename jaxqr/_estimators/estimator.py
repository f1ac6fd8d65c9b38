"""The contract between an estimator and the driver that runs it, `_models.driver`.

An estimator is a frozen dataclass of its options, with `fit`, `estimates` and `influence`. The
driver does the rest: float64, padding, the covariance, resampling, refits and the common warnings.
The other methods have defaults, which an estimator overrides to save time or to say more.
"""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple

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


class Moments(NamedTuple):
    """Some estimates' variances; and if known, their covariances with their `Strength`, and its.

    `instruments` is the covariance of each first stage's excluded slopes, (fits, l, l).
    """

    variance: Any
    covariance: Any = None
    noise: Any = None
    instruments: Any = None


class Estimator(ABC):
    """A subclass is a frozen dataclass, registered by `jax.tree_util.register_dataclass`.

    Its methods get NumPy's arrays or JAX's, so they compute with `xp = namespace(rows)`.
    """

    # Whether it holds arrays that follow the sample's rows, which must then keep their order.
    keeps_row_order: ClassVar[bool] = False

    @abstractmethod
    def fit(self, rows: Rows, sampling: Sampling) -> Any:
        """Estimate. The fit is a pytree, with whatever the other methods need of it."""

    @abstractmethod
    def estimates(self, rows: Rows, fit: Any) -> Any:
        """The fit's estimates, as a pytree of arrays. One that failed is NaN."""

    @abstractmethod
    def influence(self, rows: Rows, fit: Any, independent: bool) -> Influence:
        """Each row's term in `estimates - truth`.

        If the rows are `independent`, the estimates that `iid_quantiles` marks take the iid score
        variance, and so have `sqrt(tau (1 - tau))` in place of each row's score.
        """

    @property
    def quantiles(self) -> dict[str, Any]:
        """The axes of the table of estimates, by name, as in `{"tau": self.taus}`."""
        return {}

    def in_cell(self, cell: tuple[int, ...], fit: Any) -> "Estimator":
        """The estimator that refits one cell of those axes, on data near those of `fit`."""
        return self

    def estimable(self, fit: Any) -> Any:
        """Which estimates have a standard error, as booleans in their shape; None if all do."""
        return None

    def nearby_rows(self, fit: Any) -> Any:
        """Like the estimates, or broadcasting to them: on how many rows their densities rest."""
        return None

    def resampler(self, rows: Rows, sampling: Sampling, fit: Any) -> Resampler:
        """The function from a draw's multipliers to its estimates; by default it repeats `fit`."""
        return Resampler(Partial(_refitted_estimates, self, rows, sampling))

    def bias_corrected(self, whole: Any, first: Any, second: Any) -> Any:
        """The split-panel jackknife, from the estimates on all rows and on each half."""
        return jax.tree.map(lambda a, b, c: 2 * a - (b + c) / 2, whole, first, second)

    def corrected_influence(self, corrected: Any, whole: Any, first: Any, second: Any) -> Any:
        """The influence on those `corrected` estimates, from the three fits' lists of arrays."""
        return Estimator.bias_corrected(self, whole, first, second)

    def least_std_errors(self, fit: Any) -> Any:
        """Like the estimates: the error that the method itself can leave in each, if any."""
        return None

    def iid_quantiles(self, fit: Any) -> Any:
        """Like the estimates: the quantile of each that takes the iid score variance, or NaN."""
        return None

    def iid_root(self, rows: Rows, fit: Any) -> Array | None:
        """R, (..., few), whose R R' replaces the sum over the rows of their squared influence.

        The leading axes are those of the estimates that `iid_quantiles` marks. With None, the rows'
        influence is used.
        """
        return None

    def last_moments(self, rows: Rows, fit: Any) -> Moments | None:
        """Those of the last array of estimates on independent rows, by a quicker way."""
        return None

    def strength(self, rows: Rows, fit: Any) -> Strength | None:
        """For Fieller's intervals, if the estimates rest on instruments."""
        return None

    def panel_correction(self, rows: Rows, fit: Any, panel: Panel) -> Correction | None:
        """On the host, that of the bias from fixed effects with few rows each, if there is any."""
        return None

    def covariance_root(self, fit: Any) -> Array | None:
        """If the options ask for no sandwich: R, (estimates, any), whose R R' is the covariance."""
        return None


def _refitted_estimates(
    estimator: Estimator, rows: Rows, sampling: Sampling, multipliers: Array
) -> Any:
    rows = reweighted(rows, multipliers)
    return estimator.estimates(rows, estimator.fit(rows, sampling))

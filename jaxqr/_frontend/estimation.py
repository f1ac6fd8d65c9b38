"""A model, fitted: one vector of estimates with its errors, whatever the estimator."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxqr._frontend import diagnostics
from jaxqr._frontend.covariances import Resampled, Sandwich, Source
from jaxqr._frontend.options import Options
from jaxqr._frontend.sample import Sample
from jaxqr._frontend.table import Errors, Table
from jaxqr._inference.bootstrap import bootstrap
from jaxqr._inference.influence import Influence, Sampling


class Change(NamedTuple):
    """Data that differ from a fit's: a factor on each row's weight, and a fall in its outcome."""

    keep: np.ndarray | float = 1.0
    shift: np.ndarray | float = 0.0

    def of_sample(self, sample: Sample) -> Sample:
        return sample._replace(weights=sample.weights * self.keep, shares=sample.shares * self.keep)

    def of_design(self, design: Any) -> Any:
        """`design` is a named tuple with a `sample` and a `y`."""
        return design._replace(sample=self.of_sample(design.sample), y=design.y - self.shift)


class Estimation(ABC):
    """A subclass fits its estimator, and then calls `_infer`.

    Attributes:
        sampling: How the padded rows depend on each other.
        put: Takes NumPy's arrays to where they are computed on.
        estimates: The vector.
        positions: Where each of the estimator's arrays lies in it.
        source: Its covariances.
        failed_draws: How many bootstrap draws lost an estimate that the fit itself has.
    """

    def __init__(self, sample: Sample, options: Options) -> None:
        self.sample, self.options = sample, options
        self.sampling = _sampling(sample, options.lag_count(len(sample.frame)))
        self.put = sample.placement.put

    @abstractmethod
    def influence(self, independent: bool) -> Influence:
        """Each row's influence; if the rows are `independent`, with any stand-ins."""

    @abstractmethod
    def _resampler(self) -> tuple[Callable[[Array], Any], int | None]:
        """The `estimate` and the `draw_bytes` of `bootstrap`."""

    @abstractmethod
    def refit(self, change: Change, cell: tuple[int, ...]) -> Table:
        """The table that the user sees, on changed data and in one cell of its grid."""

    def outcome_and_instruments(self) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Their values, if the model has instruments."""
        raise NotImplementedError

    def _stand_in_taus(self) -> np.ndarray:
        """See `Sandwich.taus`."""
        return np.full(len(self.estimates), np.nan)

    def _stand_in_root(self) -> np.ndarray | None:
        """See `Sandwich.root`."""
        return None

    def _infer(self, estimates: Any, resolved: Any) -> None:
        """Both are pytrees of arrays, in the order of the influence."""
        parts, tree = jax.tree.flatten(jax.device_get(estimates))
        self.estimates = _vector(parts)
        pieces = np.split(np.arange(len(self.estimates)), np.cumsum([p.size for p in parts]))
        self.positions = jax.tree.unflatten(
            tree, [piece.reshape(part.shape) for piece, part in zip(pieces, parts, strict=False)]
        )
        self.failed_draws = 0
        self.source = self._covariances()
        self._usable, self._variances = _vector(resolved), np.full(len(self.estimates), -np.inf)

    def std_errors(self, positions: np.ndarray) -> np.ndarray:
        """NaN where they cannot be estimated. Each is computed when it is first asked for."""
        if len(wanted := positions[self._variances[positions] == -np.inf]):
            self._variances[wanted] = self.source(wanted[:, None]).ravel()
        variance = self._variances[positions]
        usable = self._usable[positions] & (variance > 0) & np.isfinite(variance)
        return np.sqrt(np.where(usable, variance, np.nan))

    def _covariances(self) -> Source:
        if self.options.vcov == "bootstrap":
            return self._resample()
        return self._sandwich(self.sampling.independent)

    def joint_source(self) -> Source:
        """Covariances that can be set beside another fit's, which stand-ins cannot."""
        return self.source if isinstance(self.source, Resampled) else self._sandwich(False)

    def _sandwich(self, independent: bool) -> Source:
        taus = self._stand_in_taus() if independent else np.full(len(self.estimates), np.nan)
        sizes = tuple(part.size for part in jax.tree.leaves(self.positions))
        influence = jax.device_get(self.influence(independent))
        root = self._stand_in_root() if independent else None
        return Sandwich((influence,), (sizes,), self.sampling, taus, self.sample.placement, root)

    def _resample(self) -> Source:
        clusters, count = self.sample.clusters, self.options.draw_count
        rows = np.arange(np.size(self.sampling.order))
        units = rows if clusters is None else self.sample.placement.padded(clusters)
        estimate, draw_bytes = self._resampler()
        parts = bootstrap(self.put(estimate), units, self.options.seed, count, draw_bytes)
        draws = np.hstack(
            [np.reshape(p, (count, -1)) for p in jax.device_get(jax.tree.leaves(parts))]
        )
        self.failed_draws = int((np.isnan(draws) & np.isfinite(self.estimates)).any(axis=1).sum())
        return Resampled(draws)

    def notes(self) -> Iterator[str]:
        """The warnings about the errors as a whole."""
        yield from diagnostics.few_clusters(self.sample)
        yield from diagnostics.failed_draws(self.failed_draws, self.options.draw_count)

    def table(
        self,
        grid: dict[str, np.ndarray],
        terms: list[str],
        positions: np.ndarray,
        lost: Any = False,
    ) -> Table:
        """The estimates at these positions, NaN in the `lost` cells."""
        estimate = np.where(np.expand_dims(lost, -1), np.nan, self.estimates[positions])
        std_error = np.where(np.isnan(estimate), np.nan, self.std_errors(positions))
        clusters = self.sample.clusters
        units = len(self.sample.frame) if clusters is None else int(clusters.max()) + 1
        if self.options.vcov == "bootstrap":
            units = min(units, self.options.draw_count)
        errors = Errors(self.source, positions, units, self.options.seed)
        return Table(grid, terms, estimate, std_error, errors)


def _vector(arrays: Any) -> np.ndarray:
    return np.concatenate([np.ravel(np.asarray(array)) for array in jax.tree.leaves(arrays)])


def _sampling(sample: Sample, lags: int) -> Sampling:
    padded = sample.placement.padded
    order, clusters = np.arange(sample.placement.length(len(sample.frame))), None
    if sample.clusters is not None:
        order = np.argsort(padded(sample.clusters), kind="stable")
        clusters = padded(sample.clusters)[order]
    elif sample.time_order is not None:
        order[: len(sample.time_order)] = sample.time_order
    return Sampling(order, clusters, lags)

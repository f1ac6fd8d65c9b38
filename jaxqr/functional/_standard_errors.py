"""An estimator as one program, with the sandwich that a formula has by default."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqr._inference.influence import covariance, restricted
from jaxqr._inference.regression import DensityRule
from jaxqr._inference.rows import FEWEST_UNITS, Rows, Sampling
from jaxqr._model.contract import Estimator
from jaxqr._runtime.meshes import in_any_sharding
from jaxqr._runtime.programs import compiled
from jaxqr._solver.core.groups import NO_GROUPS, Groups, as_codes
from jaxqr._solver.core.order_statistics import effective_rows
from jaxqr._solver.device.failures import apart_from_failures

Result = TypeVar("Result")
DEFAULT_DENSITY = DensityRule("adaptive")


class WithErrors(NamedTuple):
    """What a function gives with `std_errors=True`. It also has every attribute of its `estimate`.

    Attributes:
        estimate: The result without that option.
        std_error: The standard errors, in the same form. They are NaN where there are none.

    Examples:
        >>> import numpy as np
        >>> from jaxqr import functional
        >>> y = np.random.default_rng(0).normal(size=100)
        >>> fit = functional.mmqr(np.ones((100, 1)), y, std_errors=True)
        >>> [round(float(own.location[0]), 1) for own in (fit, fit.std_error)]
        [0.1, 0.1]
    """

    estimate: Any
    std_error: Any

    def __getattr__(self, name: str) -> Any:
        return getattr(self.estimate, name)


def shaped_as(result: Callable[..., Result], estimates: Any, errors: Any) -> Result | WithErrors:
    """The `result` of the arrays that `run` gives."""
    return result(*estimates) if errors is None else WithErrors(result(*estimates), result(*errors))


@jax.tree_util.register_static
@dataclass(frozen=True)
class Job:
    """What to compute.

    Attributes:
        estimates: From the estimator and the rows to a list of arrays, at the least cost.
        parts: The places of those among the estimator's own arrays.
    """

    estimates: Callable[[Any, Rows], list[Array]]
    parts: tuple[int, ...]
    std_errors: bool


def as_clusters(cluster: Any, rows: int, std_errors: bool, groups: Groups = NO_GROUPS) -> Any:
    """Each row's cluster, numbered from zero; by default a panel's unit, or None."""
    if cluster is None:
        panel = std_errors and groups and groups.counts[0] >= FEWEST_UNITS
        return groups.codes[0] if panel else None
    if not std_errors:
        raise ValueError("cluster bears only on the standard errors. Add std_errors=True.")
    if np.shape(cluster) != (rows,):
        raise ValueError(
            f"cluster must have a label for each of the {rows} rows; its shape is "
            f"{np.shape(cluster)}."
        )
    return as_codes(cluster, "cluster")


@partial(compiled, heavy=True)
def run(job: Job, estimator: Estimator[Any], rows: Rows, clusters: Array | None) -> tuple[Any, Any]:
    """The estimates, and their standard errors or None."""
    return in_any_sharding(partial(apart_from_failures, _both), job, estimator, rows, clusters)


def _both(job: Job, estimator: Estimator[Any], rows: Rows, clusters: Any) -> tuple[Any, Any]:
    if not job.std_errors:
        return job.estimates(estimator, rows), None
    sampling = sampling_by(clusters, len(rows.y))
    fit = estimator.fit(rows, sampling)
    every = estimator.estimates(rows, fit)
    estimates = [jax.tree.leaves(every)[at] for at in job.parts]
    estimator, rows, fit = lax.stop_gradient((estimator, rows, fit))
    precision, influence = (
        estimator.precision(fit),
        estimator.influence(rows, fit, clusters is None),
    )

    def by_part(known: Any, otherwise: Any) -> list[Any]:
        return [otherwise if known is None else jax.tree.leaves(known)[at] for at in job.parts]

    parts = tuple(at % len(jax.tree.leaves(every)) for at in job.parts)
    sizes = np.cumsum([own.size for own in estimates])
    variances = covariance((restricted(influence, parts),), int(sizes[-1]), sampling, None).ravel()
    each = jnp.split(variances * cluster_factor(clusters, rows.weight), sizes[:-1])

    def error(estimate: Array, variance: Array, estimable: Any, least: Any) -> Array:
        variance = jnp.maximum(variance.reshape(estimate.shape), least**2)
        usable = estimable & (variance > 0) & jnp.isfinite(variance + estimate)
        return jnp.sqrt(jnp.where(usable, variance, jnp.nan))

    limits = by_part(precision.estimable, True), by_part(precision.least, 0)
    return estimates, [*map(error, estimates, each, *limits)]


def sampling_by(clusters: Array | None, rows: int) -> Sampling:
    """How so many rows depend on each other."""
    if clusters is None:
        return Sampling(jnp.arange(rows))
    order = jnp.argsort(clusters)
    return Sampling(order, clusters[order])


def cluster_factor(clusters: Array | None, weights: Array) -> Any:
    """G / (G - 1), for the effective number of clusters. A single one shows no error."""
    if clusters is None:
        return 1
    sizes = jax.ops.segment_sum(weights, clusters, len(weights))
    factor = 1 / (1 - 1 / jnp.maximum(effective_rows(sizes), 2))
    return jnp.where(jnp.count_nonzero(sizes) > 1, factor, jnp.nan)

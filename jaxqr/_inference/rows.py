"""The data as every estimator takes them, and how the rows depend on each other."""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
from jax import Array
from jax.typing import ArrayLike

from jaxqr._runtime.arrays import namespace
from jaxqr._runtime.programs import portable
from jaxqr._solver.censored import Censoring
from jaxqr._solver.core.groups import NO_GROUPS, Groups

FEWEST_UNITS = 4  # Fewer levels are groups, such as the sexes, and no panel's units.


class Rows(NamedTuple):
    """The data as every estimator takes them. A row that only pads them has a weight of zero.

    Attributes:
        y: The outcome, (n,).
        d: The endogenous columns, (n, k).
        x: The exogenous columns, (n, p). Those of a linear model hold its constant.
        z: The instruments, which `x` leaves out, (n, l).
        weight: Each row's weight in the fits, (n,).
        share: Its weight in an average of effects, (n,); by default `weight`.
        groups: Its level in each set of fixed effects.
        censoring: The bounds at which its outcome is censored, if it is.
    """

    y: Array
    d: Array
    x: Array
    z: Array
    weight: Array
    share: Array | None = None
    groups: Groups = NO_GROUPS
    censoring: Censoring | None = None

    @property
    def regressors(self) -> Array:
        """`x` and then `d`, (p + k, n): the order of every vector of structural coefficients."""
        return namespace(self.y).concatenate([self.x.T, self.d.T])

    @property
    def exogenous(self) -> Array:
        """`x` and then `z`, (p + l, n)."""
        return namespace(self.y).concatenate([self.x.T, self.z.T])

    @property
    def outcomes(self) -> Array:
        """`y` and then `d`, (1 + k, n)."""
        return namespace(self.y).concatenate([self.y[None], self.d.T])


@portable
def reweighted(rows: Rows, multipliers: Array) -> Rows:
    """The rows with their weights multiplied by a draw's multipliers, (n,)."""
    share = None if rows.share is None else rows.share * multipliers
    return rows._replace(weight=rows.weight * multipliers, share=share)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Sampling:
    """How the rows depend on each other.

    Attributes:
        order: The rows, sorted by cluster or by time, (n,).
        clusters: The cluster of each row in that order, numbered from zero, (n,).
        lags: How many neighbours in that order get a weight, by Bartlett's kernel.
        crossed: For two-way clusters, the samplings by the second way and by the intersection.
    """

    order: ArrayLike
    clusters: ArrayLike | None = None
    lags: int = field(default=0, metadata={"static": True})
    crossed: tuple["Sampling", ...] = ()

    @property
    def independent(self) -> bool:
        return self.clusters is None and self.lags == 0

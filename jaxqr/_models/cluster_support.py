"""How the information on each term is spread over the clusters of one way.

A cluster's share is that of its rows in the term's least-squares variance, with the endogenous
columns at their fitted values.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxqr._data.design import Design
from jaxqr._data.matrices import distinct_columns
from jaxqr._data.sample import Clustering
from jaxqr._inference.degrees_of_freedom import WorkingModel
from jaxqr._solver.fixed_effects.least_squares import absorb_each, least_squares

_REMNANT = 1e-8
_LARGE_SHARE = 0.2  # below which the other clusters hold most of a term's variance anyway


class Columns(NamedTuple):
    """The columns of one regression, (p, n), on a design's rows."""

    names: list[str]
    values: Any
    rows: Any

    def _within(self, weights: Any) -> tuple[Any, Any]:
        """The columns less any fixed effects, and an R with R R' = (X'W X)^-1."""
        within = absorb_each(self.values, self.rows.groups, weights).rest
        return within, least_squares(within, weights).root

    def working_model(self) -> WorkingModel:
        within, root = self._within(self.rows.weight)
        return WorkingModel(within, self.rows.weight, root)

    def shares(self, way: Clustering) -> np.ndarray:
        """Each cluster's share in each term, (p, clusters)."""
        within, root = self._within(weights := self.rows.weight)
        loadings = (own @ root.T @ within * weights for own in root)
        parts = np.array([np.bincount(way.codes, own**2) for own in loadings])
        return parts / parts.sum(axis=1, keepdims=True)

    def lone_terms(self, way: Clustering) -> list[str]:
        """The terms that cannot be estimated without some one cluster."""

        def variances(factors: Any) -> np.ndarray:
            return np.sum(self._within(factors * self.rows.weight)[1] ** 2, axis=1)

        whole, lone = variances(1), np.zeros(len(self.names), bool)
        for cluster in np.flatnonzero((self.shares(way) > _LARGE_SHARE).any(axis=0)):
            lone |= variances(np.where(way.codes == cluster, _REMNANT, 1)) > whole / _REMNANT**0.5
        return [name for name, is_lone in zip(self.names, lone, strict=True) if is_lone]


def stages_of(design: Design) -> tuple[Columns, Columns]:
    """The controls and the instruments; and the controls and the fitted endogenous columns."""
    rows: Any = design.rows
    names, values = [*design.controls, *design.instruments], rows.exogenous
    if "Intercept" not in names:
        # A structural model's variables lack the constant of its equations, and may repeat.
        names, values = [*names, "Intercept"], np.vstack([values, np.ones(len(rows.y))])
        kept = distinct_columns(values.T, design.sample)
        names, values = [names[at] for at in kept], values[kept]
    first = Columns(names, values, rows)
    if not design.endogenous:
        return first, first
    controls = [at for at, name in enumerate(names) if name not in design.instruments]
    exogenous: Any = values
    fitted = least_squares(exogenous, rows.weight, rows.groups).fitted(rows.d.T)
    names = [*(names[at] for at in controls), *design.endogenous]
    return first, Columns(names, np.vstack([values[controls], fitted]), rows)

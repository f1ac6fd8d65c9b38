"""An order of the rows that follows from their contents.

Where the minimiser is not unique, the solver's answer depends on the order in which it meets the
rows. In this order it is the same however the data were sorted.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from jaxqr._estimators.estimator import Rows
from jaxqr._runtime.placement import Placement


class RowOrder(NamedTuple):
    """The sample's rows as a fit takes them: in this `order`, or with None as they are; padded."""

    placement: Placement
    order: np.ndarray | None = None

    def length(self, count: int) -> int:
        return self.placement.length(count)

    def padded(self, values: np.ndarray, fill: float | None = None) -> np.ndarray:
        """From values for each row of the sample, along a first axis."""
        ordered = values if self.order is None else values.T.take(self.order, axis=-1).T
        return self.placement.padded(ordered, fill)

    def places(self, count: int) -> np.ndarray:
        """Where the fit has each of the sample's `count` rows."""
        places = np.arange(count)
        if self.order is not None:
            places[self.order] = np.arange(count)
        return places


def content_key(variables: Iterable[np.ndarray], count: int) -> np.ndarray:
    """For each of `count` rows, a sum of the variables, each in its own range."""
    key = np.zeros(count)
    for at, values in enumerate(variables):
        if (span := values.max() - (least := values.min())) > 0:
            key += (values - least) * (np.log(at + np.pi) / span)
    return key


def by_content(rows: Rows) -> np.ndarray:
    """By the first set of fixed effects, and then by the `content_key` of all variables."""
    given: Any = rows
    variables = [*given.y[None], *given.d.T, *given.x.T, *given.z.T, given.weight, given.share]
    key = content_key([*variables, *given.groups.codes[1:]], len(given.y))
    order = np.argsort(key)
    return order[np.argsort(given.groups.codes[0][order], kind="stable")] if rows.groups else order

"""Each row's influence on a decomposition by RIF regressions: the product rule on x'beta.

The reweighted group's weights are w exp(x'gamma). An estimate's slope in a row's index is then that
row's own influence on it, which takes it to the logit's coefficients.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxqr._families.rif.standard_errors import RifRows, rif_influence, rif_rows
from jaxqr._families.rif.statistics import Statistic
from jaxqr._inference.rows import Rows
from jaxqr._runtime.arrays import namespace
from jaxqr._solver.core.across import host_blocks


class GroupInfluence(NamedTuple):
    """That of one group's rows on its means, (p,), and on its RIF's slopes, (m, p).

    Attributes:
        upper: Which group's rows these are.
        on_means: (rows, p).
        by_logit: For a reweighted group, the slopes of both in the logit's coefficients.
    """

    upper: bool
    rows: RifRows
    slopes: list[Any]
    on_means: Any
    by_logit: Any = None

    def own(self, at: Any) -> tuple[Any, Any]:
        """That of the group's rows `at`: (p, rows) and (m, p, rows)."""
        rows, on_means = namespace(at).take_first((self.rows, self.on_means), at)
        return on_means.T, rif_influence(self.slopes, rows)

    def of_block(self, members: Any, places: Any, on_logit: Any) -> tuple[Any, ...]:
        """That of any rows, from their group, their `places` in it and their influence there."""
        inside = members == self.upper
        found = [part * inside for part in self.own(places * inside)]
        if self.by_logit is None:
            return tuple(found)
        return tuple(own + by @ on_logit.T for own, by in zip(found, self.by_logit, strict=True))


def group_influence(statistic: Statistic, rows: Rows, upper: bool, white: Any) -> GroupInfluence:
    """`white`, (k, rows), holds the logit's columns if the group is reweighted, and else None."""
    share = rows.weight / rows.weight.sum()
    on_means = (rows.x - share @ rows.x) * share[:, None]
    found = GroupInfluence(upper, *rif_rows(statistic, rows, False), on_means)
    if white is None:
        return found
    numbers, blocks = np.arange(len(share)), host_blocks(len(share))
    sums = [[part @ white[:, at].T for part in found.own(numbers[at])] for at in blocks]
    return found._replace(by_logit=[np.sum(own, axis=0) for own in zip(*sums, strict=True)])

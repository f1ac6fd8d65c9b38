"""The split-panel jackknife (Dhaene and Jochmans, 2015), around any estimator.

A bias of order 1 / T doubles in half of each level's rows, so 2 theta - (theta_1 + theta_2) / 2 is
free of it. The influence and the refits are those of this combination. Those of theta alone have
the same limit, but in a short panel they are too small.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
from jax import Array
from jax.tree_util import Partial

from jaxqr._estimators.estimator import Estimator
from jaxqr._inference.influence import Influence
from jaxqr._inference.instruments import Strength
from jaxqr._inference.resampling import Resampler
from jaxqr._inference.rows import Rows, Sampling, reweighted


class SplitFit(NamedTuple):
    """The fits to all rows and to each half."""

    whole: Any
    first: Any
    second: Any


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SplitPanel(Estimator):
    """The corrected estimates of `plain`. `later`, (n,), is one in the second half, else zero."""

    plain: Estimator
    later: Any

    def _parts(self, rows: Rows) -> list[Rows]:
        return [rows, reweighted(rows, 1 - self.later), reweighted(rows, self.later)]

    def fit(self, rows: Rows, sampling: Sampling) -> SplitFit:
        return self.beside(rows, sampling, self.plain.fit(rows, sampling))

    def beside(self, rows: Rows, sampling: Sampling, whole: Any) -> SplitFit:
        """The fit, from that to all rows."""
        return SplitFit(whole, *(self.plain.fit(own, sampling) for own in self._parts(rows)[1:]))

    def estimates(self, rows: Rows, fit: SplitFit) -> Any:
        return self.plain.bias_corrected(*map(self.plain.estimates, self._parts(rows), fit))

    def influence(self, rows: Rows, fit: SplitFit, independent: bool) -> Influence:
        pairs = zip(self._parts(rows), fit, strict=True)
        parts = [self.plain.influence(own, own_fit, False) for own, own_fit in pairs]
        functions = [part.of_rows for part in parts]
        combine = Partial(_influence, self.plain, self.estimates(rows, fit), functions)
        return Influence([part.rows for part in parts], combine)

    def estimable(self, fit: SplitFit) -> Any:
        return jax.tree.map(lambda a, b, c: a & b & c, *map(self.plain.estimable, fit))

    def strength(self, rows: Rows, fit: SplitFit) -> Strength | None:
        return self.plain.strength(rows, fit.whole)

    def resampler(self, rows: Rows, sampling: Sampling, fit: SplitFit) -> Resampler:
        estimate, draw_bytes = self.plain.resampler(rows, sampling, fit.whole)
        return Resampler(Partial(_corrected_draw, self, estimate), draw_bytes)


def _influence(
    plain: Estimator, corrected: Any, functions: list[Callable[[Any], Any]], rows: list[Any]
) -> Any:
    parts = (jax.tree.leaves(of_rows(own)) for of_rows, own in zip(functions, rows, strict=True))
    computed = [[array() if callable(array) else array for array in part] for part in parts]
    return plain.corrected_influence(corrected, *computed)


def _corrected_draw(split: SplitPanel, estimate: Callable[[Array], Any], multipliers: Array) -> Any:
    kept = 1, 1 - split.later, split.later
    return split.plain.bias_corrected(*(estimate(multipliers * own) for own in kept))

"""A gap between two groups, by RIF regressions (Firpo, Fortin and Lemieux, 2018). Host only.

With means x and slopes b for the reference group 0, the other group 1, and a counterfactual c:

    composition = (x_c - x_0)'b_0 + x_c'(b_c - b_0),  structure = x_1'(b_1 - b_c) + (x_1 - x_c)'b_c.

c is group 0, reweighted to have the regressors of group 1. The second terms are then the errors of
specification and of reweighting. Without that step, x_c = x_1 and b_c = b_0. With a constant alone
in the regressions, this is the method of DiNardo, Fortin and Lemieux (1996).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
from jax.tree_util import Partial

from jaxqr._families.decomposition.standard_errors import GroupInfluence, group_influence
from jaxqr._families.rif.estimator import Rif, RifFit, fit_rif
from jaxqr._inference.influence import Influence
from jaxqr._inference.marginal import NEAR_END
from jaxqr._inference.propensity import Propensity, balancing, fit_propensity, is_upper
from jaxqr._inference.rows import Rows, Sampling
from jaxqr._model.contract import Estimator, Precision
from jaxqr._solver.core.order_statistics import effective_rows

TERMS = "total", "composition", "structure"


def two_groups(rows: Rows) -> tuple[Any, list[Rows]]:
    """Which rows are of the upper group; and each group's own, without its column."""
    members: Any = is_upper(rows.d[:, 0])

    def group(at: Any) -> Rows:
        x = rows.x.T.take(at, axis=1).T
        return Rows(rows.y[at], x[:, :0], x, x[:, :0], rows.weight[at], rows.weight[at])

    return members, [group(np.flatnonzero(members == upper)) for upper in (False, True)]


class RifGap(NamedTuple):
    """For each group, and then any reweighted one: its fit, its means and its effective rows."""

    fits: list[RifFit]
    means: list[Any]
    rows: list[Any]

    @property
    def raw_gap(self) -> Any:
        return self.fits[1].value - self.fits[0].value

    @property
    def at_mass(self) -> Any:
        return np.any([fit.at_mass for fit in self.fits], axis=0)


@dataclass(frozen=True)
class ByRif(Estimator[RifGap]):
    """The total, composition and structure; each of both for the `sums`; and any two errors.

    Attributes:
        sums: Which columns make each part, (parts, p); or None for reweighting alone.
        names: Those of the parts.
    """

    rif: Rif
    reweight: bool
    sums: Any = None
    names: Sequence[str] = ()

    @property
    def terms(self) -> list[str]:
        detail = [f"{part}:{name}" for part in TERMS[1:] for name in self.names]
        errors = ["specification_error", "reweighting_error"] * (self.reweight and bool(detail))
        return [*TERMS, *detail, *errors]

    def _groups(self, rows: Rows) -> tuple[Any, list[Rows], Propensity | None]:
        (members, groups), logit = two_groups(rows), None
        if self.sums is None:
            groups = [own._replace(x=np.ones((len(own.y), 1))) for own in groups]  # type: ignore[arg-type]
        if self.reweight:
            logit = fit_propensity(rows.x.T, members, rows.weight)
            factors = balancing(logit, to_upper=True)[0][~members]
            groups.append(groups[0]._replace(weight=groups[0].weight * factors))
        return members, groups, logit

    def fit(self, rows: Rows, sampling: Sampling) -> RifGap:
        with np.errstate(all="ignore"):
            groups, factor = self._groups(rows)[1], self.rif.dependence(rows, sampling)
            return RifGap(
                [fit_rif(self.rif.statistic, own, factor) for own in groups],
                [own.weight @ own.x / own.weight.sum() for own in groups],
                [effective_rows(own.weight) for own in groups],
            )

    def parts(self, product: Callable[[int, int], Any]) -> Any:
        """The terms, (m, terms, ...), from the `product` of one group's means and another's slopes.

        That is (m, p, ...).
        """
        x_c, b_c = (2, 2) if self.reweight else (1, 0)
        start, end, moved = product(0, 0), product(1, 1), product(x_c, 0)
        middle, returns = (product(2, 2), product(1, b_c)) if self.reweight else (moved, moved)
        terms = [own.sum(axis=1, keepdims=True) for own in (end - start, middle - start)]
        terms.append(terms[0] - terms[1])
        if self.sums is not None:
            pure = moved - start, end - returns
            terms += [np.moveaxis(np.tensordot(self.sums, own, (1, 1)), 0, 1) for own in pure]
            errors = (middle - moved, returns - middle) if self.reweight else ()
            terms += [own.sum(axis=1, keepdims=True) for own in errors]
        return np.concatenate(terms, axis=1)

    def _of_slopes(self, fit: RifGap, slopes: list[Any]) -> Any:
        return self.rif.shaped(self.parts(lambda a, b: fit.means[a] * slopes[b]))

    def estimates(self, rows: Rows, fit: RifGap) -> Any:
        return self._of_slopes(fit, [own.coef for own in fit.fits])

    def influence(self, rows: Rows, fit: RifGap, independent: bool) -> Influence:
        with np.errstate(all="ignore"):
            members, groups, logit = self._groups(rows)
            whites = None, None, logit and logit.white[:, ~members]
            each = [
                group_influence(self.rif.statistic, own, at == 1, whites[at])
                for at, own in enumerate(groups)
            ]
            on_logit = logit and logit.influence().T
        places = np.where(members, members.cumsum(), (~members).cumsum()) - 1
        # The first array gives the sums their type.
        block = rows.y, members, places, on_logit
        return Influence(block, Partial(_influence, self, fit, each))

    @property
    def quantiles(self) -> dict[str, Any]:
        return self.rif.quantiles

    def in_cell(self, cell: tuple[int, ...], fit: RifGap) -> Self:
        return replace(self, rif=self.rif.in_cell(cell, fit))

    def precision(self, fit: RifGap) -> Precision:
        errors = [[own.vanishing / NEAR_END for own in fit.fits]]
        errors += [[own.jump * (own is one) for own in fit.fits] for one in fit.fits]
        least = np.linalg.norm([self._of_slopes(fit, own) for own in errors], axis=0)
        return Precision(least=least * self.rif.cautious)


def _influence(estimator: ByRif, fit: RifGap, each: list[GroupInfluence], block: Any) -> Any:
    on_means, on_slopes = zip(*(own.of_block(*block[1:]) for own in each), strict=True)

    def product(a: int, b: int) -> Any:
        return fit.fits[b].coef[..., None] * on_means[a] + fit.means[a][:, None] * on_slopes[b]

    return estimator.parts(product)

"""Quantile treatment effects by weighting (Firpo, 2007; Frölich and Melly, 2013)."""

from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple, Self

import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxqr._families.treatment.standard_errors import linearised, treatment_influence, with_effect
from jaxqr._inference.influence import Influence
from jaxqr._inference.marginal import Marginal, Ties, dependence, marginal, ties
from jaxqr._inference.propensity import Propensity, balancing, fit_propensity, is_upper
from jaxqr._inference.rows import Rows, Sampling
from jaxqr._model.contract import STATIC, Estimator, Precision
from jaxqr._runtime.arrays import namespace
from jaxqr._runtime.programs import portable

Target = Literal["all", "treated"]


class TreatmentFit(NamedTuple):
    """For the untreated and the treated: their quantiles, their `Ties`, and their effective rows.

    `compliers` is the share whose treatment the instrument changes: negative if it deters them.
    """

    quantiles: list[Array]
    ties: list[Ties]
    rows: list[Array]
    compliers: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Treatment(Estimator[TreatmentFit]):
    """The untreated outcome's quantiles, the treated one's, and their difference: (quantiles, 3).

    Without an instrument, `rows.z` is the treatment itself, and everybody complies. With one, the
    weights of those who never or always take it cancel, so some are negative.
    """

    taus: Any
    target: Target = field(metadata=STATIC)
    cautious: bool = field(metadata=STATIC)

    def arms(self, rows: Rows) -> tuple[list[Marginal], Propensity, Array, Array]:
        """Both arms; the logit; the weights' slopes in its index; the share of compliers."""
        treated, offered = is_upper(rows.d[:, 0]), is_upper(rows.z[:, 0])
        logit = fit_propensity(rows.x.T, offered, rows.weight)
        factors, slopes = balancing(logit, self.target == "treated")
        signed = rows.weight * namespace(rows).where(offered, factors, -factors)
        arms = [marginal(rows.y, signed * members) for members in (~treated, treated)]
        return arms, logit, slopes, (signed * treated).sum() / rows.weight.sum()

    def fit(self, rows: Rows, sampling: Sampling) -> TreatmentFit:
        return _fit(self, rows, sampling)

    def estimates(self, rows: Rows, fit: TreatmentFit) -> Array:
        return with_effect(fit.quantiles)

    def influence(self, rows: Rows, fit: TreatmentFit, independent: bool) -> Influence:
        with np.errstate(all="ignore"):
            arms, logit, slopes, _ = self.arms(rows)
            each = [linearised(own, self.taus, logit, slopes, not self.cautious) for own in arms]
            block = rows.y, [own.share for own in arms], logit.influence().T
        return Influence(block, Partial(treatment_influence, each))

    @property
    def quantiles(self) -> dict[str, Any]:
        return {"tau": self.taus}

    def in_cell(self, cell: tuple[int, ...], fit: TreatmentFit) -> Self:
        return replace(self, taus=self.taus[list(cell)])

    def precision(self, fit: TreatmentFit) -> Precision:
        xp, jumps = namespace(fit), [own.jump for own in fit.ties]
        return Precision(least=xp.stack([*jumps, xp.hypot(*jumps)], axis=1) * self.cautious)


@portable
def _fit(estimator: Treatment, rows: Rows, sampling: Sampling) -> TreatmentFit:
    (arms, _, _, compliers), taus = estimator.arms(rows), estimator.taus
    factor: Any = dependence(rows.y, rows.weight, sampling) if estimator.cautious else 1.0
    # The quantiles of an arm whose weights failed would be arbitrary values.
    quantiles = [own.quantiles(taus) + 0 * own.share.sum() for own in arms]
    found = [ties(own, taus, factor) for own in arms]
    return TreatmentFit(quantiles, found, [own.rows for own in arms], compliers)

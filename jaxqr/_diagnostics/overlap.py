"""Whether two groups have like regressors, so that one can stand in for the other."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxqr._data.design import Design
from jaxqr._data.matrices import independent_columns
from jaxqr._data.messages import some, where
from jaxqr._diagnostics.first_stage import FirstStageTest, linear_strengths
from jaxqr._inference.instruments import fit_first_stage, outcomes_of
from jaxqr._inference.marginal import MASS
from jaxqr._inference.propensity import balancing, fit_propensity, is_upper
from jaxqr._model.estimation import AnyEstimation
from jaxqr._results.summary import span
from jaxqr._runtime.resources import float64
from jaxqr._solver.core.order_statistics import effective_rows

_CERTAIN = 12  # log odds, beyond which a row hardly bears on the logit
_HOPELESS, _MOST_HOPELESS = 1e-3, 0.75  # a chance; the share of the rows that may have so little
_RARE, _MOST_RARE, _LEAST_KEPT = 0.01, 0.1, 0.05  # likewise; of a group's effective rows


class Overlap(NamedTuple):
    """A line for the summary, and any warning."""

    line: str
    warnings: list[str]


@float64
def overlap(design: Design, labels: Sequence[str], to_upper: bool, reweights: bool) -> Overlap:
    """That of the two values of `rows.z`. Raises if there is none.

    Args:
        to_upper: Whether the lower group stands in for the upper, and not each for all rows.
        reweights: Whether the estimator does so by weights, and not by a regression.
    """
    rows: Any = design.rows
    members, both = is_upper(rows.z[:, 0]), " and ".join(labels)
    for upper, label in enumerate(labels):
        _check_group(design, members == upper, label)
    with np.errstate(all="ignore"):
        logit: Any = fit_propensity(rows.x.T, members, rows.weight)
        factors = balancing(logit, to_upper)[0]
    if ((logit.log_odds > 0) == members).all():
        raise ValueError(
            f"The regressors tell {both} apart in every row, so the groups do not overlap, and the "
            "logit is separated. Drop the regressor that defines the groups."
        )
    if names := _dependent(design, abs(logit.log_odds) < _CERTAIN):
        raise ValueError(
            f"The logit is separated: some values of {some(names)} occur in only one of {both}, so "
            "the groups do not overlap there. Drop those rows or that term, or merge levels."
        )
    chance = 1 - logit.chance if to_upper else np.minimum(logit.chance, 1 - logit.chance)
    target = rows.weight * (members if to_upper else 1)
    hopeless, rare = (np.average(chance < own, weights=target) for own in (_HOPELESS, _RARE))
    cure = "Keep the rows at which both groups occur, or use fewer regressors."
    whose = f"the rows of {labels[1]}" if to_upper else "the rows"
    if hopeless > _MOST_HOPELESS:
        raise ValueError(
            f"{both} do not overlap: {hopeless:.0%} of {whose} have next to nothing like them in "
            f"the other group. {cure}"
        )
    before, after = (
        np.array([effective_rows(own[members == upper]) for upper in (0, 1)])
        for own in (rows.weight, rows.weight * factors)
    )
    line = f"Overlap: the chance of {labels[1]} is {span(logit.chance)}"
    line += (
        f"; reweighted, the groups count as {after[0]:,.0f} and {after[1]:,.0f} rows" * reweights
    )
    warning = f"{rare:.0%} of {whose} have a chance under {_RARE:g} of being in the other group"
    if thin := reweights and (after < _LEAST_KEPT * before).any():
        warning = f"a few rows of {labels[int(np.argmin(after / before))]} carry most of its weight"
    warning = f"The groups overlap poorly: {warning}, so the estimates can be far off. {cure}"
    return Overlap(line, [warning] * bool(thin or rare > _MOST_RARE))


def _check_group(design: Design, members: Any, label: str) -> None:
    if (count := members.sum()) <= len(design.controls):
        raise ValueError(
            f"{label} has {count:,} rows, for {len(design.controls):,} columns. A group needs "
            "more rows than columns: use fewer terms or more data."
        )
    if names := _dependent(design, members):
        raise ValueError(
            f"Where {label}, {some(names)} is constant or follows from the other columns, as when "
            "the group lacks a level. The groups cannot be compared there. Drop the rows of that "
            "level, merge it with another, or leave the term out."
        )


def _dependent(design: Design, rows: Any) -> list[str]:
    """The controls that are combinations of the earlier ones in these rows."""
    if rows.sum() < len(design.controls):
        return design.controls
    kept = independent_columns(np.asarray(design.rows.x)[rows])
    return [name for at, name in enumerate(design.controls) if at not in kept]


def take_up(estimation: AnyEstimation) -> FirstStageTest:
    """The strength of a binary instrument, for estimates that have no Fieller's intervals."""
    first = fit_first_stage("ols", outcomes_of(estimation.rows, None), np.zeros(0), 0, None)  # type: ignore[arg-type]
    return linear_strengths(estimation, first)[0]._replace(longer_system=True)


def instrument_labels(design: Design) -> list[str]:
    """Its two values, in words."""
    return [f"{design.instruments[0]} = {value:g}" for value in np.unique(design.rows.z)]


def mass_warnings(outcome: str, taus: Any, at_mass: Any, consequence: str) -> Iterator[str]:
    """For the quantiles that `Ties.at_mass` marks."""
    if at_mass.any():
        yield (
            f"At {where({'tau': taus}, at_mass)}, the quantile of {outcome!r} lies at or beside a "
            f"value that over {MASS:.0%} of the rows share. {consequence}"
        )

"""`decompose`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal, get_args

import numpy as np
from numpy.typing import ArrayLike

from jaxqr._data.arguments import check_choice
from jaxqr._data.design import parse_for
from jaxqr._data.messages import argument, quoted
from jaxqr._data.two_groups import GroupDesign, group_design
from jaxqr._diagnostics.overlap import overlap
from jaxqr._families.decomposition.estimator import ByRif
from jaxqr._families.decomposition.pool import ByQuantReg
from jaxqr._families.decomposition.result import Decomposition
from jaxqr._families.quantreg.estimator import QuantReg
from jaxqr._families.rif.estimator import Rif
from jaxqr._families.rif.function import Bandwidth, checked_statistic
from jaxqr._families.rif.statistics import Kind
from jaxqr._inference.regression import FitMethod
from jaxqr._model.contract import Estimator
from jaxqr._model.estimation import estimate, placement_for, with_marginal_options
from jaxqr._model.options import MarginalOptions
from jaxqr._model.result import DECILES
from jaxqr._policies.plan import Plan
from jaxqr._policies.pool import fine_grid
from jaxqr._results.table import place_among
from jaxqr._runtime.batching import Placement

Method = Literal["quantreg", "reweighting", "rif"]


@with_marginal_options
def decompose(
    formula: str,
    data: Any,
    tau: ArrayLike = DECILES,
    by: str | None = None,
    method: Method = "quantreg",
    *,
    reference: Any = None,
    statistic: Kind = "quantile",
    bandwidth: Bandwidth = None,
    reweight: bool = False,
    groups: Mapping[str, Sequence[str]] | None = None,
    **options: Any,
) -> Decomposition:
    """Split the gap between two groups' distributions into composition and structure.

    The gap is the other group less the reference. Composition is the part that the regressors
    explain at the reference's returns. The other arguments are those of `quantreg`.

    Args:
        formula: As in "y ~ x".
        by: The column that makes the two groups.
        method: "quantreg" models each group's conditional quantiles. "reweighting" models who is in
            which group. "rif" also gives each term's part, by a linear approximation.
        reference: The value of `by` in the reference group; by default the lower one.
        statistic: As in `rif`. The method "quantreg" has only "quantile".
        bandwidth: For "rif", as in `rif`.
        reweight: For "rif", whether to reweight the reference first. The totals then need no
            approximation, and two further terms show its errors.
        groups: For "rif", terms whose parts to sum, as in `{"skill": ["educ", "exper"]}`. The
            columns of one term are always summed.

    Examples:
        >>> import jaxqr
        >>> data = jaxqr.simulate.kim_muller(2000).data.eval("high = d > d.median()")
        >>> jaxqr.decompose("y ~ x", data, 0.5, by="high").coef()[0.5].index.tolist()
        ['total', 'composition', 'structure']
    """
    chosen = MarginalOptions.given(options)
    check_choice("method", method, get_args(Method))
    if by is None:
        raise ValueError(f"Name the column of the two groups, as in {argument('by', 'female')}.")
    for name, value in {"bandwidth": bandwidth, "reweight": reweight, "groups": groups}.items():
        if method != "rif" and value is not None and value is not False:
            raise ValueError(f"{argument(name)} goes with {argument('method', 'rif')}. Add that.")
    parsed, sample = parse_for(formula, data, chosen.columns | {"by": by}, with_bracket=False)
    design = group_design(formula, parsed, sample, "by", by, reference)
    wanted, cautious = checked_statistic(design, statistic, tau, bandwidth), chosen.vcov == "auto"
    reweight = bool(reweight) or method == "reweighting"
    found = overlap(design, design.labels, True, reweight)
    estimator: Estimator[Any]
    if method == "quantreg":
        if statistic != "quantile":
            raise ValueError(f"For the {statistic}, use {argument('method', 'reweighting')}.")
        smaller = np.bincount(np.asarray(design.rows.d[:, 0], int)).min()
        grid, fitting = fine_grid(wanted.taus, smaller, Plan.sizes), FitMethod(False, chosen.rule)
        placed = placement_for(sample.placement, QuantReg(grid.taus, fitting), design, chosen)
        estimator = ByQuantReg(wanted.taus, grid, fitting, cautious, placed)
    elif method == "reweighting":
        estimator = ByRif(Rif(wanted, False, cautious), reweight)
    else:
        names, sums = _parts(design, dict(groups or {}))
        estimator = ByRif(Rif(wanted, False, cautious), reweight, sums, names)
    on_host = replace(design, sample=sample._replace(placement=Placement()))
    return estimate(estimator, on_host, chosen, partial(Decomposition, overlap=found))


def _parts(design: GroupDesign, groups: dict[str, Any]) -> tuple[list[str], np.ndarray]:
    """The names of the parts, and which columns each sums, (parts, p)."""
    terms, owners = list(design.columns), dict[str, str]()
    for name, members in groups.items():
        for member in [members] if isinstance(members, str) else members:
            term = terms[place_among(terms, member)]
            if owners.setdefault(term, str(name)) != str(name):
                raise ValueError(
                    f"{argument('groups')} has {term!r} in two groups. Keep it in one."
                )
    if taken := [name for name in groups if name in terms and name not in owners]:
        raise ValueError(f"The group {quoted(taken)} has the name of another term. Rename it.")
    names = list(dict.fromkeys(owners.get(term, term) for term in terms))
    sums = np.zeros((len(names), len(design.controls)))
    for term, columns in design.columns.items():
        sums[names.index(owners.get(term, term)), columns] = 1
    return names, sums

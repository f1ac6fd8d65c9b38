"""Whether the fixed effects have so few rows that the bias matters beside the standard errors.

docs/simulations.md has the coverage with and without these warnings.
"""

from collections.abc import Iterator
from functools import reduce
from typing import Any

import numpy as np

from jaxqr._data.arguments import quoted
from jaxqr._data.sample import Sample
from jaxqr._data.warnings import where
from jaxqr._data.wording import argument
from jaxqr._estimators.estimator import Rows
from jaxqr._estimators.mmqr.estimator import MMQR
from jaxqr._estimators.panel_bias import SIGNIFICANT, blur, likely_bias
from jaxqr._estimators.split_panel import SplitPanel
from jaxqr._estimators.triangular.estimator import TriangularSystem
from jaxqr._models.driver import Estimation
from jaxqr._models.sources import as_vector
from jaxqr._models.split_panel import halves, split_set
from jaxqr._models.systems import SystemEstimation, equation_table, stage_columns
from jaxqr._results.table import Table, a_few

_LARGE = 0.5  # standard errors, at which a 95% interval covers 92%


def bias_warnings(estimation: Estimation[Any, Any], table: Table) -> Iterator[str]:
    """For the `table` of any estimator."""
    if not estimation.sample.fixed_effects:
        return iter(())
    if isinstance(estimation.estimator, MMQR):
        return _mmqr_warnings(estimation, table)
    is_system = isinstance(estimation.estimator, TriangularSystem)
    return (_system_warnings if is_system else _linear_warnings)(estimation, table)


def _linear_warnings(estimation: Estimation[Any, Any], table: Table) -> Iterator[str]:
    """For `ivqr` and `two_stage`."""
    rows, fit, taus = estimation.rows, estimation.fit, estimation.estimator.taus
    (middle,), order = a_few(taus, 1), estimation.design.order
    identity: Any = np.eye(len(order))
    slopes = fit.coef[middle, -len(order) :]
    residual = rows.groups.removed(rows.y - slopes @ rows.regressors, fit.effects[middle])
    bias = likely_bias(rows._replace(y=residual), taus, identity[order])
    yield from _exact_warnings(estimation, table, np.asarray(bias))


def _system_warnings(estimation: SystemEstimation, table: Table) -> Iterator[str]:
    """For `quantreg`; and for the structural effects, as they are in the middle of the grid."""
    fit, rows, (taus, *first_taus) = estimation.fit, estimation.rows, estimation.estimator.taus
    stage, (middle,) = fit.stages[0], a_few(taus, 1)
    at = a_few(first_taus[0], 1)[0] if first_taus else 0
    column = min(at, len(stage.effects) - 1)
    Xt: Any = estimation.sample.placement.padded(stage_columns(estimation, 0, column).T).T
    fitted = rows.groups.added(
        stage.solution.coef[column, middle] @ Xt, stage.effects[column, middle]
    )
    own = Rows(rows.y - fitted, rows.d[:, :0], Xt.T, rows.z[:, :0], rows.weight, None, rows.groups)
    if estimation.design.structure is None:
        gradient: Any = np.eye(len(Xt))
        bias: Any = likely_bias(own, taus, gradient)
    else:
        reported = list(estimation.design.structure.effects.values())
        gradient = fit.average.jacobian[at, middle, reported, : len(Xt)]
        bias = np.repeat(likely_bias(own, taus, gradient)[:, None], len(first_taus[0]), axis=1)
        bias[..., 0] += _through_control_variate(estimation, Xt, middle, at)
    yield from _exact_warnings(estimation, table, bias)


def _through_control_variate(estimation: SystemEstimation, Xt: Any, *cell: int) -> Any:
    """The effect of `d` moves with tau2 as the quantiles of v do, times the slope of d v."""
    names, rows = estimation.design.equations[0].terms, estimation.rows
    if not names[-1].endswith(":control_variate"):
        return 0
    table = equation_table(estimation, 0)
    slope, std_error = table.estimate[*cell, -1], table.std_error[*cell, -1]
    v = np.divide(Xt[-1], d := rows.d[:, 0], out=np.zeros(len(d)), where=d != 0)
    significant = abs(slope) > SIGNIFICANT * std_error
    return significant * slope * blur(v, rows.weight * (d != 0), estimation.estimator.taus[1])


def _exact_warnings(estimation: Estimation[Any, Any], table: Table, bias: Any) -> Iterator[str]:
    sample = estimation.sample
    if not estimation.options.bias_correction:
        yield from _uncorrected(sample, table, bias * _levels_per_row(sample))
        return
    # The correction leaves what is of second order in the rows that lie beyond the quantile.
    tails = reduce(np.minimum.outer, (np.minimum(taus, 1 - taus) for taus in table.grid.values()))
    share = np.minimum(_levels_per_row(sample) / tails, 1)[..., None]
    yield from _corrected(sample, table, bias * (_levels_per_row(sample) * share + _missed(sample)))


def _mmqr_warnings(estimation: Estimation[Any, Any], table: Table) -> Iterator[str]:
    """Here the halves are cheap and steady, so they measure the bias wherever it could be large."""
    sample, positions = estimation.sample, table.joint.positions
    per_row, (_, scale, q, _) = _levels_per_row(sample), estimation.fit.moments.estimates
    if estimation.options.bias_correction:
        share = 2 * per_row + _missed(sample) / per_row
        yield from _corrected(sample, table, share * estimation.correction[positions])
        return
    bound = 3 * (abs(q[:, None]) + 0.5) * abs(scale[estimation.design.order]) * per_row
    if (bound > _LARGE * table.std_error).any():
        split = SplitPanel(estimation.estimator, sample.placement.padded(halves(sample)))
        inputs = estimation.put((split, estimation.rows, estimation.sampling, estimation.fit))
        bias = (estimation.estimates - as_vector(SplitPanel.around(*inputs)))[positions]
        # A term that a half cannot estimate leaves only the bound, which is about twice the bias.
        yield from _uncorrected(sample, table, np.where(np.isnan(bias), bound / 2, bias))


def _levels_per_row(sample: Sample) -> float:
    """1 / T, without the levels of one row."""
    alone = int(np.sum(split_set(sample).sizes == 1))
    return (sample.fixed_effects.rank - alone) / (len(sample.frame) - alone)


def _missed(sample: Sample) -> float:
    """The part of 1 / T from levels that lie within one half, so that their bias stays."""
    later = halves(sample)
    shares = (np.bincount(own.codes, later) / own.sizes for own in sample.fixed_effects.sets)
    pairs = zip(shares, sample.fixed_effects.sets, strict=True)
    return sum(np.sum((share % 1 == 0) & (own.sizes > 1)) for share, own in pairs) / len(later)


def _large(table: Table, bias: Any) -> tuple[str, float] | None:
    ratios = np.nan_to_num(abs(bias) / table.std_error)
    if not (large := ratios > _LARGE).any():
        return None
    terms = [term for at, term in enumerate(table.terms) if large[..., at].any()]
    return f"{quoted(terms[:5])} at {where(table.grid, large.any(axis=-1))}", ratios.max()


def _rows_per_level(sample: Sample) -> str:
    levels = split_set(sample)
    return f"The levels of {levels.name!r} have {levels.sizes.mean():.1f} rows on average"


def _uncorrected(sample: Sample, table: Table, bias: Any) -> Iterator[str]:
    if found := _large(table, bias):
        yield (
            f"{_rows_per_level(sample)}, so {found[0]} is likely to be biased, by up to about "
            f"{found[1]:.1f} standard errors. Use {argument('bias_correction', 'jackknife')}."
        )


def _corrected(sample: Sample, table: Table, bias: Any) -> Iterator[str]:
    if found := _large(table, bias):
        yield (
            f"{_rows_per_level(sample)}, which is too few for the correction: {found[0]} may "
            "still be biased, so its intervals can miss. Use more central quantiles, or keep to "
            "the levels with more rows."
        )

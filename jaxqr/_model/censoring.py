"""A censored outcome: its bounds, what a summary says of them, and the effects on it as observed.

An effect on the latent outcome reaches the observed one only in the rows whose quantile lies
between the bounds. The observed effect is therefore the latent one times the share of those rows.
"""

import textwrap
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxqr._data.arguments import is_number
from jaxqr._data.frames import as_codes, as_frame, convert_to_numbers, plain
from jaxqr._data.messages import argument, quietly, quoted, where
from jaxqr._inference.influence import covariance_of
from jaxqr._model.estimation import AnyEstimation, DesignT
from jaxqr._model.options import Options
from jaxqr._results.covariances import Combined, Covariances, Factored, Floored, Summed
from jaxqr._results.table import Ratio, Table
from jaxqr._runtime.on_numpy import normal_density
from jaxqr._solver.censored import Censoring
from jaxqr._solver.core.order_statistics import effective_rows, sample_rows

_SIDES = {"censor_below": 1, "censor_above": -1}
_SINGLE = 1e-6  # how far a value may lie from a bound that was stored in single precision
_DRAWS = 128  # pairs
_SAMPLED, _STEP = 1000, 1e-3  # rows, for the share's gradient; standard errors


def with_bounds(design: DesignT, options: Options, others: dict[str, Any]) -> DesignT:
    """The design with its outcome's bounds. `others` are the options that do not go with them."""
    for name in filter(others.get, others):
        raise ValueError(f"A censored outcome does not go with {name}. Leave one of them out.")
    if design.sample.fixed_effects:
        raise ValueError(
            "A censored outcome does not go with absorbed fixed effects: a level whose quantile "
            "lies at the bound has no effect to estimate, and the others' errors decide which rows "
            "count. If each level has many rows, write them as dummies, as in C(firm)."
        )
    y: Any = np.array(design.rows.y)
    bounds = []
    for name, sign in _SIDES.items():
        bound = _bound(name, getattr(options, name), design.sample.column, len(y))
        if bound is not None:
            y = np.where(np.isclose(y, bound, _SINGLE, 0), bound, y)
            if count := np.count_nonzero(sign * (y - bound) < 0):
                raise ValueError(
                    f"{design.outcome!r} is {name.removeprefix('censor_')} the bound that "
                    f"{argument(name)} gives in {count:,} of {len(y):,} rows, by up to "
                    f"{np.max(sign * (bound - y)):g}. Give the bound in the units of the formula's "
                    "left-hand side, or correct those rows."
                )
        bounds.append(bound)
    censoring = Censoring(*bounds, three_steps=options.censor_method == "three_step")  # type: ignore[misc]
    if not (censoring.margins(y) > 0).any():
        raise ValueError(
            f"{design.outcome!r} is at a bound in every row, so nothing can be estimated. Check "
            f"{argument('censor_below')} and {argument('censor_above')}."
        )
    return replace(design, rows=design.rows._replace(y=y, censoring=censoring))


def _bound(name: str, given: Any, column: Callable[[str], pd.Series], rows: int) -> Any:
    """A bound for each row, or None. An infinite one leaves its row uncensored."""
    if isinstance(given, str):
        if not pd.api.types.is_numeric_dtype(values := plain(as_codes(column(given)))):
            raise ValueError(f"The bounds in {given!r} must be numbers. {convert_to_numbers()}.")
        return values.to_numpy(float)
    if given is not None and not (is_number(given) and np.isfinite(given)):
        raise ValueError(
            f"{argument(name)} must be a finite number or the name of a column; got {given!r}."
        )
    return None if given is None else np.full(rows, float(given))


def bounds_in(new_data: Any, options: Options) -> Censoring:
    """Those of new rows."""
    frame = as_frame(new_data, "new_data")
    given = {name: getattr(options, name) for name in _SIDES}
    if lacking := [own for own in given.values() if isinstance(own, str) and own not in frame]:
        raise ValueError(
            f"new_data lacks the bounds {quoted(lacking)}. Add them, or predict with latent=True."
        )
    return Censoring(*(_bound(*pair, frame.__getitem__, len(frame)) for pair in given.items()))


def censoring_lines(estimation: AnyEstimation, table: Table, outside: Any) -> Iterator[str]:
    """`outside` is the `ScoreJacobian`'s, with the outcome's quantile last but one."""
    options, rows = estimation.options, estimation.design.rows
    for name, sign in _SIDES.items():
        if (given := getattr(options, name)) is not None:
            bound = rows.censoring.lower if sign > 0 else rows.censoring.upper
            share = np.average(rows.y == bound, weights=rows.weight)
            at = given if isinstance(given, str) else f"{given:g}"
            yield f"Censored from {name.removeprefix('censor_')} at {at}: {share:.1%} of the rows"
    (axis, taus), bits = next(iter(table.grid.items())), np.unpackbits(~outside, -1, len(rows.y))
    counts = bits.sum(axis=-1).reshape(-1, len(taus)).max(axis=0)
    each = (
        f"{n:,}\N{NO-BREAK SPACE}at\N{NO-BREAK SPACE}{tau:g}"
        for n, tau in zip(counts, taus, strict=True)
    )
    text = textwrap.fill(
        f"Rows that each {axis} rests on: {'; '.join(each)}", 100, subsequent_indent="  "
    )
    yield from text.replace("\N{NO-BREAK SPACE}", " ").splitlines()
    further = ", and refits while Powell's loss falls" * (not rows.censoring.three_steps)
    yield f"Method: three steps{further}"


def identified(estimation: AnyEstimation, table: Table) -> tuple[Table, list[str]]:
    """The table without the estimates on which no row between the bounds bears; any warning."""
    lost = ~estimation.estimable[table.joint.positions] & np.isfinite(table.estimate)
    terms = [term for at, term in enumerate(table.terms) if lost[..., at].any()]
    if not terms:
        return table, []
    text = (
        f"The estimates of {quoted(terms)} are NaN at {where(table.grid, lost.any(axis=-1))}: the "
        "rows that bear on them have that quantile at the bound, so they are not identified. "
        "Use quantiles further from the bound, or merge levels."
    )
    return table._replace(estimate=np.where(lost, np.nan, table.estimate)), [text]


def observed_effects(
    estimation: AnyEstimation,
    table: Table,
    positions: np.ndarray,
    covariances: Covariances,
    predict: Callable[[Any, np.ndarray], np.ndarray],
) -> Table:
    """The `table` of latent effects times each cell's share, by the delta method.

    The arguments are as for `prediction_margins`. The share's own sampling error is uncorrelated
    with the estimates', whose scores have a mean of zero in every row.
    """
    table = table.take([at for at, term in enumerate(table.terms) if term != "Intercept"] or [0])
    sample, censoring, cells = estimation.sample, estimation.design.rows.censoring, len(positions)
    weights: Any = sample.shares / sample.shares.sum()
    at = sample_rows(weights, _SAMPLED)

    def margins(rows: Any, estimates: np.ndarray) -> Any:
        with quietly():
            values = predict(sample.frame.iloc[rows], estimates).reshape(-1, cells).T
        return censoring.changed(lambda own: own[rows]).margins(values)

    inside = margins(slice(None), estimation.estimates) > 0
    shares, near = inside @ weights, margins(at, estimation.estimates)
    steps, by_row = _STEP * np.nan_to_num(estimation.std_errors(positions)), []
    for own, step in zip(positions.T, steps.T, strict=True):
        move = np.zeros(len(estimation.estimates))
        move[own] = step
        by_row.append((margins(at, estimation.estimates + move) - near) / step[:, None])
    moves = np.nan_to_num(np.stack(by_row, axis=1), posinf=0, neginf=0)
    spreads = np.nanstd(np.where(np.isinf(near), np.nan, near), axis=1, keepdims=True)
    widths = 1.06 * spreads * effective_rows(weights) ** -0.2
    kernel = np.nan_to_num(normal_density(near / widths) / widths)
    gradient = np.vecdot(moves, kernel[:, None]) / len(at)

    latent = np.nan_to_num(table.estimate.reshape(cells, -1, 1))
    own_parts = table.joint.positions.reshape(latent.shape)
    parts = np.concatenate([own_parts, positions[:, None] + 0 * own_parts], axis=-1)
    slopes = np.concatenate([shares[:, None, None] + 0 * latent, latent * gradient[:, None]], -1)
    through_fit = Combined(covariances, *(a.reshape(latent.size, -1) for a in (parts, slopes)))
    on_shares: Any = estimation.order.padded(((inside - shares[:, None]) * weights).T, 0).T
    values, vectors = np.linalg.eigh(covariance_of(on_shares, estimation.sampling))
    root = (latent * (vectors * np.sqrt(values.clip(0)))[:, None]).reshape(latent.size, -1)
    # Where the plane lies near the bound in many rows, the share is far from linear.
    matrices = np.nan_to_num(covariances(np.hstack([own_parts[..., 0], positions])))
    least = [*map(_simulated_variances, latent[..., 0], near, moves, matrices)]
    summed, places = (
        Summed(Floored(through_fit, np.ravel(least)), Factored(root)),
        np.arange(latent.size),
    )
    factors = shares.reshape(*table.estimate.shape[:-1], 1)
    errors = np.sqrt(summed(places[:, None])).reshape(table.estimate.shape) + 0 * table.std_error
    joint = table.joint._replace(covariances=summed, positions=places.reshape(errors.shape))
    ratio = table.ratio and Ratio(table.ratio[0] * factors, *table.ratio[1:]).within(errors)
    return table._replace(
        estimate=table.estimate * factors, std_error=errors, joint=joint, ratio=ratio
    )


def _simulated_variances(effects: Any, margins: Any, moves: Any, covariance: Any) -> Any:
    """Those of one cell's effects times its share, under normal errors in the estimates.

    The `covariance` is that of the `effects`, (k,), and then of m estimates. The rows' `margins`,
    (rows,), have the slopes `moves` in those, (m, rows).
    """
    sizes = np.sqrt(np.where(covariance.diagonal() > 0, covariance.diagonal(), 1))
    values, vectors = np.linalg.eigh(covariance / np.outer(sizes, sizes))
    # Draws whose own covariance is exact leave no noise in the linear part.
    count = max(_DRAWS, len(sizes))
    normals = (
        np.linalg.qr(np.random.default_rng(0).normal(size=(count, len(sizes))))[0] * count**0.5
    )
    errors = (
        np.vstack([normals, -normals]) @ (vectors * np.sqrt(values.clip(0)) @ vectors.T) * sizes
    )
    shares = np.mean(margins + errors[:, len(effects) :] @ moves > 0, axis=1, keepdims=True)
    return np.var((effects + errors[:, : len(effects)]) * shares, axis=0)

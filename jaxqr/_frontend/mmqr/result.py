"""The result of `mmqr`, with its warnings."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jaxqr._frontend import diagnostics
from jaxqr._frontend.mmqr.estimation import MMQREstimation
from jaxqr._frontend.model_results import ModelResult
from jaxqr._frontend.results import About, Estimates, Paths
from jaxqr._frontend.table import Table, pointwise
from jaxqr._frontend.text import Block, coefficients_text

_SHORT_PANEL = 10


class MMQRResult(ModelResult, Paths):
    """The coefficients at each quantile: `location + q * scale`."""

    def __init__(self, about: About, estimation: MMQREstimation) -> None:
        table, at = estimation.coefficients(), estimation.positions
        super().__init__(table, about, partial(_predictions, estimation), estimation)
        self._location = estimation.table({}, table.terms, at.location)
        self._scale = estimation.table({}, table.terms, at.scale)
        self._error = estimation.table(table.grid, ["q"], at.q[:, None])
        terms = [*table.terms * 2, *["q"] * len(at.q), *table.terms * len(at.q)]
        # A saved result may lack it.
        self._joint: Table | None = estimation.table({}, terms, np.arange(len(terms)))

    def _titled(self, title: str) -> About:
        return self._about._replace(title=f"{title}. {self._about.title}")

    @property
    def location(self) -> Estimates:
        """The equation of the mean."""
        return Estimates(self._location, self._titled("Location"))

    @property
    def scale(self) -> Estimates:
        """The equation of the mean absolute residual."""
        return Estimates(self._scale, self._titled("Scale"))

    @property
    def error_quantiles(self) -> Paths:
        """The quantiles `q` of the residual over its scale."""
        return Paths(self._error, self._titled("Quantiles of the error"))

    def joint_covariance(self) -> pd.DataFrame:
        """The covariance of all estimates, by `equation`, `term` and `tau`.

        The equations are "location", "scale", "error" and "quantile".
        """
        if self._joint is None:
            raise ValueError(
                "The joint covariance was left out to keep the saved file small. Fit again, and "
                "save with full_covariance=True."
            )
        tables = {"location": self._location, "scale": self._scale, "error": self._error}
        tables["quantile"] = self._table
        parts = [t.tidy(pointwise(0.95)).assign(equation=name) for name, t in tables.items()]
        labels = pd.MultiIndex.from_frame(pd.concat(parts)[["equation", "term", "tau"]])
        return pd.DataFrame(self._joint.covariance(np.arange(len(labels))[None])[0], labels, labels)

    def _blocks(self) -> list[Block | str]:
        parts = {"Location": self._location, "Scale": self._scale}
        return [*(coefficients_text(t, title) for title, t in parts.items()), *super()._blocks()]


def _predictions(estimation: MMQREstimation, new_data: Any) -> tuple[np.ndarray, pd.Index]:
    design, (_, _, q, coef) = estimation.design, estimation.fit.estimates
    values, index = design.columns.predict(coef, new_data)
    for (location, scale), at in zip(
        estimation.fit.effects, design.codes_in(new_data), strict=True
    ):
        values += np.where(at[:, None] < 0, np.nan, location[at, None] + scale[at, None] * q)
    return values, index


def mmqr_result(estimation: MMQREstimation) -> tuple[MMQRResult, list[str]]:
    """The result, and its warnings."""
    design, sample = estimation.design, estimation.sample
    facts = estimation.options.facts(sample)
    if estimation.options.vcov != "bootstrap":
        facts[-1] += f"; influence: {estimation.method.form}"
    sets = [f"{each.name} ({len(each.levels):,} levels)" for each in design.fixed_effects]
    facts += [f"Absorbed: {', '.join(sets)}"] * bool(sets)
    if alone := int(np.sum(estimation.fit.weights[: len(design.y)] == 0)):
        facts += [
            f"Rows fitted perfectly, as a level's only row is, and so left out of q: {alone:,}"
        ]
    notes = list(_notes(estimation))
    title, absorbed = f"Quantiles via moments: {design.formula}", design.fixed_effects
    names = tuple(each.name for each in absorbed)
    about = About(title, facts, notes, sample.frame, design.outcome, names)
    return MMQRResult(about, estimation), notes


def _notes(estimation: MMQREstimation) -> Iterator[str]:
    design, fit, table = estimation.design, estimation.fit, estimation.coefficients()
    rows, used = len(design.y), fit.weights > 0
    yield from diagnostics.dropped_columns(design.columns.dropped)
    yield from estimation.notes()
    yield from diagnostics.thin_tails("tau", estimation.taus, design.sample, 1)
    if np.isnan(table.estimate).any():
        yield (
            "The estimates are NaN: the least-squares fits failed. Look for nearly collinear "
            "columns, or for fixed effects whose levels few rows link."
        )
    yield from diagnostics.missing_errors(table)
    if count := int(np.sum((fit.sigma <= 0) & used)):
        yield (
            f"The fitted scale is zero or negative at {count:,} of {rows:,} rows, which are kept. "
            "The fitted quantiles cross there, and GLS errors can be far too large. "
            "predict(rearrange=True) puts predictions in order."
        )
    for each in design.fixed_effects:
        levels = len(np.unique(each.codes[used[:rows]]))
        if used.sum() < _SHORT_PANEL * levels:
            yield (
                f"The levels of {each.name!r} have {used.sum() / levels:.1f} rows on average. With "
                f"fewer than {_SHORT_PANEL}, the scale is biased, and so the slopes away from the "
                "median; errors are too small unless clustered."
            )

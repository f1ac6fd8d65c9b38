"""The coverage of `rif`, `decompose`, `treatment_effect` and `complier_quantreg`.

The truth comes from four million rows with both potential outcomes, by NumPy alone.
Usage: python -m benchmarks.distributions [SAMPLES [WORD ...]]
"""

import sys
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

import jaxqr
from benchmarks.known_truth import main

ROWS, TAUS, STEP = 2000, np.array([0.1, 0.25, 0.5, 0.75, 0.9]), 0.01
DESIGNS = "normal", "skewed, clustered and weighted", "a third at zero", "whole numbers"


def people(design: str, rows: int, seed: int) -> pd.DataFrame:
    """`z` follows a logit in x. It is the group, and `y` its outcome.

    It is also the instrument of `d`, whose outcome is `taken`. A fifth never take that treatment,
    and 15% always do. Those two kinds have other outcomes.
    """
    rng, skewed = np.random.default_rng(seed), design == DESIGNS[1]
    (x, error), school = rng.normal(size=(2, rows)), np.arange(rows) // 20
    weights, spread, kind = np.ones(rows), 1, rng.random(rows)
    if skewed:
        shared = rng.normal(size=(2, school[-1] + 1))[:, school]
        x, error = 0.8 * np.array([x, error]) + 0.6 * shared
        error, spread, weights = np.exp(0.6 * error), 1 + 0.15 * x, rng.uniform(0.3, 3, rows)
    z = rng.random(rows) < expit(0.7 * x)
    d = np.where(kind < 0.15, True, np.where(kind > 0.8, False, z))
    outcomes = np.array([x + spread * error, 0.5 + 1.5 * x + 1.3 * spread * error])
    taken = np.where(d, *outcomes[::-1]) + (kind < 0.15) - 1.0 * (kind > 0.8)
    recorded = {DESIGNS[2]: lambda y: (y + 0.6).clip(0), DESIGNS[3]: np.round}.get(design, np.array)
    y0, y1, taken = map(recorded, (*outcomes, taken))
    columns = {"y": np.where(z, y1, y0), "y0": y0, "y1": y1, "taken": taken, "error": error}
    return pd.DataFrame({**columns, "x": x, "z": 1 * z, "d": 1 * d, "w": weights, "school": school})


@cache
def population(design: str) -> pd.DataFrame:
    """The weights are independent of all else, so they leave the truth alone."""
    return people(design, 4_000_000, 10**6)


def rif_slopes(data: pd.DataFrame, statistic: str) -> np.ndarray:
    """The intercept and the slope, (2, statistics)."""
    y = data.y.to_numpy()
    if statistic == "variance":
        values = (y - y.mean())[None] ** 2
    else:
        low, middle, high = np.quantile(y, TAUS + np.array([[-STEP], [0], [STEP]]) / 2)[..., None]
        values = middle + (TAUS[:, None] - (y < middle)) * (high - low) / STEP
        values = values[-1:] - values[:1] if statistic == "gap" else values
    slopes = values @ (data.x - data.x.mean()) / len(y) / data.x.var()
    return np.array([values.mean(axis=1) - slopes * data.x.mean(), slopes])


@cache
def truth(design: str, method: str) -> np.ndarray:
    """In the order of `tidy`."""
    data = population(design)
    groups = [data[data.z == at] for at in (0, 1)]

    def quantiles(values: Any) -> np.ndarray:
        return np.quantile(values, TAUS, method="inverted_cdf")

    if method.startswith("rif"):
        return rif_slopes(data, method.partition(", ")[2])[1]
    if method == "decompose, rif":
        (a0, b0), (a1, b1) = (rif_slopes(own, "quantile") for own in groups)
        start, middle, end = (
            a + b * groups[at].x.mean() for a, b, at in ((a0, b0, 0), (a0, b0, 1), (a1, b1, 1))
        )
        return np.ravel([end - start, middle - start, end - middle], "F")
    if method.startswith("decompose"):
        start, middle, end = map(quantiles, (groups[0].y0, groups[1].y0, groups[1].y1))
        return np.ravel([end - start, middle - start, end - middle], "F")
    if method == "complier_quantreg":
        # Its model has one effect for all x, so `study` makes the outcome so.
        return 0.5 + 0.3 * quantiles(data.error)
    whom = groups[1] if method.endswith("treated") else data
    return quantiles(whom.y1) - quantiles(whom.y0)


def study(design: str, method: str, seed: int) -> pd.DataFrame:
    data, (name, _, option) = people(design, ROWS, seed), method.partition(", ")
    options: dict[str, Any] = {"weights": "w", "cluster": "school"} if design == DESIGNS[1] else {}
    fit: Any
    if name == "rif":
        fit, terms = jaxqr.rif("y ~ x", data, TAUS, option or "quantile", **options), ["x"]
    elif name == "decompose":
        fit = jaxqr.decompose("y ~ x", data, TAUS, "z", option, **options)
        terms = ["total", "composition", "structure"]
    elif name == "complier_quantreg":
        data["taken"] -= data.d * (data.y1 - data.y0 - 0.5 - 0.3 * data.error)
        fit, terms = jaxqr.complier_quantreg("taken ~ x + [d ~ z]", data, TAUS, **options), ["d"]
    elif option == "compliers":
        fit, terms = (
            jaxqr.treatment_effect("taken ~ x + [d ~ z]", data, TAUS, **options),
            ["effect"],
        )
    else:
        fit, terms = jaxqr.treatment_effect("y ~ x", data, TAUS, "z", option, **options), ["effect"]
    table, band = (
        own[own.term.isin(terms)].assign(truth=truth(design, method))
        for own in (fit.tidy(), fit.tidy(uniform=True))
    )
    inside = (band.conf_low <= band.truth) & (band.truth <= band.conf_high)
    return table.assign(
        band_covers=(inside | band.std_error.isna()).groupby(band.term).transform("all")
    )


METHODS = [
    *(f"rif{own}" for own in ("", ", variance", ", gap")),
    *(f"decompose, {own}" for own in ("quantreg", "reweighting", "rif")),
    *(f"treatment_effect, {own}" for own in ("all", "treated", "compliers")),
    "complier_quantreg",
]
AT_MASSES = "rif", "decompose, reweighting", "treatment_effect, all"
STUDIES = {
    f"{method}: {design}": partial(study, design, method)
    for method in METHODS
    for design in DESIGNS[: 4 if method in AT_MASSES else 2]
}

if __name__ == "__main__":
    main(STUDIES, *sys.argv[1:])

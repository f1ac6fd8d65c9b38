"""First stages that are no mere shift, and weak instruments."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import jaxqr
from benchmarks.coverage.case import STRUCTURAL, Case, Design

TAUS = np.array([0.1, 0.5, 0.9])
SCORES = stats.norm.ppf(TAUS)


def _surface(estimator: Any, truth: dict[str, Any], absorbed: str = "", **columns: Any) -> Case:
    data = pd.DataFrame(columns)
    return Case(partial(estimator, f"y ~ x + [d ~ z]{absorbed}", data, TAUS, TAUS), truth)


def moving_spread(estimator: Any, mover: str, seed: int, rows: int = 4000) -> Case:
    """The first stage's spread rises with "z", with "x", with "both" or with "neither"."""
    rng = np.random.default_rng([1, seed])
    (x, z), (own, shock) = rng.uniform(0, 2, (2, rows)), rng.normal(size=(2, rows))
    spread = 0.3 + 0.6 * {"z": z, "x": x, "both": (x + z) / 2, "neither": 1}[mover]
    d = 8 + 0.5 * x + 2 * z + spread * shock
    y = x + 2 * d + (1 + 0.2 * d) * (own + 1.5 * shock)
    effect = 2 + 0.2 * (SCORES[:, None] + 1.5 * SCORES).ravel()
    return _surface(estimator, {"d": effect, "x": 1}, y=y, d=d, x=x, z=z)


def other_shape(estimator: Any, kind: str, seed: int, rows: int = 2000) -> Case:
    """A binary instrument, and a shock that is a function of a normal u."""
    rng = np.random.default_rng([8, seed])
    z, (x, u, e) = rng.integers(0, 2, rows), rng.normal(size=(3, rows))
    skewed, heavy = 1.962 * np.expm1(u / 2), stats.t(3).ppf(stats.norm.cdf(u))
    shock, in_y = {
        "its shape moves with z": (np.where(z == 1, skewed, u), u),
        "skewed, entering by its rank": (skewed, u),
        "skewed, entering linearly": (skewed, skewed),
        "Student's t(3)": (heavy, heavy),
    }[kind]
    d = 5 + z + x / 2 + shock
    return _surface(estimator, {"d": 1, "x": 1}, y=d + x + 0.8 * in_y + 0.6 * e, d=d, x=x, z=z)


def schooling(estimator: Any, heaped: bool, seed: int, rows: int = 2000) -> Case:
    """Whole years. Where they are `heaped`, most of those near 12 and 16 are moved there."""
    rng = np.random.default_rng([9, seed])
    z, (x, v, e), moved = (
        rng.integers(0, 2, rows),
        rng.normal(size=(3, rows)),
        rng.random(rows) < 0.6,
    )
    d = np.round(13 + 0.7 * z + 2.3 * v)
    for heap in (12, 16) * heaped:
        d = np.where(moved & (d >= heap - 2) & (d <= heap + 1), heap, d)
    return _surface(estimator, {"d": 0.1}, y=0.1 * d + 0.25 * v + 0.4 * e, d=d, x=x, z=z)


def with_effects(estimator: Any, seed: int, **options: Any) -> Case:
    """Sixty firms of ten rows, and a constant spread."""
    rng, firm = np.random.default_rng([10, seed]), np.arange(600) // 10
    (x, z), (own, shock) = rng.uniform(0, 2, (2, 600)), rng.normal(size=(2, 600))
    effects = rng.normal(size=60)[firm]
    d = 8 + effects + x / 2 + 2 * z + 0.9 * shock
    y = effects + x + 2 * d + (1 + 0.2 * d) * (own + 1.5 * shock)
    truth = {"d": 2 + 0.2 * (SCORES[:, None] + 1.5 * SCORES).ravel()}
    case = _surface(estimator, truth, " | firm", y=y, d=d, x=x, z=z, firm=firm)
    return case._replace(fit=partial(case.fit, **options))


def papers(estimator: Any, rows: int, seed: int) -> Case:
    """Ma and Koenker's design."""
    data, formula, effect = jaxqr.simulate.ma_koenker(rows, seed)
    return Case(
        partial(estimator, formula, data, TAUS, TAUS), {"d": effect(TAUS[:, None], TAUS).ravel()}
    )


def weak(estimator: Any, strength: float, instruments: int, seed: int, rows: int = 500) -> Case:
    """The expected least-squares F is the `strength`. The shocks' correlation is 0.9."""
    rng = np.random.default_rng([11, instruments, seed])
    z, (x, v, e) = rng.normal(size=(rows, instruments)), rng.normal(size=(3, rows))
    d = x + z.sum(axis=1) * ((strength - 1) / rows) ** 0.5 + v
    data = pd.DataFrame(z).add_prefix("z")
    formula, grid = f"y ~ x + [d ~ {' + '.join(data)}]", [0.5] * (1 + (estimator in STRUCTURAL))
    data = data.assign(y=d + x + 0.9 * v + 0.19**0.5 * e, d=d, x=x)
    return Case(partial(estimator, formula, data, *grid), {"d": 1})


SHAPES = (
    "its shape moves with z",
    "skewed, entering by its rank",
    "skewed, entering linearly",
    "Student's t(3)",
)
FIRST_STAGES: dict[str, Design] = {
    f"{e.__name__}, {name}": design
    for e in STRUCTURAL
    for name, design in {
        **{f"the paper's, {n} rows": partial(papers, e, n) for n in (100, 2000)},
        **{
            f"its spread moves with {own}": partial(moving_spread, e, own)
            for own in ("z", "x", "both", "neither")
        },
        **{kind: partial(other_shape, e, kind) for kind in SHAPES},
        "whole years": partial(schooling, e, False),
        "heaped years": partial(schooling, e, True),
        "fixed effects of 10 rows": partial(with_effects, e),
    }.items()
}
WEAK: dict[str, Design] = {
    f"{e.__name__}, F = {strength}{', ten instruments' * (count > 1)}": partial(
        weak, e, strength, count
    )
    for e in (*STRUCTURAL, jaxqr.ivqr, jaxqr.two_stage, jaxqr.mmqr)
    for strength, count in ((3, 1), (10, 1), (20, 1), (12, 10))
}

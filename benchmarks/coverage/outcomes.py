"""Few rows behind a coefficient, awkward densities, and ties.

Each design gives a regressor `w`, the outcome, and w's true coefficient at a quantile. An estimator
with instruments also has a `d`, which has no effect.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import jaxqr
from benchmarks.coverage.case import ALL, STRUCTURAL, Case, Design

# From a generator to w, a normal variable, the outcome, and the true coefficient at some quantiles.
Sample = Callable[[np.random.Generator], tuple[Any, Any, Any, Callable[[Any], Any]]]


def dummy(treated: int, spread: float, rows: int, rng: np.random.Generator) -> Any:
    w, e = 1.0 * (np.arange(rows) < treated), rng.normal(size=rows)
    return w, e, w + (1 + (spread - 1) * w) * e, lambda tau: 1 + (spread - 1) * stats.norm.ppf(tau)


def lognormal_regressor(scale: float, rng: np.random.Generator) -> Any:
    w, e = rng.lognormal(0, 1.5, 500), rng.normal(size=500)
    return w, e, w + (1 + scale * w) * e, lambda tau: 1 + scale * stats.norm.ppf(tau)


def two_modes(rng: np.random.Generator) -> Any:
    w, e = rng.integers(0, 2, 1000), rng.normal(size=1000)
    return w, e, w + e + rng.choice([-2.5, 2.5], 1000), lambda tau: 1


def earnings(rng: np.random.Generator) -> Any:
    w, e, law = rng.integers(0, 2, 5000), rng.normal(size=5000), stats.gamma(0.7)
    return w, e, (1 + 0.2 * w) * law.ppf(stats.norm.cdf(e)), lambda tau: 0.2 * law.ppf(tau)


def tied(kind: str, rng: np.random.Generator) -> Any:
    rows = {"whole numbers": 2000, "heaped wages": 4000}.get(kind, 1000)
    e, u = rng.normal(size=rows), rng.random(rows)
    wage = np.exp(2.9 + 0.5 * e)
    heaps = [np.maximum(5 * np.round(wage / 5), 5), np.round(wage)]
    y = {
        "whole numbers": np.round(10.45 + 3 * e),
        "Poisson counts": stats.poisson(2.7).ppf(stats.norm.cdf(e)),
        "heaped wages": np.log(np.select([u < 0.3, u < 0.7], heaps, wage.round(2))),
        "35% zeros": (u > 0.35) * np.exp(1.5 * e),
    }[kind]
    return rng.integers(0, 2, rows), e, y, lambda tau: 0


def case(estimator: Any, sample: Sample, taus: Any, seed: int, control: bool = True) -> Case:
    rng = np.random.default_rng([12, seed])
    w, e, y, truth = sample(rng)
    x, z, v = rng.normal(size=(3, len(y)))
    # For the structural estimators, d may not depend on the outcome's own shock.
    d = 2 * z + v + (0 if estimator in STRUCTURAL else e / 2)
    data, terms = (
        pd.DataFrame({"y": y + control * x, "w": w, "x": x, "d": d, "z": z}),
        {"w": truth(np.array(taus))},
    )
    formula = "y ~ w" + " + x" * control
    if estimator not in (jaxqr.quantreg, jaxqr.mmqr):
        formula, terms["d"] = formula + " + [d ~ z]", 0
    return Case(partial(estimator, formula, data, taus, *[0.5] * (estimator in STRUCTURAL)), terms)


def at_mass_point(seed: int, rows: int = 5000) -> Case:
    """A programme with no effect, and earnings that are zero for 11%."""
    rng = np.random.default_rng([13, seed])
    ability, z = rng.normal(size=rows), 1 * (rng.random(rows) < 2 / 3)
    d = z * (0.3 * ability + rng.normal(size=rows) > -0.3)
    data = {"y": np.maximum(0, np.exp(0.7 * ability) - np.exp(0.7 * -1.2265)), "d": d, "z": z}
    return Case(partial(jaxqr.ivqr, "y ~ [d ~ z]", data, [0.05, 0.1, 0.15]), {"d": 0})


def binary_treatment(kind: str, seed: int) -> Case:
    """A `tied` outcome, on which an endogenous dummy has no effect."""
    rng = np.random.default_rng([14, seed])
    z, e, y, _ = tied(kind, rng)
    d = 1 * (2 * z + e / 2 + rng.normal(size=len(y)) > 1)
    return Case(partial(jaxqr.ivqr, "y ~ [d ~ z]", {"y": y, "d": d, "z": z}), {"d": 0})


BOTH = [0.5, 0.9]
SAMPLES: dict[str, tuple[Sample, list[float]]] = {
    "10 treated of 2,000": (partial(dummy, 10, 1, 2000), BOTH),
    "30 treated of 2,000": (partial(dummy, 30, 1, 2000), BOTH),
    "a lognormal regressor": (partial(lognormal_regressor, 0), BOTH),
    "one that moves the spread": (partial(lognormal_regressor, 0.5), BOTH),
    "a tenth with ten times the spread": (partial(dummy, 100, 10, 1000), BOTH),
    "a median between two modes": (two_modes, [0.5]),
    "earnings at 0.1": (earnings, [0.1]),
}
KINDS = "whole numbers", "Poisson counts", "heaped wages", "35% zeros"
FEW_ROWS: dict[str, Design] = {
    f"{e.__name__}, {name}": partial(case, e, *own) for e in ALL for name, own in SAMPLES.items()
}
TIES: dict[str, Design] = {
    **{
        f"{e.__name__}, {kind}": partial(case, e, partial(tied, kind), [0.5], control=False)
        for e in ALL
        for kind in KINDS
    },
    **{f"ivqr with a binary d, {kind}": partial(binary_treatment, kind) for kind in KINDS},
    "ivqr with a binary d, 11% zeros": at_mass_point,
}

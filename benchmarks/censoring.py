"""The bias and the coverage of censored and jittered fits, on designs with a known truth.

Usage: python -m benchmarks.censoring [SAMPLES [WORD ...]]
"""

import sys
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import norm

import jaxqr
from benchmarks.known_truth import main

ROWS, TAUS = 2000, np.array([0.25, 0.5, 0.75])


def latent(seed: int, rows: int, endogenous: bool, spread: float) -> pd.DataFrame:
    """y = x + d + (1 + spread d)(u + v / 2), where v moves d if that is endogenous."""
    rng = np.random.default_rng(seed)
    (x, u, v, other), z = rng.normal(size=(4, rows)), rng.uniform(0, 4, rows)
    d = 4 + 0.3 * x + z + 0.7 * (v if endogenous else other)
    return pd.DataFrame({"y": x + d + (1 + spread * d) * (u + v / 2), "x": x, "d": d, "z": z})


@cache
def population(endogenous: bool, spread: float) -> pd.DataFrame:
    return latent(10**6, 1_000_000, endogenous, spread)


@cache
def bound_at(level: float, endogenous: bool, spread: float) -> float:
    return float(population(endogenous, spread).y.quantile(level))


def censored(
    share: float, side: str, endogenous: bool, spread: float, observed: bool, seed: int
) -> pd.DataFrame:
    data, sign = latent(seed, ROWS, endogenous, spread), 1 if side == "below" else -1
    bound = bound_at(0.5 + sign * (share - 0.5), endogenous, spread)
    data["y"] = sign * np.maximum(sign * data.y, sign * bound)
    options: dict[str, Any] = {f"censor_{side}": bound}
    fit: Any
    if endogenous:
        fit = jaxqr.control_variate("y ~ x + [d ~ z]", data, TAUS, [0.25, 0.75], **options)
    else:
        fit = jaxqr.quantreg("y ~ x + d", data, TAUS, **options)
    table = (fit.observed_effects if observed else fit).tidy().query("term == 'd'")
    if endogenous:
        shocks = norm.ppf(table.tau1) + norm.ppf(table.tau2) / 2
    else:
        shocks = 1.25**0.5 * norm.ppf(table.tau)
    truth = 1 + spread * shocks
    if observed:
        x, d = (population(endogenous, spread)[name].to_numpy()[:200_000] for name in "xd")
        truth *= [np.mean(sign * (x + d + (1 + spread * d) * s - bound) > 0) for s in shocks]
    return table.assign(truth=truth)


def counts(seed: int) -> pd.DataFrame:
    """Each group's jittered quantile interpolates its Poisson distribution."""
    from scipy.stats import poisson

    rng, values = np.random.default_rng(seed), np.arange(-1, 30)
    group = rng.integers(0, 2, ROWS)
    data = {"y": rng.poisson(1.5 + group), "group": group}
    low, high = (np.interp(TAUS, poisson.cdf(values, mean), values + 1) for mean in (1.5, 2.5))
    table = jaxqr.quantreg("y ~ group", data, TAUS, jitter=True).tidy().query("term == 'group'")
    return table.assign(truth=high - low)


def _name(share: float, side: str, endogenous: bool, spread: float, observed: bool) -> str:
    words = [f"{share:.0%} from {side}", "endogenous" if endogenous else "exogenous"]
    return ", ".join(words + ["moving spread"] * bool(spread) + ["observed effect"] * observed)


DESIGNS = [
    (share, side, endogenous, spread, False)
    for endogenous in (False, True)
    for share in (0.15, 0.5)
    for side, spread in (("below", 0.0), ("below", 0.15), ("above", 0.15))
] + [(0.5, "below", endogenous, 0.15, True) for endogenous in (False, True)]
STUDIES = {_name(*design): partial(censored, *design) for design in DESIGNS}

if __name__ == "__main__":
    main(STUDIES | {"Poisson counts, jittered": counts}, *sys.argv[1:])

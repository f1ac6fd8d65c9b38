"""Designs that were written after the method was fixed, and so had no part in tuning it."""

from functools import partial

import numpy as np
import pandas as pd
from scipy import stats
from scipy.signal import lfilter

import jaxqr
from benchmarks.coverage.case import Case, Design

TAUS = np.array([0.2, 0.5, 0.8])


def survey(seed: int) -> Case:
    """Gamma spending, heavy-tailed errors, survey weights and 45 villages of 10 to 70 homes."""
    rng = np.random.default_rng([21, seed])
    village = np.repeat(np.arange(45), np.linspace(10, 70, 45).astype(int))
    own, common = rng.normal(size=(3, len(village))), rng.normal(size=(3, 45))[:, village]
    (z, v, e), x = 0.85**0.5 * own + 0.15**0.5 * common, rng.integers(0, 2, len(village))
    z, error = stats.norm.cdf(z), stats.t(4)
    d = x + 3 * z + (0.5 + z) * stats.gamma(3).ppf(stats.norm.cdf(v))
    y = x + d + v + (1 + d / 10) * error.ppf(stats.norm.cdf(e))
    weight = rng.lognormal(0, 0.6, len(y))
    data = pd.DataFrame({"y": y, "d": d, "x": x, "z": z, "w": weight, "village": village})
    call = partial(jaxqr.control_variate, "y ~ x + [d ~ z]", data, TAUS, TAUS)
    truth = {"d": (1 + error.ppf(TAUS) / 10).repeat(3), "x": 1}
    return Case(partial(call, weights="w", cluster="village"), truth)


def staggered(seed: int) -> Case:
    """A law that 18 of 48 states adopt in turn, with persistent errors and a tenth of rows lost."""
    rng, (state, year) = np.random.default_rng([22, seed]), np.divmod(np.arange(48 * 25), 25)
    error = lfilter([0.8], [1, -0.6], rng.laplace(size=(48, 45)))[:, 20:].ravel()
    law = 1.0 * ((state < 18) & (year >= 5 + state))
    y = rng.normal(size=48)[state] + np.sin(year) + law + (0.5 + state % 3 / 2) * error
    data = pd.DataFrame({"y": y, "law": law, "state": state, "year": year})
    data = data[rng.random(len(data)) > 0.1]
    return Case(partial(jaxqr.quantreg, "y ~ law | state + year", data, TAUS), {"law": 1})


def training(seed: int, rows: int = 1500) -> Case:
    """An offer that half take up, lognormal earnings, and a group of 25 people."""
    rng, law = np.random.default_rng([23, seed]), stats.lognorm(0.8)
    (ability, taste), z = rng.normal(size=(2, rows)), rng.integers(0, 2, rows)
    d, rare = z * (0.5 * ability + taste > 0), 1 * (np.arange(rows) < 25)
    y = (1 + 0.3 * d + rare) * law.ppf(stats.norm.cdf(ability))
    data = pd.DataFrame({"y": y, "d": d, "z": z, "rare": rare})
    truth = {"d": 0.3 * law.ppf(TAUS), "rare": law.ppf(TAUS)}
    return Case(partial(jaxqr.ivqr, "y ~ rare + [d ~ z]", data, TAUS), truth)


FRESH: dict[str, Design] = {
    "control_variate, a weighted survey of villages": survey,
    "quantreg, a law that states adopt in turn": staggered,
    "ivqr, training with a rare group": training,
}

"""Fixed effects with few rows each."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from scipy.signal import lfilter

import jaxqr
from benchmarks.coverage.case import ALL, STRUCTURAL, Case, Design

TAUS = np.array([0.25, 0.5, 0.9])
ERRORS = {"normal": stats.norm(), "skewed": stats.chi2(5, -5 / 10**0.5, 1 / 10**0.5)}
BRACKET = "y ~ [d ~ z] | firm"


def _paths(rng: np.random.Generator, firms: int, rows: int, rho: float) -> np.ndarray:
    """Standard normal AR(1) paths, one firm after another."""
    return lfilter([(1 - rho**2) ** 0.5], [1, -rho], rng.normal(size=(firms, rows + 40)))[
        :, 40:
    ].ravel()


def machado_santos_silva(seed: int, firms: int, rows: int, errors: str = "normal") -> pd.DataFrame:
    """y = a + d + (1 + d) U, with d = (a + chi2) / 2 and a ~ chi2, on one degree of freedom."""
    rng, firm = np.random.default_rng(seed), np.repeat(np.arange(firms), rows)
    effect = rng.chisquare(1, firms)[firm]
    d = (effect + rng.chisquare(1, len(firm))) / 2
    u = (
        _paths(rng, firms, rows, 0.5)
        if errors == "serial"
        else ERRORS[errors].rvs(len(firm), random_state=rng)
    )
    return pd.DataFrame(
        {"y": effect + d + (1 + d) * u, "d": d, "firm": firm, "year": np.arange(len(d)) % rows}
    )


def exogenous(estimator: Any, firms: int, rows: int, errors: str, seed: int) -> Case:
    """With "serial" errors, which are AR(1) with a coefficient of 0.5, the call has `time=`."""
    data, options = (
        machado_santos_silva(seed, firms, rows, errors),
        {"time": "year"} if errors == "serial" else {},
    )
    truth = 1 + ERRORS.get(errors, stats.norm).ppf(TAUS)
    return Case(partial(estimator, "y ~ d | firm", data, TAUS, **options), {"d": truth})


def endogenous_panel(seed: int, firms: int, rows: int) -> pd.DataFrame:
    """The same outcome, where d = (a + z) / 2 + Phi(U) and z is uniform on (0, 4)."""
    rng, firm = np.random.default_rng(seed), np.repeat(np.arange(firms), rows)
    effect, z = rng.chisquare(1, firms)[firm], rng.uniform(0, 4, len(firm))
    u = rng.normal(size=len(firm))
    d = (effect + z) / 2 + stats.norm.cdf(u)
    return pd.DataFrame({"y": effect + d + (1 + d) * u, "d": d, "z": z, "firm": firm})


def triangular_panel(seed: int, firms: int, rows: int) -> pd.DataFrame:
    """y = a + d + d (U + V / 2), d = 8 + a + 1.5 z + V. At tau2 = 0.5 the effect is as above."""
    rng, firm = np.random.default_rng(seed), np.repeat(np.arange(firms), rows)
    effect, (z, u, v) = rng.normal(size=firms)[firm], rng.normal(size=(3, len(firm)))
    d = 8 + effect + 1.5 * z + v
    return pd.DataFrame({"y": effect + d + d * (u + v / 2), "d": d, "z": z, "firm": firm})


def instrumented(estimator: Any, panel: Any, rows: int, seed: int) -> Case:
    data = panel(seed, 200, rows)
    return Case(partial(estimator, BRACKET, data, TAUS), {"d": 1 + stats.norm.ppf(TAUS)})


def shifted(estimator: Any, kind: str, seed: int) -> Case:
    """The regressor only shifts the outcome, in a panel with one awkward feature."""
    rng, (firms, rows) = (
        np.random.default_rng([15, seed]),
        (600, 4) if kind == "weights" else (100, 20),
    )
    z, e, v = (_paths(rng, firms, rows, 0.8 * (kind == "persistent")) for _ in range(3))
    firm, plain = np.repeat(np.arange(firms), rows), estimator in (jaxqr.quantreg, jaxqr.mmqr)
    effect = rng.normal(size=firms)[firm]
    d = effect + z + (0 if plain else v / 2)
    data = pd.DataFrame(
        {"y": effect + d + e + (0 if plain else v / 2), "d": d, "z": z, "firm": firm}
    )
    options = {}
    if kind == "singletons":
        data["firm"] = np.where(firm < firms // 2, firm, firms + data.index)
    elif kind == "weights":
        data["w"], options = rng.lognormal(0, 1, len(firm)), {"weights": "w"}
    grid = [[0.5, 0.9], *[0.5] * (estimator in STRUCTURAL)]
    return Case(
        partial(estimator, "y ~ d | firm" if plain else BRACKET, data, *grid, **options), {"d": 1}
    )


FEATURES = {
    "persistent": "serial errors and no cluster",
    "singletons": "half the rows alone in their level",
    "weights": "4 rows with lognormal weights",
}
PANELS: dict[str, Design] = {
    **{
        f"{e.__name__}, {text}": partial(shifted, e, kind)
        for kind, text in FEATURES.items()
        for e in ALL
    },
    **{
        f"{e.__name__}, {firms} by {rows}, {errors}": partial(exogenous, e, firms, rows, errors)
        for e in (jaxqr.quantreg, jaxqr.mmqr)
        for firms, rows, errors in [
            *((500, rows, "normal") for rows in (5, 10, 20, 50)),
            (500, 10, "skewed"),
            (500, 10, "serial"),
            (1500, 10, "normal"),
            (1500, 10, "skewed"),
        ]
    },
    **{
        f"{name}, 200 by {rows}": partial(instrumented, *design, rows)
        for name, design in {
            "mmqr with an instrument": (jaxqr.mmqr, endogenous_panel),
            "ivqr, smoothed": (partial(jaxqr.ivqr, method="smooth"), endogenous_panel),
            "control_variate": (partial(jaxqr.control_variate, tau2=0.5), triangular_panel),
            "average_derivative": (partial(jaxqr.average_derivative, tau2=0.5), triangular_panel),
        }.items()
        for rows in (10, 20, 50)
    },
}

"""Clusters, serial rows, small samples and far tails.

The designs suit the estimators with instruments through a bracket, and the others through an
exogenous `d`.
"""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from scipy.signal import lfilter

import jaxqr
from benchmarks.coverage.case import ALL, DECILES, ERRORS, STRUCTURAL, Case, Design


def _linear(estimator: Any, normals: Any, errors: str, taus: Any, **columns: Any) -> Case:
    """From four standard normal variables, a model whose slopes are all one."""
    x, z, shock, own = normals
    error, formula = ERRORS[errors].ppf(stats.norm.cdf(own)), "y ~ x + [d ~ z]"
    if estimator in (jaxqr.quantreg, jaxqr.mmqr):
        d, formula = z, "y ~ x + d"
    else:
        d, error = 0.5 * x + 2 * z + shock, error + 0.3 * shock
    data = pd.DataFrame({"y": x + d + error, "d": d, "x": x, "z": z, **columns})
    grid = (taus, 0.5) if estimator in STRUCTURAL else (taus,)
    return Case(lambda **options: estimator(formula, data, *grid, **options), {"d": 1, "x": 1})


def independent(estimator: Any, rows: int, errors: str, taus: Any, seed: int) -> Case:
    """Independent rows."""
    normals = np.random.default_rng([2, rows, seed]).normal(size=(4, rows))
    return _linear(estimator, normals, errors, taus)


def scaled_errors(errors: str, tau: float, seed: int, rows: int = 500) -> Case:
    """For MM-QR, whose slopes rest on a tail only if the regressors move the spread."""
    rng = np.random.default_rng([6, seed])
    x, d = rng.uniform(0, 2, (2, rows))
    data = pd.DataFrame(
        {"y": x + (1 + d) * ERRORS[errors].rvs(rows, random_state=rng), "x": x, "d": d}
    )
    return Case(
        lambda **o: jaxqr.mmqr("y ~ x + d", data, tau, **o), {"d": ERRORS[errors].ppf(tau), "x": 1}
    )


def serial(estimator: Any, rows: int, seed: int) -> Case:
    """Every variable is AR(1), with a coefficient of 0.5."""
    noise = np.random.default_rng([7, rows, seed]).normal(size=(4, rows + 50))
    normals = lfilter([0.75**0.5], [1, -0.5], noise)[:, 50:]
    case = _linear(estimator, normals, "normal", DECILES, time=np.arange(rows))
    return case._replace(fit=partial(case.fit, time="time"))


def one_way(estimator: Any, count: int, growth: float, seed: int, rows: int = 600) -> Case:
    """Cluster g's size goes as exp(growth g / count).

    It holds 70% of the variance of the regressors, and 30% of that of the shocks.
    """
    rng, edges = np.random.default_rng([3, count, seed]), np.exp(growth * np.arange(count) / count)
    firm = np.repeat(np.arange(count), np.ceil(rows * edges / edges.sum()).astype(int))
    share = np.array([[0.7], [0.7], [0.3], [0.3]])
    common, own = rng.normal(size=(4, count))[:, firm], rng.normal(size=(4, len(firm)))
    case = _linear(
        estimator, share**0.5 * common + (1 - share) ** 0.5 * own, "normal", [0.5, 0.85], firm=firm
    )
    return case._replace(fit=lambda **options: case.fit(cluster="firm", **options))


def two_way(estimator: Any, firms: int, years: int, seed: int) -> Case:
    """One row for each firm and year. Each holds a quarter of every variable's variance."""
    rng = np.random.default_rng([4, firms, seed])
    firm, year = np.divmod(np.arange(firms * years), years)
    common = rng.normal(size=(4, firms))[:, firm] + rng.normal(size=(4, years))[:, year]
    normals = common / 2 + rng.normal(size=common.shape) / 2**0.5
    case = _linear(estimator, normals, "normal", [0.5, 0.85], firm=firm, year=year)
    return case._replace(fit=lambda **options: case.fit(cluster=["firm", "year"], **options))


def few_treated(treated: int, seed: int, count: int = 100) -> Case:
    """A dummy that is one in a few of many equal clusters."""
    rng, firm = np.random.default_rng([5, treated, seed]), np.arange(20 * count) // 20
    error = 0.3**0.5 * rng.normal(size=count)[firm] + 0.7**0.5 * rng.normal(size=len(firm))
    data = pd.DataFrame({"y": (firm < treated) + error, "d": 1.0 * (firm < treated), "firm": firm})
    return Case(
        lambda **o: jaxqr.quantreg("y ~ d", data, [0.5, 0.85], cluster="firm", **o), {"d": 1}
    )


CLUSTERS: dict[str, Design] = {
    **{f"quantreg, {g} unequal": partial(one_way, jaxqr.quantreg, g, 3) for g in (8, 15, 30, 60)},
    **{f"quantreg, {g} equal": partial(one_way, jaxqr.quantreg, g, 0) for g in (30, 50, 60, 100)},
    **{f"{e.__name__}, {g} unequal": partial(one_way, e, g, 3) for e in ALL[1:] for g in (8, 30)},
    **{f"quantreg, {k} of 100 treated": partial(few_treated, k) for k in (6, 15)},
    **{f"{e.__name__}, 40 by 10": partial(two_way, e, 40, 10) for e in ALL},
    "quantreg, 60 by 60": partial(two_way, jaxqr.quantreg, 60, 60),
    "control_variate, 30 by 20": partial(two_way, jaxqr.control_variate, 30, 20),
    **{f"{e.__name__}, a series of 300": partial(serial, e, 300) for e in ALL},
    "quantreg, a series of 2000": partial(serial, jaxqr.quantreg, 2000),
}
SMALL: dict[str, Design] = {
    f"{e.__name__}, {errors}": partial(independent, e, 200, errors, DECILES)
    for errors in ("normal", "lognormal")
    for e in ALL
}
TAILS: dict[str, Design] = {
    **{
        f"{e.__name__}, {errors}, {tau}": partial(independent, e, 500, errors, [tau])
        for e, errors in [(jaxqr.quantreg, "chi2"), *((e, "lognormal") for e in ALL[:-1])]
        for tau in (0.02, 0.98)
    },
    **{f"mmqr, lognormal, {tau}": partial(scaled_errors, "lognormal", tau) for tau in (0.02, 0.98)},
    "quantreg, lognormal, 0.98, 100 rows": partial(
        independent, jaxqr.quantreg, 100, "lognormal", [0.98]
    ),
}

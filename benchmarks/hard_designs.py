"""Samples with a known truth, on which the textbook standard errors fall short.

Each function gives a `Case` for a seed. The linear designs suit every estimator but MM-QR through
the bracket, and MM-QR and plain quantile regression through an exogenous `d`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats
from scipy.signal import lfilter

import jaxqr

ERRORS = {"normal": stats.norm(), "lognormal": stats.lognorm(1), "chi2": stats.chi2(3)}
DECILES = np.arange(1, 10) / 10
STRUCTURAL = (jaxqr.control_variate, jaxqr.average_derivative)


class Case(NamedTuple):
    """A call without its options, and each term's true value over its grid."""

    fit: Callable[..., Any]
    truth: dict[str, Any]


def moving_spread(estimator: Any, mover: str, seed: int, rows: int = 4000) -> Case:
    """The first stage's spread rises with "z", with "x", with "both" or with "neither"."""
    rng, taus = np.random.default_rng([1, seed]), np.array([0.1, 0.5, 0.9])
    (x, z), (own, shock) = rng.uniform(0, 2, (2, rows)), rng.normal(size=(2, rows))
    spread = 0.3 + 0.6 * {"z": z, "x": x, "both": (x + z) / 2, "neither": 1}[mover]
    d = 8 + 0.5 * x + 2 * z + spread * shock
    y = x + 2 * d + (1 + 0.2 * d) * (own + 1.5 * shock)
    data, normal = pd.DataFrame({"y": y, "d": d, "x": x, "z": z}), stats.norm.ppf(taus)
    effect = 2 + 0.2 * (normal[:, None] + 1.5 * normal).ravel()
    return Case(
        lambda **o: estimator("y ~ x + [d ~ z]", data, taus, taus, **o), {"d": effect, "x": 1}
    )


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
    return _linear(estimator, lfilter([0.75**0.5], [1, -0.5], noise)[:, 50:], "normal", DECILES)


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

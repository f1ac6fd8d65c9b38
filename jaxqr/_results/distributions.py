"""Reference distributions that allow for the noise in an estimated covariance.

With `df` degrees of freedom, a t statistic has Student's distribution, and a Wald statistic has
Hotelling's. With infinitely many they are the normal and the chi-squared.
"""

import math
from typing import Any

import numpy as np
from scipy import special


def critical_t(level: float, df: Any) -> Any:
    """The value that |t| stays below with the probability `level`."""
    share = (1 + level) / 2
    return special.ndtri(share) if np.isinf(df).all() else special.stdtrit(df, share)


def p_value_of_t(statistic: Any, df: Any) -> Any:
    """The chance of a larger |t|."""
    below = -np.abs(statistic)
    return 2 * (special.ndtr(below) if np.isinf(df).all() else special.stdtr(df, below))


def harmonic_mean(df: np.ndarray) -> float:
    """One number for the degrees of freedom of several estimates."""
    noise = float(np.mean(1 / df)) if df.size else 0.0
    return 1 / noise if noise else math.inf


def _as_f(restrictions: int, df: float) -> tuple[float, float]:
    """A Wald statistic is the first number times an F, whose denominator has the second as df."""
    left = max(df - restrictions + 1, 1)
    return restrictions * df / left, left


def p_value_of_wald(statistic: Any, restrictions: int, df: float) -> Any:
    """The chance of a larger Wald statistic."""
    if math.isinf(df):
        return special.chdtrc(restrictions, statistic)
    factor, left = _as_f(restrictions, df)
    return special.fdtrc(restrictions, left, statistic / factor)


def critical_wald(p_value: Any, restrictions: int, df: float) -> Any:
    """The Wald statistic that has this p-value."""
    if math.isinf(df):
        return special.chdtri(restrictions, p_value)
    factor, left = _as_f(restrictions, df)
    return factor * special.fdtri(restrictions, left, 1 - p_value)


def from_chi2(statistic: Any, restrictions: int, df: float) -> Any:
    """The Wald statistic with the same p-value as a chi-squared one."""
    if math.isinf(df):
        return statistic
    return critical_wald(special.chdtrc(restrictions, statistic), restrictions, df)


def to_chi2(statistic: Any, restrictions: int, df: float) -> Any:
    """The inverse of `from_chi2`."""
    if math.isinf(df):
        return statistic
    return special.chdtri(restrictions, p_value_of_wald(statistic, restrictions, df))

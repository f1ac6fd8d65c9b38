"""Designs from the literature, with their true effects."""

from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import stats

from jaxqr._data.arguments import check_choice, quantiles

__all__ = ["Simulation", "kim_muller", "ma_koenker", "ma_koenker_scale"]


class Simulation(NamedTuple):
    """A sample, and the truth behind it.

    Attributes:
        data: The outcome `y`, the endogenous `d`, the control `x`, and the instruments.
        formula: The model, for the structural estimators.
        effect: `effect(tau1, tau2)`, the true effect of `d`; its arguments broadcast.

    Examples:
        >>> from jaxqr import simulate
        >>> data, formula, effect = simulate.ma_koenker(50)
        >>> data.shape, formula, float(effect(0.5, 0.5))
        ((50, 4), 'y ~ x + [d ~ z]', 4.0)
    """

    data: pd.DataFrame
    formula: str
    effect: Callable[[ArrayLike, ArrayLike], np.ndarray]


def _scale_effect(tau1: ArrayLike, tau2: ArrayLike) -> np.ndarray:
    return 4 + 5 * (stats.norm.ppf(tau1) + 3 * stats.norm.ppf(tau2, scale=0.5))


def _scale_outcome(
    rng: np.random.Generator, x: np.ndarray, z: np.ndarray, d: np.ndarray, shock: np.ndarray
) -> Simulation:
    y = 3 + 4 * x + (4 + 5 * (rng.normal(size=len(x)) + 3 * shock)) * d
    data = pd.DataFrame({"y": y, "d": d, "x": x, "z": z})
    return Simulation(data, "y ~ x + [d ~ z]", _scale_effect)


def ma_koenker(n: int = 100, seed: int = 0) -> Simulation:
    """The design of Ma and Koenker's (2006) Table 6.1, for `model="scale"`.

    `y = 3 + 4x + (4 + 5 (e1 + 3 e2)) d` and `d = 1 + 2x + 3z + e2`, where `x` is Student's t with 3
    degrees of freedom, `z` is N(15, 2^2), `e1` is N(0, 1) and `e2` is N(0, 0.5^2).

    Examples:
        >>> from jaxqr import simulate
        >>> taus = [0.1, 0.5, 0.9]
        >>> simulate.ma_koenker().effect(taus, taus).round(2).tolist()
        [-12.02, 4.0, 20.02]
    """
    rng = np.random.default_rng(seed)
    x, z, shock = rng.standard_t(3, n), rng.normal(15, 2, n), rng.normal(0, 0.5, n)
    return _scale_outcome(rng, x, z, 1 + 2 * x + 3 * z + shock, shock)


def ma_koenker_scale(n: int = 1000, seed: int = 0) -> Simulation:
    """Ma and Koenker's second model, in which the instrument scales the first stage's shock.

    As `ma_koenker`, but `d = 10 + 2x + 3z + z e2`, with `x` uniform on (0, 2) and `z` on (1, 5):
    numbers of our choosing that keep `d` positive. The formula is then only an approximation;
    the true model needs `jaxqr.Equation`s.

    Examples:
        >>> from jaxqr import simulate
        >>> data = simulate.ma_koenker_scale(200).data
        >>> data.shape, bool((data.d > 0).all())
        ((200, 4), True)
    """
    rng = np.random.default_rng(seed)
    x, z, shock = rng.uniform(0, 2, n), rng.uniform(1, 5, n), rng.normal(0, 0.5, n)
    return _scale_outcome(rng, x, z, 10 + 2 * x + 3 * z + z * shock, shock)


def kim_muller(
    n: int = 300,
    seed: int = 0,
    *,
    errors: Literal["normal", "t3", "lognormal"] = "normal",
    tau: float = 0.5,
) -> Simulation:
    """Kim and Muller's simultaneous system, in which the effect of `d` is 0.5 everywhere.

    `y = 1 + 0.2x + 0.5d + u1` and `d = 1 + 0.7y + 0.4 z1 - 0.2 z2 + u2`. The two errors of the
    reduced form are transforms of normals with correlation -0.1, and have `tau` quantiles of 0.

    Examples:
        >>> from jaxqr import simulate
        >>> sample = simulate.kim_muller(errors="lognormal", tau=0.9)
        >>> sample.formula, float(sample.effect(0.9, 0.5))
        ('y ~ x + [d ~ z1 + z2]', 0.5)
    """
    laws = {"normal": stats.norm, "t3": stats.t(3), "lognormal": stats.lognorm(1)}
    check_choice("errors", errors, laws)
    rng, law, level = np.random.default_rng(seed), laws[errors], quantiles("tau", tau).item()
    spread = [[1, 0.3, 0.1], [0.3, 1, 0.2], [0.1, 0.2, 1]]
    x, z1, z2 = rng.multivariate_normal([0.5, 1, -0.1], spread, n, method="cholesky").T
    normals = rng.multivariate_normal([0, 0], [[1, -0.1], [-0.1, 1]], n, method="cholesky").T
    means = np.linalg.solve([[1, -0.5], [-0.7, 1]], [1 + 0.2 * x, 1 + 0.4 * z1 - 0.2 * z2])
    y, d = means + law.ppf(stats.norm.cdf(normals)) - law.ppf(level)
    data = pd.DataFrame({"y": y, "d": d, "x": x, "z1": z1, "z2": z2})
    return Simulation(data, "y ~ x + [d ~ z1 + z2]", lambda a, b: 0.5 + 0 * np.add(a, b))

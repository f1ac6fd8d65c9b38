"""The bias, coverage and standard errors of `counterfactual`, on designs with a known truth.

Usage: python -m benchmarks.policies [SAMPLES [DESIGN ...]]
"""

import sys
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import jaxqr

TAUS = np.arange(1, 10) / 10
ROWS, POPULATION, BOOTSTRAPPED = 2000, 10_000_000, 3
Change = Callable[[np.ndarray], Any]


def triangular(
    seed: int, n: int, change: Change = np.asarray, moving: bool = False
) -> pd.DataFrame:
    """y = x + 2 d + (1 + 0.2 d)(u + 1.5 v). The spread of d is 0.9, or 0.3 + 0.6 z."""
    rng = np.random.default_rng(seed)
    (x, u, v), z = rng.normal(size=(3, n)), rng.uniform(0, 2, n)
    d = change(8 + 0.5 * x + 2 * z + (0.3 + 0.6 * z if moving else 0.9) * v)
    return pd.DataFrame({"y": x + 2 * d + (1 + 0.2 * d) * (u + 1.5 * v), "d": d, "x": x, "z": z})


def skewed(seed: int, n: int, change: Change = np.asarray) -> pd.DataFrame:
    """y = x + d + (1 + d / 2) e, with d ~ U(0, 4) and 3 e a chi-squared on four degrees."""
    rng = np.random.default_rng(seed)
    x, d, e = rng.normal(size=n), change(rng.uniform(0, 4, n)), rng.chisquare(4, n) / 3
    return pd.DataFrame({"y": x + d + (1 + d / 2) * e, "d": d, "x": x})


def binary(seed: int, n: int, change: Change = np.asarray) -> pd.DataFrame:
    """y = x + d + (1 + d / 2) u, where those with a high u and an offer z take d up."""
    rng = np.random.default_rng(seed)
    (x, u, v), z = rng.normal(size=(3, n)), rng.integers(0, 2, n)
    d = change(1.0 * (2.5 * z + 0.5 * u + v > 1.25))
    return pd.DataFrame({"y": x + d + (1 + d / 2) * u, "d": d, "x": x, "z": z})


def panel(seed: int, n: int, change: Change = np.asarray) -> pd.DataFrame:
    """`skewed`, with an effect for each firm of 25 rows."""
    effects = np.random.default_rng([seed, 1]).normal(size=n // 25).repeat(25)
    data = skewed(seed, n, change)
    return data.assign(y=data.y + effects, firm=np.arange(n) // 25)


class Study(NamedTuple):
    """A design, its fit, and what the policy and any baseline do to `d`."""

    design: Callable[..., pd.DataFrame]
    fit: Callable[..., Any]
    policy: Change
    baseline: Change | None = None
    rows: int = ROWS

    def truth(self) -> np.ndarray:
        changes = self.baseline or np.asarray, self.policy
        old, new = (self.design(0, POPULATION, own).y.quantile(TAUS).to_numpy() for own in changes)
        return np.column_stack([old, new, new - old])

    def answer(self, seed: int, **options: Any) -> Any:
        def as_policy(change: Change) -> Callable[[pd.DataFrame], pd.DataFrame]:
            return lambda data: data.assign(d=change(data.d.to_numpy()))

        fit = self.fit(data=self.design(seed + 1, self.rows), **options)
        baseline = None if self.baseline is None else as_policy(self.baseline)
        return fit.counterfactual(as_policy(self.policy), TAUS, baseline)


def plus_one(d: np.ndarray) -> np.ndarray:
    return d + 1


def halfway_to_four(d: np.ndarray) -> np.ndarray:
    return (d + 4) / 2


BRACKET, PLAIN = "y ~ x + [d ~ z]", "y ~ x + d"
SURFACE = partial(jaxqr.control_variate, BRACKET, tau1=0.5, tau2=0.5)
STUDIES = {
    "shift": Study(triangular, SURFACE, plus_one),
    "constant": Study(triangular, SURFACE, partial(np.full_like, fill_value=10)),
    "moving": Study(partial(triangular, moving=True), SURFACE, plus_one),
    "floor": Study(triangular, SURFACE, partial(np.maximum, 10), rows=10_000),
    "quantreg": Study(skewed, partial(jaxqr.quantreg, PLAIN), halfway_to_four),
    "mmqr": Study(skewed, partial(jaxqr.mmqr, PLAIN), halfway_to_four),
    "ivqr": Study(
        binary, partial(jaxqr.ivqr, BRACKET, method="smooth"), np.ones_like, np.zeros_like
    ),
}
for name, function in (("panel", jaxqr.mmqr), ("exact", jaxqr.quantreg)):
    STUDIES[name] = Study(panel, partial(function, f"{PLAIN} | firm"), halfway_to_four)


def outcomes(study: Study, samples: int) -> list[str]:
    """The largest bias in standard deviations; each term's coverage and its band's; warnings."""
    truth, found, warned = study.truth(), [], []
    for seed in range(samples):
        answer = study.answer(seed)
        tables = answer.tidy(), answer.tidy(uniform=True)
        covers = [(t.conf_low <= truth.ravel()) & (truth.ravel() <= t.conf_high) for t in tables]
        found.append([answer.coef(), *covers])
        warned.append(bool(answer._facts.warnings))
    estimates, usual, band = np.moveaxis(np.reshape(found, (samples, 3, *truth.shape)), 1, 0)
    bias = abs(estimates.mean(axis=0) - truth) / estimates.std(axis=0)
    pairs = zip(usual.mean(axis=(0, 1)), band.all(axis=1).mean(axis=0), strict=True)
    coverage = (f"{100 * a:.1f}, {100 * b:.1f}" for a, b in pairs)
    return [f"{bias.max():.2f}", *coverage, f"{100 * np.mean(warned):.0f}"]


def beside_bootstrap(study: Study) -> float:
    """The mean ratio of the analytic standard errors to a bootstrap's, of the same clusters."""
    cluster = "firm" if study.design is panel else None
    options = {"vcov": "bootstrap", "draws": 50, "cluster": cluster}
    seeds = range(BOOTSTRAPPED)
    return np.mean([study.answer(s).se() / study.answer(s, **options).se() for s in seeds])


if __name__ == "__main__":
    warnings.simplefilter("ignore", jaxqr.FitWarning)
    print("design: bias; baseline, counterfactual and effect; warns; over the bootstrap")
    for name in sys.argv[2:] or STUDIES:
        cells = outcomes(STUDIES[name], int(sys.argv[1]) if len(sys.argv) > 1 else 500)
        print(
            f"| {name} | {' | '.join(cells)} | {beside_bootstrap(STUDIES[name]):.2f} |", flush=True
        )

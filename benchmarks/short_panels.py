"""Bias and coverage with fixed effects, with and without the split-panel jackknife.

Usage: python -m benchmarks.short_panels [SAMPLES [ESTIMATOR ...]]
"""

import re
import sys
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

import jaxqr

TAUS = np.array([0.25, 0.5, 0.9])
ERRORS = {"normal": stats.norm(), "chi2": stats.chi2(5, -5 / 10**0.5, 1 / 10**0.5)}


def machado_santos_silva(seed: int, firms: int, rows: int, errors: str = "normal") -> pd.DataFrame:
    """y = a + d + (1 + d) U, with d = (a + chi2) / 2 and a ~ chi2, on one degree of freedom."""
    rng, firm = np.random.default_rng(seed), np.repeat(np.arange(firms), rows)
    effect = rng.chisquare(1, firms)[firm]
    d = (effect + rng.chisquare(1, len(firm))) / 2
    u = ERRORS[errors].rvs(len(firm), random_state=rng)
    return pd.DataFrame({"y": effect + d + (1 + d) * u, "d": d, "firm": firm})


def endogenous(seed: int, firms: int, rows: int, errors: str = "normal") -> pd.DataFrame:
    """The same outcome, where d = (a + z) / 2 + Phi(U) and z is uniform on (0, 4)."""
    rng, firm = np.random.default_rng(seed), np.repeat(np.arange(firms), rows)
    effect, z = rng.chisquare(1, firms)[firm], rng.uniform(0, 4, len(firm))
    u = rng.normal(size=len(firm))
    d = (effect + z) / 2 + stats.norm.cdf(u)
    return pd.DataFrame({"y": effect + d + (1 + d) * u, "d": d, "z": z, "firm": firm})


def triangular(seed: int, firms: int, rows: int, errors: str = "normal") -> pd.DataFrame:
    """y = a + d + d (U + V / 2), d = 8 + a + 1.5 z + V. At tau2 = 0.5 the effect is as above."""
    rng, firm = np.random.default_rng(seed), np.repeat(np.arange(firms), rows)
    effect, (z, u, v) = rng.normal(size=firms)[firm], rng.normal(size=(3, len(firm)))
    d = 8 + effect + 1.5 * z + v
    return pd.DataFrame({"y": effect + d + d * (u + v / 2), "d": d, "z": z, "firm": firm})


class Study(NamedTuple):
    estimator: Callable[..., Any]
    formula: str
    design: Callable[..., pd.DataFrame]
    firms: int
    options: tuple[tuple[str, Any], ...] = ()


PLAIN, BRACKET = "y ~ d | firm", "y ~ [d ~ z] | firm"
STUDIES = {
    "mmqr": Study(jaxqr.mmqr, PLAIN, machado_santos_silva, 500),
    "quantreg": Study(jaxqr.quantreg, PLAIN, machado_santos_silva, 500),
    "instrumented": Study(jaxqr.mmqr, BRACKET, endogenous, 200),
    "ivqr": Study(jaxqr.ivqr, BRACKET, endogenous, 200, (("method", "smooth"),)),
    "control_variate": Study(jaxqr.control_variate, BRACKET, triangular, 200, (("tau2", 0.5),)),
}


def outcomes(study: Study, data: pd.DataFrame, truth: np.ndarray, **options: Any) -> np.ndarray:
    """At each quantile: the error, whether the interval covers, and whether a bias is warned of."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", jaxqr.FitWarning)
        table = study.estimator(study.formula, data, TAUS, **dict(study.options), **options).tidy()
    found = (
        re.search(r" at (.*) (is likely to|may still) be biased", str(w.message)) for w in caught
    )
    cells = " ".join(match[1] for match in found if match).replace(", 0.5)", ")")
    warned = [f"{tau:g}" in cells or "every" in cells for tau in TAUS]
    covers = (table.conf_low <= truth) & (truth <= table.conf_high)
    return np.array([table.estimate - truth, covers, warned])


def rates(study: Study, rows: int, samples: int, errors: str = "normal") -> np.ndarray:
    """The mean `outcomes` without the correction and with it, (2, 3, quantiles)."""
    truth, found = 1 + ERRORS[errors].ppf(TAUS), []
    for seed in range(samples):
        data = study.design(seed, study.firms, rows, errors)
        found.append([outcomes(study, data, truth, bias_correction=c) for c in (None, "jackknife")])
    return np.nanmean(found, axis=0)


def main(samples: int, names: list[str]) -> None:
    print("estimator, rows, tau: bias, covers, warns; and the same with the correction")
    for name in names:
        cases = [(10, "normal"), (20, "normal"), (50, "normal"), *[(10, "chi2")] * (name == "mmqr")]
        for rows, errors in cases:
            found = rates(STUDIES[name], rows, samples, errors)
            for tau, parts in zip(TAUS, np.moveaxis(found, -1, 0), strict=True):
                cells = [f"{b:+.3f} | {100 * c:.1f} | {100 * w:.0f}" for b, c, w in parts]
                print(f"| {name}, {errors} | {rows} | {tau} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 500, sys.argv[2:] or list(STUDIES))

"""The coverage study of `ivqr`, `two_stage` and `mmqr`, in designs that meet their assumptions.

Usage: python -m benchmarks.coverage_linear [DRAWS [DESIGN ...]]
"""

import sys
import warnings
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import norm

import jaxqr
from benchmarks.coverage_study import DESIGNS, ROWS, TAUS, covers, dependent_normals

FORMULA = "{} ~ x + [{} ~ z1 + z2]"
PANEL_LENGTH = 100


def sample(design: str, seed: int) -> pd.DataFrame:
    """One outcome for each estimator, on shared regressors."""
    normals, group = dependent_normals(design, seed, 6)
    x, z1, z2, shock1, shock2, noise = normals
    spread = 0.0 if design == "independent" else 0.25
    rank = 0.6 * shock2 + 0.8 * shock1
    d, treated = 0.5 * x + z1 + z2 + shock2, (z1 + z2 + shock2 > 0).astype(float)
    firm = np.arange(ROWS) // PANEL_LENGTH
    size = norm.cdf(x) + (firm % 2) / 2
    columns = {
        "of_treated": x + treated + (1 + spread * treated) * rank,
        "of_d": x + d + rank,
        "in_panel": firm % 3 + size + (1 + firm % 2 + 4 * spread * size) * shock1,
    }
    regressors = {"x": x, "d": d, "treated": treated, "size": size, "z1": z1, "z2": z2}
    sampling = {"group": group, "firm": firm, "time": np.arange(ROWS)}
    return pd.DataFrame({**columns, **regressors, "noise": noise, **sampling})


def coverage(fit: Any, term: str, truth: Any) -> dict[str, float]:
    return {
        "interval": covers(fit.tidy(), truth, term).mean(),
        "uniform band": covers(fit.tidy(uniform=True), truth, term).all(),
    }


def one_draw(design: str, seed: int) -> dict[str, dict[str, float]]:
    """For each estimator, whether each interval covered."""
    data, options = sample(design, seed), DESIGNS[design]
    effect = 1 + (0.0 if design == "independent" else 0.25) * norm.ppf(TAUS)
    found = {}
    for method in ("inverse", "smooth"):
        fit = jaxqr.ivqr(
            FORMULA.format("of_treated", "treated"), data, TAUS, method=method, **options
        )
        found[f"ivqr, {method}"] = coverage(fit, "treated", effect)
    irrelevant = jaxqr.ivqr("of_d ~ x + [d ~ noise]", data, TAUS, grid=[0.0], **options)
    # The confidence set holds the truth if and only if the test does not reject it.
    for name, result, truth in (("strong", fit, effect), ("irrelevant", irrelevant, [1, 1, 1])):
        inside = [result.test_effect(value).p_value[at] >= 0.05 for at, value in enumerate(truth)]
        found[f"ivqr, the set, {name} instruments"] = {"interval": np.mean(inside)}

    choices = [("ols", 1), ("trimmed", "optimal"), ("quantile", 1)]
    for first_stage, q in choices:
        arguments = {"first_stage": first_stage, "q": q, **options}
        staged = jaxqr.two_stage(FORMULA.format("of_d", "d"), data, TAUS, **arguments)
        found[f"two_stage, {first_stage}, q = {q}"] = coverage(staged, "d", 1)
        if (first_stage, q) == choices[0]:
            # The reduced forms' errors are rank + shock2 and shock2.
            truth = norm.ppf(TAUS) * (3.2**0.5 - 1)
            found["two_stage, corrected intercept"] = coverage(
                staged.corrected_intercept(), "Intercept", truth
            )

    panel = jaxqr.mmqr("in_panel ~ size + z1 | firm", data, TAUS, **options)
    found["mmqr"] = coverage(panel, "size", 1 + 4 * (effect - 1))
    return found


def study(design: str, draws: int) -> pd.DataFrame:
    """Percentages, with a row for each estimator."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jaxqr.FitWarning)
        results = [pd.DataFrame(one_draw(design, seed), dtype=float).T for seed in range(draws)]
    return 100 * pd.concat(results).groupby(level=0, sort=False).mean()


if __name__ == "__main__":
    for name in sys.argv[2:] or DESIGNS:
        table = study(name, int(sys.argv[1]) if len(sys.argv) > 1 else 500)
        print(f"\n{name}\n{table.to_string(float_format='{:.1f}'.format, na_rep='')}", flush=True)

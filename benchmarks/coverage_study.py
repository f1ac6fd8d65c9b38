"""How often intervals cover and tests reject, in samples of 2,000 rows with a known truth.

Usage: python benchmarks/coverage_study.py [DRAWS [DESIGN ...]]
"""

import sys
import warnings
from typing import Any

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from scipy.stats import norm

import jaxqr

ROWS = 2000
TAUS = np.array([0.2, 0.5, 0.8])
RIGHT_SIDE = "x + [d ~ z1 + z2]"
ESTIMATORS = {"CV": jaxqr.control_variate, "WAD": jaxqr.average_derivative}
DESIGNS: dict[str, dict[str, Any]] = {
    "independent": {},
    "heteroskedastic": {},
    "clustered": {"cluster": "group"},
    "serial": {"time": "time"},
}
# The two tests that need a further fit for their power get it in one draw of so many.
POWER_STRIDE = 10


def dependent_normals(design: str, seed: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Standard normal variables whose rows depend as the design says, and the rows' groups."""
    rng = np.random.default_rng([seed, list(DESIGNS).index(design)])
    normals, group = rng.normal(size=(count, ROWS + 50)), np.arange(ROWS) // 10
    if design == "serial":
        normals = lfilter([0.75**0.5], [1, -0.5], normals)
    normals = normals[:, 50:]
    if design == "clustered":
        normals = 0.7**0.5 * normals + 0.3**0.5 * rng.normal(size=(count, ROWS // 10))[:, group]
    return normals, group


def sample(design: str, seed: int) -> tuple[pd.DataFrame, np.ndarray]:
    """Three outcomes on one set of regressors, and the true effects of d on the first.

    On `y` the effect is endogenous; on `null` there is none; `invalid` depends on an instrument,
    and on a square of d that only the hybrid allows for.
    """
    normals, group = dependent_normals(design, seed, 5)
    x, z1, z2, shock1, shock2 = normals
    d = 8 + 0.5 * x + z1 + z2 + shock2
    slope = 0.0 if design == "independent" else 0.125
    y = x + d + (1 + slope * (d - 8)) * (shock1 + 0.5 * shock2)
    outcomes = {"y": y, "null": x + shock1, "invalid": y + 0.3 * z2 + 0.1 * (d - 8) ** 2}
    data = pd.DataFrame({**outcomes, "d": d, "x": x, "z1": z1, "z2": z2, "group": group})
    return data.assign(time=data.index), 1 + slope * (
        norm.ppf(TAUS)[:, None] + 0.5 * norm.ppf(TAUS)
    ).ravel()


def covers(table: pd.DataFrame, truth: Any, term: str = "d") -> np.ndarray:
    effect = table[table.term == term]
    return ((effect.conf_low <= truth) & (truth <= effect.conf_high)).to_numpy()


def rejections(fit: jaxqr.StructuralResult) -> dict[str, bool]:
    tests = {
        "no effect": fit.sup_test("d"),
        "dominance": fit.sup_test("d", "nonpositive"),
        "constant effect": fit.sup_test("d", "constant"),
        "Wald, equal corners": fit.wald("d@(0.2, 0.2) = d@(0.8, 0.8)"),
        "exogeneity": fit.test_exogeneity(),
    }
    return {name: test.p_value < 0.05 for name, test in tests.items()}


def one_draw(design: str, seed: int) -> dict[str, dict[str, float]]:
    """For each estimator, whether each interval covered and each test rejected."""
    data, truth = sample(design, seed)

    def fit(outcome: str, name: str) -> jaxqr.StructuralResult:
        return ESTIMATORS[name](f"{outcome} ~ {RIGHT_SIDE}", data, TAUS, TAUS, **DESIGNS[design])

    def model_tests(fits: dict[str, jaxqr.StructuralResult]) -> dict[str, bool]:
        return {
            "specification": fits["CV"].test_specification(fits["WAD"]).p_value < 0.05,
            "overidentification": fits["WAD"].test_overidentification().p_value < 0.05,
        }

    fits = {name: fit("y", name) for name in ESTIMATORS}
    found: dict[str, dict[str, float]] = {}
    for name, result in fits.items():
        found[name] = {
            "covers: interval": covers(result.tidy(), truth).mean(),
            "covers: uniform band": covers(result.tidy(uniform=True), truth).all(),
            "covers: mean effect": covers(result.mean_effect().tidy(), truth.mean()).all(),
            **{f"size: {test}": r for test, r in rejections(fit("null", name)).items()},
        }
        if seed % POWER_STRIDE == 0:
            found[name] |= {f"power: {test}": r for test, r in rejections(result).items()}
    found["WAD"] |= {f"size: {test}": r for test, r in model_tests(fits).items()}
    if seed % POWER_STRIDE == 0:
        invalid = {name: fit("invalid", name) for name in ESTIMATORS}
        found["WAD"] |= {f"power: {test}": r for test, r in model_tests(invalid).items()}
    return found


def study(design: str, draws: int) -> pd.DataFrame:
    """Percentages, with a column for each estimator."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jaxqr.FitWarning)
        results = [one_draw(design, seed) for seed in range(draws)]
    means = {
        name: pd.DataFrame([r[name] for r in results], dtype=float).mean() for name in ESTIMATORS
    }
    return 100 * pd.DataFrame(means).sort_index()


if __name__ == "__main__":
    for name in sys.argv[2:] or DESIGNS:
        table = study(name, int(sys.argv[1]) if len(sys.argv) > 1 else 500)
        print(f"\n{name}\n{table.to_string(float_format='{:.1f}'.format, na_rep='')}", flush=True)

"""How often the least reliable tests reject a true null, in a design of the coverage study.

Usage: python -m benchmarks.joint_tests [DRAWS]
"""

import sys
import warnings

import numpy as np
import pandas as pd

import jaxqr
from benchmarks.coverage_study import ESTIMATORS, RIGHT_SIDE, TAUS, sample


def added_terms_are_zero(fit: jaxqr.StructuralResult) -> jaxqr.HypothesisTest:
    """One Wald test of all the terms that correct for endogeneity, at every tau1."""
    rows = fit.second_stage.tidy()
    # The hybrid equation is the same at every tau2, so both estimators are tested at one.
    tested = ~rows.term.isin(["Intercept", "x", "d"]) & (rows.get("tau2", 0.5) == 0.5)
    return fit.second_stage.wald(np.eye(len(rows))[tested])


def one_draw(seed: int) -> pd.DataFrame:
    """Whether each test rejected at 5%, where d is exogenous and has no effect."""
    data, _ = sample("heteroskedastic", seed)
    found = {}
    for name, estimator in ESTIMATORS.items():
        fit = estimator(f"null ~ {RIGHT_SIDE}", data, TAUS, TAUS)
        tests = {
            "sup test of a constant effect over tau2": fit.sup_test("d", "constant", over="tau2"),
            "Wald test of a constant effect over the grid": fit.test_equal("d"),
            "Wald test of all the terms that correct for endogeneity": added_terms_are_zero(fit),
        }
        found[name] = {label: test.p_value < 0.05 for label, test in tests.items()}
    return pd.DataFrame(found, dtype=float)


if __name__ == "__main__":
    draws = int(sys.argv[1]) if len(sys.argv) > 1 else 600
    # The Wald tests warn of the very weakness that is measured here.
    warnings.simplefilter("ignore", jaxqr.FitWarning)
    table = 100 * sum(one_draw(seed) for seed in range(draws)) / draws
    print(table.to_string(float_format="{:.1f}".format))

"""jaxqr's side of `everyday`: prints each step's estimates, and then their standard errors.

Usage: python -m benchmarks.speed.everyday_fits FOLDER
"""

import sys
import warnings
from pathlib import Path

import pandas as pd

import jaxqr

PUBLISHED = {"vcov": "robust", "bias_correction": None}


def main(folder: Path) -> None:
    warnings.simplefilter("ignore")
    for step in pd.read_csv(folder / "steps.csv", keep_default_na=False).itertuples():
        terms = step.x.split() + [f"[{step.d} ~ {step.z}]"] * bool(step.d)
        formula = f"{step.y} ~ {' + '.join(terms)}" + f" | {step.absorb}" * bool(step.absorb)
        taus = [(at + 1) / (step.quantiles + 1) for at in range(step.quantiles)]
        axes = [taus] * (2 if step.estimator in ("control_variate", "average_derivative") else 1)
        options = {"weights": step.weights or None, "cluster": step.cluster or None}
        # R has the published estimators.
        options |= PUBLISHED | ({"control": "residual"} if len(axes) == 2 else {})
        options |= {"vcov": "bootstrap", "draws": step.draws} if step.draws else {}
        data = pd.read_csv(folder / f"{step.data}.csv")
        table = getattr(jaxqr, step.estimator)(formula, data, *axes, **options).tidy()
        table = table[table.term == (step.d or terms[0])]
        print(*table.estimate, *table.std_error)


if __name__ == "__main__":
    main(Path(sys.argv[1]))

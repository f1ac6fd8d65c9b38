"""The rank control's root mean squared error over the residual's, on Ma and Koenker's design.

Usage: python -m benchmarks.precision [SAMPLES]
"""

import sys
import warnings

import numpy as np

import jaxqr

TAUS = np.array([0.1, 0.3, 0.5, 0.7, 0.9])


def errors(control: str, rows: int, seed: int) -> np.ndarray:
    data, formula, effect = jaxqr.simulate.ma_koenker(rows, seed)
    fit = jaxqr.control_variate(formula, data, TAUS, TAUS, control=control)
    return fit.coef().xs("d", level="term").to_numpy() - effect(TAUS[:, None], TAUS).ravel()


def ratios(rows: int, samples: int) -> np.ndarray:
    """One for each cell."""
    ours, theirs = (
        np.linalg.norm([errors(control, rows, seed) for seed in range(samples)], axis=0)
        for control in ("rank", "residual")
    )
    return ours / theirs


if __name__ == "__main__":
    warnings.simplefilter("ignore", jaxqr.FitWarning)
    for rows in (100, 2000):
        found = ratios(rows, int(sys.argv[1]) if sys.argv[1:] else 500)
        print(f"{rows} rows: {found.mean():.2f} on average, {found.min():.2f} to {found.max():.2f}")

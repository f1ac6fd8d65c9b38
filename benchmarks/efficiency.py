"""The variance of both estimators with and without optimal weights.

Usage: python -m benchmarks.efficiency
"""

from functools import partial

import jax
import numpy as np

from benchmarks.table_6_1 import TAUS, diagonal

DRAWS, ROWS = 1000, 1000


def sample(seed: int) -> np.ndarray:
    """The variables y, d, z, x, with an outcome whose spread is in proportion to a skewed d."""
    rng = np.random.default_rng(seed)
    x, z = rng.uniform(0, 1, ROWS), rng.lognormal(0, 0.8, ROWS)
    own, second = rng.normal(size=ROWS), rng.uniform(-1, 1, ROWS)
    d = 1.5 + x + 2 * z + second
    return np.stack([3 + 4 * x + (4 + own + second) * d, d, z, x])


def main() -> None:
    samples = np.stack([sample(seed) for seed in range(DRAWS)])
    print(f"| standard deviation at tau | {' | '.join(map(str, TAUS))} |\n{'|---' * 6}|")
    for name in ("control_variate", "average_derivative"):
        for optimal in (False, True):
            with jax.enable_x64(True):
                fit = jax.jit(jax.vmap(partial(diagonal, name, optimal_weights=optimal)))
                deviations = np.asarray(fit(samples)).std(axis=0)
            cells = " | ".join(f"{value:.3f}" for value in deviations)
            print(f"| {name}{', optimal weights' * optimal} | {cells} |", flush=True)


if __name__ == "__main__":
    main()

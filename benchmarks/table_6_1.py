"""Ma and Koenker's (2006) Table 6.1: 1,000 samples of 100 rows, each estimator as one batch.

Exits with an error unless each mean is within 1.5 of the paper's and each deviation within 12%.
Usage: python benchmarks/table_6_1.py
"""

import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqr import simulate
from jaxqr._estimators.average_derivative import AVERAGE_DERIVATIVE
from jaxqr._estimators.control_variate import CONTROL_VARIATE
from jaxqr._estimators.recursive import Problem, fit_system
from jaxqr._estimators.stage import Method
from jaxqr._estimators.system import Equation, Row, System

DRAWS = 1000
TAUS = np.array([0.1, 0.3, 0.5, 0.7, 0.9])
# The paper's means and standard deviations at tau1 = tau2.
PAPER = {
    "CV": ([-10.799, -1.969, 3.715, 9.945, 19.507], [11.715, 8.905, 8.656, 8.953, 11.166]),
    "WAD": ([-10.748, -1.876, 3.722, 9.968, 19.367], [12.057, 9.280, 8.934, 9.506, 12.390]),
    "plain": ([-2.788, 4.031, 8.006, 12.626, 19.191], [11.820, 9.086, 8.313, 8.694, 11.385]),
}

FIRST = Equation(lambda b, r, v: b @ jnp.hstack([1.0, r.x, r.z]), 3)
PLAIN = Equation(lambda a, r, v: a @ jnp.hstack([r.y[1], 1.0, r.x]), 3)
CONTROLLED = Equation(lambda a, r, v: a @ jnp.hstack([r.y[1], 1.0, r.x, r.y[1] * v[1]]), 4)
HYBRID = Equation(
    lambda a, r, v: a @ jnp.hstack([1.0, r.x, r.y[1] * jnp.hstack([1.0, r.y[1], r.x, r.z])]), 6
)
SYSTEMS = {
    "CV": System((CONTROLLED, FIRST), CONTROL_VARIATE),
    "WAD": System((HYBRID, FIRST), AVERAGE_DERIVATIVE),
    "plain": System((PLAIN,)),
}


def effects(system: System, samples: np.ndarray, optimal_weights: bool = False) -> np.ndarray:
    """The effect of d at tau1 = tau2, in each of a batch of samples with the columns y, d, x, z."""

    def one(data: Array) -> Array:
        ones = jnp.ones(len(data))
        rows = Row((data[:, 0], data[:, 1]), data[:, 2:3], data[:, 3:], ones, ones)
        taus = (jnp.asarray(TAUS),) * len(system.equations)
        starts = tuple(jnp.zeros(equation.size) for equation in system.equations)
        fit = fit_system(Problem(system, rows, taus, starts), Method(optimal_weights))
        if fit.average is None:
            return fit.stages[0].solution.coef[0, :, 0]
        return jnp.diagonal(fit.average.effects[..., 0])

    with jax.enable_x64(True):
        return np.asarray(jax.jit(jax.vmap(one))(samples))


def row(name: str, means: np.ndarray, deviations: np.ndarray) -> str:
    cells = (f"{mean:.2f} ({sd:.2f})" for mean, sd in zip(means, deviations, strict=True))
    return f"| {name} | {' | '.join(cells)} |"


def main() -> None:
    samples = np.stack([simulate.ma_koenker(100, seed).data for seed in range(DRAWS)])
    print(f"| tau | {' | '.join(map(str, TAUS))} |\n{'|---' * 6}|")
    misses, start = [], time.perf_counter()
    for name, system in SYSTEMS.items():
        found, (means, deviations) = effects(system, samples), np.array(PAPER[name])
        print(row(name, found.mean(0), found.std(0)), row("the paper", means, deviations), sep="\n")
        close = (abs(found.mean(0) - means) <= 1.5) & (abs(found.std(0) / deviations - 1) <= 0.12)
        misses += [f"{name} at {tau}" for tau in TAUS[~close]]
    print(f"\n{time.perf_counter() - start:.0f} s, compilation included")
    if misses:
        sys.exit(f"Outside the tolerance: {', '.join(misses)}")


if __name__ == "__main__":
    main()

"""Ma and Koenker's (2006) Table 6.1: 1,000 samples of 100 rows, as one batch.

Exits with an error unless each mean is within 1.5 of the paper's and each deviation within 12%.
Usage: python -m benchmarks.table_6_1
"""

import sys
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxqr
from jaxqr import functional, simulate

DRAWS = 1000
TAUS = np.array([0.1, 0.3, 0.5, 0.7, 0.9])
# The paper's means and standard deviations at tau1 = tau2.
PAPER = {
    "control variate": (
        [-10.799, -1.969, 3.715, 9.945, 19.507],
        [11.715, 8.905, 8.656, 8.953, 11.166],
    ),
    "average derivative": (
        [-10.748, -1.876, 3.722, 9.968, 19.367],
        [12.057, 9.280, 8.934, 9.506, 12.390],
    ),
    "two-stage, first stage at tau": (
        [-7.191, -0.345, 3.847, 8.417, 14.750],
        [11.505, 9.225, 8.488, 8.895, 11.617],
    ),
    "two-stage, median": (
        [-7.149, -0.337, 3.847, 8.425, 14.796],
        [11.473, 9.229, 8.488, 8.896, 11.665],
    ),
    "two-stage, least squares": (
        [-7.152, -0.330, 3.855, 8.425, 14.787],
        [11.473, 9.226, 8.490, 8.900, 11.656],
    ),
    "plain quantile regression": (
        [-2.788, 4.031, 8.006, 12.626, 19.191],
        [11.820, 9.086, 8.313, 8.694, 11.385],
    ),
}


def samples() -> np.ndarray:
    """With the axes (draw, variable, row), and the variables y, d, z, x."""
    return np.stack([simulate.ma_koenker(100, s).data[list("ydzx")].T for s in range(DRAWS)])


def diagonal(estimator: str, data: Array, optimal_weights: bool = False) -> Array:
    """A structural estimator's effect at tau1 = tau2."""
    options = {"model": "scale", "control": "residual", "optimal_weights": optimal_weights}
    fit = partial(getattr(functional, estimator), **options)
    return jax.vmap(lambda tau: fit(*data, tau, tau).d)(TAUS)


def effects(data: Array) -> Array:
    """The rows of the table, for one sample."""
    y, d, _, x = data
    first_stages = "quantile", "median", "ols"
    return jnp.stack([
        *(diagonal(name, data) for name in ("control_variate", "average_derivative")),
        *(functional.two_stage(*data, TAUS, first_stage=f).d for f in first_stages),
        jaxqr.solve(jnp.column_stack([jnp.ones_like(x), x, d]), y, TAUS).coef[:, 2],
    ])  # fmt: skip


def row(name: str, means: np.ndarray, deviations: np.ndarray) -> str:
    cells = (f"{mean:.2f} ({sd:.2f})" for mean, sd in zip(means, deviations, strict=True))
    return f"| {name} | {' | '.join(cells)} |"


def main() -> None:
    with jax.enable_x64(True):
        table = np.asarray(jax.jit(jax.vmap(effects, out_axes=1))(samples()))
    print(f"| tau | {' | '.join(map(str, TAUS))} |\n{'|---' * 6}|")
    misses = []
    for name, found in zip(PAPER, table, strict=True):
        means, deviations = np.array(PAPER[name])
        print(row(name, found.mean(0), found.std(0)), row("the paper", means, deviations), sep="\n")
        close = (abs(found.mean(0) - means) <= 1.5) & (abs(found.std(0) / deviations - 1) <= 0.12)
        misses += [f"{name} at {tau}" for tau in TAUS[~close]]
    if misses:
        sys.exit(f"Outside the tolerance: {', '.join(misses)}")


if __name__ == "__main__":
    main()

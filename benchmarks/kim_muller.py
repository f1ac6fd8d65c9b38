"""The two-stage estimator's standard deviation in Kim and Muller's design, with 300 rows.

Exits with an error unless each is within 15% of that in 600 draws with R's quantreg.
Usage: python -m benchmarks.kim_muller
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqr import functional, simulate

DRAWS = 2000
CHOICES = [(first, q) for first in ("ols", "trimmed") for q in (1.0, "optimal")]
IN_R = {
    ("normal", 0.95): [0.209, 0.116, 0.211, 0.124],
    ("t3", 0.95): [0.489, 0.205, 0.487, 0.145],
    ("lognormal", 0.95): [1.019, 0.254, 0.986, 0.134],
    ("lognormal", 0.5): [0.173, 0.174, 0.136, 0.132],
}


def effects(data: Array, tau: Array) -> Array:
    """`data` has the columns y, d, x, z1, z2."""
    arrays = data[:, 0], data[:, 1], data[:, 3:], data[:, 2], tau
    return jnp.stack([functional.two_stage(*arrays, first_stage=f, q=q).d for f, q in CHOICES])


def main() -> None:
    print(f"| errors, tau | {' | '.join(f'{f}, q = {q}' for f, q in CHOICES)} |\n{'|---' * 5}|")
    batched, misses = jax.jit(jax.vmap(effects, (0, None))), []
    for (errors, tau), theirs in IN_R.items():
        samples = [simulate.kim_muller(300, s, errors=errors, tau=tau).data for s in range(DRAWS)]
        with jax.enable_x64(True):
            ours = np.std(np.asarray(batched(np.stack(samples), tau)), axis=0)
        cells = (f"{a:.3f} ({b:.3f})" for a, b in zip(ours, theirs, strict=True))
        print(f"| {errors}, {tau} | {' | '.join(cells)} |", flush=True)
        if not np.all(np.abs(ours / theirs - 1) <= 0.15):
            misses.append(f"{errors} at {tau}")
    if misses:
        sys.exit(f"Outside the tolerance: {', '.join(misses)}")


if __name__ == "__main__":
    main()

"""How often each warning fires on a correct model, and that of crossing on a wrong one.

Usage: python -m benchmarks.warning_rates [DRAWS]
"""

import re
import sys
import warnings
from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

import jaxqr
from benchmarks.hard_coverage import ALL
from benchmarks.hard_designs import DECILES

# The outcome's error, from the control x, a uniform control u and a standard normal variable.
Error = Callable[[Any, Any, Any], Any]
CORRECT: dict[str, tuple[int, Error, dict[str, Any]]] = {
    "200 rows": (200, lambda x, u, e: e, {}),
    "200 rows, spread from zero": (200, lambda x, u, e: 2 * u * e, {}),
    "2,000 skewed rows": (2000, lambda x, u, e: (0.5 + u) * np.exp(e / 2), {}),
    "100 clusters, weights": (2000, lambda x, u, e: e, {"cluster": "firm", "weights": "w"}),
}
WRONG: dict[str, Error] = {
    "exponential spread": lambda x, u, e: 2 * np.exp(x) * e,
    "spread on one side": lambda x, u, e: 4 * (0.02 + np.maximum(x, 0)) * e,
}


def messages(estimator: Any, rows: int, error: Error, seed: int, **options: Any) -> set[str]:
    """The first words of each warning, without its names and numbers."""
    rng = np.random.default_rng([rows, seed])
    (x, z, shock, own), (u, w) = rng.normal(size=(4, rows)), rng.uniform(size=(2, rows))
    d = 0.5 * x + z + shock
    data = pd.DataFrame({"y": x + d + error(x, u, own), "d": d, "x": x, "u": u, "z": z})
    data = data.assign(w=0.5 + w, firm=np.arange(rows) % 100)
    plain = estimator in (jaxqr.quantreg, jaxqr.mmqr)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", jaxqr.FitWarning)
        estimator(f"y ~ x + u + {'d' if plain else '[d ~ z]'}", data, DECILES, **options)
    texts = (re.sub(r"'[^']*'|[\d.,]*\d", "_", str(warning.message)) for warning in caught)
    return {" ".join(text.split()[:6]) for text in texts}


def rates(estimator: Any, rows: int, error: Error, draws: int, **options: Any) -> str:
    """The percentage of fits that give each warning."""
    found = [messages(estimator, rows, error, seed, **options) for seed in range(draws)]
    counts = Counter(text for texts in found for text in texts).most_common()
    return "; ".join(f"{text}: {100 * count / draws:.0f}" for text, count in counts) or "none"


if __name__ == "__main__":
    draws = int(sys.argv[1]) if len(sys.argv) > 1 else 50
    wrong = {f"WRONG, 200 rows, {name}": (200, error, {}) for name, error in WRONG.items()}
    for name, (rows, error, options) in (CORRECT | wrong).items():
        print(f"\n{name}")
        for estimator in ALL:
            found = rates(estimator, rows, error, draws, **options)
            print(f"  {estimator.__name__:20}{found}", flush=True)

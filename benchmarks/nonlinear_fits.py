"""How often a nonlinear fit fails, and how its loss compares with nlrq's from the same start.

Usage: python -m benchmarks.nonlinear_fits [DRAWS]

The first curve has DRAWS samples of 500 rows. The others have a fiftieth as many, of 100 to 1,000
rows with skewed errors. The comparison needs R with quantreg.
"""

import shutil
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxqr

SIZES = (100, 300, 1000)
TAUS = (0.05, 0.25, 0.5, 0.75, 0.95)
# Relative differences of the loss below this are rounding.
TIE = 1e-9


class Curve(NamedTuple):
    """A model for jaxqr and for R, its start, and a sample for each seed."""

    quantile: Callable[[Any, Any], Any]
    in_r: str
    start: dict[str, float]
    sample: Callable[[int], pd.DataFrame]
    taus: tuple[float, ...] = TAUS


def growth(seed: int, rows: int = 500) -> pd.DataFrame:
    """Exponential growth, with a spread that grows as fast."""
    rng = np.random.default_rng(seed)
    x = rng.uniform(0, 3, rows)
    return pd.DataFrame({"y": 1 + (2 + 0.5 * rng.normal(size=rows)) * np.exp(0.7 * x), "x": x})


def skewed(outcome: Callable[..., np.ndarray]) -> Callable[[int], pd.DataFrame]:
    """Samples of `outcome(x, z, error)`, with a standardised chi-squared error of 3 degrees."""

    def sample(seed: int) -> pd.DataFrame:
        rng, rows = np.random.default_rng(seed), SIZES[seed % len(SIZES)]
        x, z = rng.uniform(0.1, 5, (2, rows))
        error = (rng.chisquare(3, rows) - 3) / 6**0.5
        return pd.DataFrame({"y": outcome(x, z, error), "x": x, "z": z})

    return sample


def exponential(p: Any, row: Any) -> Any:
    return p["a"] * jnp.exp(p["b"] * row["x"]) + p["c"]


def ces(p: Any, row: Any) -> Any:
    return p["a"] * (p["s"] * row["x"] ** p["r"] + (1 - p["s"]) * row["z"] ** p["r"]) ** (
        1 / p["r"]
    )


CURVES = {
    "exponential": Curve(
        exponential, "a * exp(b * x) + c", {"a": 1, "b": 0.3, "c": 0}, growth, (0.1, 0.5, 0.9)
    ),
    "decay": Curve(
        exponential,
        "a * exp(b * x) + c",
        {"a": 3, "b": -0.5, "c": 0},
        skewed(lambda x, z, e: 5 * np.exp(-0.8 * x) + 1 + 0.4 * e),
    ),
    "Michaelis-Menten": Curve(
        lambda p, row: p["v"] * row["x"] / (p["k"] + row["x"]),
        "v * x / (k + x)",
        {"v": 100, "k": 1},
        skewed(lambda x, z, e: 200 * x / (0.6 + x) * (1 + 0.15 * e)),
    ),
    "logistic": Curve(
        lambda p, row: p["a"] / (1 + jnp.exp((p["m"] - row["x"]) / p["s"])),
        "a / (1 + exp((m - x) / s))",
        {"a": 8, "m": 2, "s": 1},
        skewed(lambda x, z, e: 10 / (1 + np.exp((2.5 - x) / 0.5)) + 0.8 * e),
    ),
    "power": Curve(
        lambda p, row: p["a"] * row["x"] ** p["b"] + p["c"],
        "a * x^b + c",
        {"a": 1, "b": 1, "c": 0},
        skewed(lambda x, z, e: 1 + (2 + 0.4 * e) * x**0.6),
    ),
    "CES": Curve(
        ces,
        "a * (s * x^r + (1 - s) * z^r)^(1 / r)",
        {"a": 1, "s": 0.5, "r": -1},
        skewed(lambda x, z, e: 2 * (0.4 * x**-0.5 + 0.6 * z**-0.5) ** -2 * np.exp(0.2 * e)),
    ),
    "Box-Cox": Curve(
        lambda p, row: (1 + p["l"] * (p["a"] + p["b"] * row["x"])) ** (1 / p["l"]),
        "(1 + l * (a + b * x))^(1 / l)",
        {"a": 1, "b": 0.5, "l": 1},
        skewed(lambda x, z, e: (1 + 0.5 * (2 + x + 0.5 * e)) ** 2),
    ),
}


def has_nlrq() -> bool:
    """Whether R and its package quantreg are installed."""
    command = ["Rscript", "-e", "library(quantreg)"]
    return (
        bool(shutil.which("Rscript"))
        and not subprocess.run(command, capture_output=True).returncode
    )


def nlrq_losses(curve: Curve, samples: list[pd.DataFrame]) -> np.ndarray:
    """The check loss at nlrq's coefficients, (samples, quantiles); NaN where it fails."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        pd.concat(dict(enumerate(samples)), names=["seed", "row"]).to_csv(folder / "samples.csv")
        pd.DataFrame([curve.start]).to_csv(folder / "start.csv", index=False)
        script, taus = Path(__file__).with_suffix(".R"), ",".join(map(str, curve.taus))
        command = ["Rscript", script, folder, f"y ~ {curve.in_r}", taus]
        subprocess.run(command, check=True, capture_output=True)
        coefs = np.loadtxt(folder / "coef.txt").reshape(len(samples), len(curve.taus), -1)

    def losses(data: pd.DataFrame, coef: np.ndarray) -> np.ndarray:
        parameters = dict(zip(curve.start, coef.T, strict=True))
        columns = {name: column.to_numpy()[:, None] for name, column in data.items()}
        with jax.enable_x64(True), np.errstate(all="ignore"):
            residual = columns["y"] - np.asarray(curve.quantile(parameters, columns))
        return np.sum(residual * (np.array(curve.taus) - (residual < 0)), axis=0)

    return np.array(list(map(losses, samples, coefs)))


def study(curve: Curve, draws: int, compare: bool) -> dict[str, float]:
    """Counts of fits, and the most by which a loss exceeds nlrq's, as a share of it."""
    samples = [curve.sample(seed) for seed in range(draws)]
    equation = jaxqr.Equation("y", curve.quantile, curve.start)
    ours = np.array([jaxqr.quantreg(equation, data, curve.taus).loss for data in samples])
    found = {"fits": ours.size, "NaN": np.isnan(ours).sum()}
    if not compare:
        return found
    theirs = nlrq_losses(curve, samples)
    excess = ours / theirs - 1
    return found | {
        "nlrq fails": np.isnan(theirs).sum(),
        "lower loss": np.sum(excess < -TIE),
        "same loss": np.sum(abs(excess) <= TIE),
        "higher loss": np.sum(excess > TIE),
        "largest excess": np.nanmax(excess),
    }


if __name__ == "__main__":
    draws = int(sys.argv[1]) if len(sys.argv) > 1 else 670
    if not (compare := has_nlrq()):
        print("R with quantreg is not installed, so the losses are not compared with nlrq's.")
    # Failed fits are counted here.
    warnings.simplefilter("ignore", jaxqr.FitWarning)
    table = {
        name: study(curve, draws if name == "exponential" else max(draws // 50, 1), compare)
        for name, curve in CURVES.items()
    }
    print(pd.DataFrame.from_dict(table, orient="index").to_string(float_format="{:.1e}".format))

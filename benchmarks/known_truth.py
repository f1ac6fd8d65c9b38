"""The driver of the simulations that compare a table of estimates with a known truth."""

import multiprocessing
import warnings
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from jaxqr._runtime.resources import cores

# From a seed to the rows of `tidy` to judge, with the column `truth`, and perhaps `band_covers`.
Study = Callable[[int], Any]


def _judged(study: Study, seed: int) -> np.ndarray:
    with warnings.catch_warnings(action="ignore"):
        table = study(seed)
    covered = (table.conf_low <= table.truth) & (table.truth <= table.conf_high)
    band = table.get("band_covers", np.nan) + 0.0 * covered
    known = np.where(np.isnan(table.std_error), np.nan, 1)
    return np.array([table.estimate - table.truth, covered, band], float) * known


def _range(values: np.ndarray, form: str) -> str:
    low, high = (format(end(values), form) for end in (np.min, np.max))
    return "" if np.isnan(values).all() else low if low == high else f"{low} to {high}"


def main(studies: Mapping[str, Study], samples: str = "1000", *words: str) -> None:
    """Print a row for each study whose name holds one of the `words`."""
    print(
        "| Design | Largest bias, in standard deviations | Coverage | Its range | Bands | Missing |"
    )
    print("|---" * 6 + "|")
    with multiprocessing.get_context("spawn").Pool(cores()) as pool:
        for name in (name for name in studies if not words or any(w in name for w in words)):
            found = pool.map(partial(_judged, studies[name]), range(int(samples)))
            errors, covered, bands = np.stack(found, axis=1)
            with warnings.catch_warnings(action="ignore"):
                bias = abs(np.nanmean(errors, axis=0)) / np.nanstd(errors, axis=0)
                rates, band_rates = (100 * np.nanmean(own, axis=0) for own in (covered, bands))
            cells = f"{bias.max():.2f}", f"{rates.mean():.1f}", _range(rates, ".1f")
            missing = f"{np.isnan(errors).mean():.1%}"
            print(
                "|", " | ".join([name, *cells, _range(band_rates, ".1f"), missing]), "|", flush=True
            )

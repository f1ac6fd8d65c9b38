"""The tables of "Harder designs" in docs/simulations.md.

Usage: python -m benchmarks.coverage [SAMPLES [PATTERN]], where PATTERN picks "study: design".
"""

import re
import sys
import warnings
from typing import Any

import numpy as np

import jaxqr
from benchmarks.coverage import first_stages, outcomes, panels, sampling
from benchmarks.coverage.case import Case, Design

STUDIES = {
    "first stages": first_stages.FIRST_STAGES,
    "weak": first_stages.WEAK,
    "clusters": sampling.CLUSTERS,
    "small": sampling.SMALL,
    "tails": sampling.TAILS,
    "few rows": outcomes.FEW_ROWS,
    "ties": outcomes.TIES,
    "panels": panels.PANELS,
}
HEAD = "| Design | Covers | Worst | Band | None | Length | Bias | Warns |"


def one_sample(case: Case) -> Any:
    """For each estimate: its error, whether its interval and its band miss, its length, a warning."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", jaxqr.FitWarning)
        fit = case.fit()
        warned, usual = bool(caught), fit.tidy()
        band = fit.tidy(uniform=True) if usual.term.duplicated().any() else usual
    found = []
    for term, truth in case.truth.items():
        own, wide = (table[table.term == term] for table in (usual, band))
        # At a mass point the truth can be an end of the interval, up to rounding.
        misses = [(t.conf_low > truth + 1e-9) | (t.conf_high < truth - 1e-9) for t in (own, wide)]
        parts = (
            own.estimate - truth,
            misses[0],
            misses[1].any(),
            own.conf_high - own.conf_low,
            warned,
        )
        found.append(np.array(np.broadcast_arrays(*parts), float))
    return np.hstack(found)


def row(design: Design, samples: int) -> list[str]:
    """Coverage among the intervals given: on average, in the worst cell, and of the bands.

    Then the share that are missing; the largest ratio of a median length to that of 1.96 true
    standard deviations; the largest bias in those; and the share of fits that warn.
    """
    found = np.array([one_sample(design(seed)) for seed in range(samples)])
    errors, misses, band, lengths, warned = found.swapaxes(0, 1)
    given, spread = ~np.isnan(lengths), np.nanstd(errors, axis=0)
    covers = 1 - misses.mean(axis=0)
    shares = covers.mean(), covers.min(), 1 - band.mean(), 1 - given.mean()
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        length = np.nanmax(np.nanmedian(lengths, axis=0) / (2 * 1.96 * spread))
        bias = np.nanmax(abs(np.nanmean(errors, axis=0)) / spread)
    cells = [f"{100 * share:.1f}" for share in shares]
    return [*cells, f"{length:.2f}", f"{bias:.2f}", f"{100 * warned.mean():.0f}"]


if __name__ == "__main__":
    samples, pattern = int(sys.argv[1]) if sys.argv[1:] else 500, "".join(sys.argv[2:])
    for title, designs in STUDIES.items():
        chosen = [name for name in designs if re.search(pattern, f"{title}: {name}")]
        print(f"\n{title}\n{HEAD}\n" * bool(chosen), end="")
        for name in chosen:
            print(f"| {name} | {' | '.join(row(designs[name], samples))} |", flush=True)

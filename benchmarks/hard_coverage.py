"""Coverage on the designs of `hard_designs`: by default, and with the option meant for each.

Usage: python -m benchmarks.hard_coverage [DRAWS [STUDY ...]]
"""

import sys
import warnings
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import jaxqr
from benchmarks import hard_designs as designs
from benchmarks.coverage_study import covers

OTHERS = [*designs.STRUCTURAL, jaxqr.ivqr, jaxqr.two_stage, jaxqr.mmqr]
ALL = [jaxqr.quantreg, *OTHERS]
SCALED, JACKKNIFE, BOOTSTRAP = {"control": "scaled"}, {"vcov": "jackknife"}, {"vcov": "bootstrap"}

# For each study: the option meant for it, and its designs by name.
STUDIES: dict[str, tuple[dict[str, str], dict[str, partial[designs.Case]]]] = {
    "spread": (
        SCALED,
        {
            f"{estimator.__name__}, in {mover}": partial(designs.moving_spread, estimator, mover)
            for estimator in designs.STRUCTURAL
            for mover in ("z", "x", "both", "neither")
        },
    ),
    "clusters": (
        JACKKNIFE,
        {
            **{
                f"quantreg, {count} unequal": partial(designs.one_way, jaxqr.quantreg, count, 3)
                for count in (8, 15, 30, 60)
            },
            **{
                f"quantreg, {count} equal": partial(designs.one_way, jaxqr.quantreg, count, 0)
                for count in (30, 50, 60, 100)
            },
            **{
                f"{estimator.__name__}, {count} unequal": partial(
                    designs.one_way, estimator, count, 3
                )
                for estimator in OTHERS
                for count in (8, 30)
            },
            **{f"quantreg, {k} of 100 treated": partial(designs.few_treated, k) for k in (6, 15)},
        },
    ),
    "two-way": (
        JACKKNIFE,
        {
            f"{estimator.__name__}, {firms} by {years}": partial(
                designs.two_way, estimator, firms, years
            )
            for estimator, firms, years in (
                (jaxqr.quantreg, 40, 10),
                (jaxqr.quantreg, 60, 60),
                (jaxqr.control_variate, 30, 20),
            )
        },
    ),
    "short": (
        BOOTSTRAP,
        {
            f"{estimator.__name__}, {errors}": partial(
                designs.independent,
                estimator,
                200,
                errors,
                # The bootstrap of ivqr at nine quantiles would take hours.
                [0.1, 0.5, 0.9] if estimator is jaxqr.ivqr else designs.DECILES,
            )
            for estimator, errors in [(jaxqr.quantreg, "lognormal"), *((e, "normal") for e in ALL)]
        },
    ),
    "tails": (
        BOOTSTRAP,
        {
            f"{estimator.__name__}, {errors}, {tau}": partial(
                designs.independent, estimator, 500, errors, [tau]
            )
            for estimator, errors in [
                (jaxqr.quantreg, "chi2"),
                *((e, "lognormal") for e in ALL[:-1]),
            ]
            for tau in (0.02, 0.98)
        }
        | {
            f"mmqr, lognormal, {tau}": partial(designs.scaled_errors, "lognormal", tau)
            for tau in (0.02, 0.98)
        },
    ),
    "serial": (
        {"vcov": "hac"},
        {
            f"quantreg, {rows} rows": partial(designs.serial, jaxqr.quantreg, rows)
            for rows in (300, 2000)
        },
    ),
}
# These lie near an end of 93-97%, so they take so many samples, and the default bootstrap.
CLOSE_CALLS = {
    "two_stage, 8 unequal": 1000,
    "quantreg, 40 by 10": 1000,
    "control_variate, lognormal, 0.98": 300,
    "two_stage, lognormal, 0.02": 1000,
    "mmqr, lognormal, 0.02": 1000,
}


def outcomes(case: designs.Case, options: dict[str, Any]) -> dict[str, float]:
    """The share of the intervals and of the bands that cover, and whether the fit warned."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", jaxqr.FitWarning)
        fit = case.fit(**options)
        warned, tables = bool(caught), (fit.tidy(), fit.tidy(uniform=True))
    usual, band = (np.array([covers(t, v, term) for term, v in case.truth.items()]) for t in tables)
    covered = usual.mean()
    return {
        "covers": covered,
        "band": band.all(axis=1).mean(),
        "warns": warned,
        "covers or warns": max(covered, warned),
    }


def study(name: str, make: partial[designs.Case], option: dict[str, Any], draws: int) -> pd.Series:
    """Percentages for one design."""
    found = []
    if name in CLOSE_CALLS:
        draws = CLOSE_CALLS[name]
    elif option in (BOOTSTRAP, JACKKNIFE) and make.args[0] in OTHERS[:-1]:
        # These refit one draw at a time, which is slow.
        option, draws = {**option, "draws": 50} if option == BOOTSTRAP else option, draws // 2
    for seed in range(draws):
        case = make(seed)
        default, own = outcomes(case, {}), outcomes(case, {**option, "seed": seed})
        found.append(default | {f"option: {key}": own[key] for key in ("covers", "band", "warns")})
    return 100 * pd.DataFrame(found, dtype=float).mean()


if __name__ == "__main__":
    for title in sys.argv[2:] or STUDIES:
        option, cases = STUDIES[title]
        print(f"\n{title}, with {option}")
        for at, (name, make) in enumerate(cases.items()):
            row = study(name, make, option, int(sys.argv[1]) if len(sys.argv) > 1 else 400)
            print(f"{'':36}{' | '.join(row.index)}\n" * (at == 0), end="")
            print(f"{name:36}{' | '.join(f'{v:{len(k)}.1f}' for k, v in row.items())}", flush=True)

"""What has no peer: long problems, gradients, and the import. Each answer is checked by itself."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator

import numpy as np
from scipy.stats import norm

from benchmarks.speed import data as sets
from benchmarks.speed.data import DECILES, MEDIAN, TAUS, Data
from benchmarks.speed.methods import DISTRIBUTIONS
from benchmarks.speed.processes import Run, measure_ours


def _require(right: object, job: str) -> None:
    if not np.all(right):
        raise ArithmeticError(f"jaxqr's answer is wrong: {job}.")


def _is_optimal(data: Data, coef: np.ndarray, tau: float) -> bool:
    """Whether the p rows on the plane can balance the others with duals in [tau - 1, tau]."""
    X, residual = data["X"], data["y"] - data["X"] @ coef
    basis = np.argpartition(np.abs(residual), len(coef))[: len(coef)]
    score = tau - (residual < 0)
    score[basis] = 0
    duals = np.linalg.solve(X[basis].T, -score @ X)
    return np.abs(residual[basis]).max() < 1e-7 and np.abs(duals - tau + 0.5).max() <= 0.5 + 1e-6


def long_problems() -> Iterator[tuple[str, int, Run]]:
    """Each job's name, its rows, and its run."""
    n = 10_000_000  # The same job on fewer rows is timed beside R.
    run = measure_ours("solve", data := sets.simulated(n, 10, skewed=False))
    fits = zip(run.answer.reshape(len(TAUS), -1), TAUS, strict=True)
    _require([_is_optimal(data, *fit) for fit in fits], f"{n:,} rows")
    yield "19 quantiles, 10 normal columns", n, run

    _check_surface(
        run := measure_ours("default_surface", sets.triangular(1_000_000, DECILES)), DECILES
    )
    yield "9 x 9 surface with standard errors, 12 columns", 1_000_000, run

    run = measure_ours("panel", sets.panel(1_000_000, 100_000))
    _require(np.abs(run.answer - 1) < 0.01, "the panel")
    yield "MM-QR, 9 quantiles, 5 columns, 100,000 groups", 1_000_000, run

    _check_policy(run := measure_ours("one_more", sets.triangular(1_000_000)))
    yield "A policy after the control variate, 12 columns", 1_000_000, run

    for levels in (10_000, 100_000):
        run = measure_ours("default_fixed_effects", sets.firms(levels, 10, years=20))
        slopes, errors = np.split(run.answer.reshape(3, -1)[:, 1:], 2, axis=1)
        _require(np.abs(slopes - 1) < 4 * errors, "the fixed effects")
        yield f"3 quantiles, 4 columns, {levels:,} firms and 20 years", 10 * levels, run


def distributions() -> Iterator[tuple[str, Run, Run]]:
    """Each method's name, and its runs on 100,000 rows and on a million."""
    small, large = map(sets.programme, (100_000, 1_000_000))
    for which, name in enumerate(DISTRIBUTIONS):
        runs = [
            measure_ours("of_distribution", own | {"which": np.array([which])}, repeat=0.1)
            for own in (small, large)
        ]
        effects, errors = runs[1].answer.reshape(2, -1)
        # A RIF regression approximates so large a shift only to first order.
        _require(np.abs(effects - 1) < 4 * errors + 0.25 * ("rif" in name), name)
        yield name, runs[0], runs[1]


def _check_surface(run: Run, taus: np.ndarray) -> None:
    effects, errors = run.answer.reshape(len(taus), len(taus), 2, -1)[..., -1].transpose(2, 0, 1)
    truth = 1 + 0.1 * (norm.ppf(taus) + 0.5 * norm.ppf(taus)[:, None])
    _require(np.abs(effects - truth) < 4 * errors, "the surface")


def _check_policy(run: Run) -> None:
    effects, errors = run.answer.reshape(2, -1)
    # Every unit's own effect is 1 + 0.1 (u + v / 2), so the median's is about one.
    _require(abs(effects[4] - 1) < 0.02 + 4 * errors[4], "the policy")


def policy_and_surface() -> tuple[Run, Run]:
    """A policy after the control variate, and the surface on as fine a grid."""
    data = sets.triangular(12_000, (np.arange(25) + 0.5) / 25)
    _check_policy((pair := _beside_the_surface("one_more", data))[0])
    return pair


def censored_and_plain_surface() -> tuple[Run, Run]:
    """The default surface with a fifth of the outcomes censored, and with none."""
    pair = _beside_the_surface("censored_surface", sets.triangular(12_000, TAUS, False))
    _check_surface(pair[0], TAUS)
    return pair


def _beside_the_surface(method: str, data: Data) -> tuple[Run, Run]:
    """They take turns, and the middle ratio counts."""
    pairs = [(measure_ours(method, data), measure_ours("default_surface", data)) for _ in range(3)]
    return sorted(pairs, key=lambda pair: pair[0].wall / pair[1].wall)[1]


def gradients() -> Iterator[tuple[str, Run, Run]]:
    """Each fit's name, its run alone, and its run with the gradient."""
    for taus, count in ((MEDIAN, "1 quantile"), (TAUS, "19 quantiles")):
        for bandwidth, kind in ((0.0, "exact"), (0.2, "smoothed")):
            data = sets.simulated(100_000, 10, True, taus) | {"bandwidth": np.array([bandwidth])}
            with tempfile.TemporaryDirectory() as cache:
                # These times are short, so the two take turns, and the middle ratio counts.
                pairs = [
                    [
                        measure_ours(name, data, repeat=1, cache=cache)
                        for name in ("jitted_solve", "gradient")
                    ]
                    for _ in range(3)
                ]
            value, both = sorted(pairs, key=lambda pair: pair[1].wall / pair[0].wall)[1]
            _require(np.allclose(value.answer, both.answer), f"the {kind} gradient's value")
            yield f"{kind}, {count}", value, both


def import_seconds(module: str) -> float:
    """The least of five, with Python's own start."""

    def once() -> float:
        start = time.perf_counter()
        subprocess.run([sys.executable, "-c", f"import {module}"], check=True)
        return time.perf_counter() - start

    return min(once() for _ in range(5))


def joint_and_separate() -> Iterator[tuple[str, Run, Run]]:
    """Quantiles that cannot cross, and the separate fits."""
    for name, skewed in ("normal", False), ("skewed", True):
        data = sets.simulated(12_000, 12, skewed)
        if not skewed:
            # With this spread the true quantiles nearly meet, and the separate fits cross.
            signal = data["X"].sum(axis=1)
            data["y"] = signal + (data["y"] - signal) * abs(2.5 + data["X"][:, 1])
        runs = [measure_ours(method, data) for method in ("noncrossing", "separate")]
        joint, apart = (np.diff(run.answer.reshape(19, -1) @ data["X"].T, axis=0) for run in runs)
        _require(joint.min() > -1e-8 > apart.min(), f"no crossing, {name}")
        yield name, *runs

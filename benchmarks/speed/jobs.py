"""What is timed, against whom, and how the two answers are checked."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from benchmarks.speed import data as sets
from benchmarks.speed.data import MEDIAN, TAUS, Data

# R's interior points stop at a gap of 1e-6. Ours must do as well as any of them, to 1e-9.
THEIR_TOLERANCE, OUR_TOLERANCE = 1e-6, 1e-9
FITS = ("pfnb", "pfn", "qfnb", "fnb", "br")


def _loss(data: Data, coefs: np.ndarray, bound: float = -np.inf) -> np.ndarray:
    residual = data["y"] - (coefs.reshape(len(data["taus"]), -1) @ data["X"].T).clip(bound)
    return np.sum(residual * (data["taus"][:, None] - (residual < 0)), axis=1)


def same_loss(data: Data, ours: np.ndarray, theirs: np.ndarray) -> bool:
    """Whether the peer has our loss. Raises if it has a lower one."""
    ratios = _loss(data, theirs) / _loss(data, ours)
    if np.any(ratios < 1 - OUR_TOLERANCE) or not np.isfinite(ours).all():
        raise ArithmeticError(f"jaxqr's loss is above the peer's by {1 - np.nanmin(ratios):.1e}.")
    return bool(np.all(ratios <= 1 + THEIR_TOLERANCE))


def same_objective(data: Data, ours: np.ndarray, theirs: np.ndarray) -> bool:
    """As `same_loss`, with each penalty of the path."""

    def objective(coefs: np.ndarray) -> np.ndarray:
        coefs = coefs.reshape(len(data["path"]), -1)
        losses = [_loss(data, own)[0] for own in coefs]
        return losses + data["path"] * abs(coefs[:, 1:]).sum(axis=1)

    ratios = objective(theirs) / objective(ours)
    if not np.all(ratios >= 1 - OUR_TOLERANCE):
        raise ArithmeticError("jaxqr's penalised loss is above the peer's.")
    return bool(np.all(ratios <= 1 + THEIR_TOLERANCE))


def same_numbers(_: Data, ours: np.ndarray, theirs: np.ndarray) -> bool:
    return np.allclose(ours, theirs, rtol=1e-6, atol=1e-6)


def same_surface(data: Data, ours: np.ndarray, theirs: np.ndarray) -> bool:
    """Estimates within a hundredth of an error; and errors within 2% on average.

    Our errors take each row's own score, and R's its expected variance.
    """
    ours, theirs = (answer.reshape(len(data["taus"]) ** 2, 2, -1) for answer in (ours, theirs))
    near = np.all(np.abs(ours[:, 0] - theirs[:, 0]) <= 0.01 * ours[:, 1])
    return bool(near and np.mean(np.abs(ours[:, 1] / theirs[:, 1] - 1)) < 0.02)


def same_effects(data: Data, ours: np.ndarray, theirs: np.ndarray) -> bool:
    """Two estimators of one surface: within three errors of the noisier."""
    ours, theirs = (answer.reshape(len(data["taus"]) ** 2, 2, -1) for answer in (ours, theirs))
    return bool(np.all(np.abs(ours[:, 0] - theirs[:, 0]) <= 3 * np.maximum(ours, theirs)[:, 1]))


def same_bootstrap(data: Data, ours: np.ndarray, theirs: np.ndarray) -> bool:
    """The same loss; and errors within 10% on average, each being off by 7% from the draws."""
    (ours, our_errors), (theirs, their_errors) = ours.reshape(2, -1), theirs.reshape(2, -1)
    return same_loss(data, ours, theirs) and abs(np.mean(our_errors / their_errors) - 1) < 0.1


def same_censored(data: Data, ours: np.ndarray, theirs: np.ndarray) -> bool:
    """Estimates within an error, and errors within 10% on average. Powell's loss may be lower."""
    (ours, our_errors), (theirs, their_errors) = ours.reshape(2, -1), theirs.reshape(2, -1)
    if np.any(_loss(data, ours, 0) > (1 + THEIR_TOLERANCE) * _loss(data, theirs, 0)):
        raise ArithmeticError("Powell's loss is higher in jaxqr's fit than in the peer's.")
    near = np.all(np.abs(ours - theirs) < our_errors)
    return bool(near and abs(np.mean(our_errors / their_errors) - 1) < 0.1)


def same_root(data: Data, ours: np.ndarray, theirs: np.ndarray) -> bool:
    """Within a step of R's grid, and a third of an error."""
    effects, errors = ours.reshape(2, -1)
    return bool(np.all(np.abs(effects - theirs) <= np.diff(data["grid"])[0] + errors / 3))


def same_panel(data: Data, ours: np.ndarray, theirs: np.ndarray) -> bool:
    """As `same_loss`, where each side gives its own."""
    ratios = theirs / ours.reshape(len(data["taus"]), -1)[:, 0]
    if np.any(ratios < 1 - OUR_TOLERANCE) or not np.isfinite(ours).all():
        raise ArithmeticError("jaxqr's loss with fixed effects is above the peer's.")
    return bool(np.all(ratios <= 1 + THEIR_TOLERANCE))


def same_policy(data: Data, ours: np.ndarray, theirs: np.ndarray) -> bool:
    """Effects within a tenth of an error; and errors within 10% on average."""
    (ours, our_errors), (theirs, their_errors) = ours.reshape(2, -1), theirs.reshape(2, -1)
    near = np.all(np.abs(ours - theirs) < 0.1 * our_errors)
    return bool(near and abs(np.mean(our_errors / their_errors) - 1) < 0.1)


def same_estimates(data: Data, ours: np.ndarray, theirs: np.ndarray) -> bool:
    """Within a third of an error. R makes too few draws to check the errors."""
    estimates, errors = ours.reshape(2, -1)
    return bool(np.all(np.abs(estimates - theirs) < errors / 3))


class Job(NamedTuple):
    """`fits` counts the regressions in the answer, for the floor; by default one for each tau.

    The peer does only one of so many `repeats` of the same work, and its time is scaled up.
    """

    name: str
    target: float
    data: Callable[[], Data]
    peers: tuple[str, ...] = FITS
    ours: str = "solve"
    agree: Callable[[Data, np.ndarray, np.ndarray], bool] = same_loss
    fits: int | None = None
    repeats: int = 1


def _simulated(n: int, p: int, target: float, taus: np.ndarray = TAUS) -> list[Job]:
    count = f"{len(taus)} quantile{'s' * (len(taus) > 1)}"
    peers = FITS + ("statsmodels", "pyfixest") * (n == 12_000)
    return [
        Job(f"{count}, {n:,} x {p}, {kind}", target, partial(sets.simulated, n, p, s, taus), peers)
        for kind, s in (("normal", False), ("skewed", True))
    ]


def _surfaces(n: int, target: float) -> list[Job]:
    # On many rows R's pfnb crashes at the rare dummies of the skewed data.
    data, size, peers = partial(sets.triangular, n, TAUS, False), f"{n:,} x 12", ("pfnb loop",)
    return [
        Job(f"the paper's surface, {size}", target, data, peers, "surface", same_surface, 380),
        Job(f"the default surface, {size}", 40, data, peers, "default_surface", same_effects, 26),
    ]


JOBS = [
    *_simulated(12_000, 12, 8),
    *_simulated(100_000, 10, 10),
    *_simulated(1_000_000, 10, 10),
    *_simulated(100_000, 10, 3, MEDIAN),
    *_simulated(20_000, 100, 3),
    *(Job(f"19 quantiles, {name}", 4, partial(sets.real, name)) for name in sets.REAL),
    *(
        Job(
            f"19 quantiles, {n:,} x {p}, normal",
            12,
            partial(sets.simulated, n, p, False),
            ("pfnb",),
        )
        for n, p in ((15_000, 11), (90_000, 9))
    ),
    Job("19 quantiles, 500 x 5, normal", 1, partial(sets.simulated, 500, 5, False)),
    Job(
        "19 quantiles under jit, 12,000 x 12, normal",
        8,
        partial(sets.simulated, 12_000, 12, False),
        ("pfnb",),
        "jitted_solve",
    ),
    *_surfaces(12_000, 15),
    *_surfaces(100_000, 20),
    Job(
        "200 bootstrap draws, 12,000 x 12",
        15,
        partial(sets.simulated, 12_000, 12, True, MEDIAN),
        ("pwxy",),
        "bootstrap",
        same_bootstrap,
        fits=200,
    ),
    Job("Table 6.1, 1,000 draws", 4, sets.table_6_1, ("br loop",), "table_6_1", same_numbers, 36),
    Job("IVQR, 9 quantiles, assets2", 30, sets.pensions, ("fnb loop",), "ivqr", same_root),
    *(
        Job(f"fixed effects, 3 quantiles, {name}", 8, data, ("sfn",), "fixed_effects", same_panel)
        for name, data in (
            ("nlswork", sets.young_women),
            ("5,000 levels of 11 rows", partial(sets.firms, 5000, 11)),
        )
    ),
    *(
        Job(
            f"censored{words}, 9 quantiles, 20,000 x 10",
            10,
            partial(sets.censored, 20_000, 10),
            ("pfn in three steps",),
            ours,
            same_censored,
            18,
        )
        for words, ours in (("", "censored"), (" in three steps", "three_steps"))
    ),
    *(
        Job(
            f"lasso, 30 penalties, {n:,} x {p:,}",
            10,
            partial(sets.lasso_path, n, p),
            ("lasso loop",),
            "lasso",
            same_objective,
            30,
        )
        for n, p in ((5000, 200), (300, 1000))
    ),
    Job(
        "lasso as a `QuantileRegressor`, 20,000 x 20",
        50,
        partial(sets.one_penalty, 20_000, 21),
        ("sklearn",),
        "regressor",
        same_objective,
    ),
    Job(
        "decomposition with bands, men8305",
        50,
        sets.wages,
        ("qfnb bootstrap",),
        "decomposition",
        same_estimates,
        200,
        repeats=101,
    ),
    Job(
        "policy with standard errors, engel",
        20,
        sets.engel,
        ("br bootstrap",),
        "towards_the_mean",
        same_policy,
        100,
    ),
    *(
        Job(name, 5, partial(sets.to_smooth, taus), ("conquer",), agree=same_numbers)
        for name, taus in (
            ("smoothed, 1 quantile, 100,000 x 10", MEDIAN),
            ("smoothed, 19 quantiles, 100,000 x 10", TAUS),
        )
    ),
]

"""A batch of draws by a family's shortcut, against the same draws refitted one by one."""

import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxqr
from jaxqr._families.mmqr.draw_quantiles import order_statistics_of_draws
from jaxqr._inference import resampling
from jaxqr._solver.core.order_statistics import order_statistics
from tests.datasets import triangular

ONE, TWO, TAUS = "y ~ x + [d ~ z]", "y ~ x + [d ~ z + z2]", (0.23, 0.61)
FITS = {
    "rank": ("control_variate", ONE, {"tau2": TAUS}),
    "rank hybrid": ("average_derivative", TWO, {"tau2": TAUS}),
    "residual": ("control_variate", TWO, {"tau2": TAUS, "control": "residual"}),
    "scaled": ("control_variate", ONE, {"tau2": TAUS, "control": "scaled"}),
    "hybrid": ("average_derivative", ONE, {"tau2": TAUS, "control": "scaled"}),
    "two stages": ("two_stage", ONE, {}),
    "two instruments": ("two_stage", TWO, {"q": 0.7}),
    "median first": ("two_stage", TWO, {"first_stage": "median"}),
    "quantile first": ("two_stage", TWO, {"first_stage": "quantile"}),
    "moments": ("mmqr", "y ~ x + d", {}),
    "moments with effects": ("mmqr", "y ~ x + d | state", {}),
    "moments with other effects": ("mmqr", "y ~ x + d | town", {}),
    "instrumented moments": ("mmqr", TWO, {}),
}
SAMPLINGS = {
    "bootstrap": {"vcov": "bootstrap", "draws": 20, "weights": "w"},
    "jackknife": {"vcov": "jackknife", "cluster": "state"},
}


def both_ways(monkeypatch, name, formula, data, taus=TAUS, **options):
    """The draws by the shortcut and one by one, each (draws, estimates)."""
    found = []

    def spy(estimate, shortcut, multipliers):
        ways = shortcut(multipliers), estimate(multipliers)
        leaves = map(jax.tree.leaves, ways)
        found.append([np.hstack([a.reshape(len(a), -1) for a in own]) for own in leaves])
        return ways[1]

    monkeypatch.setattr(resampling, "_by_shortcut", spy)
    with warnings.catch_warnings(action="ignore", category=jaxqr.FitWarning):
        getattr(jaxqr, name)(formula, data, taus, **options)
    return found[0]


def with_states(n):
    return triangular(n).assign(state=np.arange(n) % 12, town=np.arange(n) // 15)


@pytest.mark.parametrize(
    ("n", "sampling"), [(120, "bootstrap"), (900, "jackknife"), (5000, "bootstrap")]
)
@pytest.mark.parametrize("kind", FITS)
def test_a_shortcut_gives_each_refit(monkeypatch, kind, n, sampling):
    name, formula, options = FITS[kind]
    many, each = both_ways(
        monkeypatch, name, formula, with_states(n), **options, **SAMPLINGS[sampling]
    )
    settled = np.isfinite(many).all(axis=1)
    assert settled.mean() > (0.5 if n < 200 else 0.99)
    assert_allclose(many[settled], each[settled], rtol=1e-6, atol=1e-7)


def test_the_instrumented_moments_need_not_store_their_products(monkeypatch):
    monkeypatch.setattr("jaxqr._families.mmqr.draws.MOST_PRODUCTS", 0)
    many, each = both_ways(monkeypatch, "mmqr", TWO, with_states(3000), **SAMPLINGS["bootstrap"])
    assert_allclose(many, each, rtol=1e-6)


@pytest.mark.parametrize("formula", [ONE, TWO])
@pytest.mark.parametrize("n", [500, 5000])
def test_ivqrs_shortcut_finds_the_root_of_its_search(monkeypatch, formula, n):
    """`gamma` is jagged, so a few draws have a second root near the first."""
    many, each = both_ways(monkeypatch, "ivqr", formula, with_states(n), **SAMPLINGS["bootstrap"])
    misses = abs(many - each) / each.std(axis=0)
    assert np.median(misses) < 0.01
    assert np.mean(misses < 0.05) > 0.85


def weak_instruments(seed):
    x, z, z2, u, v = np.random.default_rng(seed).normal(size=(5, 1500))
    d = 0.3 * x + 0.06 * (z + 0.5 * z2) + v
    return pd.DataFrame({"x": x, "z": z, "z2": z2, "d": d, "y": x + d + 0.5 * v + u})


def test_with_a_weak_instrument_each_draw_of_ivqr_has_its_own_search(monkeypatch):
    """`gamma` then has many roots, and the nearest ones would halve the standard errors."""

    def std_errors():
        with warnings.catch_warnings(action="ignore", category=jaxqr.FitWarning):
            return jaxqr.ivqr(TWO, weak_instruments(0), 0.1, vcov="bootstrap", draws=20).se()

    found = std_errors()
    monkeypatch.setattr(resampling, "_by_shortcut", lambda estimate, _, draws: estimate(draws))
    assert_allclose(found, std_errors())


@pytest.mark.parametrize("seed", [3, 8, 32])
def test_a_draw_of_ivqr_that_runs_away_is_left_to_the_search(monkeypatch, seed):
    """With weak instruments Newton's steps can grow until `gamma` is lost in rounding."""
    monkeypatch.setattr("jaxqr._families.ivqr.estimator._STRONG", 0)
    many, _ = both_ways(
        monkeypatch, "ivqr", TWO, weak_instruments(seed), 0.1, vcov="bootstrap", draws=40
    )
    assert abs(many[np.isfinite(many).all(axis=1)]).max() < 100


@pytest.mark.parametrize("kind", ["rank", "residual", "two stages", "instrumented moments"])
def test_a_draw_that_loses_a_column_is_left_to_the_plain_refit(monkeypatch, kind):
    name, formula, options = FITS[kind]
    formula = formula.replace("x +", "x + I(state == 3) +")
    many, _ = both_ways(
        monkeypatch, name, formula, with_states(900), **options, **SAMPLINGS["jackknife"]
    )
    assert np.isnan(many).any(axis=1).sum() == 1


def test_so_is_one_that_loses_its_only_column_within_the_effects(monkeypatch):
    data = with_states(900).assign(x=lambda t: t.x.where(t.state == 3, np.sqrt(t.state + 2)))
    many, _ = both_ways(monkeypatch, "mmqr", "y ~ x | state", data, **SAMPLINGS["jackknife"])
    assert np.isnan(many).any(axis=1).sum() == 1


@pytest.mark.parametrize("n", [1, 5, 64, 65, 640, 1001])
@pytest.mark.parametrize("whole", [False, True])
def test_each_draws_order_statistics_are_numpys(n, whole):
    """Whole weights reach a level exactly, and at the end of a block."""
    rng, levels = np.random.default_rng(n), np.array([2**-12, 0.125, 0.5, 0.75, 1 - 2**-12])
    values = rng.normal(size=(7, n))
    weights = np.ones((7, n)) if whole else rng.exponential(size=(7, n))
    weights[1:, 1::3] = 0
    expected = np.quantile(values, levels, 1, method="inverted_cdf", weights=weights).T
    assert (order_statistics_of_draws(values, weights, levels) == expected).all()


@pytest.mark.parametrize("seed", range(6))
def test_quantiles_of_draws_that_move_little_or_far(seed):
    """Most draws stay near the first few. Some leave their range, by values or weights."""
    rng, levels = np.random.default_rng(seed), np.array([0.1, 0.5, 0.52, 0.9])
    values = rng.normal(size=4000) + 0.003 * rng.normal(size=(40, 4000))
    values[20:24] += rng.normal(size=(4, 1)) * [0.02, 0.05, 0.05][seed % 3]
    values = values.round(2) if seed % 2 else values
    weights = np.ones((40, 4000))
    weights[np.arange(4000) // 100 == np.arange(40)[:, None]] = 0
    weights[30:32] *= np.exp([[0.3], [-0.3]] * values[30:32])
    expected = np.quantile(values, levels, 1, method="inverted_cdf", weights=weights).T
    assert (order_statistics_of_draws(values, weights, levels) == expected).all()


@pytest.mark.parametrize("n", [5000, 10_000, 100_000])
def test_shares_reach_a_level_where_whole_weights_do(n):
    """A long sum of 1 / n is off by far more than one rounding."""
    rng, levels = np.random.default_rng(0), np.array([0.1, 0.25, 0.5, 0.75, 0.9])
    values = rng.normal(size=n) + 0.001 * rng.normal(size=(20, n))
    kept = 1.0 * (np.arange(n) % 50 != np.arange(20)[:, None])
    ranks = (levels * 0.98 * n).round().astype(int) - 1
    expected = np.sort(np.where(kept, values, np.inf))[:, ranks]
    assert (order_statistics_of_draws(values, kept / n, levels) == expected).all()
    assert (order_statistics(values[0], kept[0] / n, levels) == expected[0]).all()


@pytest.mark.filterwarnings("ignore::jaxqr.FitWarning")
@pytest.mark.parametrize("name", ["quantreg", "mmqr"])
def test_the_jackknife_refits_the_split_panel_correction_too(name):
    x, e = np.random.default_rng(0).uniform(size=(2, 630))
    data = pd.DataFrame({"x": x, "y": x + (1 + 2 * x) * e, "firm": np.arange(630) // 7})
    data = data.assign(state=data.firm % 6, year=np.arange(630) % 7, w=1 + np.sin(data.index) / 2)
    options = {"bias_correction": "jackknife", "time": "year", "weights": "w"}

    def fit(data, **further):
        return getattr(jaxqr, name)("y ~ x | firm", data, TAUS, **options, **further)

    changes = [fit(data[data.state != out]).coef() - fit(data).coef() for out in range(6)]
    expected = np.sqrt(5 / 6 * np.square(changes).sum(axis=0))
    assert_allclose(fit(data, vcov="jackknife", cluster="state").se(), expected, rtol=1e-5)


@pytest.mark.filterwarnings("ignore::jaxqr.FitWarning")
@pytest.mark.parametrize("name", ["quantreg", "mmqr"])
def test_draws_that_differ_only_by_rounding_give_no_standard_error(name):
    data = pd.DataFrame({"y": 1.0 * np.random.default_rng(0).poisson(2, 1000)})
    assert getattr(jaxqr, name)("y ~ 1", data, 0.5, vcov="bootstrap").se().isna().all()

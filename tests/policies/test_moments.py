"""A policy's mean, variance and Gini coefficient, and its effects in subgroups."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxqr
from tests.datasets import triangular
from tests.families.every_estimator import fit

DATA, MANY = triangular(2000), triangular(1_000_000, 1)
STATISTICS = {
    "mean": np.mean,
    "variance": np.var,
    "gini": lambda y: np.sort(y) @ np.linspace(-1, 1, len(y)) / np.sum(y),
}


def raised(data):
    """The true outcome with two more of `d`."""
    shock = (data.y - 1 - 2 * data.x - 3 * data.d) / (1 + 0.2 * data.d)
    return data.y + 6 + 0.4 * shock


@pytest.mark.filterwarnings("ignore:.*range")
@pytest.mark.parametrize("statistic", STATISTICS)
@pytest.mark.parametrize("control", ["rank", "residual"])
def test_the_truth_is_found(statistic, control):
    model = jaxqr.control_variate("y ~ x + g + [d ~ z + z2]", DATA, 0.5, 0.5, control=control)
    found = model.counterfactual(lambda t: t.eval("d = d + 2"), statistic=statistic)
    before, after = map(STATISTICS[statistic], (MANY.y, raised(MANY)))
    assert (abs(found.coef() - [before, after, after - before]) < 3 * found.se()).all()


@pytest.mark.parametrize("name", ["quantreg", "mmqr"])
@pytest.mark.parametrize("statistic", STATISTICS)
def test_the_baseline_has_the_error_of_the_samples_own_statistic(name, statistic):
    found = fit(name, "y ~ x + d", DATA).counterfactual({"x": 0}, statistic=statistic)
    draws = np.random.default_rng(0).choice(DATA.y, (1000, len(DATA)))
    own = STATISTICS[statistic]
    assert abs(found.coef()["baseline"] - own(DATA.y)) < 0.3 * found.se()["baseline"]
    assert_allclose(found.se()["baseline"], np.std([*map(own, draws)]), rtol=0.1)


def test_subgroups_add_up_to_the_whole():
    model, policy = jaxqr.quantreg("y ~ x * g + d", DATA), {"x": 1}
    whole, parts = (model.counterfactual(policy, statistic="mean", by=by) for by in (None, "g"))
    shares = DATA.g.value_counts(normalize=True)
    summed = parts.delta(lambda b: sum(b[f"effect | g={g}"] * shares[g] for g in shares.index))
    assert_allclose(summed.coef(), whole.coef()["effect"])
    assert_allclose(summed.se(), whole.se()["effect"], rtol=0.02)
    medians = model.counterfactual(policy, 0.5, by="g")
    assert_allclose(medians["b"].observed, DATA.y[DATA.g == "b"].median(), rtol=1e-3)


@pytest.mark.filterwarnings("ignore::jaxqr.FitWarning")
@pytest.mark.parametrize(
    ("change", "words"),
    [
        ("d = 10", "sets d to 10"),
        ("d = d - 0.25", "sets d to d - 0.25"),
        ("d = 1.1 * d", "sets d to 1.1 times d"),
        ("d = d + (d < 9)", f"sets d to other values in {(DATA.d < 9).mean():.1%} of the rows"),
    ],
)
def test_the_summary_says_what_was_set(change, words):
    found = jaxqr.quantreg("y ~ d", DATA).counterfactual(lambda t: t.eval(change), 0.5)
    assert words in found.summary()

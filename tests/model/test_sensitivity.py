import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import jaxqr
from tests.datasets import panel, treated, triangular

TAUS = np.array([0.25, 0.5, 0.75])
DATA = treated().rename(index=lambda row: f"row {row}")
WEAK = DATA.assign(y=DATA.dosed - 1.85 * DATA.dose)
MODEL = "y ~ x + [dose ~ z]"
ESTIMATORS = {
    "quantreg": lambda data, **more: jaxqr.quantreg("y ~ dose + x", data, TAUS, **more),
    "control_variate": lambda data, **more: jaxqr.control_variate(MODEL, data, TAUS, TAUS, **more),
    "ivqr": lambda data, **more: jaxqr.ivqr(MODEL, data, TAUS, **more),
    "two_stage": lambda data, **more: jaxqr.two_stage(MODEL, data, TAUS, **more),
    "mmqr": lambda data, **more: jaxqr.mmqr("y ~ dose + x", data, TAUS, **more),
}


def middle(fit):
    effects = fit.tidy().query("term == 'dose'")
    return effects.iloc[len(effects) // 2]


@pytest.mark.parametrize("name", ESTIMATORS)
@pytest.mark.filterwarnings("ignore:The spread of")
def test_the_removals_do_what_is_claimed_when_the_user_refits(name):
    strong = middle(ESTIMATORS[name](WEAK))
    data = WEAK.assign(y=WEAK.y - (strong.estimate - 3 * strong.std_error) * WEAK.dose)
    fit = ESTIMATORS[name](data)
    found = fit.fragility()
    assert middle(fit).p_value < 0.05
    assert found["count"].significance < found["count"].sign < len(WEAK) / 4
    sign, significance = (middle(ESTIMATORS[name](data.drop(rows))) for rows in found.removed)
    assert sign.estimate < 0 < middle(fit).estimate
    assert significance.p_value > 0.05
    assert_allclose(found.estimate, [sign.estimate, significance.estimate], atol=1e-3)
    assert_allclose(found.std_error, [sign.std_error, significance.std_error], rtol=0.01)


def test_the_influence_of_clusters_adds_up_to_the_variance_and_finds_a_planted_one():
    data = WEAK.assign(school="s" + WEAK.school.astype(str))
    data.loc[data.school == "s7", "y"] += 20 * data.z
    fit = ESTIMATORS["two_stage"](data, cluster="school", vcov="robust")
    influence = fit.influence()
    assert np.linalg.norm(influence) == pytest.approx(middle(fit).std_error)
    assert influence.idxmax() == "s7"
    assert fit.fragility().removed.sign[0] == "s7"


def test_an_effect_that_nothing_overturns():
    fit = ESTIMATORS["quantreg"](DATA.assign(y=20 * DATA.dose + DATA.noise))
    with pytest.warns(jaxqr.FitWarning, match="No removal of up to 50%"):
        assert fit.fragility()["count"].isna().all()


@pytest.mark.parametrize("name", ["control_variate", "ivqr", "two_stage"])
def test_the_direct_effect_that_explains_all_is_the_reduced_form(name):
    """The instrument moves dose by one, and dose moves the outcome by two."""
    data = DATA.assign(y=DATA.dosed)
    found = ESTIMATORS[name](data).direct_effect()
    assert found.to_zero == pytest.approx(2, abs=0.25)
    refit = middle(ESTIMATORS[name](data.assign(y=data.y - found.to_zero * data.z)))
    assert abs(refit.estimate) < 0.1 * refit.std_error
    curve = found.tidy()
    assert_allclose(curve.estimate, 2 - curve.direct_effect, atol=0.3)
    assert_allclose(found.plot().lines[0].get_ydata(), curve.estimate)
    plt.close("all")


def test_the_slopes_of_a_surface():
    fit = jaxqr.control_variate("y ~ x + [d ~ z]", triangular(), TAUS, TAUS)
    rise = np.ptp(norm.ppf(TAUS)) / np.ptp(TAUS)
    for over, truth in (("tau1", 0.2 * rise), ("tau2", 0.1 * rise)):
        found = fit.slope(over).tidy().query("term == 'd'").iloc[4]
        assert abs(found.estimate - truth) < 3 * found.std_error
    test = fit.wald("d@(0.5, 0.75) = d@(0.5, 0.25)")
    assert found.p_value == pytest.approx(test.p_value)


def test_the_delta_method_gives_the_textbook_error_of_a_ratio():
    fit = jaxqr.mmqr("y ~ x + x2 | firm + year", panel(), TAUS)
    ratios = fit.delta(lambda b: {"ratio": b["x"] / b["x2"]}).tidy()
    a, b = fit.tidy().query("tau == 0.75").estimate
    gradient = np.array([1 / b, -a / b**2])
    variance = gradient @ fit.covariance(tau=0.75).to_numpy() @ gradient
    assert ratios.iloc[2][["tau", "estimate", "std_error"]].tolist() == pytest.approx(
        [0.75, a / b, variance**0.5]
    )
    spread = fit.delta(lambda b: jnp.ptp(b["x"])).tidy()
    assert spread.p_value[0] == pytest.approx(fit.wald("x@0.75 = x@0.25").p_value)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda fit: fit.influence("dosis"), ValueError, "'dose'"),
        (lambda fit: fit.influence(tau=0.3), ValueError, "among the fit's"),
        (lambda fit: fit.fragility(tau=TAUS), ValueError, "one quantile"),
        (lambda fit: fit.direct_effect("x"), ValueError, "instrument must be 'z'"),
        (lambda fit: fit.direct_effect(sizes=[np.nan]), ValueError, "finite numbers"),
        (lambda fit: fit.slope("tau2"), ValueError, "over must be 'tau'"),
        (lambda fit: fit.delta(lambda b: np.exp(b["x"])), TypeError, "jax.numpy"),
        (lambda fit: fit.delta(lambda b: b["dosis"]), ValueError, "'dose'"),
    ],
)
def test_bad_arguments(call, error, message):
    with pytest.raises(error, match=message):
        call(ESTIMATORS["two_stage"](WEAK))

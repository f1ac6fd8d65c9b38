"""One source runs in NumPy for a CPU and as programs for other devices. Both must agree."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxqr
from jaxqr import Equation
from tests.accelerator import as_on_a_gpu
from tests.datasets import instrumented_panel, panel, treated, triangular, two_groups

pytestmark = pytest.mark.filterwarnings("ignore::jaxqr.FitWarning")

TAUS = [0.313, 0.687]
CURVED = "y ~ x + I(x**2) + x:w + d:w + [d ~ z + z2]"
ABSORBED = "y ~ x + [d ~ z] | firm"
PLAIN, DRAWS = "y ~ x + [d ~ z]", {"vcov": "bootstrap", "draws": 20}
FITS = {
    "quantreg": lambda: jaxqr.quantreg("y ~ x + d", triangular(), TAUS, weights="w", density="nid"),
    "smoothed": lambda: jaxqr.quantreg("y ~ x + d", triangular(), TAUS, bandwidth=0.5, vcov="hac"),
    "draws": lambda: jaxqr.quantreg(
        "y ~ x", triangular(), TAUS, vcov="bootstrap", cluster="school"
    ),
    "control_variate": lambda: jaxqr.control_variate(CURVED, triangular(), TAUS, TAUS),
    "average_derivative": lambda: jaxqr.average_derivative(
        CURVED, triangular(), TAUS, TAUS, cluster="school", optimal_weights=True
    ),
    "scaled": lambda: jaxqr.average_derivative(
        "y ~ x + [d ~ z]",
        triangular().assign(year=np.arange(1500) % 70),
        TAUS,
        0.55,
        control="scaled",
        cluster=["school", "year"],
    ),
    "jackknife": lambda: jaxqr.quantreg(
        "y ~ x", triangular(), TAUS, vcov="jackknife", cluster="school"
    ),
    "ivqr": lambda: jaxqr.ivqr("y ~ x + [d ~ z]", treated(), TAUS),
    "two_stage": lambda: jaxqr.two_stage("dosed ~ x + [dose ~ z]", treated(), TAUS, q="optimal"),
    "mmqr": lambda: jaxqr.mmqr("y ~ x | firm + year", panel(), TAUS, vcov="bootstrap", draws=20),
    "absorbed": lambda: jaxqr.control_variate(
        f"{ABSORBED} + year", instrumented_panel(), TAUS, TAUS, weights="w", control="scaled"
    ),
    "corrected": lambda: jaxqr.two_stage(
        ABSORBED, instrumented_panel(), TAUS, weights="w", bias_correction="jackknife"
    ),
    "absorbed ivqr": lambda: jaxqr.ivqr(ABSORBED, instrumented_panel(), TAUS, weights="w"),
    "absorbed mmqr": lambda: jaxqr.mmqr(ABSORBED, instrumented_panel(), TAUS),
    "censored": lambda: jaxqr.quantreg(
        "y ~ x + d", triangular().eval("y = y.clip(28)"), TAUS, censor_below=28
    ),
    "rif": lambda: jaxqr.rif("y ~ x | school", two_groups(), TAUS, weights="w"),
    "compliers": lambda: jaxqr.complier_quantreg("taken ~ x + [d ~ z]", two_groups(), TAUS),
    "treatment": lambda: jaxqr.treatment_effect("taken ~ x + [d ~ z]", two_groups(), TAUS, **DRAWS),
    "residual": lambda: jaxqr.control_variate(CURVED, triangular(), TAUS, TAUS, control="residual"),
    "hybrid": lambda: jaxqr.average_derivative(
        CURVED, triangular(), TAUS, TAUS, control="residual"
    ),
    "rank draws": lambda: jaxqr.control_variate(PLAIN, triangular(), TAUS, TAUS, **DRAWS),
    "residual refits": lambda: jaxqr.control_variate(
        PLAIN, triangular(), TAUS, TAUS, control="residual", vcov="jackknife", cluster="school"
    ),
    "two_stage draws": lambda: jaxqr.two_stage(PLAIN, triangular(), TAUS, **DRAWS),
    "mmqr draws": lambda: jaxqr.mmqr(PLAIN, triangular(), TAUS, **DRAWS),
    "ivqr draws": lambda: jaxqr.ivqr(PLAIN, triangular(), TAUS, method="smooth", **DRAWS),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", FITS)
def test_a_device_gives_the_hosts_answer(name):
    on_host = FITS[name]()
    with as_on_a_gpu() as traffic:
        on_device = FITS[name]()
        on_device.tidy()
    # Beside the sandwiches that the tables ask for: the fit, and any draws as one batch.
    others = [program for program in traffic.programs if program != "_covariance"]
    if isinstance(on_host, jaxqr.TwoStageResult):
        assert others.pop() == "_fit"  # Its check of the spread.
    assert others in (["_fit"], ["_fit", "_batch"])
    # Warnings are off here, and two NaNs compare as equal.
    assert np.isfinite(on_host.tidy().std_error).all()
    pd.testing.assert_frame_equal(on_device.tidy(), on_host.tidy(), rtol=1e-7)
    if name != "treatment":
        assert_allclose(on_device.predict(), on_host.predict(), rtol=1e-7)
    assert_allclose(on_device.influence(), on_host.influence(), rtol=1e-6, atol=1e-10)


@pytest.mark.parametrize("estimator", [jaxqr.control_variate, jaxqr.average_derivative])
@pytest.mark.parametrize(
    ("rows", "control"), [(400, "residual"), (20_000, "residual"), (900, "scaled")]
)
def test_the_variances_from_sums_of_products_are_those_of_the_influence(estimator, rows, control):
    data = triangular(rows).assign(counted=lambda t: 1.0 * (t.x > -1))
    taus = [0.7, 0.2, 0.5]
    fit = estimator(
        CURVED, data, taus, TAUS, weights="w", average_weights="counted", control=control
    )
    assert_allclose(
        fit.tidy().std_error ** 2, np.diagonal(fit.covariance()), rtol=1e-9, equal_nan=False
    )


# The two weigh several instruments alike only if the controls are the variables themselves.
@pytest.mark.parametrize(
    ("controls", "columns", "instruments"),
    [
        ("x + I(x**2) + x:w", lambda x, w: [x, x**2, x * w], ["z"]),
        ("x + w", lambda x, w: [x, w], ["z", "z2"]),
    ],
)
def test_the_product_rule_gives_what_jax_gives_for_the_same_functions(
    controls, columns, instruments
):
    def first(row):
        return [*columns(row["x"], row["w"]), *(row[name] for name in instruments)]

    def hybrid(row):
        d, exogenous = row["d"], columns(row["x"], row["w"])
        return [*exogenous, jnp.log(d), d, d * d, *(d * term for term in first(row))]

    def equation(outcome, terms):
        start = np.zeros(1 + len(terms(data.iloc[0])))
        return Equation(outcome, lambda p, row: p @ jnp.array([1.0, *terms(row)]), start)

    data = triangular()
    equations = [equation("y", hybrid), equation("d", first)]
    by_jax = jaxqr.average_derivative(equations, data, TAUS, TAUS, instruments=instruments)
    formula = f"y ~ {controls} + np.log(d) + [d ~ {' + '.join(instruments)}]"
    by_rule = jaxqr.average_derivative(formula, data, TAUS, TAUS, model="scale", control="residual")
    assert np.isfinite(by_rule.tidy().std_error).all()
    pd.testing.assert_frame_equal(by_rule.tidy(), by_jax.tidy(), rtol=1e-6)

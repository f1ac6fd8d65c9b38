"""Models given as JAX functions: nonlinear ones, a first stage that scales, and three equations."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import jaxqr
from jaxqr import Equation, FitWarning, average_derivative, control_variate, quantreg, simulate
from jaxqr._families.quantreg.equation import Parameters, trace
from tests.datasets import triangular

TAUS = [0.1, 0.5, 0.9]
GRID = np.array([0.25, 0.75])
ROWS = 4000


def curves():
    """Noise from a low-discrepancy sequence, so that R can be given the very same data."""
    index = np.arange(1, 301)
    x, noise = index / 60, norm.ppf(index * (5**0.5 - 1) / 2 % 1)
    return pd.DataFrame(
        {
            "x": x,
            "y1": 2 * np.exp(0.5 * x) + 1 + (1 + x) * noise,
            "y2": 10 / (1 + np.exp((2.5 - x) / 0.5)) * np.exp(0.2 * noise),
            "y3": 200 * x / (0.4 + x) + 5 * noise**3,
        }
    )


EXPONENTIAL = Equation(
    "y1", lambda p, row: p["a"] * jnp.exp(p["b"] * row["x"]) + p["c"], {"a": 1, "b": 0.1, "c": 0}
)
LOGISTIC = Equation("y2", lambda p, row: p[0] / (1 + jnp.exp((p[1] - row["x"]) / p[2])), [8, 1, 1])
SATURATION = Equation("y3", lambda p, row: p[0] * row["x"] / (p[1] + row["x"]), [100, 1])


@pytest.mark.filterwarnings("ignore:.*cross at")
@pytest.mark.parametrize(
    ("equation", "nlrq"),
    # The losses of nlrq in R's quantreg 5.94, started from the true parameters.
    [
        (EXPONENTIAL, [182.3285557196, 417.1980965037, 183.5353367521]),
        (LOGISTIC, [47.03049090996, 121.0568544781, 60.55559325882]),
        (SATURATION, [908.0215010251, 1140.187339518, 903.8727297023]),
    ],
)
@pytest.mark.filterwarnings("ignore:Few rows lie near")
@pytest.mark.slow
def test_a_nonlinear_loss_is_no_worse_than_nlrqs(equation, nlrq):
    data = curves()
    fit = quantreg(equation, data, TAUS)
    residual = data[[equation.outcome]].to_numpy() - fit.predict(data[["x"]]).to_numpy()
    loss = np.sum(residual * (TAUS - 1.0 * (residual < 0)), axis=0)
    assert_allclose(fit.loss, loss, rtol=1e-10)
    assert np.all(loss <= np.multiply(nlrq, 1 + 1e-9))


@pytest.mark.filterwarnings("ignore:.*cross at")
@pytest.mark.slow
def test_nonlinear_errors_match_the_spread_over_samples():
    rng, data = np.random.default_rng(0), curves()
    truth = 200 * data.x / (0.4 + data.x)
    fits = [
        quantreg(SATURATION, data.assign(y3=truth + rng.normal(size=300)), TAUS) for _ in range(60)
    ]
    middle = pd.concat(fit.tidy() for fit in fits).query("tau == 0.5").groupby("term")
    assert_allclose(middle.estimate.mean(), [200, 0.4], rtol=2e-3)
    assert_allclose(middle.std_error.mean(), middle.estimate.std(), rtol=0.25)


@pytest.mark.filterwarnings("ignore:Few rows lie near")
def test_a_start_beyond_a_pole_reaches_the_minimum():
    """From here nlrq returns, in silence, losses 5 to 48 times the least."""
    fit = quantreg(Equation("y3", SATURATION.quantile, [1, 1]), curves(), TAUS)
    assert_allclose(fit.loss, quantreg(SATURATION, curves(), TAUS).loss)


@pytest.mark.filterwarnings("ignore:Few rows lie near")
def test_a_start_on_a_flat_part_of_the_curve_fails_aloud():
    with pytest.warns(FitWarning, match="Try another start"):
        fit = quantreg(Equation(LOGISTIC.outcome, LOGISTIC.quantile, [1, 6, 5]), curves(), TAUS)
    found = fit.predict().notna().all()
    assert found.any(), "a quantile that fails must not take the others with it"
    assert_allclose(fit.loss[found], quantreg(LOGISTIC, curves(), TAUS).loss[found])
    failed = found.index[~found]
    # Each reason has its own warning, and on a flat curve rounding decides the reason.
    named = ", ".join(re.findall(r"failed at tau = (.*?), so", fit.summary()))
    assert sorted(map(float, named.split(", "))) == list(failed)
    assert fit.tidy().estimate.isna().equals(fit.tidy().tau.isin(failed))
    assert fit.loss[failed].isna().all()


def test_parameters_that_the_data_cannot_tell_apart_fail_aloud():
    with pytest.warns(FitWarning, match="failed at every tau.*every parameter is identified"):
        fit = quantreg(SATURATION, curves().assign(x=1.0), TAUS)
    assert fit.tidy().estimate.isna().all()


def assert_recovers(fit, term, truth, precision):
    rows = fit.tidy().query("term == @term")
    assert np.all(np.abs(rows.estimate - np.ravel(truth)) < 3.5 * rows.std_error)
    assert np.all(rows.std_error < precision)


def linear(outcome, columns, size, **options):
    return Equation(outcome, lambda p, row: p @ jnp.hstack(columns(row)), np.zeros(size), **options)


FIRST = linear("d", lambda r: [1.0, r["x"], r["z"]], 3)


def test_functions_and_a_formula_give_one_answer():
    data = triangular(ROWS)
    outcome = linear("y", lambda r: [1.0, r["x"], r["d"], r["v_d"], r["d"] * r["v_d"]], 5)
    by_function = control_variate([outcome, FIRST], data, GRID, GRID)
    by_formula = control_variate("y ~ x + [d ~ z]", data, GRID, GRID, control="residual")
    pd.testing.assert_frame_equal(by_function.tidy(), by_formula.tidy())
    pd.testing.assert_frame_equal(by_function.predict(data[["d", "x"]]), by_formula.predict())
    assert by_function.test_exogeneity().statistic == pytest.approx(
        by_formula.test_exogeneity().statistic
    )


def test_the_papers_second_design():
    design = simulate.ma_koenker_scale(ROWS)
    first = linear(
        "d",
        lambda r: [1.0, r["x"], r["z"]],
        3,
        control=lambda p, r: (r["d"] - FIRST.quantile(p, r)) / r["z"],
    )
    outcome = linear("y", lambda r: [1.0, r["x"], r["d"], r["d"] * r["v_d"]], 4)
    hybrid = linear(
        "y", lambda r: [1.0, r["x"], r["d"], r["d"] / r["z"] * jnp.array([1, r["x"], r["d"]])], 6
    )
    cv = control_variate([outcome, first], design.data, GRID, GRID)
    wad = average_derivative([hybrid, FIRST], design.data, GRID, GRID, instruments="z")
    for fit in (cv, wad):
        assert_recovers(fit, "d", design.effect(GRID[:, None], GRID), precision=1.5)
    assert cv.test_specification(wad).p_value > 0.01


def three_equations():
    x, z1, z2, e1, e2, e3 = np.random.default_rng(0).normal(size=(6, ROWS))
    b = 6 + x + z2 + e3
    a = 4 + 0.5 * b + z1 + e2 + 0.5 * e3
    y = x + 2 * b + a * (1 + 0.3 * (e1 + e2 - e3))
    return pd.DataFrame({"y": y, "a": a, "b": b, "x": x, "z1": z1, "z2": z2})


@pytest.mark.parametrize("estimator", [control_variate, average_derivative])
def test_three_equations(estimator):
    if estimator is control_variate:
        middle = linear("a", lambda r: [1.0, r["b"], r["z1"], r["v_b"]], 4)
        shocks, size = ["v_a", "v_b"], 6
    else:
        middle = linear("a", lambda r: [1.0, r["b"], r["z1"], r["x"], r["z2"]], 5)
        shocks, size = ["a", "b", "x", "z1", "z2"], 9
    outcome = linear(
        "y", lambda r: [1.0, r["x"], r["a"], r["b"], *(r["a"] * r[s] for s in shocks)], size
    )
    last = linear("b", lambda r: [1.0, r["x"], r["z2"]], 3)
    fit = estimator(
        [outcome, middle, last],
        three_equations(),
        GRID,
        [0.3, 0.6],
        tau3=[0.2, 0.9],
        instruments=["z1", "z2"],
    )
    e1, e2, e3 = np.meshgrid(*map(norm.ppf, (GRID, [0.3, 0.6], [0.2, 0.9])), indexing="ij")
    effect = 1 + 0.3 * (e1 + e2 - e3)
    assert_recovers(fit, "a", effect, precision=0.1)
    assert_recovers(fit, "b", 2, precision=0.2)
    assert_recovers(fit.mean_effect(), "a", effect.mean(), precision=0.1)
    assert_allclose(
        fit.predict({"a": [7], "b": [6], "x": [0]}).iloc[0], 12 + 7 * effect.ravel(), atol=0.4
    )
    assert fit.test_exogeneity().df == 2
    assert list(fit.stages) == ["y", "a", "b"]
    assert "Effect of b at tau3 = " in fit.summary()


def test_an_outcome_that_reads_only_part_of_the_system():
    data = three_equations().assign(y=lambda t: t.y - 2 * t.b)
    system = [
        linear("y", lambda r: [1.0, r["x"], r["a"], r["a"] * r["v_b"]], 4),
        linear("a", lambda r: [1.0, r["b"], r["z1"], r["v_b"]], 4),
        linear("b", lambda r: [1.0, r["x"], r["z2"]], 3),
    ]
    fit = control_variate(system, data, GRID, GRID, tau3=GRID)
    assert fit.tidy().term.unique().tolist() == ["a", "x"]
    assert "Effect of x" not in fit.summary()
    test = fit.test_exogeneity()
    assert test.hypothesis.startswith("b:")
    assert test.p_value < 0.001


@pytest.mark.slow
def test_a_surface_nonlinear_in_its_parameters():
    data = triangular(ROWS)
    own, second = np.random.default_rng(1).normal(size=(2, ROWS))
    data["d"] = 10 + data.x + 1.5 * data.z + second
    data["y"] = data.x + data.d**0.7 * np.exp(1 + 0.1 * own + 0.2 * second)

    def outcome(p, row):
        return p["x"] * row["x"] + row["d"] ** p["power"] * jnp.exp(
            p["level"] + p["v"] * row["v_d"]
        )

    start = {"x": 0, "power": 1, "level": 0, "v": 0}
    fit = control_variate([Equation("y", outcome, start), FIRST], data, GRID, GRID)
    e1, e2 = np.meshgrid(norm.ppf(GRID), norm.ppf(GRID), indexing="ij")
    at = (10 + data.x + 1.5 * data.z).to_numpy() + e2[..., None]
    truth = 0.7 * np.mean(at**-0.3, axis=-1) * np.exp(1 + 0.1 * e1 + 0.2 * e2)
    assert_recovers(fit, "d", truth, precision=0.06)
    assert fit.test_exogeneity().p_value < 0.001


@pytest.mark.parametrize("wrap", [lambda function: function, jax.jit], ids=["plain", "jitted"])
def test_a_function_is_known_by_what_it_computes(wrap):
    from jaxqr._families.quantreg.equation import Parameters, trace

    def traced(constants):
        total = wrap(lambda x: jnp.sum(constants * x))
        equation = Equation("y", lambda p, row: p[0] * total(row["x"]), [0])
        with jax.enable_x64(True):
            return trace(equation.quantile, Parameters(equation), "y")

    constants = np.linspace(0, 1, 5000)
    assert traced(constants) == traced(constants.copy())
    assert traced(constants) != traced(constants + 1e-15 * (constants == constants[2500]))
    assert traced(constants).linear


OUTCOME = linear("y", lambda r: [1.0, r["x"], r["d"], r["v_d"]], 4)
HYBRID = linear("y", lambda r: [1.0, r["x"], r["d"], r["z"]], 4)


@pytest.mark.parametrize(
    ("estimator", "model", "options", "message"),
    [
        (quantreg, linear("y", lambda r: [r["xx"]], 1), {}, "Did you mean 'x'"),
        (quantreg, linear("y", lambda r: [r["g"]], 1), {}, "'g' must be one column of numbers"),
        (quantreg, linear("y", lambda r: [r["y"]], 1), {}, "reads 'y'"),
        (quantreg, linear("y", lambda r: [np.exp(r["x"])], 1), {}, "using jax.numpy"),
        (quantreg, Equation("y", lambda p, r: p * r["x"], [0, 0]), {}, "not one number"),
        (quantreg, Equation("y", lambda p, r: p[0], [np.nan]), {}, "vector of finite numbers"),
        (quantreg, Equation("y", lambda p, r: jnp.log(p[0] * r["x"]), [1]), {}, "another start"),
        (quantreg, Equation("y", lambda p, r: p[0] ** 3, [1]), {"bandwidth": 1}, "no bandwidth"),
        (control_variate, [FIRST, OUTCOME], {}, "List the outcome's equation first"),
        (control_variate, [HYBRID, FIRST], {}, r"Use row\['v_d'\]"),
        (control_variate, [OUTCOME, linear("d", lambda r: [r["x"]], 1)], {}, "fewer instruments"),
        (control_variate, [OUTCOME, FIRST], {"instruments": "x"}, "instrument and a control"),
        (control_variate, [OUTCOME, FIRST], {"model": "scale"}, "Leave model out"),
        (average_derivative, [HYBRID, FIRST], {}, "name them"),
        (average_derivative, [HYBRID, FIRST], {"instruments": "z2"}, "No function reads"),
        (average_derivative, [OUTCOME, FIRST], {"instruments": "z"}, "reads 'v_d'"),
    ],
)
def test_bad_models(estimator, model, options, message):
    with pytest.raises(ValueError, match=message):
        estimator(model, triangular(100), **options)


def test_bad_types():
    with pytest.raises(TypeError, match="An Equation takes"):
        Equation(lambda p, row: p, "y", [0])
    with pytest.raises(TypeError, match="two or more"):
        control_variate(OUTCOME, triangular(100))
    with pytest.raises(TypeError, match="Unexpected argument 'tau3'"):
        control_variate([OUTCOME, FIRST], triangular(100), tau3=0.5)


def scaled_by_callback(factor):
    def quantile(p, row):
        x, like = jax.lax.stop_gradient(row["x"]), jax.ShapeDtypeStruct((), row["x"].dtype)
        return p[0] * jax.pure_callback(lambda v: factor * v, like, x, vmap_method="expand_dims")

    return quantile


def test_equations_that_differ_in_a_callback_share_no_program():
    data = simulate.ma_koenker(300).data
    equations = (Equation("y", scaled_by_callback(factor), [1.0]) for factor in (1, 2))
    first, second = (quantreg(own, data).coef().item() for own in equations)
    assert first == pytest.approx(2 * second)


def test_equations_that_differ_in_a_derivative_share_no_program():
    def with_slope(slope):
        same = jax.custom_jvp(lambda x: x)
        same.defjvp(lambda x, change: (x[0], slope * change[0]))
        return lambda p, row: p[0] * same(row["x"])

    def traced(function):
        with jax.enable_x64(True):
            return trace(function, Parameters(Equation("y", function, [1.0])), "y")

    assert traced(with_slope(1)) == traced(with_slope(1)) != traced(with_slope(2))
    stopped = traced(lambda p, row: p[0] * jax.lax.stop_gradient(row["x"]))
    assert stopped != traced(lambda p, row: p[0] * row["x"])


def test_equations_weigh_several_instruments_as_a_formula_does():
    """The instruments' covariance is taken given x**2, with which one of them goes."""
    rng = np.random.default_rng(0)
    x, z1, z2, u, v = rng.normal(size=(5, 400))
    data = pd.DataFrame({"x": x, "z1": z1 + x**2, "z2": z2})
    data["d"] = data.z1 + z2 + v
    data["y"] = data.d + x + u + v

    def line(*names):
        def quantile(p, row):
            return p @ jnp.array([1, row["x"], row["x"] ** 2, *(row[name] for name in names)])

        return quantile, np.zeros(3 + len(names))

    system = [jaxqr.Equation("y", *line("d", "z1", "z2")), jaxqr.Equation("d", *line("z1", "z2"))]
    options = {"tau1": 0.43, "tau2": 0.47, "control": "residual", "vcov": "robust"}
    ours = jaxqr.average_derivative(system, data, instruments=["z1", "z2"], **options)
    formula = "y ~ x + I(x**2) + [d ~ z1 + z2]"
    theirs = jaxqr.average_derivative(formula, data, model="location", **options)
    assert_allclose(ours.coef(), theirs.coef(), rtol=1e-8)
    assert_allclose(ours.se(), theirs.se(), rtol=1e-6)

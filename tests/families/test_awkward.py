"""Awkward inputs, for the estimators that have no such tests of their own."""

import warnings
from functools import partial
from itertools import combinations

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxqr
from jaxqr._data.instruments import instrumented_design
from tests.datasets import treated
from tests.oracles import bartlett, check_loss, highs

TAUS = [0.25, 0.5, 0.75]
DATA = treated()
WITH_INSTRUMENTS = {
    "inverse": jaxqr.ivqr,
    "smooth": partial(jaxqr.ivqr, method="smooth"),
    "two_stage": jaxqr.two_stage,
}
MODEL = "dosed ~ x + [dose ~ z]"


def without_bracket(formula, *args, **kwargs):
    return jaxqr.mmqr(formula.replace("[dose ~ z]", "dose"), *args, **kwargs)


@pytest.fixture(params=[*WITH_INSTRUMENTS, "mmqr"])
def estimator(request):
    return WITH_INSTRUMENTS.get(request.param, without_bracket)


@pytest.fixture(params=WITH_INSTRUMENTS)
def instrumented(request):
    return WITH_INSTRUMENTS[request.param]


def numbers(fit):
    """All finite, since `assert_allclose` takes two NaNs for equal."""
    table = fit.tidy().set_index(["tau", "term"]).sort_index()[["estimate", "std_error"]]
    assert np.isfinite(table).all(axis=None)
    return table


def with_notes(estimator, *args, **kwargs):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", jaxqr.FitWarning)
        fit = estimator(*args, **kwargs)
    return fit, " ".join(str(warning.message) for warning in caught)


def test_redundant_columns_are_dropped_and_named(estimator):
    with pytest.warns(jaxqr.FitWarning, match="Dropped 'zero', 'twin'"):
        fit = estimator(f"{MODEL} + zero + twin", DATA.assign(zero=0, twin=1 - DATA.x), TAUS)
    assert_allclose(numbers(fit), numbers(estimator(MODEL, DATA, TAUS)), rtol=1e-7)


def test_a_cubic_in_time_is_not_taken_for_collinear(estimator):
    model = "dosed ~ t + I(t**2) + I(t**3) + [dose ~ z]"
    days, years = (
        estimator(model, DATA.assign(t=np.arange(1500) * unit), TAUS) for unit in (8, 1 / 1500)
    )
    assert_allclose(days.predict(), years.predict(), atol=1e-6)
    assert_allclose(
        numbers(days).xs("dose", level=1), numbers(years).xs("dose", level=1), rtol=1e-6
    )


@pytest.mark.parametrize("coef", [(1, 2, 3), (5, 0, 0)], ids=["linear", "constant"])
def test_a_perfect_fit_is_found_and_has_no_errors(estimator, coef):
    """The first stage is perfect too, or else `two_stage` would have residuals."""
    dose = DATA.x / 2 + DATA.z
    data = DATA.assign(dose=dose, dosed=coef[0] + coef[1] * DATA.x + coef[2] * dose)
    fit, notes = with_notes(estimator, MODEL, data, TAUS)
    slopes = fit.tidy().query("term != 'Intercept'")
    assert_allclose(slopes.estimate, coef[1:] * 3, atol=1e-7)
    assert slopes.std_error.isna().all()
    assert "cannot be estimated" in notes


def test_a_level_with_one_row(estimator):
    data = DATA.assign(x=DATA.index == 7, dosed=DATA.dosed - DATA.x)
    fit, notes = with_notes(estimator, MODEL, data, TAUS)
    table = fit.tidy()
    assert np.isfinite(table.estimate).all()
    assert table.std_error.isna().tolist() == [False, True, False] * 3
    assert "errors of 'x' cannot be estimated" in notes


def assert_is_a_root(fit, y, X, Z):
    """Where the search may stop, the instrument's coefficient changes sign or is zero."""
    for tau, table in fit.tidy().groupby("tau"):
        (*beta, alpha), reach = table.estimate, 0.011 * table.std_error.iloc[2]
        coefs = [highs(Z, y - (alpha + step) * X[:, 2], tau) for step in (-reach, 0, reach)]
        gammas = np.round(coefs, 9)[:, 2]
        assert gammas.min() <= 0 <= gammas.max()
        # With ties several fits have the least loss, and the processor decides which is found.
        ours, least = (check_loss(Z, y - alpha * X[:, 2], c, tau) for c in ([*beta, 0], coefs[1]))
        assert np.allclose(beta, coefs[1][:2], atol=reach) or ours == pytest.approx(least, 1e-12)


def assert_solves_the_smoothed_equations(fit, y, X, Z):
    for tau, table in fit.tidy().groupby("tau"):
        e = (y - X @ table.estimate) / fit.bandwidth[tau]
        assert_allclose(Z.T @ (tau - np.clip((1 - e) / 2, 0, 1)), 0, atol=1e-7)


def assert_has_the_least_loss(fit, y, X, Z):
    fitted = Z @ np.linalg.lstsq(Z, X)[0]
    for tau, table in fit.tidy().groupby("tau"):
        least = check_loss(fitted, y, highs(fitted, y, tau), tau)
        assert check_loss(fitted, y, table.estimate, tau) == pytest.approx(least, rel=1e-9)


def assert_has_the_moments(fit, y, X, Z):
    location = np.linalg.lstsq(X, y)[0]
    scale = np.linalg.lstsq(X, np.abs(y - X @ location))[0]
    q = np.quantile((y - X @ location) / (X @ scale), TAUS, method="inverted_cdf")
    assert_allclose(fit.tidy().estimate, np.ravel(location + np.outer(q, scale)), atol=1e-9)


@pytest.mark.parametrize(
    "tied", [np.round, lambda y: np.maximum(y - 1, 0)], ids=["whole", "half at zero"]
)
@pytest.mark.parametrize(
    ("name", "assert_right"),
    [
        ("inverse", assert_is_a_root),
        ("smooth", assert_solves_the_smoothed_equations),
        ("two_stage", assert_has_the_least_loss),
        ("mmqr", assert_has_the_moments),
    ],
)
def test_ties_give_numbers_or_reasons(name, assert_right, tied):
    data = DATA.assign(dosed=tied(DATA.y), dose=DATA.d, x=DATA.x > 0, z=DATA.z > 0, one=1)
    fit, notes = with_notes(WITH_INSTRUMENTS.get(name, without_bracket), MODEL, data, TAUS)
    assert np.isfinite(fit.tidy().estimate).all()
    X, Z = (data[["one", "x", last]].to_numpy(float) for last in ("dose", "z"))
    assert_right(fit, data.dosed.to_numpy(), X, Z)
    assert fit.tidy().std_error.notna().all() or "cannot be estimated" in notes
    assert ("censored" in notes) == (tied is not np.round)


def test_each_row_carries_its_own_quantile(estimator):
    mixed = estimator(MODEL, DATA, [0.75, 0.25, 0.75]).tidy()
    assert mixed.tau[::3].tolist() == [0.75, 0.25, 0.75]
    ordered = estimator(MODEL, DATA, TAUS).tidy()
    assert_allclose(mixed.iloc[:, 2:], ordered.iloc[[6, 7, 8, 0, 1, 2, 6, 7, 8], 2:], rtol=1e-7)


def test_a_thin_tail_warns_and_a_far_one_is_sound(estimator):
    fit, notes = with_notes(estimator, MODEL, DATA, [0.02, 0.5, 0.999])
    assert "Fewer than 2 rows lie beyond tau = 0.999" in notes
    errors = fit.tidy().query("term == 'dose'").std_error.to_numpy()
    assert errors[1] < errors[0] < 5 * errors[1]
    assert np.isnan(errors[2])


def test_weights_and_missing_values(estimator):
    clean = DATA.assign(w=10.0 ** -(10 * (DATA.index % 50 == 0)) * DATA.w)
    junk = DATA[:6].assign(dosed=[np.nan, 1, 1, 1, 1, 1e9], w=[1, np.nan, 1, 1, 1, 0])
    junk = junk.assign(x=[0, 0, np.nan, 0, 0, 0], dose=[0, 0, 0, np.nan, 0, 0])
    messy = pd.concat([clean, junk.assign(school=[1, 1, 1, 1, None, 1])])
    messy = messy.assign(w=1e8 * messy.w, school=messy.school.map("s{}".format, na_action="ignore"))
    messy = messy.sample(frac=1, random_state=0)
    expected, fit = (
        estimator(MODEL, d, TAUS, weights="w", cluster="school") for d in (clean, messy)
    )
    assert_allclose(numbers(fit), numbers(expected), rtol=1e-6)
    assert fit.nobs == 1500
    assert "5 dropped for missing values; 1 dropped for zero weight" in fit.summary()
    assert fit.predict(messy).index.equals(messy.index)


def test_clusters_and_lags_sum_the_influence_of_the_rows(estimator):
    """Both fits allow for dependence, and so take the scores as they are."""
    data = DATA.assign(row=DATA.index, day=np.random.default_rng(0).permutation(1500))
    by_row, by_school, in_time = (
        estimator(MODEL, data, TAUS, **options)
        for options in (
            {"vcov": "robust", "cluster": "row"},
            {"vcov": "robust", "cluster": "school"},
            {"vcov": "hac", "time": "day", "lags": 30},
        )
    )
    rows = np.array([by_row.influence("dose", tau=tau) for tau in TAUS])
    for fit, kernel in [
        (by_school, np.equal.outer(*[data.school.to_numpy()] * 2)),
        (in_time, bartlett(1500, 30)[np.ix_(data.day, data.day)]),
    ]:
        found = numbers(fit).std_error.xs("dose", level="term")
        # The search's end depends a little on the standard errors.
        rtol = 1e-3 if estimator is jaxqr.ivqr else 1e-8
        assert_allclose(found, np.sqrt(np.diag(rows @ kernel @ rows.T)), rtol=rtol)


def test_each_density_gives_errors_of_its_own(estimator):
    errors = [
        numbers(estimator(MODEL, DATA, TAUS, density=density)).std_error
        for density in ("silverman", "ker", "nid")
    ]
    for one, other in combinations(errors, 2):
        assert 0.001 < np.abs(one / other - 1).max() < 0.3


def test_few_clusters_widen_the_default_interval_and_the_published_one_warns(estimator):
    fit = partial(estimator, MODEL, DATA.assign(school=DATA.school % 5), TAUS, cluster="school")
    with pytest.warns(jaxqr.FitWarning, match="only 5 clusters"):
        fit(vcov="robust")
    rows = fit().tidy()
    assert ((rows.conf_high - rows.conf_low) / rows.std_error > 2 * stats.t(4).ppf(0.97)).all()


@pytest.mark.parametrize(
    ("formula", "data", "arguments", "message"),
    [
        (MODEL, DATA, {"tau": 50}, "tau must be.*write 0.5"),
        (MODEL, DATA, {"tau": []}, "tau must be"),
        (MODEL, DATA[:2], {}, "2 usable rows for 3 columns"),
        (MODEL, DATA.assign(x=np.nan), {}, "0 rows are left of 1,500"),
        (MODEL, DATA.assign(w=-1), {"weights": "w"}, "negative"),
        (f"{MODEL} + np.log(d)", DATA, {}, r"'np.log\(d\)' is infinite or undefined in \d+"),
        (f"{MODEL} + noice", DATA, {}, "Did you mean 'noise'"),
        (MODEL, DATA.assign(x=DATA.x.astype(str)), {}, "'x' holds numbers stored as text"),
        (MODEL, DATA.assign(school=1), {"cluster": "school"}, "only one cluster"),
    ],
)
def test_errors_name_the_cause(estimator, formula, data, arguments, message):
    with pytest.raises(ValueError, match=message):
        estimator(formula, data, **arguments)


@pytest.mark.parametrize(
    "formula",
    ["dosed ~ [dose ~ z] + x", "dosed ~ x + [dose ~ 1 + z]", "`the y` ~ x + [dose ~ `the z`]"],
)
def test_spellings_of_one_model(instrumented, formula):
    fit = instrumented(formula, DATA.assign(**{"the y": DATA.dosed, "the z": DATA.z}), TAUS)
    plain = instrumented(MODEL, DATA, TAUS)
    assert_allclose(numbers(fit), numbers(plain), rtol=1e-9)
    assert_allclose(fit.predict(DATA[["x", "dose"]]), plain.predict(), rtol=1e-9)


@pytest.mark.parametrize(
    ("formula", "endogenous", "instruments"),
    [
        ("y ~ [d ~ z]", ["d"], ["z"]),
        ("y ~ x + [d ~ C(w)]", ["d"], ["C(w)[T.2]", "C(w)[T.3]"]),
        ("y ~ x + [d + d:x ~ z + z:x]", ["d", "d:x"], ["z", "z:x"]),
        ("y ~ x + d:x + [d ~ z + z2]", ["d", "d:x"], ["z", "z2"]),
        ("y ~ x + [I(dose / x) ~ z]", ["I(dose / x)"], ["z"]),
        ("y ~ 0 + x + [d ~ z]", ["d"], ["Intercept", "z"]),
    ],
)
def test_the_roles_in_a_bracket(formula, endogenous, instruments):
    design = instrumented_design(formula, DATA, {})
    assert (design.endogenous, design.instruments) == (endogenous, instruments)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x + [d + dose ~ z]", r"fewer instruments.*\['z'\].*\['d', 'dose'\]"),
        ("y ~ x + I(dose**2) + [dose ~ z]", r"fewer instruments.*'I\(dose \*\* 2\)'"),
        ("y ~ x + [d ~ x + z]", "'x' is both an instrument and a control"),
        ("y ~ x + [d ~ z + I(2 * d)]", "depends on the endogenous 'd'"),
        ("y ~ x + [I(0 * d) ~ z]", "no effect to estimate"),
        ("y ~ x + d", "one bracket"),
    ],
)
def test_brackets_that_identify_nothing(instrumented, formula, message):
    with pytest.raises(ValueError, match=message):
        instrumented(formula, DATA)


def test_an_irrelevant_instrument(instrumented):
    fit, notes = with_notes(instrumented, "dosed ~ x + [dose ~ noise]", DATA, TAUS)
    table = fit.tidy()
    assert table.weak_first_stage.any()
    assert (table.weak_first_stage == table.estimate.notna()).all()
    assert "first stage is weak at every tau" in notes
    assert "wide or unbounded" in notes


def test_two_columns_that_the_instruments_move_alike_are_weak():
    data = DATA.assign(other=DATA.dose + DATA.noise)
    fit, notes = with_notes(jaxqr.two_stage, "shifted ~ x + [dose + other ~ z + z2]", data, TAUS)
    assert fit.tidy().weak_first_stage.all()
    assert "first stage is weak" in notes


def test_a_second_fit_compiles_nothing_and_leaves_jax_as_it_was(estimator, caplog):
    estimator(MODEL, DATA, TAUS)
    with jax.log_compiles():
        estimator(MODEL, treated(1490, seed=1), [0.3, 0.4, 0.8])
    assert not [record for record in caplog.records if "ompil" in record.getMessage()]
    assert jax.numpy.ones(1).dtype == np.float32

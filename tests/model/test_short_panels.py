"""The split-panel jackknife, and the warning of a fit that has no correction."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxqr
from benchmarks.coverage import panels
from benchmarks.coverage.panels import machado_santos_silva
from tests import published
from tests.datasets import instrumented_panel

DATA = instrumented_panel(years=22)
TAUS, CORRECTED = [0.3137, 0.7219], {"bias_correction": "jackknife"}
PLAIN, BRACKET = "y ~ x + d | firm", "y ~ x + [d ~ z] | firm"
HALVES = DATA[DATA.year < 11], DATA[DATA.year >= 11]


def quietly(function, *arguments, **options):
    """With the published options, unless others are given."""
    function = published.version_of(function)
    with warnings.catch_warnings(action="ignore", category=jaxqr.FitWarning):
        return function(*arguments, **options)


def bias_warnings(function, *arguments, **options):
    lines = quietly(function, *arguments, **options)._facts.warnings
    return [line for line in lines if "rows on average" in line]


@pytest.mark.parametrize(
    ("function", "formula", "options"),
    [
        (jaxqr.quantreg, f"{PLAIN} + year", {}),
        (jaxqr.control_variate, BRACKET, {"tau2": 0.43}),
        (jaxqr.average_derivative, BRACKET, {"tau2": 0.43, "model": "location"}),
        (jaxqr.ivqr, BRACKET, {"method": "smooth", "bandwidth": 1.5}),
        (jaxqr.two_stage, BRACKET, {}),
    ],
)
def test_it_is_twice_the_fit_less_the_mean_of_the_halves_by_time(function, formula, options):
    def coef(data, **more):
        return quietly(function, formula, data, TAUS, weights="w", **options, **more).coef()

    wanted = 2 * coef(DATA) - sum(map(coef, HALVES)) / 2
    assert_allclose(coef(DATA, **CORRECTED), wanted, rtol=1e-7)
    shuffled = DATA.sample(frac=1, random_state=0)
    assert_allclose(coef(shuffled, **CORRECTED, time="year"), wanted, rtol=1e-7)


@pytest.mark.parametrize("formula", [PLAIN, BRACKET])
def test_mmqr_corrects_the_scale_and_q_apart_and_leaves_the_location(formula):
    whole, *halves = (quietly(jaxqr.mmqr, formula, data, TAUS) for data in (DATA, *HALVES))
    found = quietly(jaxqr.mmqr, formula, DATA, TAUS, **CORRECTED)
    for part in ("scale", "error_quantiles"):
        wanted = 2 * getattr(whole, part).coef() - sum(getattr(h, part).coef() for h in halves) / 2
        assert_allclose(getattr(found, part).coef(), wanted, rtol=1e-6)
    assert_allclose(found.location.tidy().iloc[:, 1:3], whole.location.tidy().iloc[:, 1:3])
    wanted = np.outer(found.error_quantiles.coef(), found.scale.coef())
    assert_allclose(found.coef(), (found.location.coef().to_numpy() + wanted).ravel())


def test_the_influence_and_the_refits_are_those_of_the_combination():
    def fit(data, **options):
        return quietly(jaxqr.quantreg, PLAIN, data, TAUS[0], weights="w", **options)

    whole, first, second = (fit(data, cluster="firm").influence() for data in (DATA, *HALVES))
    found = fit(DATA, cluster="firm", **CORRECTED)
    assert_allclose(found.se().iloc[0], np.linalg.norm(2 * whole - (first + second) / 2), rtol=1e-6)
    left = [fit(DATA[DATA.region != region], **CORRECTED).coef() for region in range(6)]
    wanted = np.sqrt(5 / 6 * sum((own - found.coef()) ** 2 for own in left))
    assert_allclose(fit(DATA, cluster="region", vcov="jackknife", **CORRECTED).se(), wanted, 1e-6)


def test_many_levels_are_the_corrected_fits_clusters():
    data = instrumented_panel(firms=60)
    found, clustered = (
        quietly(jaxqr.quantreg, PLAIN, data, TAUS, **CORRECTED, cluster=way)
        for way in (None, "firm")
    )
    assert_allclose(found.se(), clustered.se())
    assert "clustered by firm (60 clusters)" in found.summary()


@pytest.mark.parametrize(
    ("function", "formula", "design", "options"),
    [
        (jaxqr.mmqr, "y ~ d | firm", machado_santos_silva, {}),
        (jaxqr.quantreg, "y ~ d | firm", machado_santos_silva, {}),
        (jaxqr.mmqr, "y ~ [d ~ z] | firm", panels.endogenous_panel, {}),
        (jaxqr.ivqr, "y ~ [d ~ z] | firm", panels.endogenous_panel, {"method": "smooth"}),
        (jaxqr.control_variate, "y ~ [d ~ z] | firm", panels.triangular_panel, {"tau2": 0.5}),
    ],
)
def test_the_warning_follows_the_bias_and_not_the_rows(function, formula, design, options):
    (warning,) = bias_warnings(function, formula, design(0, 2000, 20), 0.9, **options)
    assert "Leave bias_correction at its default" in warning
    assert not bias_warnings(function, formula, design(0, 30, 20), 0.75, **options)
    shifted = design(0, 2000, 8)
    shifted["y"] = shifted.d + np.random.default_rng(1).normal(size=len(shifted))
    assert not bias_warnings(function, formula, shifted, 0.75, **options)


def test_the_correction_warns_where_a_half_has_no_row_in_the_tail():
    data = machado_santos_silva(0, 2000, 10)
    (warning,) = bias_warnings(jaxqr.quantreg, "y ~ d | firm", data, [0.5, 0.9], **CORRECTED)
    assert "too few for the jackknife: 'd' at tau = 0.9" in warning


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x", {}, "absorbs none"),
        (PLAIN, {"bias_correction": "analytic"}, "must be 'auto' or 'jackknife'"),
        (PLAIN, {"bias_correction": True}, "must be 'auto' or 'jackknife'"),
        ("y ~ x + I(year > 10) | firm", {}, r"in a half 'I\(year > 10\).*' cannot be estimated"),
        ("y ~ x | firm:pair", {}, "under four rows"),
        (PLAIN, {"time": "year", "vcov": "hac"}, "repeats"),
    ],
)
@pytest.mark.parametrize("function", [jaxqr.quantreg, jaxqr.mmqr])
def test_what_cannot_be_corrected_is_explained(function, formula, options, message):
    with pytest.raises(ValueError, match=message):
        function(formula, DATA.assign(pair=DATA.year // 2), **CORRECTED | options)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("errors", "theirs"), [("normal", [0.079, -0.006]), ("skewed", [0.131, 0.003])]
)
def test_machado_and_santos_silvas_biases(errors, theirs):
    samples, truth = 250, 1 + panels.ERRORS[errors].ppf(0.25)
    found = [
        [
            quietly(jaxqr.mmqr, "y ~ d | firm", data, 0.25, **options).coef().item() - truth
            for options in ({}, CORRECTED)
        ]
        for data in (machado_santos_silva(seed, 500, 10, errors) for seed in range(samples))
    ]
    assert (abs(np.mean(found, axis=0) - theirs) < 3 * stats.sem(found)).all()


@pytest.mark.parametrize("function", [jaxqr.quantreg, jaxqr.mmqr])
def test_rows_that_are_sorted_by_the_outcome_warn_unless_the_time_is_given(function):
    data = machado_santos_silva(0, 100, 20)
    data = data.assign(year=data.groupby("firm").cumcount()).sort_values(["firm", "y"])
    with pytest.warns(jaxqr.FitWarning, match="higher in the second half of each 'firm'.*time"):
        function("y ~ d | firm", data, 0.5, **CORRECTED)
    function("y ~ d | firm", data, 0.5, time="year", **CORRECTED)

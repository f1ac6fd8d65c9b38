"""Awkward inputs, for the estimators that test_awkward.py and their own tests leave out."""

import re
from functools import partial

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxqr
from tests import published
from tests.datasets import treated
from tests.families.test_awkward import WITH_INSTRUMENTS, with_notes, without_bracket
from tests.oracles import highs

TAUS = [0.25, 0.5, 0.75]
DATA = treated()
SMALL = "dosed ~ x + [dose ~ z]"
# One model for all, so that its programs are compiled once.
MODEL = "dosed ~ x + z2 + noise + [dose ~ z]"
LINEAR = {**WITH_INSTRUMENTS, "mmqr": without_bracket}


@pytest.fixture(params=["control_variate", "average_derivative"])
def structural(request):
    estimator = getattr(jaxqr, request.param)

    def fit(data, formula=MODEL, tau1=TAUS, **options):
        return estimator(formula, data, tau1, TAUS, **options)

    return fit


def numbers(fit):
    """All finite, since `assert_allclose` takes two NaNs for equal."""
    values = fit.tidy()[["estimate", "std_error"]].to_numpy()
    assert np.isfinite(values).all()
    return values


def effect(fit):
    return fit.tidy().query("term == 'dose'")


def repeated_and_weighted():
    """Both have about 1,500 rows, the second thanks to rows of negligible weight."""
    weighted = DATA.assign(w=np.where(DATA.index < 740, DATA.w, 1e-13))
    return DATA.loc[DATA.index[:740].repeat(DATA.w[:740])], weighted


def effect_by_highs(name, data, tau1, tau2):
    """That of dose in the default model, whose derivatives are linear in the columns."""
    X, d, z = data.assign(one=1)[["one", "x", "z2", "noise"]].to_numpy(float), data.dose, data.z
    Z = np.column_stack([X, z])
    first = highs(Z, d, tau2)
    at = np.mean(Z @ first)
    if name == "control_variate":
        v = d - Z @ first
        return highs(np.column_stack([d, X, v, d * v]), data.dosed, tau1)[0]
    coef = highs(np.column_stack([Z, d**2, Z * d.to_numpy()[:, None]]), data.dosed, tau1)
    return 2 * at * coef[5] + Z.mean(axis=0) @ coef[6:] + (coef[4] + at * coef[10]) / first[4]


class TestStructural:
    def test_redundant_columns_are_dropped_and_named(self, structural):
        with pytest.warns(jaxqr.FitWarning, match="Dropped 'zero', 'twin'"):
            fit = structural(DATA.assign(zero=0, twin=1 - DATA.x), f"{MODEL} + zero + twin")
        assert_allclose(numbers(fit), numbers(structural(DATA)), rtol=1e-7)

    def test_a_cubic_in_time_is_not_taken_for_collinear(self, structural):
        times = (np.arange(1500) * unit for unit in (8, 1 / 1500))
        days, years = (structural(DATA.assign(x=t, z2=t**2, noise=t**3)) for t in times)
        assert_allclose(days.predict(), years.predict(), atol=1e-6)
        assert_allclose(effect(days).std_error, effect(years).std_error, rtol=1e-5)

    def test_a_constant_outcome(self, structural):
        fit, notes = with_notes(structural, DATA.assign(dosed=5))
        assert_allclose(fit.tidy().estimate, 0, atol=1e-9)
        assert fit.tidy().std_error.isna().all()
        assert "cannot be estimated" in notes

    def test_a_level_with_one_row(self, structural):
        fit, notes = with_notes(structural, DATA.assign(noise=DATA.index == 7))
        table = fit.tidy()
        assert np.isfinite(table.estimate).all()
        assert table.std_error.isna().equals(table.term == "noise")
        assert "errors of 'noise' cannot be estimated" in notes

    @pytest.mark.parametrize("tied", [np.round, lambda y: np.maximum(y - 1, 0)])
    @pytest.mark.parametrize("name", ["control_variate", "average_derivative"])
    def test_ties_give_numbers_or_reasons(self, name, tied):
        data = DATA.assign(dosed=tied(DATA.y), x=DATA.x > 0)
        fit, notes = with_notes(getattr(published, name), MODEL, data, TAUS, TAUS)
        wanted = [effect_by_highs(name, data, tau1, tau2) for tau1 in TAUS for tau2 in TAUS]
        assert_allclose(effect(fit).estimate, wanted, rtol=1e-6, atol=1e-9)
        for own, said in (fit, notes), with_notes(getattr(jaxqr, name), MODEL, data, TAUS, TAUS):
            assert (own.tidy().estimate.abs() < 10).all()
            assert own.tidy().std_error.notna().all() or "cannot be estimated" in said

    def test_each_row_carries_its_own_quantile(self, structural):
        mixed, ordered = structural(DATA, tau1=[0.75, 0.25, 0.75]), structural(DATA)
        both = mixed.tidy().merge(ordered.tidy(), on=["term", "tau1", "tau2"], validate="m:1")
        assert mixed.tidy().tau1[::12].tolist() == [0.75, 0.25, 0.75]
        assert_allclose(both[["estimate_x", "std_error_x"]], both[["estimate_y", "std_error_y"]])

    def test_a_thin_tail_warns_and_a_far_one_is_sound(self, structural):
        fit, notes = with_notes(structural, DATA, tau1=[0.02, 0.5, 0.999])
        assert "Fewer than 2 rows lie beyond tau1 = 0.999" in notes
        far, middle, _ = effect(fit).query("tau2 == 0.5").std_error
        assert middle < far < 5 * middle

    def test_weights_missing_values_and_few_clusters(self, structural):
        tiny = 10.0 ** -(10 * (DATA.index % 50 == 0))
        clean = DATA.assign(w=tiny * DATA.w, school=DATA.school % 20)
        junk = DATA[:5].assign(dosed=[np.nan, 1, 1, 1, 1e9], w=[1, np.nan, 1, 1, 0])
        junk = junk.assign(z=[0, 0, np.nan, 0, 0], school=[1, 1, 1, None, 1])
        messy = pd.concat([clean, junk]).sample(frac=1, random_state=0)
        messy = messy.assign(w=1e8 * messy.w, school=messy.school.map("s{}".format, "ignore"))
        wanted, fit = (structural(d, weights="w", cluster="school") for d in (clean, messy))
        assert_allclose(numbers(fit), numbers(wanted), rtol=1e-6)
        assert "4 dropped for missing values; 1 dropped for zero weight" in fit.summary()
        assert fit.predict(messy).index.equals(messy.index)

    # Repeated rows pass for more information than they hold.
    @pytest.mark.filterwarnings("ignore:The spread of")
    def test_whole_weights_are_repeated_rows(self, structural):
        repeated, weighted = repeated_and_weighted()
        fit = partial(structural, control="residual")
        assert_allclose(fit(weighted, weights="w").coef(), fit(repeated).coef(), atol=1e-6)
        # The ranks are smoothed by the number of rows, which weights do not add to.
        ours, theirs = structural(weighted, weights="w"), structural(repeated)
        assert (abs(ours.coef() - theirs.coef()) < ours.se() / 2).all()

    @pytest.mark.parametrize(
        "formula",
        [
            "dosed ~ [dose ~ z] + x + z2 + noise",
            "dosed ~ x + z2 + noise + [dose ~ 1 + z]",
            "`the y` ~ x + z2 + noise + [dose ~ `the z`]",
        ],
    )
    def test_spellings_of_one_model(self, structural, formula):
        fit = structural(DATA.assign(**{"the y": DATA.dosed, "the z": DATA.z}), formula)
        assert_allclose(numbers(fit), numbers(structural(DATA)), rtol=1e-7)
        assert jax.numpy.ones(1).dtype == np.float32

    def test_crossing_quantiles_are_counted_and_can_be_put_in_order(self, structural):
        fit, notes = with_notes(structural, DATA, tau1=[0.499, 0.5, 0.501])
        assert re.search(r"quantiles cross: [1-9][\d,]+", fit.summary())
        assert not notes
        plain, ordered = (
            fit.predict(rearrange=on).to_numpy().reshape(1500, 3, 3) for on in (False, True)
        )
        assert not np.array_equal(ordered, plain)
        assert np.array_equal(ordered, np.sort(plain, axis=1))


@pytest.mark.parametrize("name", LINEAR)
@pytest.mark.parametrize("tau", [0, 1, -0.1, np.nan, None])
def test_a_bad_quantile_is_named(name, tau):
    with pytest.raises(ValueError, match=r"^tau must be .* between 0 and 1"):
        LINEAR[name](SMALL, DATA, tau)


@pytest.mark.parametrize("name", WITH_INSTRUMENTS)
def test_whole_weights_are_repeated_rows(name):
    repeated, weighted = repeated_and_weighted()
    # The plug-in bandwidth counts rows, which weights do not add to.
    estimator = partial(
        LINEAR[name], SMALL, tau=TAUS, **{"bandwidth": 0.3} if name == "smooth" else {}
    )
    ours, theirs = estimator(weighted, weights="w").tidy(), estimator(repeated).tidy()
    # The search stops within a hundredth of an error.
    reach = 0.02 * ours.std_error if name == "inverse" else 1e-6
    assert (abs(ours.estimate - theirs.estimate) < reach).all()


# The smoothed equations share this code, but their close quantiles do not cross.
@pytest.mark.parametrize("name", ["inverse", "two_stage"])
def test_crossing_quantiles_are_counted_and_can_be_put_in_order(name):
    fit, notes = with_notes(LINEAR[name], SMALL, DATA, [0.499, 0.5, 0.501])
    crossed = (np.diff(fit.predict()) < -1e-9).any(axis=1).sum()
    assert f"quantiles cross: {crossed:,}\n" in fit.summary()
    assert crossed > 0
    assert not notes
    assert np.array_equal(fit.predict(rearrange=True), np.sort(fit.predict()))


@pytest.mark.parametrize("name", WITH_INSTRUMENTS)
def test_a_summary_counts_the_crossings_of_two_or_more_quantiles(name):
    """The spread is zero at x = -1, so straight quantiles must cross at some rows beyond it."""
    data = DATA.assign(dosed=np.maximum(DATA.x + 1, 0.01) * DATA.noise)
    line, counts = "Rows at which the fitted quantiles cross", []
    for rows, taus in [(DATA, [0.25, 0.75]), (data, [0.25, 0.75]), (data, [0.9, 0.1, 0.5])]:
        fit, _ = with_notes(LINEAR[name], SMALL, rows, taus)
        counts.append((np.diff(fit.predict()[sorted(taus)]) < 0).any(axis=1).sum())
        assert f"{line}: {counts[-1]:,}" in fit.summary().splitlines()
    assert counts[0] == 0 < min(counts[1:])
    assert line not in LINEAR[name](SMALL, DATA, 0.5).summary()


def test_a_constant_on_four_rows_by_moments():
    data = {"y": [1, 2, 3, 4]}
    first, second = (with_notes(jaxqr.mmqr, "y ~ 1", data)[0].tidy().estimate[0] for _ in range(2))
    assert 2 - 1e-12 <= first == second <= 3 + 1e-12


ROWS = 2_900_003
ON_ARRAYS = {
    "solve": lambda y, d, z, x: jaxqr.solve(x, y, 0.5, bandwidth=0.3).coef,
    "control_variate": lambda *data: jaxqr.functional.control_variate(*data).d,
    "average_derivative": lambda *data: jaxqr.functional.average_derivative(*data).d,
    "ivqr": lambda *data: jaxqr.functional.ivqr(*data, method="smooth").d,
    "two_stage": lambda *data: jaxqr.functional.two_stage(*data).d,
    "mmqr": lambda y, d, z, x: jaxqr.functional.mmqr(x, y).coef,
}


@pytest.mark.parametrize("name", ON_ARRAYS)
@pytest.mark.slow
def test_millions_of_rows_need_nothing_of_their_square_even_for_a_gradient(name):
    data = [jax.ShapeDtypeStruct(shape, np.float32) for shape in [(ROWS,)] * 3 + [(ROWS, 2)]]
    program = jax.make_jaxpr(jax.grad(lambda *a: ON_ARRAYS[name](*a).sum(), (0, 1, 2, 3)))(*data)
    assert ROWS <= max(sizes(program)) < 200 * ROWS


def sizes(part):
    """Of every array that a program makes, in its loops and branches too."""
    for equation in getattr(part, "eqns", []):
        yield from (getattr(variable.aval, "size", 0) for variable in equation.outvars)
        for inner in jax.tree.leaves(equation.params):
            yield from sizes(inner)

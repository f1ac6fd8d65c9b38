"""`quantreg` on awkward data. Most fits have one shape, so that they share a program."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import jaxqr
from jaxqr import FitWarning, quantreg
from tests import published
from tests.datasets import triangular
from tests.oracles import check_loss, highs

TAUS = [0.1, 0.25, 0.5, 0.75, 0.9]
FORMULA = "y ~ x + z"


@pytest.fixture
def data():
    return triangular()


def assert_same(fit, other):
    assert_frame_equal(fit.tidy(), other.tidy(), rtol=1e-8, atol=1e-10)


def estimates(fit):
    table = fit.tidy()
    return table.estimate.to_numpy().reshape(-1, table.term.nunique())


def test_tidy_has_the_same_columns_for_one_quantile_or_many(data):
    columns = [
        "term",
        "tau",
        "estimate",
        "std_error",
        "statistic",
        "p_value",
        "conf_low",
        "conf_high",
    ]
    one, many = quantreg(FORMULA, data).tidy(), quantreg(FORMULA, data, TAUS).tidy()
    assert list(one) == list(many) == columns
    assert one.term.tolist() == ["Intercept", "x", "z"]
    assert_frame_equal(one, many.query("tau == 0.5").reset_index(drop=True))


def test_unsorted_and_repeated_quantiles_keep_their_rows(data):
    taus = [0.9, 0.1, 0.5, 0.9, 0.3]
    fit = quantreg(FORMULA, data, taus)
    assert fit.tidy().tau.tolist() == np.repeat(taus, 3).tolist()
    X = np.column_stack([np.ones(len(data)), data.x, data.z])
    assert_allclose(estimates(fit), [highs(X, data.y, tau) for tau in taus], atol=1e-9)


def test_a_grid_from_linspace_can_be_filtered(data):
    fit = quantreg(FORMULA, data, np.linspace(0.05, 0.95, 19)[7:12])
    assert len(fit.tidy().query("tau == 0.5")) == 3


def test_redundant_columns_are_dropped_and_named(data):
    data = data.assign(zero=0.0, **pd.get_dummies(data.g, prefix="is"))
    with pytest.warns(FitWarning, match="Dropped 'zero', 'is_c'") as caught:
        fit = quantreg("y ~ zero + is_a + is_b + is_c", data, TAUS)
    assert caught[0].filename == __file__
    smaller = quantreg("y ~ is_a + is_b", data, TAUS)
    assert_same(fit, smaller)
    assert_frame_equal(fit.predict(data), smaller.predict(data))
    assert "Dropped 'zero'" in fit.summary()


def test_a_cubic_in_large_numbers_is_not_collinear():
    t = np.arange(12_000, dtype=np.int32)
    data = pd.DataFrame(
        {"t": t, "y": np.sin(t / 2000) + np.random.default_rng(0).normal(size=12_000)}
    )
    raw = quantreg("y ~ t + I(t**2) + I(t**3)", data)
    scaled = quantreg("y ~ t + I(t**2) + I(t**3)", data.assign(t=t / 12_000))
    assert len(raw.tidy()) == 4
    assert_allclose(raw.loss, scaled.loss, rtol=1e-9)
    assert_allclose(raw.tidy().statistic, scaled.tidy().statistic, rtol=1e-6)


@pytest.mark.parametrize("density", ["silverman", "nid"])
@pytest.mark.parametrize("truth", [[1, 2, -3], [5, 0, 0]])
def test_an_exact_fit_is_finite_and_has_no_errors(data, truth, density):
    data["y"] = truth[0] + truth[1] * data.x + truth[2] * data.z
    with pytest.warns(FitWarning) as caught:
        fit = quantreg(FORMULA, data, TAUS, density=density)
    assert_allclose(estimates(fit), [truth] * 5, atol=1e-12)
    assert fit.tidy().std_error.isna().all()
    assert "cannot be estimated" in str(caught[0].message)


def test_a_level_with_one_row_has_no_error_and_spoils_no_other(data):
    data["g"] = np.where(data.index == 7, "rare", "common")
    with pytest.warns(FitWarning, match=r"errors of 'g\[T.rare\]' cannot be estimated"):
        table = quantreg("y ~ x + g", data, TAUS).tidy()
    assert table.estimate.notna().all()
    assert (table.std_error.isna() == (table.term == "g[T.rare]")).all()


@pytest.mark.parametrize("outcome", ["np.clip(np.round(y / 5) - 3, 1, 5)", "np.maximum(y - 32, 0)"])
@pytest.mark.filterwarnings("ignore:.*is censored")
def test_a_tied_outcome_gets_the_optimal_loss(data, outcome):
    data["y"] = eval(outcome, {"np": np, "y": data.y})
    fit = quantreg("y ~ g", data, TAUS)
    X = pd.get_dummies(data.g).to_numpy(float)
    assert_allclose(fit.loss, [check_loss(X, data.y, highs(X, data.y, t), t) for t in TAUS], 1e-9)


def test_a_constant_on_four_rows():
    first, second = (quantreg("y ~ 1", {"y": [1, 2, 3, 4]}) for _ in range(2))
    assert 2 <= first.tidy().estimate[0] <= 3
    assert_same(first, second)


@pytest.mark.parametrize("density", ["silverman", "ker", "nid"])
@pytest.mark.filterwarnings("ignore:Few rows lie near")
def test_a_far_quantile_of_many_rows_has_a_sound_error(density):
    from scipy.stats import norm

    rng = np.random.default_rng(0)
    draws = [dict(zip("yx", rng.normal(size=(2, 5000)), strict=True)) for _ in range(20)]
    errors = [quantreg("y ~ x", draw, 0.02, density=density).tidy().std_error for draw in draws]
    truth = (0.02 * 0.98 / 5000) ** 0.5 / norm.pdf(norm.ppf(0.02))
    assert_allclose(np.mean(errors, axis=0), truth, rtol=0.15)


def test_a_far_quantile_of_few_rows_warns_and_does_not_fail(data):
    with pytest.warns(FitWarning) as caught:
        fit = quantreg("y ~ x", data[:20], 0.95, density="nid")
    assert "Fewer than 2 rows lie beyond tau = 0.95" in str(caught[0].message)
    assert fit.tidy().estimate.notna().all()


class TestWeights:
    def test_their_scale_does_not_matter(self, data):
        data["w"] = 10.0 ** np.random.default_rng(0).uniform(-10, 0, len(data))
        fit = quantreg(FORMULA, data, TAUS, weights="w")
        scaled = quantreg(FORMULA, data.assign(w=data.w * 1e8), TAUS, weights="w")
        assert_same(fit, scaled)
        assert_allclose(scaled.loss, 1e8 * fit.loss)

    def test_zero_is_a_dropped_row(self, data):
        data.loc[:99, "w"] = 0
        fit = quantreg(FORMULA, data, TAUS, weights="w")
        assert_same(fit, quantreg(FORMULA, data[100:], TAUS, weights="w"))
        assert fit.nobs == 1400
        assert "100 dropped for zero weight" in fit.summary()

    def test_whole_numbers_give_the_loss_of_repeated_rows(self, data):
        data["w"] = np.resize([0, 1, 2], len(data))
        repeated = quantreg(FORMULA, data.loc[data.index.repeat(data.w)], TAUS)
        assert_allclose(quantreg(FORMULA, data, TAUS, weights="w").loss, repeated.loss, rtol=1e-10)


def test_missing_values_drop_rows_jointly_under_any_index(data):
    holed = data.assign(school="s" + data.school.astype(str), x=data.x.astype("Float64"))
    for row, column in enumerate(["y", "x", "w", "school", "d"]):
        holed.loc[row, column] = None
    holed = holed.sample(frac=1, random_state=0).set_axis(np.arange(len(data)) % 7)
    fit = quantreg(FORMULA, holed, TAUS, weights="w", cluster="school")
    assert_same(fit, quantreg(FORMULA, data[4:], TAUS, weights="w", cluster="school"))
    assert fit.nobs == len(data) - 4
    assert "4 dropped for missing values" in fit.summary()


def test_few_clusters_warn_under_the_published_errors(data):
    with pytest.warns(FitWarning, match="only 3 clusters"):
        published.quantreg(FORMULA, data, TAUS, cluster="g")


def test_copies_of_a_row_in_one_cluster_add_no_information(data):
    once = data[:500].assign(id=range(500))
    alone = published.quantreg(FORMULA, once, TAUS, cluster="id").tidy()
    tripled = published.quantreg(FORMULA, pd.concat([once] * 3), TAUS, cluster="id").tidy()
    assert np.median(tripled.std_error / alone.std_error) == pytest.approx(1, abs=0.1)


def test_crossing_quantiles_are_counted_and_can_be_rearranged(data):
    spread = np.maximum(data.x, 0) ** 3 + 0.01
    data["y"] = spread * np.random.default_rng(0).normal(size=len(data))
    data.loc[data.x < -1, "w"] = 1e-3
    fit = quantreg(FORMULA, data, TAUS[::-1], weights="w")
    plain, ordered = fit.predict()[TAUS], fit.predict(rearrange=True)[TAUS]
    crossed = (np.diff(plain, axis=1) < -1e-10).any(axis=1).sum()
    assert f"quantiles cross: {crossed:,}\n" in fit.summary()
    assert np.array_equal(ordered, np.sort(plain, axis=1))


def test_a_failed_fit_is_nan_and_says_so(data):
    data = data.assign(z=data.x + (data.index == 0), w=np.where(data.index == 0, 1e-300, 1))
    with pytest.warns(FitWarning, match="The fit failed at every tau.*collinear"):
        fit = quantreg(FORMULA, data, TAUS, weights="w")
    assert fit.tidy().drop(columns=["term", "tau"]).isna().all(axis=None)
    assert fit.predict().isna().all(axis=None)


def test_new_data_and_new_quantiles_compile_nothing(data):
    quantreg(FORMULA, data, TAUS)
    with jax.no_tracing():
        fit = quantreg(FORMULA, triangular(1490, seed=1), [0.2, 0.3, 0.4, 0.6, 0.8])
    assert fit.nobs == 1490


def test_a_fit_leaves_the_callers_float32_alone(data):
    before = dict(jax.config.values)
    assert quantreg(FORMULA, data, TAUS).tidy().estimate.dtype == np.float64
    assert dict(jax.config.values) == before
    assert jax.numpy.ones(1).dtype == np.float32


def test_the_callers_functions_and_constants_are_in_scope(data):
    shift = 2.0  # noqa: F841

    def double(column):
        return 2 * column

    fit = jaxqr.quantreg("y ~ double(x) + I(z + shift)", data, TAUS)
    assert_allclose(estimates(fit)[:, 1:], estimates(quantreg(FORMULA, data, TAUS))[:, 1:] / [2, 1])


def test_booleans_add_as_numbers_and_still_combine(data):
    flags = data.assign(a=data.x > 0, b=data.z > 0, c=data.w > 1, e=data.z2 > 0, one="level")
    with pytest.warns(FitWarning, match="Dropped 'one'"):
        fit = quantreg("y ~ I(`a` + b) + I(c & ~e) + one", flags, TAUS)
    numbers = data.assign(x=1 * flags.a + flags.b, z=1 * (flags.c & ~flags.e))
    assert_allclose(estimates(fit), estimates(quantreg(FORMULA, numbers, TAUS)))


class TestPredict:
    def test_keeps_the_index_the_coding_and_the_gaps(self, data):
        fit = quantreg("y ~ 0 + C(g)", data, TAUS)
        predicted = fit.predict(pd.DataFrame({"g": ["c", None, "a"]}, index=[5, 5, 2]))
        assert predicted.index.tolist() == [5, 5, 2]
        assert predicted.columns.tolist() == TAUS
        assert_allclose(predicted.iloc[[0, 2]], estimates(fit).T[[2, 0]])
        assert predicted.iloc[1].isna().all()

    def test_reuses_the_samples_centre(self, data):
        fit = quantreg("y ~ center(x) + z", data, TAUS)
        assert_frame_equal(fit.predict(data[:3]), fit.predict()[:3])

    def test_reads_levels_in_any_dtype(self, data):
        fit = quantreg("y ~ k", data.assign(k=pd.Categorical(data.school % 3)), TAUS)
        constant, *jumps = estimates(fit).T
        for levels in ([1, 2], [True, 2.0], pd.Categorical([1, 2], [2, 1])):
            assert_allclose(fit.predict({"k": levels}), constant + jumps)

    def test_refuses_a_term_that_depends_on_other_rows(self, data):
        fit = quantreg("y ~ I(x - x.mean()) + z", data, TAUS)
        assert_allclose(fit.predict(data), quantreg(FORMULA, data, TAUS).predict())
        with pytest.raises(ValueError, match="depends on the other rows"):
            fit.predict(data[:100])

    def test_refuses_an_unknown_level(self, data):
        with pytest.raises(ValueError, match="levels that the model does not know: 'q'"):
            quantreg("y ~ g", data, TAUS).predict({"g": ["a", "q"]})

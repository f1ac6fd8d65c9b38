"""`coef`, `se`, `confint` and `first_stage_f`, on fits and on loaded results."""

import warnings
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_series_equal

import jaxqr
from jaxqr import Equation
from tests import published
from tests.datasets import triangular
from tests.results.test_storage import DATA, FITS, MODEL, TAUS, as_published, fitted

SAVED = Path(__file__).parents[1] / "saved"
WITH_INSTRUMENTS = ["structural", "ivqr", "two_stage"]


@pytest.mark.parametrize("kind", FITS)
def test_they_are_the_columns_of_tidy(kind):
    fit = fitted(kind)
    rows = fit.tidy(0.9)
    rows = rows.set_index([*rows.filter(like="tau"), "term"])
    assert_series_equal(fit.coef(), rows.estimate)
    assert_series_equal(fit.se(), rows.std_error)
    assert_series_equal(fit.confint(0.9)["5%"], rows.conf_low, check_names=False)
    assert_series_equal(fit.confint(0.9)["95%"], rows.conf_high, check_names=False)
    assert list(fit.confint()) == ["2.5%", "97.5%"]


def test_quantiles_keep_their_order_and_the_fit_its_numbers():
    fit = jaxqr.quantreg("dosed ~ x", DATA, [0.9, 0.1])
    assert fit.coef().index.get_level_values("tau").tolist() == [0.9, 0.9, 0.1, 0.1]
    before, coef, se = fit.tidy().copy(), fit.coef(), fit.se()
    coef[:], se[:] = 0, 0
    assert fit.tidy().equals(before)


def test_a_structural_f_is_the_square_of_the_first_stages_t():
    first = published.quantreg("dose ~ x + z", DATA, TAUS).tidy().query("term == 'z'")
    found = as_published("structural").first_stage_f
    assert found.index.names == ["tau2", "term"]
    assert_allclose(found.xs("dose", level="term")[TAUS], first.statistic**2)


@pytest.mark.parametrize("kind", ["ivqr", "two_stage"])
def test_a_linear_f_is_the_robust_one_of_least_squares(kind):
    Z = np.column_stack([np.ones(len(DATA)), DATA.x, DATA.z])
    coef = np.linalg.lstsq(Z, DATA.dose)[0]
    influence = np.linalg.pinv(Z)[2] * (DATA.dose - Z @ coef)
    assert_allclose(fitted(kind).first_stage_f, [coef[2] ** 2 / (influence**2).sum()] * 3)


@pytest.mark.parametrize("estimator", [jaxqr.control_variate, jaxqr.average_derivative])
def test_each_of_several_first_stages_has_its_own(estimator):
    data = triangular().assign(e=lambda t: t.z2 + np.random.default_rng(0).normal(size=len(t)))
    shock = "v_d" if estimator is jaxqr.control_variate else "z"
    system = [
        Equation("y", lambda p, r: p[0] + p[1] * r["d"] + p[2] * r[shock], [0] * 3),
        Equation("d", lambda p, r: p[0] + p[1] * r["z"], [0] * 2),
        Equation("e", lambda p, r: p[0] + p[1] * r["z2"], [0] * 2),
    ]
    with warnings.catch_warnings(action="ignore", category=jaxqr.FitWarning):
        fit = estimator(system, data, 0.5, [0.3, 0.6], tau3=TAUS, instruments=["z", "z2"])
    found = fit.first_stage_f.unstack()
    of_d, of_e = (fit.stages[name].tidy().statistic.to_numpy()[1::2] ** 2 for name in "de")
    assert_allclose(found.e, np.tile(of_e, 2))
    assert_allclose(found.d, np.repeat(of_d, 6 // len(of_d)))


@pytest.mark.parametrize("kind", WITH_INSTRUMENTS)
def test_f_is_saved(kind, tmp_path):
    fitted(kind).save(tmp_path / "fit")
    wanted = fitted(kind).first_stage_f
    assert_series_equal(jaxqr.load(tmp_path / "fit").first_stage_f, wanted, check_exact=True)
    stored = jaxqr.load(SAVED / "version_1_optional_keys" / f"{kind}.jaxqr")
    assert_series_equal(stored.first_stage_f, as_published(kind).first_stage_f, rtol=1e-8)


@pytest.mark.parametrize("kind", WITH_INSTRUMENTS)
def test_an_older_file_gives_what_its_text_holds(kind, tmp_path):
    older = jaxqr.load(SAVED / "version_1" / f"{kind}.jaxqr")
    older.save(tmp_path / "again")
    for loaded in (older, jaxqr.load(tmp_path / "again")):
        assert_series_equal(loaded.first_stage_f, as_published(kind).first_stage_f.round(1))
        assert loaded.__maketables_stat__("se_type") == "robust"


def test_an_older_file_with_only_a_range_of_f_says_so(tmp_path, monkeypatch):
    fit = jaxqr.two_stage(MODEL, DATA, TAUS, first_stage="quantile")
    older_keys = {key: how for key, how in fit._saved.items() if key != "first_stage_f"}
    monkeypatch.setattr(fit, "_saved", older_keys)
    fit.save(tmp_path / "fit")
    loaded = jaxqr.load(tmp_path / "fit")
    assert_array_equal(loaded.coef(), fit.coef())
    with pytest.raises(ValueError, match="fit the model again"):
        _ = loaded.first_stage_f

"""Saved results, against the fits that they came from and against a file of version 1."""

import io
import json
import warnings
import zipfile
from functools import cache, reduce
from operator import getitem
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_index_equal, assert_series_equal

import jaxqr
from jaxqr._results.covariances import Factored
from jaxqr._results.estimates import Estimates
from jaxqr._results.summary import Facts
from jaxqr._results.table import JointCovariance, Table
from tests import published
from tests.datasets import instrumented_panel, treated

TAUS = [0.25, 0.5, 0.75]
DATA = treated()
MODEL = "dosed ~ x + [dose ~ z]"
# Never write these again: they are what users have on their disks.
VERSION_1 = Path(__file__).parents[1] / "saved" / "version_1"
FITS = {
    "quantreg": lambda by: by.quantreg("dosed ~ x + dose", DATA, TAUS),
    "structural": lambda by: by.control_variate(MODEL, DATA, TAUS, TAUS, model="location"),
    "ivqr": lambda by: by.ivqr(MODEL, DATA, TAUS, method="smooth"),
    "two_stage": lambda by: by.two_stage(MODEL, DATA, TAUS),
    "mmqr": lambda by: by.mmqr("dosed ~ x + dose | school", DATA, TAUS),
    "paths": lambda by: FITS["structural"](by).mean_quantile_effect(),
    "estimates": lambda by: FITS["structural"](by).mean_effect(),
}
ATTACHED = {
    "quantreg": lambda fit: [fit.loss],
    "structural": lambda fit: [
        fit.first_stage.loss,
        fit.first_stage.tidy(),
        fit.second_stage.covariance(),
        fit.mean_effect().tidy(),
        fit.test_exogeneity().cells,
    ],
    "ivqr": lambda fit: [fit.bandwidth, fit.two_stage_least_squares],
    "two_stage": lambda fit: [fit.q, fit.corrected_intercept().tidy()],
    "mmqr": lambda fit: [
        *(part.tidy() for part in (fit.location, fit.scale, fit.error_quantiles)),
        fit.joint_covariance(),
    ],
    "paths": lambda fit: [fit.slope().tidy()],
    "estimates": lambda fit: [],
}


@cache
def fitted(kind):
    return FITS[kind](jaxqr)


@cache
def as_published(kind):
    return FITS[kind](published)


def assert_same(kind, loaded, fit, rtol):
    assert loaded._kind == fit._kind
    assert loaded.nobs == fit.nobs
    found, wanted = ([f.tidy(), f.covariance(), *ATTACHED[kind](f)] for f in (loaded, fit))
    for ours, theirs in zip(found, wanted, strict=True):
        same = assert_frame_equal if ours.ndim == 2 else assert_series_equal
        same(ours, theirs, rtol=rtol, atol=1e-12)


def reloaded(fit, path, **options):
    fit.save(path, **options)
    return jaxqr.load(path)


@pytest.mark.parametrize("kind", FITS)
def test_a_loaded_result_says_the_same(kind, tmp_path):
    fit = fitted(kind)
    loaded = reloaded(reloaded(fit, tmp_path / "a"), tmp_path / "b")
    assert_same(kind, loaded, fit, 1e-9)
    assert (loaded.summary(), loaded._repr_html_()) == (fit.summary(), fit._repr_html_())
    ends = np.zeros(len(fit.tidy()))
    ends[[0, -1]] = 1
    assert loaded.wald(ends[None]).statistic == pytest.approx(fit.wald(ends[None]).statistic)
    assert loaded.sup_test("x").critical_value == pytest.approx(fit.sup_test("x").critical_value)
    if kind != "estimates":
        ours, theirs = (np.ravel(f.plot("dose", uniform=True))[-1] for f in (loaded, fit))
        assert_allclose(*(ax.collections[0].get_paths()[0].vertices for ax in (ours, theirs)))
        plt.close("all")


@pytest.mark.parametrize("kind", FITS)
def test_files_of_version_1_still_open(kind):
    loaded = jaxqr.load(VERSION_1 / f"{kind}.jaxqr")
    wanted = pd.read_csv(VERSION_1 / "dose.csv").query("kind == @kind")
    rows = loaded.tidy().query("term == 'dose'")
    assert_allclose(rows[["estimate", "std_error"]], wanted[["estimate", "std_error"]], rtol=1e-12)
    assert_allclose(loaded.covariance("dose").sum(), wanted.summed_covariance, rtol=1e-9)
    assert "Rows: 1,500" in loaded.summary()
    # Since then a residual of zero has had another score, which moves the covariances a little.
    fit = as_published(kind)
    assert type(loaded) is type(fit)
    assert_series_equal(loaded.coef(), fit.coef(), rtol=1e-7)
    assert_series_equal(loaded.se(), fit.se(), rtol=0.01)
    for ours, theirs in zip(ATTACHED[kind](loaded), ATTACHED[kind](fit), strict=True):
        assert_index_equal(ours.index, theirs.index)
        if ours.ndim == 1:
            assert_series_equal(ours, theirs, rtol=1e-7)


def version_2_fits():
    """With all that version 2 adds: degrees of freedom, weak cells and the test of the spread."""
    data = DATA.assign(school=DATA.school % 12, faint=DATA.noise + 0.075 * DATA.dose)
    with warnings.catch_warnings(action="ignore"):
        return {
            "jackknife": jaxqr.control_variate(
                "dosed ~ x + [dose ~ faint]",
                data,
                TAUS,
                TAUS,
                control="scaled",
                cluster="school",
                vcov="jackknife",
            ),
            "tail": jaxqr.quantreg("dosed ~ x + dose", data, [0.02, 0.5], vcov="bootstrap"),
            "two_way": jaxqr.two_stage(
                MODEL, data.assign(year=data.index % 9), TAUS, cluster=["school", "year"]
            ),
        }


def reported(fit):
    bands = fit.tidy(uniform=True)[["conf_low", "conf_high"]].add_prefix("band_")
    return fit.tidy().join(bands).assign(equal=fit.sup_test("dose", "constant").p_value)


def version_3_fits():
    """With all that version 3 adds: each term's degrees of freedom, and Fieller's intervals."""
    data = DATA.assign(school=DATA.school % 12, faint=DATA.noise + 0.075 * DATA.dose)
    with warnings.catch_warnings(action="ignore"):
        return {
            "weak": jaxqr.control_variate("dosed ~ x + [dose ~ faint]", data, TAUS, TAUS),
            "clusters": jaxqr.ivqr(MODEL, data, TAUS, cluster="school"),
            "panel": jaxqr.mmqr(
                "y ~ x + dose | firm", instrumented_panel(90, 6).eval("dose = d"), TAUS
            ),
        }


def test_degrees_of_freedom_and_marks_survive_saving(tmp_path):
    for name, fit in (version_2_fits() | version_3_fits()).items():
        loaded = reloaded(fit, tmp_path / "fit")
        assert_frame_equal(reported(loaded), reported(fit), rtol=1e-7)
        assert loaded.summary() == fit.summary()
        if name == "jackknife":
            assert 0 < fit.tidy().weak_first_stage.mean() < 1
            assert loaded.test_first_stage_spread() == fit.test_first_stage_spread()


@pytest.mark.parametrize(
    "name",
    [
        *(f"version_2/{name}" for name in ("jackknife", "tail", "two_way")),
        *(f"version_3/{name}" for name in ("weak", "clusters", "panel")),
    ],
)
def test_files_of_later_versions_still_open(name):
    path = VERSION_1.parent / name
    wanted = pd.read_csv(path.with_suffix(".csv"))
    assert_frame_equal(
        reported(jaxqr.load(path.with_suffix(".jaxqr"))), wanted, rtol=1e-7, check_dtype=False
    )


def panel_fits():
    data = instrumented_panel(8, 21).assign(
        firm=lambda t: "firm " + t.firm.astype(str), year=lambda t: pd.to_datetime(t.year, unit="D")
    )
    with warnings.catch_warnings(action="ignore"):
        return {
            "structural": published.control_variate("y ~ [d ~ z] | firm + year", data, TAUS, 0.4),
            "mmqr": published.mmqr("y ~ x + [d ~ z] | region", data, TAUS),
        }


def effects_as_text(fit):
    return fit.fixed_effects().round(9).to_csv(lineterminator="\n")


@pytest.mark.parametrize("name", ["structural", "mmqr"])
def test_files_with_fixed_effects_still_open(name):
    path = VERSION_1.with_name("version_2_optional_keys") / name
    loaded = jaxqr.load(path.with_suffix(".jaxqr"))
    assert effects_as_text(loaded) == path.with_suffix(".csv").read_text()
    assert_series_equal(loaded.first_stage_f, panel_fits()[name].first_stage_f, rtol=0.2)


def further_kinds():
    """The kinds and the keys that joined version 3."""
    model, offered = "dosed ~ x + dose", DATA.eval("offer = 1 * (z > 0)")
    with warnings.catch_warnings(action="ignore"):
        return {
            "rank": jaxqr.quantreg(model, DATA, TAUS, vcov="rank"),
            "lasso": jaxqr.quantreg(model, DATA, TAUS, lasso=20),
            "censored": jaxqr.quantreg(
                model, DATA.eval("dosed = dosed * (dosed > 0)"), censor_below=0
            ),
            "fits": jaxqr.quantreg(model, DATA, TAUS, by="d"),
            "surfaces": FITS["structural"](jaxqr).marginal_effects("dose"),
            "rif": jaxqr.rif(model, DATA, TAUS),
            "decomposition": jaxqr.decompose("y ~ x", DATA, TAUS, by="d"),
            "treatment": jaxqr.treatment_effect("y ~ d + x", DATA, TAUS, treatment="d"),
            "compliers": jaxqr.complier_quantreg("y ~ x + [d ~ offer]", offered, TAUS),
        }


def test_files_of_the_further_kinds_still_open():
    for name, fit in further_kinds().items():
        path = VERSION_1.with_name("version_3_optional_keys") / name
        loaded, wanted = (
            jaxqr.load(path.with_suffix(".jaxqr")),
            pd.read_csv(path.with_suffix(".csv")),
        )
        assert isinstance(fit, type(loaded))
        assert_frame_equal(loaded.tidy(), wanted, rtol=1e-7, check_dtype=False)


def test_a_saved_policy_still_opens():
    path = VERSION_1.with_name("version_2_optional_keys") / "counterfactual"
    loaded = jaxqr.load(path.with_suffix(".jaxqr"))
    found = loaded.tidy(uniform=True).join(loaded.observed, "tau")
    assert_frame_equal(found, pd.read_csv(path.with_suffix(".csv")), rtol=1e-7, check_dtype=False)


def test_an_older_file_says_that_it_lacks_its_fixed_effects():
    with pytest.raises(ValueError, match="does not hold the fixed effects"):
        jaxqr.load(VERSION_1 / "mmqr.jaxqr").fixed_effects()


def test_a_file_of_version_1_keeps_its_normal_band_and_has_no_spread_test():
    loaded = jaxqr.load(VERSION_1 / "structural.jaxqr")
    # From the release that wrote it.
    assert loaded.sup_test("x").critical_value == pytest.approx(2.5820151, rel=1e-6)
    with pytest.raises(ValueError, match="version 2 of the format"):
        loaded.test_first_stage_spread()


@pytest.mark.parametrize(
    ("kind", "keys", "read"),
    [
        ("quantreg", ["loss"], lambda fit: fit.loss),
        ("ivqr", ["bandwidths"], lambda fit: fit.bandwidth),
        ("ivqr", ["least_squares"], lambda fit: fit.two_stage_least_squares),
        ("two_stage", ["q"], lambda fit: fit.q),
        ("structural", ["stages", 1, "loss"], lambda fit: fit.first_stage.loss),
        (
            "structural",
            ["stages", 0, "table", "estimate"],
            lambda fit: fit.second_stage.tidy().estimate,
        ),
        ("mmqr", ["scale", "std_error"], lambda fit: fit.scale.tidy().std_error),
    ],
)
def test_files_of_version_1_give_the_arrays_that_they_hold(kind, keys, read):
    path = VERSION_1 / f"{kind}.jaxqr"
    with zipfile.ZipFile(path) as archive:
        name = reduce(getitem, keys, json.loads(archive.read("result.json"))["result"])
        wanted = np.load(io.BytesIO(archive.read(name)))
    assert np.array_equal(read(jaxqr.load(path)), wanted.ravel())


def test_each_quantile_keeps_its_own_q(tmp_path):
    """In the other files q is 1 throughout."""
    fit = jaxqr.two_stage(MODEL, DATA, TAUS, q=[0.3, 1.5, 0.8])
    assert reloaded(fit, tmp_path / "a").q.to_dict() == {0.25: 0.3, 0.5: 1.5, 0.75: 0.8}


def test_blocks_of_version_1_still_open():
    blocks, whole = (jaxqr.load(VERSION_1 / f"{name}.jaxqr") for name in ("blocks", "quantreg"))
    assert_frame_equal(blocks.covariance("x"), whole.covariance("x"))
    assert_frame_equal(blocks.covariance(tau=0.75), whole.covariance(tau=0.75))


@pytest.mark.parametrize(
    ("kind", "call"),
    [
        ("quantreg", lambda fit: fit.predict(DATA)),
        ("mmqr", lambda fit: fit.influence()),
        ("mmqr", lambda fit: fit.fragility("x")),
        ("two_stage", lambda fit: fit.direct_effect()),
        ("ivqr", lambda fit: fit.confidence_set()),
        ("ivqr", lambda fit: fit.test_effect()),
        ("ivqr", lambda fit: fit.process_tests()),
        ("ivqr", lambda fit: fit.plot_wald()),
        ("structural", lambda fit: fit.first_stage.predict()),
        ("structural", lambda fit: fit.test_specification(fit)),
        ("structural", lambda fit: fit.test_overidentification()),
    ],
)
def test_what_needs_the_data_says_so(kind, call):
    with pytest.raises(ValueError, match="needs the data"):
        call(jaxqr.load(VERSION_1 / f"{kind}.jaxqr"))


def test_a_large_table_keeps_each_term_and_each_cell(tmp_path):
    rng, shape, taus = np.random.default_rng(0), (11, 11, 9), np.arange(1, 12) / 12
    root = rng.normal(size=(np.prod(shape), 50))
    errors = JointCovariance(Factored(root), np.arange(len(root)).reshape(shape), 500, 0)
    std_error = np.linalg.norm(root, axis=1).reshape(shape)
    std_error[0, 0, 2] = np.nan
    grid, terms = {"tau1": taus, "tau2": taus}, list("abcdefghi")
    table = Table(grid, terms, rng.normal(size=shape), std_error, errors)
    fit = Estimates(table, Facts("Title", "y", 9))

    loaded = reloaded(reloaded(fit, tmp_path / "small"), tmp_path / "again")
    assert (tmp_path / "small").stat().st_size < 700_000
    assert_frame_equal(loaded.covariance("c"), fit.covariance("c"))
    assert_frame_equal(*(f.covariance(tau1=0.5, tau2=0.25) for f in (loaded, fit)))
    with pytest.warns(jaxqr.FitWarning, match="Some standard errors are NaN"):
        assert_frame_equal(loaded.slope().covariance("b"), fit.slope().covariance("b"))
    with pytest.raises(ValueError, match="full_covariance=True"):
        loaded.covariance(["a", "b"])
    full = reloaded(fit, tmp_path / "full", full_covariance=True)
    assert_frame_equal(full.covariance(), fit.covariance())


def rewritten(path, edit=lambda document: None, **arrays):
    with zipfile.ZipFile(VERSION_1 / "quantreg.jaxqr") as old, zipfile.ZipFile(path, "w") as new:
        members = {name: old.read(name) for name in old.namelist()}
        document = json.loads(members["result.json"])
        edit(document)
        members["result.json"] = json.dumps(document)
        for field, array in arrays.items():
            np.save(buffer := io.BytesIO(), array)
            members[document["result"]["table"][field]] = buffer.getvalue()
        for name, content in members.items():
            new.writestr(name, content)
    return path


def test_a_newer_version_asks_for_an_upgrade(tmp_path):
    with pytest.raises(ValueError, match=r"version 4 of the format.*Upgrade"):
        jaxqr.load(rewritten(tmp_path / "a", lambda document: document.update(version=4)))


@pytest.mark.parametrize("kind", ["censored", "os.system"])
def test_an_unknown_kind_asks_for_an_upgrade(tmp_path, kind):
    with pytest.raises(ValueError, match=rf"the kind '{kind}'.*Upgrade jaxqr.$"):
        jaxqr.load(rewritten(tmp_path / "a", lambda document: document["result"].update(kind=kind)))


def test_unknown_keys_are_ignored(tmp_path):
    path = rewritten(tmp_path / "a", lambda document: document["result"].update(later=1))
    assert jaxqr.load(path).nobs == 1500


@pytest.mark.parametrize(
    "change",
    [
        {"edit": lambda document: document.update(format="other")},
        {"edit": lambda document: document["result"].pop("loss")},
        {"edit": lambda document: document["result"].update(kind=["quantreg"])},
        {"edit": lambda document: document["result"].update(facts="text")},
        {"edit": lambda document: document["result"]["table"]["terms"].pop()},
        {"estimate": np.zeros((3, 2))},
        {"estimate": np.full((3, 3), None)},
    ],
)
def test_contents_that_do_not_fit_together_are_refused(tmp_path, change):
    with pytest.raises(ValueError, match="is damaged"):
        jaxqr.load(rewritten(tmp_path / "a", **change))


def test_a_cut_or_changed_file_never_gives_other_numbers(tmp_path):
    path, content = tmp_path / "a", (VERSION_1 / "quantreg.jaxqr").read_bytes()
    sound, refusals = jaxqr.load(VERSION_1 / "quantreg.jaxqr"), []
    for at in range(0, len(content), 7):
        for changed in (content[:at], content[:at] + bytes([content[at] ^ 16]) + content[at + 1 :]):
            path.write_bytes(changed)
            try:
                loaded = jaxqr.load(path)
            except ValueError as error:
                refusals.append(str(error))
            else:
                assert loaded.tidy().equals(sound.tidy())
                assert loaded.covariance().equals(sound.covariance())
    assert len(refusals) > len(content) / 7
    assert all("is damaged" in refusal for refusal in refusals)


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def disk_full(_):
        raise OSError(28, "No space left on device")

    (path := tmp_path / "fit.jaxqr").write_text("old")
    monkeypatch.setattr("os.fsync", disk_full)
    with pytest.raises(OSError, match=r"No space.*fit\.jaxqr"):
        fitted("quantreg").save(path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]

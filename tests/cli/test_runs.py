"""Whole commands. All fits have one shape, so that they compile once."""

import io
import os
import shlex
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import jaxqr
from jaxqr._cli.flags import ESTIMATORS
from jaxqr._cli.main import main
from jaxqr._data.messages import for_command_line
from tests.datasets import instrumented_panel, treated

FIT = "quantreg data.csv 'y ~ âge' --tau 0.25,0.75"


@pytest.fixture(autouse=True)
def data(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    x, noise = np.random.default_rng(0).normal(size=(2, 200))
    frame = pd.DataFrame({"y": x + noise, "âge": x})
    frame.to_csv("data.csv", index=False, sep=";", decimal=",", encoding="utf-16")
    return frame


def run(line):
    return main(shlex.split(line))


def test_a_run_gives_the_functions_result(data, capsys):
    assert run(f"{FIT} --output out.csv --plot out.png --level 0.9") == 0
    fit = jaxqr.quantreg("y ~ âge", data, [0.25, 0.75])
    assert capsys.readouterr() == (fit.summary() + "\n", "")
    pd.testing.assert_frame_equal(pd.read_csv("out.csv"), fit.tidy(0.9), check_dtype=False)
    assert plt.imread("out.png").std() > 0
    assert sorted(os.listdir()) == ["data.csv", "out.csv", "out.png"]


@pytest.mark.filterwarnings("ignore::jaxqr.FitWarning")
@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("control-variate --control scaled", {"control": "scaled"}),
        ("two-stage --first-stage 0.25", {"first_stage": 0.25}),
        ("two-stage --first-stage median", {"first_stage": "median"}),
        ("two-stage --cluster school --vcov jackknife", {"cluster": "school", "vcov": "jackknife"}),
        ("two-stage --cluster school,year", {"cluster": ["school", "year"]}),
        ("two-stage --cluster school --cluster year", {"cluster": ["school", "year"]}),
        ("two-stage --cluster 'a,b'", {"cluster": "a,b"}),
    ],
)
def test_the_flags_for_spreads_and_clusters(flags, options, capsys):
    frame = treated(400).assign(year=np.arange(400) % 9, **{"a,b": np.arange(400) % 7})
    frame.to_csv("panel.csv", index=False)
    (command, *_), model = flags.split(), "dosed ~ x + [dose ~ z]"
    assert run(f"{flags} panel.csv '{model}'") == 0
    with for_command_line():
        fit = getattr(jaxqr, command.replace("-", "_"))(model, frame, **options)
        assert capsys.readouterr().out == fit.summary() + "\n"


@pytest.mark.parametrize(("suffix", "mark"), [("csv", "True"), ("json", "true")])
def test_a_weak_first_stage_is_marked_in_every_format(suffix, mark):
    treated(400).to_csv("weak.csv", index=False)
    assert run(f"two-stage weak.csv 'dosed ~ x + [dose ~ noise]' --output out.{suffix}") == 0
    assert Path(f"out.{suffix}").read_text().count(mark) == 3


def test_a_papers_table_says_that_the_first_stage_is_weak():
    treated(400).to_csv("weak.csv", index=False)
    assert run("two-stage weak.csv 'dosed ~ x + [dose ~ noise]' --output out.tex") == 0
    assert ", weak" in Path("out.tex").read_text()


def test_a_warning_is_printed_once(capsys):
    assert run(f"{FIT} --tau 0.001,0.5") == 0
    out, err = capsys.readouterr()
    assert "Warning: " in out
    assert err == ""


def test_an_ascii_terminal_gets_escapes(monkeypatch):
    monkeypatch.setattr(sys, "stdout", terminal := io.TextIOWrapper(io.BytesIO(), "ascii"))
    assert run(FIT) == 0
    assert rb"\xe2ge" in terminal.buffer.getvalue()


def test_a_closed_pipe_costs_no_file_and_no_noise(monkeypatch, capsys):
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "w") as pipe, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", pipe)
        assert run(f"{FIT} --output out.json") == 141
    assert len(pd.read_json("out.json")) == 4
    assert capsys.readouterr().err == ""


@pytest.mark.parametrize("name", ESTIMATORS)
def test_each_subcommand_reaches_its_function_and_stops_at_ctrl_c(name, monkeypatch, capsys):
    calls = []

    def interrupted(formula, data, **options):
        calls.append((formula, list(data), options))
        raise KeyboardInterrupt

    monkeypatch.setattr(jaxqr, name.replace("-", "_"), interrupted)
    assert run(f"{name} data.csv 'y ~ 1' --cluster âge --output out.csv") == 130
    assert calls == [("y ~ 1", ["y", "âge"], {"cluster": ["âge"]})]
    assert (capsys.readouterr().err, os.listdir()) == ("jaxqr: interrupted\n", ["data.csv"])


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("quantreg absent.csv 'y ~ x'", "absent.csv: No such file"),
        ("quantreg . 'y ~ x'", "directory"),
        ("quantreg data.csv 'y ~ age'", "Did you mean 'âge'?"),
        ("quantreg data.csv 'Y ~ âge'", "Did you mean 'y'?"),
        ("quantreg data.csv 'y ~ [âge ~ y]'", "control-variate"),
        (f"{FIT} --tau 50", "--tau must be"),
        (f"{FIT} --lags 3", "--lags has no effect without --time or --vcov hac"),
        (f"{FIT} --vcov iid --cluster y", "--vcov iid cannot go with --cluster"),
        (f"{FIT} --weights w", "--weights names the column 'w'"),
        (f"{FIT} --output ./data.csv", "would overwrite the data"),
        (f"{FIT} --output out.doc", ".csv, .json, .tex"),
        (f"{FIT} --plot absent/out.png", "--plot cannot write"),
    ],
)
def test_an_error_is_one_line(line, message, capsys):
    assert run(line) == 1
    out, err = capsys.readouterr()
    assert message in err
    assert (out, err.count("\n"), os.listdir()) == ("", 1, ["data.csv"])


@pytest.mark.filterwarnings("ignore::jaxqr.FitWarning")
def test_fixed_effects_and_their_correction():
    panel = instrumented_panel().assign(firm=lambda t: "=" + t.firm.astype(str))[::-1]
    panel.to_csv("panel.csv", index=False)
    flags = "--tau 0.3,0.7 --weights w --bias-correction jackknife --time year"
    assert run(f"quantreg panel.csv 'y ~ x | firm' {flags} --fixed-effects effects.csv") == 0
    options = {"weights": "w", "bias_correction": "jackknife", "time": "year"}
    wanted = jaxqr.quantreg("y ~ x | firm", panel, [0.3, 0.7], **options).fixed_effects()
    found = pd.read_csv("effects.csv")
    assert found.iloc[1, :3].tolist() == ["firm", "'=0", 0.7]
    np.testing.assert_allclose(found.estimate, wanted.to_numpy().ravel(), rtol=1e-8)


def test_a_policy(data, capsys):
    data = data.assign(**{"the step": 0.1, "place": np.where(data.index % 3, "here", "there")})
    data.to_csv("data.csv", index=False)
    flags = """--policy 'âge = âge / 2 + `the step`' --policy "place='here'" --baseline âge=0"""
    line = f"mmqr data.csv 'y ~ âge + place' {flags} --policy-tau 0.3,0.6 --output out.csv"
    assert run(f"{line} --plot out.png") == 0
    policy = {"âge": data["âge"] / 2 + 0.1, "place": "here"}
    wanted = jaxqr.mmqr("y ~ âge + place", data).counterfactual(policy, [0.3, 0.6], {"âge": 0})
    pd.testing.assert_frame_equal(pd.read_csv("out.csv"), wanted.tidy(), check_dtype=False)
    assert capsys.readouterr().out.endswith(wanted.summary() + "\n")


@pytest.mark.parametrize("whom", ["g == 'south'", "g.isin(['south'])", "g == 2"])
def test_a_policy_reads_a_labelled_column_by_its_labels_or_its_codes(whom, data):
    data = data.rename(columns={"âge": "x"}).assign(g=1 + data.index % 3)
    data.to_stata("data.dta", value_labels={"g": {1: "north", 2: "south", 3: "west"}})
    assert run(f"""mmqr data.dta 'y ~ x' --policy "x = x / (1 + ({whom}))" --output out.csv""") == 0
    wanted = jaxqr.mmqr("y ~ x", data).counterfactual({"x": data.x / (1 + (data.g == 2))})
    pd.testing.assert_frame_equal(pd.read_csv("out.csv"), wanted.tidy(), check_dtype=False)


@pytest.mark.parametrize(
    ("policy", "message"),
    [
        ("âge+=1", "as 'âge = âge + ...'"),
        ("âge+1", "must look like"),
        ("age=1", "Did you mean 'âge'"),
        ("âge=1+", "cannot be read"),
    ],
)
def test_a_bad_policy_is_one_line(policy, message, capsys):
    assert run(f"{FIT} --policy {policy}") == 1
    assert message in capsys.readouterr().err


def test_each_file_that_is_named_is_written():
    assert main(shlex.split(f"{FIT} --output a.tex --output a.csv --plot a.png --plot a.svg")) == 0
    assert {path.suffix for path in Path().glob("a.*")} == {".tex", ".csv", ".png", ".svg"}

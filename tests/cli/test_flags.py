import inspect
import re
import shlex
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

import pytest

import jaxqr
from jaxqr._cli.flags import ESTIMATORS, parse
from jaxqr._data.messages import for_command_line
from jaxqr._model import flags as values

ROOT = Path(__file__).parents[2]


def parsed(line):
    estimator, *flags = shlex.split(line)
    return parse([estimator, "data.csv", "y ~ x", *flags])


@pytest.mark.parametrize("name", ESTIMATORS)
def test_flags_mirror_the_function(name):
    flags = ESTIMATORS[name].model | ESTIMATORS[name].standard_errors
    parameters = inspect.signature(getattr(jaxqr, parsed(name).function)).parameters
    for_equations = {"instruments", "further_taus"} if "tau1" in flags else set()
    assert flags.keys() == parameters.keys() - {"formula", "data"} - for_equations
    for argument, settings in flags.items():
        if "choices" in settings:
            assert parameters[argument].default in (settings["choices"][0], None)
    assert parsed(name).options == {}


@pytest.mark.parametrize("name", ESTIMATORS)
def test_help_has_examples_that_parse(name, capsys):
    with pytest.raises(SystemExit, match="0"):
        parse([name, "--help"])
    text = capsys.readouterr().out
    examples = re.findall(r"^  jaxqr (.*)", text, re.MULTILINE)
    assert {parse(shlex.split(line)).function for line in examples} == {name.replace("-", "_")}
    manual = (ROOT / "docs" / "command-line.md").read_text(encoding="utf-8")
    assert set(re.findall(r"--[\w-]+", text)) <= set(re.findall(r"--[\w-]+", manual))


def test_help_does_not_wait_for_pandas():
    command = [sys.executable, "-X", "importtime", "-m", "jaxqr"]
    done = subprocess.run(command, capture_output=True, text=True, check=True, cwd=ROOT)
    assert all(name in done.stdout for name in ESTIMATORS)
    assert not re.search(r"\| +(pandas|matplotlib|formulaic)$", done.stderr, re.MULTILINE)


def test_version(capsys):
    with pytest.raises(SystemExit, match="0"):
        parse(["--version"])
    assert capsys.readouterr().out == f"jaxqr {version('jaxqr')}\n"


def test_ranges_hit_their_decimals():
    assert values.numbers("0.05, 0.1:0.9:0.1") == [0.05, *(n / 10 for n in range(1, 10))]


def test_values_reach_the_options():
    assert parsed("ivqr --grid -1:1:1").options == {"grid": [-1, 0, 1]}
    two = parsed("ivqr --grid 1,2 --grid -.5 --norm '1,0;0,2'").options
    assert two == {"grid": [[1, 2], [-0.5]], "norm": [[1, 0], [0, 2]]}
    assert parsed("two-stage --q optimal").options == {"q": "optimal"}
    reading = parsed("mmqr --missing -99 --missing - --delimiter tab").reading
    assert reading == {"missing": ["-99", "-"], "delimiter": "\t"}


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--tau half", "0.1,0.5"),
        ("--tau 0.1,", "0.1,0.5"),
        ("--tau nan", "0.1,0.5"),
        ("--tau 0.1 0.5", "no spaces"),
        ("--tau 0.1:0.1:0.9", "FIRST:LAST:STEP"),
        ("--tau 0.1:0.9:0.3", "FIRST:LAST:STEP"),
        ("--tau 0:1:1e-9", "too many"),
        ("--tau1 0.5", "no flag --tau1"),
        ("--clus g", "no flag --clus"),
        ("--level 95 --output a.csv", "like 0.95"),
        ("--uniform", "--output"),
        ("--date-format %Y", "--time"),
        ("--encoding klingon", "cp1252"),
        ("--delimiter ab", "one character"),
    ],
)
def test_bad_flags_get_two_lines(flags, message, capsys):
    with pytest.raises(SystemExit, match="2"):
        parsed(f"quantreg {flags}")
    first, _ = capsys.readouterr().err.splitlines()
    assert message in first


def test_advice_names_flags_but_leaves_the_users_names():
    data = {"two_stage": [1.0, 2.0], "method='a'": [1.0, 2.0]}
    with for_command_line():
        with pytest.raises(ValueError, match=r"^--trim has no .* --first-stage trimmed\."):
            jaxqr.two_stage("y ~ [d ~ z]", data, trim=0.1)
        with pytest.raises(
            ValueError, match=r"use control-variate, average-derivative, ivqr, mmqr or"
        ):
            jaxqr.quantreg("y ~ [d ~ z]", data)
        with pytest.raises(
            ValueError, match=r"^--weights names .* There are: 'two_stage', .method="
        ):
            jaxqr.quantreg("two_stage ~ 1", data, weights="w")
    with pytest.raises(ValueError, match=r"^trim has no .* first_stage='trimmed'\."):
        jaxqr.two_stage("y ~ [d ~ z]", data, trim=0.1)

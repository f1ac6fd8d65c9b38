import csv
import json
import os

import numpy as np
import pandas as pd
import pytest

from jaxqr._cli.tables import TABLE_FORMATS
from jaxqr._results.storage.archive import write_whole


def as_text(suffix, terms, estimate=1 / 3):
    table = pd.DataFrame({"term": terms, "tau": 0.5, "estimate": estimate, "std_error": np.nan})
    return TABLE_FORMATS[suffix](table)


def test_csv_names_cannot_run_in_a_spreadsheet():
    risky, safe = ["=1+1", "+a", "-a", "@a", "\t=a"], ['a,"b"', "a;=b", "a-b"]
    text = as_text(".csv", risky + safe, -1 / 3)
    rows = list(csv.DictReader(text.splitlines()))
    assert [row["term"] for row in rows] == [f"'{name}" for name in risky] + safe
    assert {float(row["estimate"]) for row in rows} == {-1 / 3}
    assert '"a;=b"' in text


def test_json_is_exact_and_valid():
    expected = [{"term": "=é", "tau": 0.5, "estimate": 1 / 3, "std_error": None}]
    assert json.loads(as_text(".json", ["=é"])) == expected


def test_json_tells_an_unbounded_end_from_a_missing_one():
    (row,) = json.loads(as_text(".json", ["d"], -np.inf))
    assert (float(row["estimate"]), row["std_error"]) == (-np.inf, None)


@pytest.mark.parametrize("error", [OSError(28, "No space left on device"), KeyboardInterrupt()])
def test_a_failure_leaves_the_old_files_and_nothing_else(tmp_path, monkeypatch, error):
    old, calls = tmp_path / "a.csv", []
    old.write_bytes(b"old")

    def fail_the_second(descriptor):
        calls.append(descriptor)
        if len(calls) == 2:
            raise error

    monkeypatch.setattr(os, "fsync", fail_the_second)
    with pytest.raises(type(error)):
        write_whole({old: b"new", tmp_path / "a.png": b"new"})
    assert (list(tmp_path.iterdir()), old.read_bytes()) == ([old], b"old")


def test_links_and_permissions_survive(tmp_path):
    target, link = tmp_path / "a.csv", tmp_path / "link.csv"
    target.touch(0o600)
    link.symlink_to(target)
    write_whole({link: b"new"})
    assert link.is_symlink()
    assert (target.read_bytes(), target.stat().st_mode & 0o777) == (b"new", 0o600)

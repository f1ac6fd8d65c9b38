"""What keeps the code easy to find one's way in. `make lint` checks the layers."""

import re
import sys
from pathlib import Path

import jaxqr
from tests.datasets import triangular

PACKAGE = Path(jaxqr.__file__).parent
SOURCES = {str(path.relative_to(PACKAGE).as_posix()): path for path in PACKAGE.rglob("*.py")}


def test_a_plain_fit_enters_few_files_and_no_other_family():
    data, entered = triangular(), set()

    def note(frame, event, _):
        if (path := Path(frame.f_code.co_filename)).is_relative_to(PACKAGE):
            entered.add(path.relative_to(PACKAGE).parts)

    for profile in (None, note):  # The first call loads modules and programs.
        sys.setprofile(profile)
        try:
            jaxqr.quantreg("y ~ x + C(g)", data, [0.25, 0.5]).tidy()
        finally:
            sys.setprofile(None)
    assert {parts[1] for parts in entered if parts[0] == "_families"} == {"quantreg"}
    assert len(entered) <= 45


def test_few_files_ask_where_an_array_is():
    outside = (name for name in SOURCES if not name.startswith(("_runtime", "_solver")))
    asking = [
        name for name in outside if re.search(r"\bon_host\b", SOURCES[name].read_text("utf-8"))
    ]
    assert len(asking) <= 3, asking


def test_every_family_has_the_same_files():
    for folder in {name.rpartition("/")[0] for name in SOURCES if re.match(r"_families/.*/", name)}:
        for file in ("function", "estimator", "standard_errors", "result"):
            assert f"{folder}/{file}.py" in SOURCES


def test_the_tests_have_the_folders_of_the_package():
    def folders(root):
        return {path.parent.name.lstrip("_") for path in root.glob("*/__init__.py")}

    assert folders(Path(__file__).parent) == folders(PACKAGE)

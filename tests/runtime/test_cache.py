"""Programs kept on disk must be found again, not be mistaken for another, and never do harm."""

import errno
import logging
import os
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from numpy.testing import assert_allclose

import jaxqr
from jaxqr._families.structural.design_columns import Expression
from jaxqr._families.structural.polynomials import Transform
from jaxqr._inference.regression import DensityRule, score_jacobian
from jaxqr._runtime import cache, programs, source, workarounds
from jaxqr._runtime import programs as fingerprint
from jaxqr._runtime.modules import Module
from jaxqr._runtime.programs import compiled
from jaxqr._solver.core.solution import Solution
from jaxqr._solver.fits import fit_linear
from tests.compiles import compiles
from tests.datasets import triangular

ONES = np.ones(3)
posix = pytest.mark.skipif(sys.platform == "win32", reason="it has no such modes")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXQR_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.delenv("JAXQR_NO_CACHE", raising=False)
    monkeypatch.setattr(cache, "_chosen", None)
    monkeypatch.setattr(programs, "_held", type(programs._held)())
    return tmp_path / "cache"


@compiled
def double(x):
    return Solution(2 * x, None, (), x, [x])


@compiled
def apply(function, x):
    return function(x)


def compiles_as_a_new_process(size=3):
    """Whether `double` has to, once nothing is held in memory."""
    programs._held.clear()
    with compiles() as names:
        found = double(np.ones(size))
    assert_allclose(found.coef, 2)
    assert (found.loss, found.gap, len(found.status)) == (None, (), 1)
    return bool(names)


def test_a_program_is_found_again(folder):
    assert [compiles_as_a_new_process() for _ in range(2)] == [True, False]
    assert len(list(folder.iterdir())) == 1


def test_it_is_on_by_default_in_the_users_cache_folder(monkeypatch, tmp_path):
    monkeypatch.delenv("JAXQR_CACHE_DIR")
    monkeypatch.delenv("XDG_CACHE_HOME", raising=False)
    for name in ("HOME", "LOCALAPPDATA"):
        monkeypatch.setenv(name, str(tmp_path))
    assert [compiles_as_a_new_process() for _ in range(2)] == [True, False]
    assert [file.parent.name for file in tmp_path.rglob("*.program")] == ["jaxqr"]


def test_a_folder_can_be_chosen(tmp_path, folder):
    assert jaxqr.enable_compile_cache(tmp_path / "mine") == tmp_path / "mine"
    compiles_as_a_new_process()
    assert [file.parent.name for file in tmp_path.rglob("*.program")] == ["mine"]


def test_the_switch_turns_it_off(monkeypatch, folder):
    monkeypatch.setenv("JAXQR_NO_CACHE", "1")
    assert jaxqr.enable_compile_cache(folder) is None
    assert [compiles_as_a_new_process() for _ in range(2)] == [True, True]
    assert not folder.exists()


def test_it_changes_no_setting_and_keeps_none_of_the_callers_programs(folder):
    def state():
        loggers = [logging.getLogger(name) for name in ("jax", "jaxlib")]
        return dict(jax.config.values), [(each.level, list(each.handlers)) for each in loggers]

    before = state()
    jaxqr.enable_compile_cache(folder)
    assert [compiles_as_a_new_process() for _ in range(2)] == [True, False]
    jax.jit(lambda x: double(x).coef + 1)(ONES)
    assert state() == before
    assert len(list(folder.iterdir())) == 1


def test_the_numbers_are_the_same_empty_full_or_off(monkeypatch):
    def fit():
        programs._held.clear()
        with compiles() as names:
            found = jaxqr.control_variate(
                "y ~ I(x**2) + x + [d ~ z]", triangular(), 0.3, [0.4, 0.6]
            )
        return found.tidy()[["estimate", "std_error"]].to_numpy().tobytes(), bool(names)

    empty, full = fit(), fit()
    monkeypatch.setenv("JAXQR_NO_CACHE", "1")
    assert [empty, full, fit()] == [(empty[0], True), (empty[0], False), (empty[0], True)]


def function(source="k * _x[0]", k=2):
    return Transform(Expression(source, (("k", k), ("np", Module.of(jnp)))), ())


def test_whatever_shapes_a_program_changes_its_name(monkeypatch):
    def name(step=fit_linear, arguments=ONES):
        known = fingerprint.description(step, jax.tree.structure(arguments))
        return known and fingerprint.fingerprint(known, jax.devices()[0])

    def names():
        arguments = [
            *(ONES, (ONES,), [ONES], (ONES, None), DensityRule(), DensityRule("ker")),
            *(function(), function(k=3), function(k=2.0), function("k + _x[0]")),
        ]
        found = [name(arguments=given) for given in arguments] + [name(score_jacobian)]
        for setting in (jax.enable_x64(True), jaxqr.resources(memory=4e6)):
            with setting:
                found.append(name())
        for change in (
            lambda patch: patch.setattr(fingerprint, "_processor", lambda: "without AVX"),
            lambda patch: patch.setattr(jax, "__version__", "99"),
            lambda patch: patch.setattr(source, "digest", lambda: "edited"),
            lambda patch: patch.setenv("XLA_FLAGS", "--another"),
        ):
            with monkeypatch.context() as patch:
                change(patch)
                found.append(name())
        return found

    first = names()
    assert None not in first
    assert len(set(first)) == len(first)
    assert names() == first


def test_each_shape_and_dtype_has_its_own_entry(folder):
    for array in (ONES, ONES[:2], ONES.astype(np.float32)):
        programs._held.clear()
        assert double(array).coef.dtype == array.dtype
    assert len(list(folder.iterdir())) == 3


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
def test_the_processor_is_known_by_its_instruction_sets():
    assert any(word in fingerprint._processor() for word in ("sse2", "asimd", "isa"))


def test_a_users_function_is_known_by_what_it_computes():
    def run(table):
        programs._held.clear()
        with compiles() as names:
            return float(apply(Partial(lambda x: (table * x[0]).sum()), ONES)), bool(names)

    # A long constant, which differs only in its middle.
    table = np.ones(5000)
    other = np.where(np.arange(5000) == 2500, 2, table)
    assert [run(each)[0] for each in (table, other, table)] == [5000, 5001, 5000]


def test_a_users_function_is_found_again_and_a_callback_never():
    def run(function):
        programs._held.clear()
        with compiles() as names:
            return float(apply(Partial(function), ONES)[0]), bool(names)

    def through_python(factor):
        return lambda x: jax.pure_callback(lambda x: factor * x, x, x)

    assert [run(lambda x: 3 * x) for _ in range(2)] == [(3, True), (3, False)]
    assert [run(through_python(factor)) for factor in (2, 5)] == [(2, True), (5, True)]


@pytest.mark.parametrize(
    "damage",
    [
        lambda name, whole: whole[: len(whole) // 2],
        lambda name, whole: b"",
        lambda name, whole: whole[:-9] + b"x" + whole[-8:],
        lambda name, whole: cache._checksum(name, b"no program") + b"no program",
    ],
    ids=["half", "empty", "one byte", "does not load"],
)
def test_a_damaged_entry_is_replaced(folder, damage):
    compiles_as_a_new_process()
    (file,) = folder.iterdir()
    file.write_bytes(damage(file.stem, file.read_bytes()))
    assert [compiles_as_a_new_process() for _ in range(2)] == [True, False]


def test_an_entry_under_another_name_is_not_served(folder):
    compiles_as_a_new_process(3)
    (three,) = folder.iterdir()
    compiles_as_a_new_process(4)
    (four,) = set(folder.iterdir()) - {three}
    four.replace(three)
    assert compiles_as_a_new_process(3)


def test_the_entries_unused_for_longest_go_and_other_files_stay(monkeypatch, folder):
    for size in (1, 2, 3):
        compiles_as_a_new_process(size)
    entries = sorted(folder.iterdir(), key=os.path.getmtime)
    monkeypatch.setattr(cache, "SIZE_LIMIT", 3.5 * max(map(os.path.getsize, entries)))
    own, dead, live = (folder / n for n in ("a.txt", *(f"{d * 64}.{d * 16}.draft" for d in "01")))
    for age, file in enumerate([own, dead, *entries]):
        file.touch()
        os.utime(file, (age, age))
    live.touch()
    assert not compiles_as_a_new_process(1)
    assert compiles_as_a_new_process(4)
    files = *entries, own, dead, live
    assert [file.exists() for file in files] == [True, False, True, True, False, True]


def test_a_folder_that_cannot_be_made_costs_only_time(monkeypatch, tmp_path):
    (tmp_path / "file").touch()
    monkeypatch.setenv("JAXQR_CACHE_DIR", str(tmp_path / "file" / "cache"))
    assert jaxqr.enable_compile_cache(tmp_path / "file" / "cache") is None
    assert [compiles_as_a_new_process() for _ in range(2)] == [True, True]


@pytest.mark.parametrize("code", [errno.ENOSPC, errno.EROFS])
def test_a_full_or_read_only_disk_costs_only_time(monkeypatch, folder, code):
    def refuse(*_, **__):
        raise OSError(code, os.strerror(code))

    compiles_as_a_new_process(3)
    for name in ("replace", "utime"):
        monkeypatch.setattr(os, name, refuse)
    assert [compiles_as_a_new_process(size) for size in (3, 4, 4)] == [False, True, True]
    assert len(list(folder.iterdir())) == 1


@posix
@pytest.mark.parametrize("mode", [0o777, 0o770, 0o1777], ids=oct)
def test_a_folder_that_others_can_write_to_is_not_used(folder, mode):
    compiles_as_a_new_process()
    folder.chmod(mode)
    with pytest.warns(UserWarning, match="other users can write.*chmod 700") as caught:
        assert [compiles_as_a_new_process(size) for size in (3, 4)] == [True, True]
    assert (len(caught), len(list(folder.iterdir()))) == (1, 1)
    assert jaxqr.enable_compile_cache(folder) is None


@posix
def test_an_entry_that_others_can_write_to_is_replaced(folder):
    compiles_as_a_new_process()
    (file,) = folder.iterdir()
    file.chmod(0o666)
    assert [compiles_as_a_new_process() for _ in range(2)] == [True, False]


@posix
def test_another_users_folder_is_not_private():
    status = os.stat_result((0o40755, 0, 0, 0, os.geteuid() + 1, 0, 0, 0, 0, 0))
    assert not cache._is_private(status)


@pytest.mark.parametrize("crowded", [False, True], ids=["by count", "near the cap on mappings"])
def test_old_programs_are_dropped_and_the_callers_kept(monkeypatch, crowded):
    monkeypatch.setattr(programs, "MOST_HELD", 100 if crowded else 2)
    monkeypatch.setattr(workarounds, "near_mapping_cap", lambda: crowded)
    own = jax.jit(lambda x: x + 1)
    own(ONES)
    for size in range(1, 7):
        double(np.ones(size))
    assert len(programs._held) == 2
    with compiles() as names:
        own(ONES), double(np.ones(1))
    assert not names

"""What a day's work compiles, in one process and in the next."""

import json
import os
import shutil
import subprocess
import sys
import warnings
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxqr
from jaxqr._runtime import programs
from tests.compiles import compiles
from tests.datasets import instrumented_panel, triangular
from tests.runtime import jobs
from tests.runtime.processes import output_of, started


@pytest.fixture(autouse=True)
def _quiet():
    with warnings.catch_warnings(action="ignore", category=jaxqr.FitWarning):
        yield


@pytest.fixture
def nothing_kept(monkeypatch):
    monkeypatch.setenv("JAXQR_NO_CACHE", "1")
    monkeypatch.setattr(programs, "_held", type(programs._held)())


def environment(folder):
    return os.environ | {"JAXQR_CACHE_DIR": str(folder)}


def test_a_plain_solve_compiles_nothing_for_a_new_shape(nothing_kept):
    rng = np.random.default_rng(0)
    jaxqr.solve(rng.normal(size=(100, 2)), rng.normal(size=100), 0.5)
    with compiles() as names:
        solution = jaxqr.solve(
            rng.normal(size=(701, 5)), rng.normal(size=701), np.array([0.2, 0.6])
        )
    assert not names
    assert isinstance(solution.coef, jax.Array)
    assert solution.converged.all()


def test_a_days_work_compiles_a_solver_for_each_width_and_the_random_numbers(nothing_kept):
    with compiles() as names:
        jobs.days_work(0)
    assert sorted(names) == ["jit(_bits_of_runs)", "jit(_simplex_batch)", "jit(_simplex_batch)"]
    with compiles() as names:
        jobs.days_work(1)
    assert not names


def test_a_function_in_a_formula_compiles_once_for_all_formulas(nothing_kept):
    data = triangular()
    jaxqr.control_variate("y ~ x + [d ~ z]", data, 0.5, 0.5)
    with compiles() as names:
        jaxqr.control_variate("y ~ x + I(x**2) + [d ~ z]", data, 0.5, 0.5)
        jaxqr.control_variate(
            "y ~ x + w + I(w**2) + I(d**2) + [d ~ z]", data[:900], [0.2, 0.4], 0.5
        )
    assert names == ["jit(_with_derivatives)"]


def test_no_panel_compiles_anything(nothing_kept):
    with compiles() as names:
        for firms in (20, 310):
            data = instrumented_panel(firms)
            jaxqr.quantreg("y ~ x + d | firm + year", data, bias_correction="jackknife")
            for function in (jaxqr.control_variate, jaxqr.ivqr, jaxqr.two_stage, jaxqr.mmqr):
                function("y ~ x + [d ~ z] | firm", data, 0.3)
    assert not names


@pytest.mark.slow
def test_three_hundred_models_leave_the_callers_programs_alone(monkeypatch):
    monkeypatch.setattr(jax, "clear_caches", lambda: pytest.fail("the caller's were dropped"))
    data, rng = triangular(400), np.random.default_rng(0)
    own = jax.jit(lambda x: x + 1)
    own(1.0), jaxqr.quantreg("y ~ x", data)
    with compiles() as names:
        for rows in range(100, 400):
            terms = rng.choice(["x", "z", "z2", "w", "d", "g"], rng.integers(1, 6), replace=False)
            jaxqr.quantreg(
                f"y ~ {'+'.join(terms)}", data[:rows], rng.uniform(0.2, 0.8, 1 + rows % 5)
            )
        own(1.0)
    assert not names


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
def test_three_hundred_programs_do_not_pile_up(monkeypatch):
    def mappings_after(powers):
        for power in powers:
            jaxqr.control_variate(f"y ~ w + I(w**{power}) + [d ~ z]", data, 0.5, 0.5)
        return Path("/proc/self/maps").read_text().count("\n")

    monkeypatch.setattr(programs, "MOST_HELD", 20)
    data, powers = triangular(200), np.arange(300) / 100 + 2.5
    assert mappings_after(powers[:30]) + 270 > mappings_after(powers[30:])


@pytest.mark.slow
def test_processes_fill_the_cache_together_and_the_next_compiles_nothing(tmp_path):
    env = environment(tmp_path / "cache")
    with started("day", 0, env=env) as one, started("day", 0, env=env) as two:
        together = [json.loads(output_of(each, quiet=True)) for each in (one, two)]
    with started("day", 0, env=env) as same, started("day", 1, env=env) as other:
        again, later = (json.loads(output_of(each, quiet=True)) for each in (same, other))
    assert together[0]["compiled"] + together[1]["compiled"]
    assert again["compiled"] == later["compiled"] == []
    assert together[0]["numbers"] == together[1]["numbers"] == again["numbers"]
    assert [file.suffix for file in (tmp_path / "cache").iterdir()] == [".program"] * 3


@pytest.mark.slow
def test_a_fit_loads_nothing_that_it_does_not_use(tmp_path):
    with started("modules", env=environment(tmp_path)) as process:
        loaded = set(json.loads(output_of(process)))
    assert not loaded & {"matplotlib", "optax", "scipy.optimize", "scipy.stats", "tqdm"}


@pytest.mark.slow
def test_jaxs_own_cache_can_be_on_beside_ours(tmp_path):
    """The second process finds the program in JAX's cache alone, and the third in what it left."""
    own = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax"),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    for folder in ("first", "second", "second"):
        with started("modules", env=environment(tmp_path / folder) | own) as process:
            output_of(process)
    assert list((tmp_path / "second").iterdir())


UPGRADE = """
import pathlib, sys, numpy as np, jaxqr
from jaxqr import solve
sys.modules["jaxqr._solver.solve"]._stays_on_host = lambda *_: False
if sys.argv[1:]:
    file = pathlib.Path(jaxqr.__file__).with_name("_solver") / "solve.py"
    file.write_text(file.read_text().replace("X.T, y, tau", "X.T, 2 * y, tau"))
print(round(float(solve(np.ones((5, 1)), np.arange(5.0), 0.5).coef[0])))
"""


@pytest.mark.slow
def test_an_upgrade_under_a_running_process_leaves_no_stale_program(tmp_path):
    def median(*upgrade):
        command = [sys.executable, "-B", "-c", UPGRADE, *upgrade]
        return int(
            subprocess.check_output(command, cwd=tmp_path, env=environment(tmp_path / "cache"))
        )

    shutil.copytree(Path(jaxqr.__file__).parent, tmp_path / "jaxqr")
    assert [median("upgrade"), median(), median()] == [2, 4, 4]
    assert len(list((tmp_path / "cache").iterdir())) == 1

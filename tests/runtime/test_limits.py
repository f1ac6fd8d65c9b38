"""Jobs past a limit, machines of other kinds, forks and Ctrl-C."""

import os
import signal
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest

from jaxqr._data import arguments as limits
from jaxqr._runtime import resources as machine

SETUP = """
import numpy as np, pandas as pd, jaxqr
names = [f"a{i}" for i in range(30)]
data = pd.DataFrame(np.random.default_rng(0).normal(size=(50_000, 30)), columns=names)
data = data.assign(y=data.a0 + data.a1, g=np.arange(50_000))
"""
TOO_LARGE = {
    'quantreg("y ~ " + "*".join(names), data)': "terms",
    'ivqr("y ~ [a0 ~ " + "*".join(names[1:]) + "]", data)': "terms",
    'mmqr("y ~ a0 | " + "*".join(names[1:]), data)': "terms",
    'quantreg("y ~ " + ":".join(f"({a} + I({a}**2))" for a in names), data)': "terms",
    'quantreg("y ~ (" + "+".join(names[:12]) + ")**12", data)': "products",
    'quantreg("y ~ (a0 + a1)**1000000000", data)': "products",
    'quantreg("y ~ C(g // 1)", data)': "50,000 levels",
    'quantreg("y ~ C(g % 200):C(g // 250)", data[:49_999:97])': "columns",
    'quantreg("y ~ " + ":".join(f"C({a} > 0)" for a in names), data)': "categories",
    'quantreg("y ~ bs(a0, df=10**7)", data)': "columns",
    'quantreg("y ~ a0", data, vcov="bootstrap", draws=10**9)': "draws",
    'quantreg("y ~ a0", data, np.linspace(0.1, 0.9, 10**6))': "cells",
    'control_variate("y ~ [a0 ~ a2]", data, *[np.linspace(0.1, 0.9, 999)] * 2)': "cells",
    'ivqr("y ~ [a0 + a2 ~ a3 + a4]", data, grid=[np.arange(10**5)] * 2)': "candidates",
}
posix = pytest.mark.skipif(sys.platform != "linux", reason="It needs Linux's signals and limits.")


def python(program, *arguments):
    command = [sys.executable, "-c", program, *arguments]
    return subprocess.run(command, capture_output=True, text=True, timeout=300, check=False)


@posix
def test_a_job_past_a_limit_is_refused_before_it_is_expanded():
    """The caps only stop a job that was not refused: each refusal takes a small part of them."""
    program = f"""{SETUP}
import resource, signal, sys
jaxqr.quantreg("y ~ a0", data[:100])
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**30,) * 2)
for call in sys.argv[1:]:
    signal.alarm(20)
    try:
        eval("jaxqr." + call)
        print("It fitted.")
    except ValueError as error:
        print(error)
"""
    run = python(program, *TOO_LARGE)
    assert run.returncode == 0, run.stdout + run.stderr
    for things, message in zip(TOO_LARGE.values(), run.stdout.splitlines(), strict=True):
        assert things in message
        assert "the limit is" in message


def test_the_manual_states_each_limit():
    manual = (Path(__file__).parents[2] / "docs" / "limits.md").read_text()
    rows = [line.split("|")[2].strip() for line in manual.splitlines() if line.startswith("| The")]
    assert rows == [f"{value:,}" for name, value in vars(limits).items() if name.isupper()]


@posix
@pytest.mark.parametrize(
    "first", ["fit()", 'jaxqr.quantreg("y ~ a0 | g", data[:600].assign(g=data.g // 30))']
)
def test_a_forked_worker_is_told_to_spawn(first):
    program = f"""{SETUP}
import multiprocessing, warnings
warnings.simplefilter("ignore")
def fit():
    jaxqr.quantreg("y ~ a0", data[:600], [0.25, 0.5, 0.75])
{first}
with multiprocessing.get_context("fork").Pool(1) as pool:
    pool.apply_async(fit).get(60)
"""
    last = python(program).stderr.splitlines()[-1]
    assert last.startswith("RuntimeError")
    assert '"spawn"' in last


@posix
@pytest.mark.parametrize("module", ["jax", "pandas", "jaxqr._diagnostics.report"])
def test_ctrl_c_ends_the_command_even_where_an_exception_would_be_lost(module, tmp_path):
    """Python drops an exception in `__del__`, as it does in JAX's callback of the collector."""
    program = f"""
import signal, sys
signal.signal(signal.SIGINT, signal.default_int_handler)
class Press:
    def __del__(self):
        signal.raise_signal({int(signal.SIGINT)})
sys.addaudithook(lambda event, args: event == "import" and args[0] == "{module}" and Press())
from jaxqr._cli.main import main
sys.exit(main())
"""
    (path := tmp_path / "data.csv").write_text("y\n1\n2\n3\n")
    run = python(program, "quantreg", str(path), "y ~ 1")
    assert (run.returncode, run.stdout, run.stderr) == (130, "", "jaxqr: interrupted\n")


@pytest.fixture
def system(tmp_path, monkeypatch):
    """A machine of 128 GiB, whose files the test writes."""
    monkeypatch.setattr(machine, "_ROOT", tmp_path)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(total=2**37))
    for name in [name for name in os.environ if name.startswith("SLURM")]:
        monkeypatch.delenv(name)

    def write(name, text):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)

    return write


def test_the_least_limit_above_the_process_counts(system, monkeypatch):
    assert machine.host_memory() == 2**37
    system("proc/self/cgroup", "0::/slurm/job/step\n4:cpu,memory:/old\n")
    system("sys/fs/cgroup/slurm/job/step/memory.max", "max\n")
    system("sys/fs/cgroup/slurm/job/memory.max", f"{2**33}\n")
    assert machine.host_memory() == 2**33
    system("sys/fs/cgroup/memory/old/memory.limit_in_bytes", f"{2**32}\n")
    assert machine.host_memory() == 2**32
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "1024")
    assert machine.host_memory() == 2**30

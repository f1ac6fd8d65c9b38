"""Memory, the progress bar, Ctrl-C, and long sessions."""

import signal
import sys
import threading

import numpy as np
import pandas as pd
import pytest

import jaxqr
from jaxqr._runtime import batching, progress
from tests.datasets import triangular
from tests.runtime.processes import PATIENCE, output_of, started

TAUS = np.arange(1, 10) / 10


def test_chunks_follow_the_memory_and_the_answer_does_not():
    def fit():
        return jaxqr.quantreg("y ~ x + d", triangular(), TAUS, cluster="school").tidy()

    whole, roomy = fit(), batching.chunk_size(9, 100_000)
    with jaxqr.resources(memory=4e6), jaxqr.resources(progress=False):
        assert batching.chunk_size(9, 100_000) == 2 < roomy
        pd.testing.assert_frame_equal(fit(), whole, rtol=1e-8)
    assert batching.chunk_size(9, 100_000) == roomy


def test_an_accelerators_chunks_follow_its_memory(monkeypatch):
    monkeypatch.setattr(batching, "on_cpu", lambda: False)
    monkeypatch.setattr(batching.resources, "device_memory", lambda: 80 * 2**30)
    assert batching.memory_budget() == 5 * 2**30


@pytest.mark.parametrize(
    ("function", "formula"),
    [
        *((f, "y ~ C(row) + x") for f in (jaxqr.quantreg, jaxqr.mmqr)),
        *(
            (f, "y ~ C(row) + [d ~ z]")
            for f in (jaxqr.control_variate, jaxqr.ivqr, jaxqr.two_stage)
        ),
    ],
)
def test_dummies_that_cannot_fit_are_never_made(function, formula):
    data = triangular(600_000).assign(row=np.arange(600_000) // 60)
    cure = r"needs at least .* GB.*drop 'C\(row\)', which has 9,999"
    with jaxqr.resources(memory=4e9), pytest.raises(MemoryError, match=cure):
        function(formula, data)


def test_a_job_beyond_the_given_memory_is_refused():
    taus = np.arange(1, 100) / 100
    with jaxqr.resources(memory=2e6):
        with pytest.raises(MemoryError, match=r"9,801 cells.*allows 0\.002 GB.*fewer quantiles"):
            jaxqr.control_variate("y ~ x + [d ~ z]", triangular(), taus, taus)
        with pytest.raises(MemoryError, match="100,000 rows and 4 columns"):
            jaxqr.solve(np.ones((100_000, 4)), np.ones(100_000), 0.5)


@pytest.mark.parametrize(
    "given",
    [{"memory": 4}, {"memory": "4GB"}, {"devices": []}, {"devices": 2}, {"progress": "yes"}],
    ids=str,
)
def test_a_bad_setting_is_named(given):
    with pytest.raises(ValueError, match=f"^{next(iter(given))} must"), jaxqr.resources(**given):
        pass


@pytest.mark.parametrize(("choice", "shown"), [(True, True), (False, False), (None, False)])
def test_the_bar_stays_out_of_a_log_unless_asked_for(monkeypatch, capsys, choice, shown):
    monkeypatch.setattr(progress, "_PATIENCE", -1)
    with jaxqr.resources(progress=choice):
        assert list(progress.watched(range(5), 5)) == [0, 1, 2, 3, 4]
    assert ("/5" in capsys.readouterr().err) == shown


def test_a_surface_counts_its_columns(monkeypatch, capsys):
    monkeypatch.setattr(progress, "_PATIENCE", -1)
    with jaxqr.resources(progress=True):
        jaxqr.control_variate("y ~ x + [d ~ z]", triangular(), 0.5, TAUS[:7], control="residual")
    assert "/7" in capsys.readouterr().err


@pytest.mark.skipif(sys.platform == "win32", reason="it has no SIGINT to send")
@pytest.mark.slow
def test_a_long_job_shows_a_bar_and_stops_on_ctrl_c():
    with started("endless") as process:
        watchdog = threading.Timer(PATIENCE, process.kill)
        watchdog.start()
        shown = next((line for line in process.stderr if line.startswith("jaxqr:")), "")
        watchdog.cancel()
        process.send_signal(signal.SIGINT)
        _, errors = process.communicate(timeout=PATIENCE)
    assert "/1000" in shown
    assert "KeyboardInterrupt" in errors


@pytest.mark.slow
def test_large_batched_jobs_do_not_hang():
    with started("stress") as process:
        assert "finished" in output_of(process)

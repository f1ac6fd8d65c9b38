"""No call leaves the process changed, even when calls overlap in threads."""

import io
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import threadpoolctl

import jaxqr
from jaxqr._runtime import loops, resources
from tests.runtime.test_limits import python

DATA = pd.DataFrame(np.random.default_rng(0).normal(size=(300, 2)), columns=["y", "x"])


def test_jaxqr_never_swaps_the_warning_filters(monkeypatch):
    """Two threads that do so put back each other's, and can mute every later warning."""
    callers, enter = set(), warnings.catch_warnings.__enter__

    def noted(self):
        callers.add(sys._getframe(1).f_globals["__name__"].partition(".")[0])
        return enter(self)

    monkeypatch.setattr(warnings.catch_warnings, "__enter__", noted)
    fit = jaxqr.quantreg("y ~ x", jaxqr.read(io.StringIO(DATA.to_csv(index=False))))
    fit.predict(DATA, interval=0.95)
    fit.counterfactual({"x": lambda t: t.x + 0.01})
    assert "jaxqr" not in callers


def test_nor_does_pandas_mute_them_while_it_handles_a_fits_numbers(monkeypatch):
    def job():
        fit = jaxqr.quantreg("y ~ x", DATA)
        fit.predict(DATA, interval=0.95)
        fit.counterfactual({"x": lambda t: t.x + 0.01})

    job()  # Imports may.
    filters = []
    monkeypatch.setattr(warnings, "simplefilter", lambda *own, **_: filters.append(own))
    job()
    assert ("ignore", UserWarning) not in filters


def test_blas_gets_its_threads_back_after_fits_that_overlap():
    first_in, second_in, first_out = (threading.Event() for _ in range(3))

    def fit(entered, wait_for):
        def waiting(x):
            entered.set()
            assert wait_for.wait(60)
            return x

        jaxqr.quantreg("y ~ waiting(x)", DATA)
        first_out.set()

    def threads():
        return {own["num_threads"] for own in libraries.info()}

    def set_threads(count):
        # Whichever thread sets a limit keeps the others from changing it while it lives.
        with ThreadPoolExecutor(1) as other:
            other.submit(libraries.limit, limits=count).result()

    jaxqr.quantreg("y ~ x", DATA)
    libraries = threadpoolctl.ThreadpoolController().select(user_api="blas")
    before = max(threads())
    set_threads(2)
    with ThreadPoolExecutor(2) as pool:
        first = pool.submit(fit, first_in, second_in)
        assert first_in.wait(60)
        pool.submit(fit, second_in, first_out).result()
        first.result()
    after = threads()
    set_threads(before)
    assert after == {2}


@pytest.mark.skipif(sys.platform == "win32", reason="it can only spawn")
def test_a_progress_bar_leaves_the_start_method_open_and_no_thread():
    program = """
import multiprocessing, threading, jaxqr
from jaxqr._runtime import progress
progress._PATIENCE = -1
with jaxqr.resources(progress=True):
    list(progress.watched(range(4), 4))
print(multiprocessing.get_start_method(allow_none=True), threading.active_count())
"""
    run = python(program)
    assert (run.stdout.split(), "/4" in run.stderr) == (["None", "1"], True)


def test_the_loops_of_a_job_share_their_threads_which_end_with_it(monkeypatch):
    monkeypatch.setattr(resources, "cores", lambda: 2)
    with resources.in_float64():
        workers = {
            worker
            for _ in range(3)
            for worker in loops.in_threads(lambda _: threading.current_thread(), 4, 10**6, True)
        }
    assert len(others := workers - {threading.current_thread()}) <= 1
    assert not any(worker.is_alive() for worker in others)


def test_the_caller_takes_items_too_and_the_first_error_is_the_one_raised(monkeypatch):
    monkeypatch.setattr(resources, "cores", lambda: 2)
    both, workers = threading.Barrier(2, timeout=20), set()

    def fail(index):
        workers.add(threading.current_thread())
        both.wait()
        raise ValueError(index)

    with pytest.raises(ValueError, match="0"):
        list(loops.in_threads(fail, 2, 10**6, True))
    assert threading.current_thread() in workers

"""Jobs for a process of their own, since JAX fixes its devices when it starts.

Usage: python -m tests.scale.jobs NAME ARGUMENT ...
"""

import json
import signal
import sys
import warnings

import jax
import numpy as np

import jaxqr
from tests.solver.problems import KINDS, TAUS, WIDENED, problem

QUANTILES = [0.25, 0.5, 0.75]
FORMULA = "y ~ x + [d ~ z]"
BANDWIDTH = 0.3


def batches():
    """Estimates and errors from cells, draws and candidates."""
    from tests.data import treated, triangular

    fits = {
        "cells": jaxqr.control_variate(FORMULA, triangular(), QUANTILES, QUANTILES),
        "draws": jaxqr.quantreg("y ~ x + d", triangular(), vcov="bootstrap", draws=60),
        "candidates": jaxqr.ivqr(FORMULA, treated(), grid=np.linspace(0, 2, 81)),
    }
    return {name: fit.tidy()[["estimate", "std_error"]].to_numpy() for name, fit in fits.items()}


def split_fits(rows):
    """Each kind of problem, of which this process keeps only `rows`."""
    found = {}
    for kind in KINDS:
        X, y, weights = (part[rows] for part in problem(kind, WIDENED, 0))
        found[kind] = jaxqr.solve_split(X, y, TAUS, weights).coef
    X, y, weights = (part[rows] for part in problem("zero weights", WIDENED, 0))
    found["smoothed"] = jaxqr.solve_split(X, y, TAUS, weights, BANDWIDTH).coef
    if jax.process_index() == 0:
        y[np.argmax(weights)] = np.nan
    return found | {"status": jaxqr.solve_split(X, y, TAUS, weights).status}


def _run(file, rows):
    with jax.enable_x64(True), jaxqr.resources(devices=jax.devices()):
        np.savez(file, devices=jax.device_count(), **batches(), **split_fits(rows))


def devices(file):
    jax.config.update("jax_num_cpu_devices", 3)
    _run(file, slice(None))


def process(file, port, number):
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(address, 2, int(number), coordinator_bind_address=address)
    _run(file, [slice(3000), slice(3000, None)][int(number)])
    try:
        jaxqr.solve_split(np.ones((9, 1 + int(number))), np.ones(9), 0.5)
    except ValueError as error:
        print(error)


def stress():
    """Several batched factorisations in one program are what hung jaxlib 0.10."""
    rng = np.random.default_rng(0)
    X, taus = rng.normal(size=(1000, 30)), np.arange(1, 100) / 100
    for _ in range(20):
        y = X.sum(axis=1) + rng.normal(size=1000)
        assert jaxqr.solve(X, y, taus).converged.all()
    print("finished")


def cached(power):
    """Prints whether the solver had to be traced, and a fit whose shapes are the same each time."""
    from jaxqr._solver import solve
    from tests.data import triangular

    assert not jax.config.jax_compilation_cache_dir
    traced, fit_exact = [], solve.fit_exact
    solve.fit_exact = lambda *arguments: traced.append(True) or fit_exact(*arguments)
    formula = f"y ~ x + I(d ** {power}) + [d ~ z]"
    table = jaxqr.control_variate(formula, triangular(200), 0.5, 0.5, model="location").tidy()
    print(json.dumps([bool(traced), table[["estimate", "std_error"]].to_numpy().tolist()]))


def endless():
    # A process that a shell starts in the background ignores Ctrl-C.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    data = jaxqr.simulate.ma_koenker(2000).data
    with jaxqr.resources(progress=True):
        jaxqr.quantreg("y ~ x", data, vcov="bootstrap", draws=2_000_000)


if __name__ == "__main__":
    warnings.simplefilter("ignore", jaxqr.FitWarning)
    globals()[sys.argv[1]](*sys.argv[2:])

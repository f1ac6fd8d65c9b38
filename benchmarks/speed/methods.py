"""The counterpart of peers.R: times one method of jaxqr's, or of another Python package's.

Each method takes the data and gives the function to time: NumPy or pandas in and out, in float64.
Usage: python -m benchmarks.speed.methods FOLDER METHOD SECONDS
"""

import importlib
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxqr
from benchmarks.speed.data import Data, as_formula

Call = Callable[[], Any]


def solve(data: Data) -> Call:
    bandwidth = data["bandwidth"][0] if "bandwidth" in data else 0.0
    return lambda: jaxqr.solve(data["X"], data["y"], data["taus"], bandwidth=bandwidth).coef


def jitted_solve(data: Data) -> Call:
    bandwidth = data["bandwidth"][0] if "bandwidth" in data else 0.0
    coef = jax.jit(lambda X, y: jaxqr.solve(X, y, data["taus"], bandwidth=bandwidth).coef)
    return lambda: coef(data["X"], data["y"])


def gradient(data: Data) -> Call:
    """The fit, and the gradient of a function of it in `X` and `y`."""
    bandwidth = data["bandwidth"][0] if "bandwidth" in data else 0.0

    def total(X: jax.Array, y: jax.Array) -> tuple[jax.Array, jax.Array]:
        coef = jaxqr.solve(X, y, data["taus"], bandwidth=bandwidth).coef
        return jnp.sum(coef**2), coef

    both = jax.jit(jax.grad(total, (0, 1), has_aux=True))
    return lambda: jax.block_until_ready(both(data["X"], data["y"]))[1]


def one_pass(data: Data) -> Call:
    """The floor: every row's residual in every fit, and the loss, which a proof must look at."""
    fits = int(data["fits"][0])
    coefs = np.ones((min(fits, 19), data["X"].shape[1]))
    loss = jax.jit(lambda X, y, coefs: jnp.abs(y - coefs @ X.T) @ jnp.ones_like(y))
    inputs = jax.device_put((data["X"], data["y"], coefs))
    return lambda: [loss(*inputs) for _ in range(-(-fits // len(coefs)))]


def surface(data: Data) -> Call:
    """Ma and Koenker's, which R computes too."""
    return default_surface(data, control="residual", vcov="robust")


def default_surface(data: Data, **options: Any) -> Call:
    formula, frame = as_formula(data, instrumented=True)

    def call() -> np.ndarray:
        table = jaxqr.control_variate(formula, frame, data["taus"], data["taus"], **options).tidy()
        cells = table[["estimate", "std_error"]].to_numpy().reshape(*data["taus"].shape * 2, -1, 2)
        # In R's order: tau2, tau1, estimates before errors, and d last.
        return np.roll(cells, -1, axis=2).transpose(1, 0, 3, 2)

    return call


def censored_surface(data: Data) -> Call:
    """The lowest fifth of the outcomes are raised to a bound."""
    bound = np.quantile(data["y"], 0.2)
    return default_surface(data | {"y": data["y"].clip(bound)}, censor_below=bound)


def censored(data: Data, **options: Any) -> Call:
    """The estimates and then their standard errors."""
    arguments = *as_formula(data, instrumented=False), data["taus"]

    def call() -> pd.DataFrame:
        fit = jaxqr.quantreg(*arguments, censor_below=0, vcov="robust", **options)
        return fit.tidy()[["estimate", "std_error"]].T

    return call


def three_steps(data: Data) -> Call:
    return censored(data, censor_method="three_step")


def bootstrap(data: Data) -> Call:
    arguments = *as_formula(data, instrumented=False), data["taus"]
    return lambda: jaxqr.quantreg(*arguments, vcov="bootstrap").tidy()[["estimate", "std_error"]].T


REFITTED = {
    "`control_variate`": ("control_variate", "[x5 ~ x6]", {"control": "residual"}),
    "`control_variate`, each version's default": ("control_variate", "[x5 ~ x6]", {}),
    "`ivqr`": ("ivqr", "[x5 ~ x6]", {}),
    "`two_stage`": ("two_stage", "[x5 ~ x6]", {}),
    "`two_stage`, two instruments": ("two_stage", "[x5 ~ x6 + I(x6**3)]", {}),
    "`mmqr`": ("mmqr", "x5", {}),
    "`mmqr`, 100 fixed effects": ("mmqr", "x5 | level", {"bias_correction": None}),
}


def refits(data: Data) -> Call:
    """The standard errors of one of the `REFITTED`: by the bootstrap, or over some clusters."""
    name, last, options = list(REFITTED.values())[int(data["which"][0])]
    rows, clusters = np.arange(len(data["y"])), int(data["clusters"][0])
    frame = as_formula(data, False)[1].assign(
        level=rows % 100, cluster=rows * clusters // len(rows)
    )
    vcov = {"vcov": "jackknife", "cluster": "cluster"} if clusters else {"vcov": "bootstrap"}
    taus = [data["taus"]] * (1 + (name == "control_variate"))

    def call() -> pd.Series:
        formula = f"y ~ x1 + x2 + x3 + x4 + {last}"
        table = getattr(jaxqr, name)(formula, frame, *taus, **vcov, **options).tidy()
        return table.std_error[table.term == "x5"]

    return call


def table_6_1(data: Data) -> Call:
    from benchmarks.table_6_1 import effects

    samples = np.column_stack([data["y"], data["X"]]).reshape(-1, 100, 4).swapaxes(1, 2).copy()
    table = jax.jit(jax.vmap(effects))
    return lambda: table(samples)


def ivqr(data: Data) -> Call:
    formula, frame = as_formula(data, instrumented=True)

    def call() -> np.ndarray:
        table = jaxqr.ivqr(formula, frame, data["taus"], vcov="robust").tidy()
        return table[table.term == frame.columns[-3]][["estimate", "std_error"]].T

    return call


def panel(data: Data) -> Call:
    formula, frame = as_formula(data, instrumented=False)
    arguments = f"{formula} | group", frame.assign(group=data["group"].astype(int)), data["taus"]
    return lambda: jaxqr.mmqr(*arguments).tidy().query("term != 'Intercept'").estimate


def fixed_effects(data: Data) -> Call:
    """Without the correction, as in R."""
    return default_fixed_effects(data, vcov="robust", bias_correction=None)


def default_fixed_effects(data: Data, **options: Any) -> Call:
    """For each quantile: the loss, the slopes, and their standard errors."""
    formula, frame = as_formula(data, instrumented=False)
    sets = {name: data[name].astype(int) for name in ("group", "year") if name in data}
    arguments = f"{formula} | {' + '.join(sets)}", frame.assign(**sets), data["taus"]

    def call() -> np.ndarray:
        fit = jaxqr.quantreg(*arguments, **options)
        parts = fit.loss, fit.coef(), fit.se()
        return np.hstack([part.to_numpy().reshape(len(data["taus"]), -1) for part in parts])

    return call


def towards_the_mean(data: Data) -> Call:
    """The effects of moving the regressor a quarter of the way, and their standard errors."""
    formula, frame = as_formula(data, instrumented=False)

    def call() -> np.ndarray:
        fit = jaxqr.quantreg(formula, frame, vcov="robust")
        policy = fit.counterfactual(lambda t: t.assign(x1=t.x1 + (t.x1.mean() - t.x1) / 4))
        return policy.tidy().query("term == 'effect'")[["estimate", "std_error"]].T

    return call


def one_more(data: Data) -> Call:
    """The effects of adding one to `d` after the control variate, and their standard errors."""
    formula, frame = as_formula(data, instrumented=True)
    fit, d = jaxqr.control_variate(formula, frame, 0.5, 0.5), frame.columns[-3]

    def call() -> np.ndarray:
        policy = fit.counterfactual(lambda t: t.assign(**{d: t[d] + 1}))
        return policy.tidy().query("term == 'effect'")[["estimate", "std_error"]].T

    return call


def decomposition(data: Data) -> Call:
    """The three parts with their bands, and then their standard errors."""
    formula, frame = as_formula(data, instrumented=False)
    arguments = formula, frame.assign(g=data["group"], w=data["weights"]), data["taus"], "g"

    def call() -> pd.DataFrame:
        table = jaxqr.decompose(*arguments, weights="w").tidy(uniform=True)
        return table[["estimate", "std_error"]].T

    return call


def of_distribution(data: Data) -> Call:
    """The effect of the treatment and its standard errors, by the method numbered `which`."""
    bracket, frame = as_formula(data, instrumented=True)
    plain, d, taus = bracket.rpartition(" + [")[0], frame.columns[-3], data["taus"]
    function, formula, term, options = list(DISTRIBUTIONS.values())[int(data["which"][0])]
    formula = {"plain": plain, "with d": f"{plain} + {d}", "bracket": bracket}[formula]
    if function == "decompose":
        # The groups are those of the offer, whose chance is a logit.
        offer = frame.columns[-2]
        frame, options = frame.eval(f"y = y - {d} + {offer}"), options | {"by": offer}

    def call() -> pd.DataFrame:
        table = getattr(jaxqr, function)(formula, frame, taus, **options).tidy()
        return table[table.term == (term or d)][["estimate", "std_error"]].T

    return call


# Each one's function, formula, term and options.
DISTRIBUTIONS: dict[str, tuple[str, str, str, dict[str, Any]]] = {
    "`rif`": ("rif", "with d", "", {}),
    **{
        f"`decompose` by {method}": ("decompose", "plain", "structure", {"method": method})
        for method in ("quantreg", "reweighting", "rif")
    },
    "`treatment_effect`": ("treatment_effect", "bracket", "effect", {}),
    "`complier_quantreg`": ("complier_quantreg", "bracket", "", {}),
}


def lasso(data: Data) -> Call:
    path = data["path"][:, None] * (np.arange(data["X"].shape[1]) > 0)
    return lambda: jaxqr.solve(data["X"], data["y"], data["taus"], lasso=path).coef


def noncrossing(data: Data, wanted: bool = True) -> Call:
    arguments = *as_formula(data, instrumented=False), data["taus"]
    return lambda: jaxqr.quantreg(*arguments, noncrossing=wanted).tidy().estimate


def separate(data: Data) -> Call:
    return noncrossing(data, False)


def regressor(data: Data, module: str = "jaxqr.sklearn") -> Call:
    """The first call includes the import."""

    def call() -> np.ndarray:
        kind = importlib.import_module(module).QuantileRegressor
        fit = kind(alpha=data["path"][0] / len(data["y"])).fit(data["X"][:, 1:], data["y"])
        return np.r_[fit.intercept_, fit.coef_]

    return call


def sklearn(data: Data) -> Call:
    return regressor(data, "sklearn.linear_model")


def statsmodels(data: Data) -> Call:
    from statsmodels.regression.quantile_regression import QuantReg

    return lambda: [QuantReg(data["y"], data["X"]).fit(tau).params for tau in data["taus"]]


def pyfixest(data: Data) -> Call:
    from pyfixest import quantreg

    formula, frame = as_formula(data, instrumented=False)
    options = {"quantile": data["taus"].tolist(), "method": "pfn", "vcov": "iid", "seed": 0}
    return lambda: [fit.coef() for fit in quantreg(formula, frame, **options).to_list()]


def main(folder: Path, method: str, seconds: float) -> None:
    data = {file.name: np.fromfile(file) for file in folder.iterdir()}
    data["X"] = data["X"].reshape(len(data["y"]), -1)
    times: list[tuple[float, float]] = []
    with jax.enable_x64(True), warnings.catch_warnings(action="ignore"):
        call = globals()[method](data)
        while sum(wall for wall, _ in times[1:]) < seconds:
            wall, cpu = time.perf_counter(), time.process_time()
            answer = np.asarray(call())
            times.append((time.perf_counter() - wall, time.process_time() - cpu))
    answer.tofile(folder / "answer")
    np.array(times).tofile(folder / "times")
    if (status := Path("/proc/self/status")).exists():
        (folder / "status").write_text(status.read_text())


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2], float(sys.argv[3]))

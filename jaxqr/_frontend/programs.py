"""The compiled programs behind the estimators, and the passage between NumPy and them."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqr._estimators import average_derivative, control_variate
from jaxqr._estimators.average_derivative import Hybrid
from jaxqr._estimators.quantreg import quantreg
from jaxqr._estimators.regression import Stage
from jaxqr._estimators.triangular import Row, System
from jaxqr._inference.density import Density
from jaxqr._inference.influence import covariance, variance

_FEWEST_ROWS = 128
_SIZES_PER_DOUBLING = 4

# XLA's older CPU code generator compiles these programs in about half the time.
_QUICK_COMPILE = {"xla_cpu_use_fusion_emitters": False}


class StageOutput(NamedTuple):
    """Regressions with their errors. The fields are those of `Stage` and `Solution`."""

    coef: Any
    variance: Any
    resolved: Any
    loss: Any
    status: Any
    ties: Any
    crossings: Any


class SurfaceOutput(NamedTuple):
    """Effects with their errors, and both stages. The axes start with (tau2, tau1)."""

    effects: Any
    variance: Any
    resolved: Any
    first: StageOutput
    first_covariance: Any
    instrument_covariance: Any
    identified: Any
    defined: Any
    second: StageOutput


def _stage_output(stage: Stage, variances: Array, resolved: Array) -> StageOutput:
    solution = stage.solution
    return StageOutput(
        solution.coef,
        variances,
        resolved,
        solution.loss,
        solution.status,
        stage.ties,
        stage.crossings,
    )


def quantreg_program(
    density: Density,
    rows: tuple[Array, Array, Array],
    clusters: Array | None,
    taus: Array,
    bandwidth: Array | None,
) -> StageOutput:
    """Quantile regressions of `rows`, which are X, y and the weights."""
    stage, influence = quantreg(*rows, taus, density, bandwidth)
    return _stage_output(stage, variance(influence, clusters), stage.resolves())


def surface_program(
    method: tuple[System | Hybrid, Density],
    rows: Row,
    clusters: Array | None,
    tau1: Array,
    tau2: Array,
) -> SurfaceOutput:
    """A whole surface: by average derivatives if the model is a hybrid, else by control variate."""
    model, density = method
    if isinstance(model, Hybrid):
        surface = average_derivative.average_derivative(model, rows, tau1, tau2, density)
    else:
        surface = control_variate.control_variate(model, rows, tau1, tau2, density)
    of_effects, of_second = variance(surface.influence, clusters)
    first = surface.first
    of_first = covariance(first.influence, clusters)
    return SurfaceOutput(
        surface.effects,
        of_effects,
        surface.resolved,
        _stage_output(first.stage, jnp.diagonal(of_first, 0, 1, 2), first.stage.resolves()),
        of_first,
        first.instrument_covariance,
        first.identified,
        surface.defined,
        _stage_output(surface.second, of_second, surface.second_resolved),
    )


def hybrid_program(hybrid: Hybrid, rows: Row) -> Array:
    """The hybrid's model matrix."""
    return jax.vmap(hybrid.columns)(rows.d, rows.x, rows.z)


def prediction_program(
    model: System | Hybrid, coefs: Array, first: tuple[Array, Array, Array], d: Array, x: Array
) -> Array:
    """Structural quantiles, with the axes (row, tau1, tau2).

    `first` holds the first stage's coefficients, and the instruments' covariance and mean.
    """
    betas, spread, z = first

    def cell(coef: Array, beta: Array, d: Array, x: Array) -> Array:
        if isinstance(model, Hybrid):
            return average_derivative.structural_quantile(model, spread, z, coef, beta, d, x)
        return control_variate.structural_quantile(model, coef, d, x)

    grid = jax.vmap(jax.vmap(cell, (0, None, None, None)), (0, 0, None, None), out_axes=1)
    return jax.vmap(grid, (None, None, 0, 0))(coefs, betas, d, x)


@functools.cache
def _compiler_options() -> dict[str, Any]:
    """The options that this release of XLA still knows."""
    try:
        jax.jit(lambda: 0, compiler_options=_QUICK_COMPILE).lower().compile()
    except jax.errors.JaxRuntimeError:
        return {}
    return _QUICK_COMPILE


@functools.cache
def _compiled(program: Callable[..., Any]) -> Callable[..., Any]:
    return jax.jit(program, static_argnums=0, compiler_options=_compiler_options())


def run(program: Callable[..., Any], static: Any, *arrays: Any) -> Any:
    """Call `program(static, *arrays)` compiled and in float64, with NumPy on both sides."""
    with jax.enable_x64(True):
        return jax.tree.map(np.asarray, _compiled(program)(static, *arrays))


def padded(rows: np.ndarray, fill: float | None = None) -> np.ndarray:
    """The rows, lengthened to one of a few sizes so that similar samples share a program.

    The new rows hold `fill`, or else repeat the last, at which every term is defined.
    """
    count = max(len(rows), _FEWEST_ROWS)
    step = 2 ** (count.bit_length() - 1) // _SIZES_PER_DOUBLING
    extra = (-(-count // step) * step - len(rows), *rows.shape[1:])
    return np.concatenate([rows, np.full(extra, rows[-1] if fill is None else fill, rows.dtype)])

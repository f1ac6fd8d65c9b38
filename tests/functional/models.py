"""Each estimator twice: as a function of arrays, and through its formula."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

import jaxqr
from jaxqr import functional

TAUS = np.array([0.25, 0.5, 0.75])
FORMULA = "y ~ x + [d ~ z]"


class Model(NamedTuple):
    """`arrays(y, d, z, x, taus, weights, bandwidth)` gives the effects of d that `formula` does."""

    arrays: Callable
    formula: Callable


def surface(name, control):
    def arrays(y, d, z, x, taus, weights, bandwidth):
        options = {"control": control, "weights": weights, "bandwidth": bandwidth}
        return getattr(functional, name)(y, d, z, x, taus, taus, **options).d.ravel()

    formula = partial(getattr(jaxqr, name), FORMULA, tau1=TAUS, tau2=TAUS, control=control)
    return Model(arrays, formula)


def staged(first_stage):
    def arrays(y, d, z, x, taus, weights, bandwidth):
        options = {"first_stage": first_stage, "q": 0.7, "weights": weights, "bandwidth": bandwidth}
        return functional.two_stage(y, d, z, x, taus, **options).d

    return Model(
        arrays, partial(jaxqr.two_stage, FORMULA, tau=TAUS, first_stage=first_stage, q=0.7)
    )


def instrumented(y, d, z, x, taus, weights, bandwidth):
    exact = isinstance(bandwidth, int)
    options = {} if exact else {"method": "smooth", "bandwidth": 2 * bandwidth}
    return functional.ivqr(y, d, z, x, taus, weights=weights, **options).d


def moments(y, d, z, x, taus, weights, bandwidth):
    groups = [np.arange(len(y)) % count for count in (5, 7)]
    options = {"groups": groups, "weights": weights, "bandwidth": bandwidth}
    return functional.mmqr(jnp.column_stack([d, x]), y, taus, **options).coef[:, 0]


def moments_by_formula(data, **options):
    data = data.assign(a=np.arange(len(data)) % 5, b=np.arange(len(data)) % 7)
    return jaxqr.mmqr("y ~ d + x | a + b", data, TAUS, **options)


def plain(y, d, z, x, taus, weights, bandwidth):
    X = jnp.column_stack([d, x, jnp.ones_like(x)])
    return jaxqr.solve(X, y, taus, weights, bandwidth).coef[:, 0]


MODELS = {
    "quantreg": Model(plain, partial(jaxqr.quantreg, "y ~ d + x", tau=TAUS)),
    **{name: surface(name, "residual") for name in ("control_variate", "average_derivative")},
    "rank": surface("control_variate", "rank"),
    "ivqr": Model(instrumented, partial(jaxqr.ivqr, FORMULA, tau=TAUS)),
    **{f"two_stage, {first}": staged(first) for first in ("ols", "trimmed", "quantile")},
    "mmqr": Model(moments, moments_by_formula),
}


def arrays_of(data):
    return (*(data[name].to_numpy() for name in "ydzx"), TAUS, data.w.to_numpy())

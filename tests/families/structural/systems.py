import jax.numpy as jnp
import numpy as np

from jaxqr._families.structural.equations import Equations, RowEquation
from jaxqr._inference.rows import Rows
from jaxqr.functional._structural import _system


def location_system(estimator, instruments):
    """y on a constant, one x, d, and the control variate or the instruments."""

    def outcome(coef, row, v):
        return coef @ jnp.hstack(
            [1.0, row.x, row.y[1], v[1] if estimator.uses_control_variate else row.z]
        )

    first = RowEquation(
        lambda coef, row, v: coef @ jnp.hstack([1.0, row.x, row.z]), 2 + instruments
    )
    return Equations(
        (RowEquation(outcome, 4 if estimator.uses_control_variate else 3 + instruments), first),
        estimator,
    )


def linear_location_system(estimator, instruments):
    """The same model as polynomials, which is how a formula gives it."""
    return _system(
        estimator, "location", Rows(None, None, *map(np.eye, (1, instruments)), None), False
    )


SYSTEMS = {"functions": location_system, "polynomials": linear_location_system}

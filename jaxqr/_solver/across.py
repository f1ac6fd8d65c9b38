"""Totals over rows that may lie on several devices. On one device these do nothing.

The solver passes every sum or maximum over the rows through here, so one algorithm serves both.
"""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqr._runtime.arrays import namespace

Tree = TypeVar("Tree")

AXIS = "jaxqr_rows"


def is_split() -> bool:
    """Whether the code is being traced for one device's part of the rows."""
    return AXIS in jax.sharding.get_abstract_mesh().manual_axes


def count(rows: int) -> int:
    """The number of rows on all devices, each of which has so many."""
    return rows * lax.axis_size(AXIS) if is_split() else rows


def total(sums: Tree) -> Tree:
    """The devices' own sums, added."""
    return lax.psum(sums, AXIS) if is_split() else sums


def mean(values: Array) -> Array:
    """The mean over all rows."""
    return lax.pmean(values.mean(-1), AXIS) if is_split() else values.mean(-1)


def largest(values: Array) -> Array:
    """The maximum over all rows."""
    return lax.pmax(values.max(-1), AXIS) if is_split() else values.max(-1)


def anywhere(flags: Array) -> Array:
    """Whether any row has its flag set."""
    return total(flags.any(-1).astype(jnp.int32)) > 0 if is_split() else flags.any(-1)


def joint_factor(R: Array) -> Array:
    """The triangular factor of all rows, from that of each device's."""
    return jnp.linalg.qr(lax.all_gather(R, AXIS, tiled=True), mode="r") if is_split() else R


def locate(cumulative: Array, shares: Array) -> Array:
    """The rows at which a running sum reaches these shares of the total; elsewhere, no row."""
    if not is_split():
        rows = namespace(cumulative).searchsorted(cumulative, shares * cumulative[-1])
        return rows.clip(0, len(cumulative) - 1)
    ends, device = jnp.cumsum(lax.all_gather(cumulative[-1], AXIS)), lax.axis_index(AXIS)
    targets = shares * ends[-1]
    own = jnp.minimum(targets - jnp.where(device > 0, ends[device - 1], 0), cumulative[-1])
    here = jnp.searchsorted(ends, targets) == device
    return jnp.where(here, jnp.searchsorted(cumulative, own), len(cumulative))


def take(values: Array, rows: Array) -> Array:
    """The values at rows from `locate`."""
    if not is_split():
        return values[..., rows]
    return total(values.at[rows].get(mode="fill", fill_value=0))

"""The memory that one more member adds to a batch, read from the function's trace."""

import math
from collections import Counter
from collections.abc import Callable
from typing import Any

import jax

# XLA makes no copy for these.
_VIEWS = {"broadcast_in_dim", "reshape", "squeeze", "transpose", "stop_gradient"}


def item_footprint(function: Callable[[Any], Any], item: Any) -> int:
    """The most bytes that are alive at once in `function(item)`, and that depend on the item."""
    jaxpr = jax.make_jaxpr(function)(item).jaxpr
    return _peak(jaxpr, [True] * len(jaxpr.invars))


def _peak(jaxpr: Any, own_inputs: list[bool]) -> int:
    own = {id(value) for value, is_own in zip(jaxpr.invars, own_inputs, strict=True) if is_own}
    last_use = {id(value): at for at, step in enumerate(jaxpr.eqns) for value in step.invars}
    last_use |= {id(value): len(jaxpr.eqns) for value in jaxpr.outvars}
    alive, peak, freed = 0, 0, Counter[int]()
    for at, step in enumerate(jaxpr.eqns):
        if any(operands := [id(value) in own for value in step.invars]):
            own.update(map(id, step.outvars))
            peak = max(peak, alive + _within(step, operands))
            for value in step.outvars if step.primitive.name not in _VIEWS else ():
                size = math.prod(value.aval.shape) * value.aval.dtype.itemsize
                alive += size
                freed[last_use.get(id(value), at)] += size
            peak = max(peak, alive)
        alive -= freed[at]
    return peak


def _within(step: Any, operands: list[bool]) -> int:
    """The peak in a loop's body or a call, whose inputs are the step's last operands."""
    parts = (getattr(part, "jaxpr", part) for part in jax.tree.leaves(step.params))

    def peak(part: Any) -> int:
        padded = [True] * len(part.invars) + operands
        return _peak(part, padded[len(operands) :])

    return max((peak(part) for part in parts if hasattr(part, "eqns")), default=0)

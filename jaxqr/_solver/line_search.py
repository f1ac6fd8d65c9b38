"""A line search for convex losses that needs only their slope."""

from collections.abc import Callable

from jax import Array

from jaxqr._runtime.arrays import namespace

MAX_CUTS = 12


def shortened(length: Array, value: Array, initial: Array, overshoot: float) -> tuple[Array, Array]:
    """The next length to try, and whether this one, whose descent is `value`, went too far."""
    xp = namespace(value)
    too_far = value < -overshoot * initial
    secant = xp.clip(initial / (initial - value), 0.1, 0.9)
    return xp.where(too_far, length * secant, length), too_far


def step_length(descent: Callable[[Array], Array], initial: Array, overshoot: float) -> Array:
    """Shorten a unit step until the loss climbs at most `overshoot` times as fast as it first fell.

    `descent(length)` is minus the loss's slope there, and `initial` its value at zero. Unlike a
    difference of losses, a slope keeps its digits beside a huge outlier.
    """
    xp = namespace(initial)

    def cut(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        length, _, cuts = state
        return *shortened(length, descent(length), initial, overshoot), cuts + 1

    start = (xp.ones_like(initial), xp.ones_like(initial, bool), xp.array(0))
    return xp.while_loop(lambda state: state[1].any() & (state[2] < MAX_CUTS), cut, start)[0]

"""The dummies D of some sets of fixed effects, held as each row's level in each set."""

from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqr._runtime.arrays import namespace, on_host
from jaxqr._solver.core.linalg import epsilon


@jax.tree_util.register_pytree_node_class
class Groups:
    """The rows' `codes` in each set, (n,), and how many levels each set can have.

    A vector of effects has the L levels of all sets end to end. The first set should be the
    largest. A vector of coefficients on [D, X] has the effects and then the slopes. With no set, L
    is zero and `Groups` is false.
    """

    def __init__(self, codes: tuple[Array, ...] = (), counts: tuple[int, ...] = ()) -> None:
        self.codes, self.counts = codes, counts

    def tree_flatten(self) -> tuple[tuple[Array, ...], tuple[int, ...]]:
        return self.codes, self.counts

    @classmethod
    def tree_unflatten(cls, counts: tuple[int, ...], codes: tuple[Array, ...]) -> "Groups":
        return cls(tuple(codes), counts)

    def __bool__(self) -> bool:
        return bool(self.counts)

    @property
    def size(self) -> int:
        """L."""
        return sum(self.counts)

    def of_rows(self, rows: Any) -> "Groups":
        """The levels of those rows alone."""
        return Groups(tuple(codes[rows] for codes in self.codes), self.counts)

    def split(self, effects: Array) -> list[Array]:
        """Each set's part of `effects`, (..., L)."""
        return [effects[..., a:b] for a, b in pairwise(accumulate(self.counts, initial=0))]

    @cached_property
    def _runs(self) -> tuple[Any, Any] | None:
        """If the rows are sorted by the first set, as a panel's are: where each level starts."""
        steps = np.diff(self.codes[0], prepend=-1)
        starts = np.flatnonzero(steps)
        return (starts, self.codes[0][starts]) if len(starts) and steps.min() >= 0 else None

    def sums(self, values: Array) -> Array:
        """D'values, (..., L): the sums of `values`, (..., n), within each level."""
        xp, pairs = namespace(values, self), list(zip(self.codes, self.counts, strict=True))
        parts: list[Any] = []
        if self and on_host(values) and on_host(self.codes[0]) and (runs := self._runs):
            parts.append(np.zeros((*values.shape[:-1], pairs.pop(0)[1]), values.dtype))
            parts[0][..., runs[1]] = np.add.reduceat(values, runs[0], axis=-1)
        parts += [xp.segment_sum(values, codes, count) for codes, count in pairs]
        return parts[0] if len(parts) == 1 else xp.concatenate([values[..., :0], *parts], axis=-1)

    def at_rows(self, effects: Array) -> Array:
        """D effects, (..., n): the sum of each row's effects. There must be a set."""
        xp, pairs = namespace(effects, self), zip(self.split(effects), self.codes, strict=True)
        total, *others = (xp.take(own, codes, axis=-1, mode="clip") for own, codes in pairs)
        for other in others:
            total += other
        return total

    def added(self, values: Array, effects: Array) -> Array:
        """values + D effects."""
        return values + self.at_rows(effects) if self else values

    def removed(self, values: Array, effects: Array) -> Array:
        """values - D effects."""
        return values - self.at_rows(effects) if self else values

    def effects(self, coef: Array) -> Array:
        """The effects among coefficients on [D, X], (..., L + p)."""
        return coef[..., : self.size]

    def slopes(self, coef: Array) -> Array:
        """The other p."""
        return coef[..., self.size :] if self else coef

    def fitted(self, coef: Array, Xt: Array) -> Array:
        """[D, X] coef, (..., n)."""
        return self.added(self.slopes(coef) @ Xt, self.effects(coef))

    def rank(self, weights: Array) -> Array | int:
        """That of D on the rows with weight, if the sets share nothing but a constant."""
        return (self.sums(weights) > 0).sum() + 1 - len(self.counts) if self else 0


NO_GROUPS = Groups()


def joined(effects: Array, slopes: Array) -> Array:
    """Coefficients on [D, X], (..., L + p)."""
    if not effects.shape[-1]:
        return slopes
    return namespace(effects, slopes).concatenate([effects, slopes], axis=-1)


def rounding_of_sums(weights: Array) -> float:
    """The relative rounding of a sum over the rows, if its terms round in either direction."""
    return (16 + 2 * len(weights) ** 0.5) * epsilon(weights)


def rounding_of_complement(complement: Any, groups: Groups) -> Array:
    """Twice the rounding in each row of the Schur complement, which may be a sparse matrix.

    Tied weights all round one way, by more than `rounding_of_sums`. The error can be measured,
    since each row of the exact complement sums to zero within every set.
    """
    counts = groups.counts[1:]
    in_set = np.eye(len(counts), dtype=complement.dtype).repeat(counts, axis=0)
    return 2 * abs(complement @ in_set).sum(axis=1)


def as_groups(labels: Any, rows: int) -> Groups:
    """From a caller's list of each set's labels. Traced ones may have as many levels as rows."""
    if not isinstance(labels, list | tuple) or any(np.shape(own) != (rows,) for own in labels):
        raise ValueError(f"groups must be a list of vectors of length {rows}, as in [firm, year].")
    codes = [as_codes(own) for own in labels]
    counts = [int(own.max()) + 1 if on_host(own) else rows for own in codes]
    order = sorted(range(len(codes)), key=lambda at: -counts[at])
    return Groups(tuple(codes[at] for at in order), tuple(counts[at] for at in order))


def as_codes(labels: Any, name: str = "groups") -> Array:
    """Each row's level, from zero, for `labels` of any type, (n,). JAX would round long ones."""
    if on_host(labels):
        labels = np.asarray(labels)
        if (labels != labels).any():
            raise ValueError(f"{name} holds NaN. Leave those rows out, or give them a label.")
        labels = labels.astype(str) if labels.dtype == object else labels
        return np.unique(labels, return_inverse=True)[1]  # type: ignore[return-value]
    if jnp.asarray(labels).dtype.kind not in "iub":
        raise TypeError(
            f"{name} holds a JAX array of floats, in which long labels merge. Pass integer codes, "
            "as np.unique(labels, return_inverse=True)[1] gives."
        )
    if not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(labels)):
        return as_codes(np.asarray(labels))
    return jnp.unique(jnp.asarray(labels), return_inverse=True, size=len(labels))[1]

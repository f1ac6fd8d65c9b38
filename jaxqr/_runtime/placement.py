"""Where a formula function keeps its arrays, and to what length it pads them."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxqr._runtime import batching, resources

_FEWEST_ROWS = 128
_SIZES_PER_DOUBLING = 4


class Placement(NamedTuple):
    """The choice for one fit, which its refits and tests keep.

    Attributes:
        on_host: Whether the arrays are NumPy's, so that only the programs of fixed shape run.
        pads: Whether some program takes all the rows, so that similar samples share a length.
    """

    on_host: bool
    pads: bool

    def length(self, count: int) -> int:
        """The number of rows after padding."""
        if not self.pads:
            return count
        count = max(count, _FEWEST_ROWS)
        step = 2 ** (count.bit_length() - 1) // _SIZES_PER_DOUBLING
        return -(-count // step) * step

    def padded(self, rows: np.ndarray, fill: float | None = None) -> np.ndarray:
        """The rows, lengthened, with each column in one piece of memory.

        The new rows hold `fill`, or else repeat the last, at which every term is defined.
        """
        if extra := self.length(len(rows)) - len(rows):
            filler = rows[-1] if fill is None and len(rows) else fill or 0
            rows = np.concatenate([rows, np.full((extra, *rows.shape[1:]), filler, rows.dtype)])
        return np.asfortranarray(rows)

    def put(self, tree: Any) -> Any:
        """NumPy's arrays, where they are to be computed on."""
        return tree if self.on_host else jax.device_put(tree)


def placement(own_programs: bool = False) -> Placement:
    """The host for one CPU, and else the devices. A model given as functions has `own_programs`."""
    host = batching.on_cpu() and not resources.current().devices
    return Placement(host, own_programs or not host)

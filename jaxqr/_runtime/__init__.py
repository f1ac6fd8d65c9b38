"""How arrays are computed: in NumPy or by compiled programs, on which cores, in how much memory."""

# First, so that it sees the source as it was before the rest of jaxqr was loaded.
from jaxqr._runtime import source as source
